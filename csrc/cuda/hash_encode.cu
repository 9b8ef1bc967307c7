// The hash encoding; features are [point][level][feature].
//
// Forward, a warp is 32 points at one level, so voxels along a run read consecutive entries. The
// results cross shared memory and leave as whole cache lines.
//
// Backward, neighbouring lanes are the features of the two neighbouring entries that a point
// touches on each line, so their atomics reach memory as one request. Blocks go level by level,
// which keeps that level's gradient in L2.
#include <cfloat>

#include "hash_features.h"

namespace inrgrad::gpu {
namespace {

// A block writes 32 points by 32 columns of the features.
template <int kDim>
__global__ void __launch_bounds__(kThreads)
    encode(HashTable hash, const float* __restrict__ table, const float* __restrict__ points,
           int64_t size, float* __restrict__ features) {
  __shared__ float tile[kWarp][kWarp + 1];  // the padding keeps a column out of a single bank
  const int32_t width = hash.features, columns = hash.count * width, lane = int32_t(threadIdx.x);
  const int32_t left = int32_t(blockIdx.y) * kWarp, right = min(left + kWarp, columns);
  const int64_t top = int64_t(blockIdx.x) * kWarp;
  const int32_t height = int32_t(min(size - top, int64_t(kWarp)));

  for (int32_t i = left / width + threadIdx.y; i * width < right && lane < height; i += kWarps) {
    const Level level = hash.levels[i];
    const float* point = points + (top + lane) * kDim;
    const Cell along = cell_along_line<kDim>(level, point);
    const int32_t begin = max(left, i * width), end = min(right, (i + 1) * width);
#pragma unroll 1  // there are usually two
    for (int32_t column = begin; column < end; ++column) tile[lane][column - left] = 0.f;
    for_each_line<kDim>(level, point, [&](int32_t start, float weight) {
      const float* entry = table + int64_t(start + along.index) * width + (begin - i * width);
#pragma unroll 1
      for (int32_t column = begin; column < end; ++column, ++entry) {
        tile[lane][column - left] +=
            weight * (entry[0] + along.fraction * (entry[width] - entry[0]));
      }
    });
  }
  __syncthreads();  // the tile is written
  for (int32_t row = threadIdx.y; row < height && left + lane < right; row += kWarps) {
    features[(top + row) * columns + left + lane] = tile[row][lane];
  }
}

struct FloatSums {
  float* sums;

  __device__ __forceinline__ void add(int64_t i, float term) const { atomicAdd(sums + i, term); }
};

// Integer addition is associative, so sums in fixed point are the same in any order. A point's
// weights add up to 1, so no sum exceeds points * largest, which is scaled to under 2^62. With a
// million points, that leaves steps of 2^-41 of the largest gradient.
struct FixedSums {
  ExactSums exact;
  int32_t bits;  // that one term may fill

  // Of the power of two that a term is multiplied by.
  __device__ __forceinline__ int32_t exponent() const {
    int32_t of_largest = 0;
    frexpf(*exact.largest, &of_largest);
    return bits - of_largest;
  }
  __device__ __forceinline__ bool finite() const { return *exact.largest <= FLT_MAX; }

  __device__ __forceinline__ void add(int64_t i, float term) const {
    if (!finite()) return;
    atomicAdd(reinterpret_cast<unsigned long long*>(exact.sums + i),
              static_cast<unsigned long long>(llrintf(ldexpf(term, exponent()))));
  }
};

// A thread is (point, neighbour, feature), and blockIdx.y is the level.
template <int kDim, class Sums>
__global__ void __launch_bounds__(kThreads)
    spread(HashTable hash, const float* __restrict__ points, int64_t size,
           const float* __restrict__ grad_features, Sums sums) {
  const int32_t width = hash.features;
  const int64_t i = thread_number() / (2 * width);
  if (i >= size) return;
  const int32_t offset = int32_t(thread_number() - i * 2 * width);
  const bool above = offset >= width;
  const Level level = hash.levels[blockIdx.y];
  const float* point = points + i * kDim;
  const Cell along = cell_along_line<kDim>(level, point);
  const float grad =
      grad_features[(i * hash.count + blockIdx.y) * width + (above ? offset - width : offset)] *
      (above ? along.fraction : 1.f - along.fraction);
  for_each_line<kDim>(level, point, [&](int32_t start, float weight) {
    sums.add(int64_t(start + along.index) * width + offset, weight * grad);
  });
}

// A gradient that is not finite has no fixed-point form, and must not pass for a finite one.
__global__ void __launch_bounds__(kThreads) add_fixed_sums(FixedSums fixed, float* grad_table) {
  const int64_t i = thread_number();
  if (i >= fixed.exact.size) return;
  grad_table[i] += fixed.finite() ? ldexpf(float(fixed.exact.sums[i]), -fixed.exponent()) : NAN;
}

template <class Sums>
void launch_spread(const Context& context, const HashTable& hash, const float* points, int64_t size,
                   const float* grad_features, const Sums& sums) {
  const auto kernel = hash.ndim == 2   ? spread<2, Sums>
                      : hash.ndim == 3 ? spread<3, Sums>
                                       : spread<4, Sums>;
  launch(context, "hash_encode_backward", kernel,
         {ceil_div(size * 2 * hash.features, kThreads), hash.count}, kThreads, hash, points, size,
         grad_features, sums);
}

}  // namespace

void hash_encode(const Context& context, const HashTable& hash, const float* table,
                 const float* points, int64_t size, float* features) {
  const auto kernel = hash.ndim == 2 ? encode<2> : hash.ndim == 3 ? encode<3> : encode<4>;
  launch(context, "hash_encode", kernel,
         {ceil_div(size, kWarp), ceil_div(int64_t(hash.count) * hash.features, kWarp)},
         dim3(kWarp, kWarps), hash, table, points, size, features);
}

void hash_encode_backward(const Context& context, const HashTable& hash, const float* points,
                          int64_t size, const float* grad_features, float* grad_table) {
  if (context.deterministic) {
    throw std::invalid_argument("reproducible sums need hash_encode_backward_exact");
  }
  launch_spread(context, hash, points, size, grad_features, FloatSums{grad_table});
}

void hash_encode_backward_exact(const Context& context, const HashTable& hash, const float* points,
                                int64_t size, const float* grad_features, const ExactSums& exact,
                                float* grad_table) {
  FixedSums fixed{exact, 62};
  for (int64_t rest = size; rest > 0; rest /= 2) --fixed.bits;
  launch_spread(context, hash, points, size, grad_features, fixed);
  launch(context, "hash_encode_backward", add_fixed_sums, {ceil_div(exact.size, kThreads)},
         kThreads, fixed, grad_table);
}

}  // namespace inrgrad::gpu
