// The multi-resolution hash encoding. The twin is inrgrad/kernels/twins/hash_grid.py.
//
// The table is [entries][features]. The nodes of a level that share a line (along x in 2D, along z
// in 3D and 4D) are consecutive entries, and only the line's start is hashed. A point then reads
// two neighbouring entries from each of 2, 4 or 8 lines, and a run of voxels reads whole cache
// lines.
#pragma once

#include "random.h"

namespace inrgrad {

struct Level {
  int32_t cells;    // to a unit of the coordinates
  int32_t offset;   // of its first entry
  int32_t size;     // in entries; fewer than the nodes if the level is hashed
  int32_t span[4];  // the cells that it has along x, y, z and time; there is one node more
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

// The axis that lines run along, and the first of the others. Then come y and time.
INRGRAD_INLINE constexpr int along_axis(int ndim) { return ndim == 2 ? 0 : 2; }
INRGRAD_INLINE constexpr int across_axis(int ndim) { return ndim == 2 ? 1 : 0; }

// Coordinates outside the level are clamped.
INRGRAD_INLINE Cell cell_of(float coordinate, const Level& level, int axis) {
  const int32_t span = level.span[axis];
  const float position = clamp_to(coordinate * float(level.cells), float(span));
  const int32_t index = int32_t(position) < span ? int32_t(position) : span - 1;
  return {index, position - float(index)};
}

INRGRAD_INLINE bool is_dense(const Level& level, int32_t ndim) {
  int64_t nodes = int64_t(level.span[0] + 1) * (level.span[1] + 1);
  if (ndim > 2) nodes *= level.span[2] + 1;
  if (ndim > 3 && nodes <= level.size) nodes *= level.span[3] + 1;
  return nodes <= level.size;
}

// The first entry of the line through nodes (i, j, k) of the other axes. An absent axis has node 0.
INRGRAD_INLINE int32_t line_start(const Level& level, int32_t ndim, uint32_t i, uint32_t j,
                                  uint32_t k) {
  const uint32_t along = level.span[along_axis(ndim)], across = level.span[across_axis(ndim)];
  if (is_dense(level, ndim)) {
    return level.offset + int32_t(((k * (level.span[1] + 1) + j) * (across + 1) + i) * (along + 1));
  }
  const uint64_t hash = mix(i * 0x9E3779B1u + j * 0x30025795u + k * 0x27D4EB2Fu + level.cells);
  return level.offset + int32_t((hash * (level.size - along)) >> 32);
}

// Calls visit(first entry, weight) for the lines of nodes around the point (x, y[, z[, time]]).
template <int kDim, class Visit>
INRGRAD_INLINE void for_each_line(const Level& level, const float* point, Visit&& visit) {
  const Cell a = cell_of(point[across_axis(kDim)], level, across_axis(kDim));
  const Cell b = kDim < 3 ? Cell{0, 0.f} : cell_of(point[1], level, 1);
  const Cell c = kDim < 4 ? Cell{0, 0.f} : cell_of(point[kDim - 1], level, 3);
  for (int k = 0; k < (kDim < 4 ? 1 : 2); ++k) {
    for (int j = 0; j < (kDim < 3 ? 1 : 2); ++j) {
      for (int i = 0; i < 2; ++i) {
        visit(line_start(level, kDim, a.index + i, b.index + j, c.index + k),
              (i ? a.fraction : 1.f - a.fraction) * (j ? b.fraction : 1.f - b.fraction) *
                  (k ? c.fraction : 1.f - c.fraction));
      }
    }
  }
}

}  // namespace inrgrad
