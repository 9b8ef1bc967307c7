// What a backend offers: a table of kernels over raw memory. bindings.h checks every buffer before
// a kernel sees it, and inrgrad/kernels/ops.py says what each kernel computes.
#pragma once

#include <vector>

#include "footprint.h"
#include "hash_grid.h"
#include "random.h"
#include "run_index.h"
#include "voxels.h"

namespace inrgrad {

// Where and how a call runs.
struct Context {
  int threads;         // CPU
  int device;          // CUDA
  uintptr_t stream;    // CUDA
  bool deterministic;  // sums must be the same from run to run
};

struct Dense {
  const float* weight;  // [outputs][inputs]
  const float* bias;    // [outputs]
  int32_t inputs, outputs;
};

// A perceptron with one output. Its last layer is linear.
struct Mlp {
  std::vector<Dense> layers;
  float omega;  // hidden layers end in sin(omega x), or in a ReLU if this is 0
};

// Plane waves exp(i phase), as one factor per axis: [cos, sin][count][Lattice::axes_size()].
struct Waves {
  const float* factors;
  int32_t count;
  bool cosines;  // whether the features are the sines and then the cosines, or the sines alone
  // Unless `rank` is 0, the factors along the runs equal `coefficients` [cos, sin][count][rank]
  // times `basis` [rank][voxels of a line].
  int32_t rank;
  const float *coefficients, *basis;
};

// The encoding that a hash grid keeps for its backward pass is [batch][feature][kPointBatch].
constexpr int64_t kPointBatch = 192;

// Steps towards the x >= 0 that minimises |x - noisy|^2 / 2 + smoothing TV(x); see
// cpu/denoising.cpp.
struct Denoising {
  const float *noisy, *inside;
  bool extruded;       // whether `inside` has only one entry along the first axis
  const float* rates;  // [ndim], in the order of the array's axes
  float smoothing, ascent;
  int32_t steps;
};

struct Sample {
  Voxel* voxels;       // [size]
  float* coordinates;  // [size][ndim]
  float* weights;      // [size]
};

// A list of voxels, cut into `parts` that are summed separately.
struct WeightedVoxels {
  const Voxel* voxels;   // [size]
  const float* weights;  // [size]
  int64_t size, parts;

  INRGRAD_INLINE Range part(int64_t i) const {
    return {size * i / parts, size * (i + 1) / parts - size * i / parts};
  }
};

// The learned prior's network; see cpu/refiner.cpp. The layers lie in the order of their use, each
// as [taps][inputs][outputs] and then its biases.
struct Refiner {
  int32_t widths[3];
  const float* weights;

  int64_t size(int32_t ndim) const {
    const int64_t box = 1 << ndim, fine = widths[0];
    int64_t total = (4 * box * box + fine + 4) * fine + (box * fine + 1) * 16;
    for (int64_t width : widths) total += 4 * (box * width + 1) * width;
    for (int i = 0; i < 2; ++i) total += box * widths[i] * (2 * widths[i + 1] + 1) + widths[i + 1];
    return total;
  }
};

// A volume of floats, or the whole numbers and the steps of a `Compact` (kernels/compact.py).
struct Values {
  void* data;
  float* steps;   // null for floats
  int32_t bytes;  // of a value
};

// The volumes of priors/refiner.py's `State`, and what a step needs with them.
struct Refinement {
  Values volume, descent, momentum, update;
  const bool* outside;
  bool extruded;     // whether `outside` has only one slice
  float factors[3];  // of the descent, the momentum and the update
  float level;
  int32_t shifts[3];  // along z, y and x
};

struct Kernels {
  void (*coordinates)(const Context&, const Runs&, Range, const float* axes, float* out);
  void (*project_chunk)(const Context&, const Runs&, Range, const float* values, const Detector&,
                        float* accumulator);
  void (*finish_projection)(const Context&, const Detector&, int32_t ndim, float* accumulator);
  void (*backproject_chunk)(const Context&, const Runs&, Range, const Detector&, const float* data,
                            float* values);
  void (*backproject_voxels)(const Context&, const Lattice&, const Voxel* voxels, int64_t size,
                             const Detector&, const float* data, float* values);
  // Writes `sums`, which is [parts][views][the floats of a View].
  void (*table_gradient)(const Context&, const Lattice&, const WeightedVoxels&, const Detector&,
                         const float* data, float* sums);
  // With no views in the Detector, the weights are the sampler's scales alone.
  void (*sample)(const Context&, const Runs&, const Sampler&, Range, const float* axes,
                 const Detector&, const float* data, const Sample&);
  void (*hash_encode)(const Context&, const HashTable&, const float* table, const float* points,
                      int64_t size, float* features);
  void (*hash_encode_backward)(const Context&, const HashTable&, const float* points, int64_t size,
                               const float* grad_features, float* grad_table);

  // The rest may be null: torch then does the work.
  void (*pack)(const Context&, const Runs&, const float* volume, float* values);
  void (*unpack)(const Context&, const Runs&, const float* values, float* volume);
  void (*evaluate_hash_grid)(const Context&, const Runs&, Range, const float* axes,
                             const HashTable&, const float* table, const Mlp&, float* values);
  void (*evaluate_waves)(const Context&, const Runs&, Range, const Waves&, const Mlp&,
                         float* values);
  void (*hash_network)(const Context&, const HashTable&, const float* table, const Mlp&,
                       const float* points, int64_t size, float* features, float* values);
  // Adds to `grad_table`, and writes `grad_mlp`: weight, bias, weight, ..., end to end.
  void (*hash_network_backward)(const Context&, const HashTable&, const Mlp&, const float* points,
                                int64_t size, const float* features, const float* grad_values,
                                float* grad_features, float* grad_table, float* grad_mlp);
  // Updates `dual`, which is [ndim][voxels], and writes `x`.
  void (*denoise)(const Context&, const Lattice&, const Denoising&, float* dual, float* x);
  void (*locate)(const Context&, const RunIndex&, const Voxel* voxels, int64_t size,
                 int64_t* ordinals);
  // `rates` is [ndim], and `squares` and `slopes` are [ndim + 1][size].
  void (*differences)(const Context&, const RunIndex&, const float* values, const Voxel* voxels,
                      int64_t size, const float* rates, float* squares, float* slopes);
  void (*refine)(const Context&, const Lattice&, const Refiner&, const Refinement&);
  // The adjoint of `evaluate_hash_grid`, with the outputs of `hash_network_backward`.
  void (*hash_lines_backward)(const Context&, const Runs&, Range, const float* axes,
                              const HashTable&, const float* table, const Mlp&,
                              const float* grad_values, float* grad_table, float* grad_mlp);
  // cpu/splines.cpp has the layout. `slopes` is as `places`, or null.
  void (*read_spline)(const Context&, const Lattice&, const float* coefficients,
                      const float* places, int64_t size, float* values, float* slopes);
  // Its adjoint, which adds to `coefficients`.
  void (*spread_spline)(const Context&, const Lattice&, const float* places, int64_t size,
                        const float* values, float* coefficients);
};

}  // namespace inrgrad
