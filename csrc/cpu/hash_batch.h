// The hash encoding of one batch of scattered points. Features are [level][feature][kPointBatch].
#pragma once

#include "workspace.h"

namespace inrgrad::INRGRAD_ISA {

// Encodes `size` points, at most kPointBatch. The rest of the batch is encoded as the origin.
void encode_batch(const HashTable&, const float* table, const float* points, int size,
                  float* features);

// Adds one level's share of the adjoint to `grad_table`. `grad` is [feature][kPointBatch].
void spread_batch(const HashTable&, const Level&, const float* points, int size, const float* grad,
                  float* grad_table);

// Calls body(first point, size) for the batches that points `begin` to `end - 1` fall into.
template <class Body>
void for_each_batch(int64_t begin, int64_t end, Body&& body) {
  for (; begin < end; begin += kPointBatch) body(begin, int(std::min(kPointBatch, end - begin)));
}

// Calls body(level) for every level, the finest and slowest first. A thread that owns a whole level
// needs no atomics, and its sums do not depend on the number of threads.
template <class Body>
void share_levels(const Context& context, const HashTable& hash, Body&& body) {
  parallel_for(context, hash.count, 1, [&](int64_t task, int64_t) { body(hash.count - 1 - task); });
}

}  // namespace inrgrad::INRGRAD_ISA
