// The shadow of a stretch of a 3D line, row by row. It has the entries of for_each_pixel in
// common/footprint.h, but finds the band and each row's columns once for all the voxels.
#pragma once

#include "launch.h"

namespace inrgrad::gpu {

constexpr int kTaps = 3;  // the columns that a voxel of up to two pixels can shade

// Of [low, high] with the column that begins at `left`.
__device__ __forceinline__ float overlap_with(float left, float low, float high) {
  return __saturatef(high - left) - __saturatef(low - left);
}

struct LineShadow {
  Band<float> band;
  float inverse_spread;
  float bottom, top;  // the stretch's ends, as positions along the line
  float first, last;  // the rows' extent on the detector

  // Of `length` voxels from `voxel` on, along the view's line axis.
  static __device__ __forceinline__ LineShadow of(const View& view, const Panel& panel,
                                                  const Lattice& lattice, Voxel voxel,
                                                  int32_t length) {
    const float x = lattice.centred_x(voxel.x), y = lattice.centred_y(voxel.y);
    const float z = lattice.centred_z(voxel.z);
    const bool along_z = view.line_axis == 2.f, along_x = view.line_axis == 0.f;
    const float a = along_z ? x : (along_x ? y : z), b = along_z ? y : (along_x ? z : x);
    const float bottom = (along_z ? z : (along_x ? x : y)) - 0.5f, top = bottom + float(length);
    const Band<float> band = band_shadow(view, a, b);
    return {band,
            1.f / band.spread,
            bottom,
            top,
            clamp_to(band.row_at(bottom), float(panel.rows)),
            clamp_to(band.row_at(top), float(panel.rows))};
  }

  // Where the edge between two rows cuts the stretch, in voxels from its lower end.
  __device__ __forceinline__ float depth_at(float edge) const {
    return clamp(band.position_at(edge), bottom, top) - bottom;
  }

  // The columns that it covers in one row, with the entry per unit of depth and of overlap.
  __device__ __forceinline__ Box<float> in_row(float row, int32_t cols) const {
    const float zoom = band.zoom_at(row + 0.5f);
    const float middle = band.col + band.slope * (row + 0.5f), half = 0.5f * band.spread * zoom;
    return {clamp_to(middle - half, float(cols)), clamp_to(middle + half, float(cols)),
            zoom * inverse_spread};
  }
};

}  // namespace inrgrad::gpu
