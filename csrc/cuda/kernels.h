// The host side of the CUDA kernels. Each function queues work on the Context's device and stream
// and returns: it allocates nothing and waits for nothing. docs/architecture.md has the overview.
#pragma once

#include "../common/kernels.h"

namespace inrgrad::gpu {

// project.cu
void project_chunk(const Context&, const Runs&, Range, const float* values, const Detector&,
                   float* accumulator);
void finish_projection(const Context&, const Detector&, int32_t ndim, float* accumulator);

// backproject.cu
void backproject_chunk(const Context&, const Runs&, Range, const Detector&, const float* data,
                       float* values);
void backproject_voxels(const Context&, const Lattice&, const Voxel* voxels, int64_t size,
                        const Detector&, const float* data, float* values);
void sample(const Context&, const Runs&, const Sampler&, Range, const float* axes, const Detector&,
            const float* data, const Sample&);

// table_gradient.cu
void table_gradient(const Context&, const Lattice&, const WeightedVoxels&, const Detector&,
                    const float* data, float* sums);

// voxels.cu
void coordinates(const Context&, const Runs&, Range, const float* axes, float* out);
void pack(const Context&, const Runs&, const float* volume, float* values);
void unpack(const Context&, const Runs&, const float* values, float* volume);
void locate(const Context&, const RunIndex&, const Voxel* voxels, int64_t size, int64_t* ordinals);

// denoise.cu
void denoise(const Context&, const Lattice&, const Denoising&, float* dual, float* x);

// hash_encode.cu
void hash_encode(const Context&, const HashTable&, const float* table, const float* points,
                 int64_t size, float* features);
// Its sums vary from run to run, so it refuses a deterministic Context.
void hash_encode_backward(const Context&, const HashTable&, const float* points, int64_t size,
                          const float* grad_features, float* grad_table);

// Working memory for sums that do not depend on their order.
struct ExactSums {
  const float* largest;  // the largest magnitude in grad_features
  int64_t* sums;         // [size] zeros
  int64_t size;          // that of grad_table
};
void hash_encode_backward_exact(const Context&, const HashTable&, const float* points, int64_t size,
                                const float* grad_features, const ExactSums&, float* grad_table);

// hash_network.cu. The Mlp has one or two hidden ReLU layers, and no layer more inputs than this.
constexpr int kMostUnits = 64;
void evaluate_hash_grid(const Context&, const Runs&, Range, const float* axes, const HashTable&,
                        const float* table, const Mlp&, float* values);
void hash_network(const Context&, const HashTable&, const float* table, const Mlp&,
                  const float* points, int64_t size, float* values);

// hash_network_backward.cu
struct NetworkGradient {
  float* features;  // [points][levels * features]
  float* mlp;       // [parts][parameters], to be summed: weight, bias, weight, ..., end to end
  int64_t parts, parameters;
};
void hash_network_backward(const Context&, const HashTable&, const float* table, const Mlp&,
                           const float* points, int64_t size, const float* grad_values,
                           const NetworkGradient&);

}  // namespace inrgrad::gpu
