// The CPU kernels of one instruction set. table.cpp gathers them into a Kernels table.
#pragma once

#include "workspace.h"

namespace inrgrad::INRGRAD_ISA {

// project_2d.cpp
void project_2d(const Context&, const Runs&, Range, const float* values, const Detector&,
                float* accumulator);
void finish_2d(const Detector&, float* accumulator);

// backproject_2d.cpp
void backproject_rows(const Context&, const Runs&, Range, const Detector&, const float* data,
                      float* values);
void backproject_2d(const Context&, const Lattice&, const Voxel*, int64_t size, const Detector&,
                    const float* data, float* values);

// project_3d.cpp
void project_3d(const Context&, const Runs&, Range, const float* values, const Detector&,
                float* accumulator);
void finish_3d(const Context&, const Detector&, float* accumulator);

// backproject_3d.cpp
void backproject_lines(const Context&, const Runs&, Range, const Detector&, const float* data,
                       float* values);
void backproject_3d(const Context&, const Lattice&, const Voxel*, int64_t size, const Detector&,
                    const float* data, float* values);

// table_gradient.cpp
void table_gradient(const Context&, const Lattice&, const WeightedVoxels&, const Detector&,
                    const float* data, float* sums);

// voxels.cpp
void coordinates(const Context&, const Runs&, Range, const float* axes, float* out);
void draw(const Context&, const Runs&, const Sampler&, Range, const float* axes, const Sample&);
void pack(const Context&, const Runs&, const float* volume, float* values);
void unpack(const Context&, const Runs&, const float* values, float* volume);

// denoising.cpp
void denoise(const Context&, const Lattice&, const Denoising&, float* dual, float* x);

// neighbours.cpp
void locate(const Context&, const RunIndex&, const Voxel*, int64_t size, int64_t* ordinals);
void differences(const Context&, const RunIndex&, const float* values, const Voxel*, int64_t size,
                 const float* rates, float* squares, float* slopes);

// splines.cpp
void read_spline(const Context&, const Lattice&, const float* coefficients, const float* places,
                 int64_t size, float* values, float* slopes);
void spread_spline(const Context&, const Lattice&, const float* places, int64_t size,
                   const float* values, float* coefficients);

// refiner.cpp
void refine(const Context&, const Lattice&, const Refiner&, const Refinement&);

// hash_encode.cpp
void hash_encode(const Context&, const HashTable&, const float* table, const float* points,
                 int64_t size, float* features);
void hash_encode_backward(const Context&, const HashTable&, const float* points, int64_t size,
                          const float* grad_features, float* grad_table);

// hash_network.cpp
void hash_network(const Context&, const HashTable&, const float* table, const Mlp&,
                  const float* points, int64_t size, float* features, float* values);
void hash_network_backward(const Context&, const HashTable&, const Mlp&, const float* points,
                           int64_t size, const float* features, const float* grad_values,
                           float* grad_features, float* grad_table, float* grad_mlp);

// hash_lines.cpp
void hash_lines_backward(const Context&, const Runs&, Range, const float* axes, const HashTable&,
                         const float* table, const Mlp&, const float* grad_values,
                         float* grad_table, float* grad_mlp);

// evaluate.cpp
void evaluate_hash_grid(const Context&, const Runs&, Range, const float* axes, const HashTable&,
                        const float* table, const Mlp&, float* values);
void evaluate_waves(const Context&, const Runs&, Range, const Waves&, const Mlp&, float* values);

}  // namespace inrgrad::INRGRAD_ISA
