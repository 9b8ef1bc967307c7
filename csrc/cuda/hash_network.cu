// A hash grid and its perceptron, from a voxel's ordinal or a point to its value. A thread is one
// point, and nothing but the value goes to memory.
//
// The first layer's sums stay in registers, and take each feature as it is interpolated. The second
// layer's units are made one at a time and go straight into the output. The weights are in shared
// memory, padded with zeros to kWidth; a warp reads the same four at once.
#include "hash_features.h"
#include "perceptron.h"

namespace inrgrad::gpu {
namespace {

constexpr int64_t kMostBlocks = kEnoughThreads / kThreads;  // each loads the weights once

// The listed points, or without a list the voxels from ordinal `begin` on.
struct Points {
  const float* list;
  int64_t size;
  Runs runs;
  int64_t begin;
  const float* axes;  // followed by the time, if there is a fourth axis

  template <int kDim>
  __device__ __forceinline__ void find(int64_t i, float (&point)[kDim]) const {
    if (list != nullptr) {
      for (int axis = 0; axis < kDim; ++axis) point[axis] = list[i * kDim + axis];
      return;
    }
    float place[4] = {};
    runs.lattice.coordinates(axes, runs.voxel(begin + i), place);
    if (kDim == 4) place[3] = axes[runs.lattice.axes_size()];
    for (int axis = 0; axis < kDim; ++axis) point[axis] = place[axis];
  }
};

template <int kWidth>
struct alignas(16) Weights {
  float first[kMostUnits][kWidth];  // [input][unit]
  float second[kWidth][kWidth];     // [unit][input]
  float first_bias[kWidth], second_bias[kWidth], last[kWidth];

  // By the whole block.
  __device__ __forceinline__ void load(const Perceptron& mlp) {
    const Dense &a = mlp.first, &b = mlp.second;
    for (int32_t i = threadIdx.x; i < a.inputs * kWidth; i += kThreads) {
      const int32_t input = i / kWidth, unit = i % kWidth;
      first[input][unit] = unit < a.outputs ? a.weight[unit * a.inputs + input] : 0.f;
    }
    for (int32_t i = threadIdx.x; i < b.outputs * kWidth; i += kThreads) {
      const int32_t unit = i / kWidth, input = i % kWidth;
      second[unit][input] = input < b.inputs ? b.weight[unit * b.inputs + input] : 0.f;
    }
    if (const int32_t unit = threadIdx.x; unit < kWidth) {
      first_bias[unit] = unit < a.outputs ? a.bias[unit] : 0.f;
      second_bias[unit] = unit < b.outputs ? b.bias[unit] : 0.f;
      last[unit] = unit < mlp.last.inputs ? mlp.last.weight[unit] : 0.f;
    }
  }
};

// In four sums, so that no addition waits for the one before it.
template <int kWidth>
__device__ __forceinline__ float dot(const float (&weights)[kWidth], const float (&units)[kWidth]) {
  float sums[4] = {};
#pragma unroll
  for (int i = 0; i < kWidth; ++i) sums[i % 4] += weights[i] * units[i];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

template <int kDim, int kWidth>
__global__ void __launch_bounds__(kThreads, 2)
    evaluate(Points points, HashTable hash, const float* __restrict__ table, Perceptron mlp,
             float* __restrict__ values) {
  __shared__ Weights<kWidth> weights;
  weights.load(mlp);
  __syncthreads();  // the weights are loaded

  for (int64_t i = thread_number(); i < points.size; i += int64_t(gridDim.x) * kThreads) {
    float point[kDim], units[kWidth];
    points.find(i, point);
#pragma unroll
    for (int unit = 0; unit < kWidth; ++unit) units[unit] = weights.first_bias[unit];
    for (int32_t level = 0; level < hash.count; ++level) {
      for_each_feature<kDim>(hash, table, level, point, [&](int32_t input, float feature) {
#pragma unroll
        for (int unit = 0; unit < kWidth; ++unit) {
          units[unit] += weights.first[input][unit] * feature;
        }
      });
    }
#pragma unroll
    for (int unit = 0; unit < kWidth; ++unit) units[unit] = relu(units[unit]);

    float value = mlp.deep ? 0.f : dot(weights.last, units);
#pragma unroll 1
    for (int32_t unit = 0; unit < mlp.second.outputs; ++unit) {
      const float sum = weights.second_bias[unit] + dot(weights.second[unit], units);
      value += weights.last[unit] * relu(sum);
    }
    values[i] = value + *mlp.last.bias;
  }
}

template <int kWidth>
auto evaluate_in(int32_t ndim) {
  return ndim == 2 ? evaluate<2, kWidth> : ndim == 3 ? evaluate<3, kWidth> : evaluate<4, kWidth>;
}

void launch_evaluate(const Context& context, const Points& points, const HashTable& hash,
                     const float* table, const Perceptron& mlp, float* values) {
  const int32_t width = std::max(mlp.first.outputs, mlp.second.outputs);
  const auto kernel = width <= 16   ? evaluate_in<16>(hash.ndim)
                      : width <= 32 ? evaluate_in<32>(hash.ndim)
                                    : evaluate_in<kMostUnits>(hash.ndim);
  launch(context, "hash_network", kernel, {std::min(ceil_div(points.size, kThreads), kMostBlocks)},
         kThreads, points, hash, table, mlp, values);
}

}  // namespace

void evaluate_hash_grid(const Context& context, const Runs& runs, Range range, const float* axes,
                        const HashTable& hash, const float* table, const Mlp& mlp, float* values) {
  launch_evaluate(context, {nullptr, range.size, runs, range.begin, axes}, hash, table,
                  Perceptron(mlp), values);
}

void hash_network(const Context& context, const HashTable& hash, const float* table, const Mlp& mlp,
                  const float* points, int64_t size, float* values) {
  launch_evaluate(context, {points, size, {}, 0, nullptr}, hash, table, Perceptron(mlp), values);
}

}  // namespace inrgrad::gpu
