// The multi-resolution hash encoding. The twin is inrgrad/kernels/twins/hash_grid.py.
//
// The table is [entries][features]. The nodes of a level that share a line (along x in 2D, along z
// in 3D) are consecutive entries, and only the line's start is hashed. A point then reads two
// neighbouring entries from each of 2 or 4 lines, and a run of voxels reads whole cache lines.
#pragma once

#include "random.h"

namespace inrgrad {

struct Level {
  int32_t cells;   // per axis, so there are cells + 1 nodes
  int32_t offset;  // of its first entry
  int32_t size;    // in entries; fewer than the nodes if the level is hashed
};

struct HashTable {
  const Level* levels;
  int32_t count;  // of levels
  int32_t features, ndim;
};

struct Cell {
  int32_t index;
  float fraction;
};

// Coordinates outside [0, 1] are clamped.
INRGRAD_INLINE Cell cell_of(float coordinate, int32_t cells) {
#ifdef __CUDA_ARCH__
  const float position = __fmul_rn(clamp_to(coordinate, 1.f), float(cells));  // never fused
#else
  const float position = clamp_to(coordinate, 1.f) * float(cells);
#endif
  const int32_t index = int32_t(position) < cells ? int32_t(position) : cells - 1;
  return {index, position - float(index)};
}

// The first entry of the line through nodes (i, j) of the other axes. In 2D, j is 0.
INRGRAD_INLINE int32_t line_start(const Level& level, int32_t ndim, int32_t i, int32_t j) {
  const int64_t nodes = level.cells + 1;
  const bool dense = nodes * nodes * (ndim == 3 ? nodes : 1) <= level.size;
  const uint32_t plain = (uint32_t(j) * uint32_t(nodes) + i) * uint32_t(nodes);
  const uint64_t hash = mix(uint32_t(i) * 0x9E3779B1u + uint32_t(j) * 0x30025795u + level.cells);
  const uint32_t hashed = uint32_t((hash * uint32_t(level.size - level.cells)) >> 32);
  return level.offset + int32_t(dense ? plain : hashed);
}

// Calls visit(first entry, weight) for the 2 or 4 lines of nodes around the point (x, y[, z]).
template <int kDim, class Visit>
INRGRAD_INLINE void for_each_line(const Level& level, const float* point, Visit&& visit) {
  const Cell a = cell_of(point[kDim == 2 ? 1 : 0], level.cells);
  const Cell b = kDim == 2 ? Cell{0, 0.f} : cell_of(point[1], level.cells);
  for (int j = 0; j < kDim - 1; ++j) {
    for (int i = 0; i < 2; ++i) {
      visit(line_start(level, kDim, a.index + i, b.index + j),
            (i ? a.fraction : 1.f - a.fraction) * (j ? b.fraction : 1.f - b.fraction));
    }
  }
}

}  // namespace inrgrad
