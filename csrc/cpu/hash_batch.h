// The hash encoding of one batch of scattered points. Features are [level][feature][kPointBatch].
#pragma once

#include "workspace.h"

namespace inrgrad::INRGRAD_ISA {

// Encodes `size` points, at most kPointBatch. The rest of the batch is encoded as the origin.
void encode_batch(const HashTable&, const float* table, const float* points, int size,
                  float* features);

// Consecutive levels of a table.
struct LevelGroup {
  static constexpr int kMost = 4;
  int32_t first, count;
};

// Adds these levels' share of the adjoint to `grad_table`. `grad` is laid out like the features.
void spread_batch(const HashTable&, LevelGroup, const float* points, int size, const float* grad,
                  float* grad_table);

// Calls body(first point, size) for the batches that points `begin` to `end - 1` fall into.
template <class Body>
void for_each_batch(int64_t begin, int64_t end, Body&& body) {
  for (; begin < end; begin += kPointBatch) body(begin, int(std::min(kPointBatch, end - begin)));
}

// Calls body(group) for groups that hold every level once, the finest and slowest first. A thread
// that owns a whole level needs no atomics, and its sums do not depend on the number of threads.
// Small levels go together; a large one needs the caches and the TLB to itself.
template <class Body>
void share_levels(const Context& context, const HashTable& hash, Body&& body) {
  constexpr int64_t kMostFloats = 1 << 17;
  std::vector<LevelGroup> groups;
  int64_t floats = 0;
  for (int32_t level = 0; level < hash.count; ++level) {
    const int64_t size = int64_t(hash.levels[level].size) * hash.features;
    if (level == 0 || groups.back().count == LevelGroup::kMost || floats + size > kMostFloats) {
      groups.push_back({level, 0});
      floats = 0;
    }
    ++groups.back().count;
    floats += size;
  }
  parallel_for(context, groups.size(), 1,
               [&](int64_t task, int64_t) { body(groups.rbegin()[task]); });
}

}  // namespace inrgrad::INRGRAD_ISA
