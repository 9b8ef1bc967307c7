// One point's features at one level of the hash encoding, for a thread that uses them at once.
#pragma once

#include "launch.h"

namespace inrgrad::gpu {

template <int kDim>
__device__ __forceinline__ Cell cell_along_line(const Level& level, const float* point) {
  return cell_of(point[along_axis(kDim)], level, along_axis(kDim));
}

// Calls visit(column of the encoding, value) for each feature of level `i`.
template <int kDim, class Visit>
__device__ __forceinline__ void for_each_feature(const HashTable& hash, const float* table,
                                                 int32_t i, const float* point, Visit&& visit) {
  constexpr int kLines = 1 << (kDim - 1);
  const Level level = hash.levels[i];
  const Cell along = cell_along_line<kDim>(level, point);
  int32_t places[kLines], found = 0;  // a table has under 2^31 numbers
  float weights[kLines];
  for_each_line<kDim>(level, point, [&](int32_t start, float weight) {
    places[found] = (start + along.index) * hash.features;
    weights[found++] = weight;
  });
#pragma unroll 1  // there are usually two
  for (int32_t feature = 0; feature < hash.features; ++feature) {
    float sum = 0.f;
#pragma unroll
    for (int line = 0; line < kLines; ++line) {
      const float* entry = table + (places[line] + feature);
      const float below = __ldg(entry), above = __ldg(entry + hash.features);
      sum += weights[line] * (below + along.fraction * (above - below));
    }
    visit(i * hash.features + feature, sum);
  }
}

}  // namespace inrgrad::gpu
