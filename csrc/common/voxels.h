// The field of view as runs (inrgrad/geometry/runs.py), and the coordinates that an INR sees.
#pragma once

#include "scalar.h"

namespace inrgrad {

struct Voxel {
  int32_t x, y, z;
};

struct Lattice {
  int32_t ndim;
  int32_t nx, ny, nz;  // nz is 1 in 2D

  INRGRAD_INLINE int64_t flat(Voxel v) const { return (int64_t(v.z) * ny + v.y) * nx + v.x; }
  // Indices measured from the middle of the grid, which is what a View takes.
  INRGRAD_INLINE float centred_x(int32_t x) const { return x - 0.5f * (nx - 1); }
  INRGRAD_INLINE float centred_y(int32_t y) const { return y - 0.5f * (ny - 1); }
  INRGRAD_INLINE float centred_z(int32_t z) const { return z - 0.5f * (nz - 1); }

  // `axes` holds the coordinate of every x index, then of every y index, then of every z index.
  INRGRAD_INLINE void coordinates(const float* axes, Voxel v, float* out) const {
    out[0] = axes[v.x];
    out[1] = axes[nx + v.y];
    if (ndim == 3) out[2] = axes[nx + ny + v.z];
  }
  INRGRAD_INLINE int64_t axes_size() const { return int64_t(nx) + ny + (ndim == 3 ? nz : 0); }
};

// Runs lie along x in 2D and along z in 3D. A voxel's ordinal is its place in run order.
struct Runs {
  Lattice lattice;
  const Voxel* starts;     // [size]
  const int64_t* offsets;  // [size + 1]
  int64_t size;
  int64_t count;  // of voxels

  INRGRAD_INLINE int64_t run_of(int64_t ordinal) const {
    int64_t low = 0;
    for (int64_t span = size; span > 1;) {
      const int64_t half = span / 2;
      low += offsets[low + half] <= ordinal ? half : 0;
      span -= half;
    }
    return low;
  }

  INRGRAD_INLINE Voxel advance(Voxel v, int32_t steps) const {
    return lattice.ndim == 2 ? Voxel{v.x + steps, v.y, v.z} : Voxel{v.x, v.y, v.z + steps};
  }

  INRGRAD_INLINE Voxel voxel(int64_t ordinal) const {
    const int64_t run = run_of(ordinal);
    return advance(starts[run], int32_t(ordinal - offsets[run]));
  }
};

// The ordinals, or the places in a sample, `begin` to `begin + size - 1`.
struct Range {
  int64_t begin, size;
};

}  // namespace inrgrad
