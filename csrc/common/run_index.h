// From a voxel to its ordinal. The twin is inrgrad/geometry/run_index.py.
#pragma once

#include "voxels.h"

namespace inrgrad {

// A voxel's key is its line's number times a line's length, plus its place along the line.
struct RunIndex {
  Lattice lattice;
  const int64_t* lines;   // [lines + 1]: each line's first run, in the order of the keys
  const int64_t* begins;  // [runs]: the key of the first voxel
  const int64_t* ends;    // [runs]: one more than the key of the last
  const int64_t* shifts;  // [runs]: ordinal minus key

  struct Place {
    int64_t ordinal;  // -1 outside the field of view
    int32_t reach;    // the next so many voxels of the line are consecutive, or all outside too
  };

  INRGRAD_INLINE int64_t line(Voxel v) const {
    return lattice.ndim == 2 ? v.y : int64_t(v.y) * lattice.nx + v.x;
  }
  INRGRAD_INLINE int32_t along(Voxel v) const { return lattice.ndim == 2 ? v.x : v.z; }
  INRGRAD_INLINE int32_t length() const { return lattice.ndim == 2 ? lattice.nx : lattice.nz; }

  INRGRAD_INLINE Place find(Voxel v) const {
    if (uint32_t(v.x) >= uint32_t(lattice.nx) || uint32_t(v.y) >= uint32_t(lattice.ny) ||
        uint32_t(v.z) >= uint32_t(lattice.nz)) {
      return {-1, 0};
    }
    const int64_t number = line(v), key = number * length() + along(v);
    for (int64_t run = lines[number]; run < lines[number + 1]; ++run) {
      if (key < begins[run]) return {-1, int32_t(begins[run] - 1 - key)};
      if (key < ends[run]) return {key + shifts[run], int32_t(ends[run] - 1 - key)};
    }
    return {-1, length()};
  }
};

}  // namespace inrgrad
