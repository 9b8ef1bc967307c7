// The adjoint's sweep (see sweeps.h) for a curved 2D detector, whose cells span equal angles.
#pragma once

#include "sweeps.h"

namespace inrgrad::INRGRAD_ISA {

// A cell, and how far through it a point is, measured along the line of voxels.
struct CellPlace {
  Ints index;
  Floats part;
};

// Of the point (v, w), on a line at the distance 1 / `inverse`. By the law of sines.
INRGRAD_INLINE CellPlace place_on_arc(const Cells& cells, const Columns& columns, Floats v,
                                      Floats w, Floats inverse) {
  const Floats cell = clamp_to(columns.col_at(v, w), float(cells.size));
  const float step = 1.f / columns.scale;
  const Floats passed = fraction(cell) * step, rest = step - passed;
  const Floats slant = (v * cells.dv + w * cells.dw) * inverse;
  return {to_int(cell), sine(passed) * (cosine(rest) - slant * sine(rest)) * (1.f / sine(step))};
}

class ArcSweep {
 public:
  explicit ArcSweep(int32_t most_voxels) : anchors_(ceil_div(most_voxels, kLanes)) {}

  // Adds scales[k] times what line k sees of the running sum to the registers at out + k * pitch.
  INRGRAD_INLINE void add(const Bundle& bundle, const Cells& cells, const Columns& columns,
                          const Floats& scales, const float* sums, float* out, int64_t pitch) {
    const auto position_at = [&](float cell) {
      const float slope = columns.slope_at(cell);
      return clamp((slope * bundle.w - bundle.v) / cells.pace(slope), Floats{}, bundle.length);
    };
    spans_ = Spans(bundle, position_at(0.f), position_at(float(cells.size)));
    inverse_ = 1.f / bundle.distance;
    // No voxel is nearer to the source than its depth, or than its line.
    const float stride = cells.dv * cells.dv + cells.dw * cells.dw;
    const Floats depth = O::min(bundle.w, bundle.w + bundle.length * cells.dw);
    const Floats nearest = O::max(depth * depth, bundle.distance * bundle.distance / stride);
    const float turn = bundle.largest_of_hits(bundle.distance / nearest);
    const bool fine =
        columns.scale >= 50 && bundle.largest_of_hits(stride / nearest) * (kLanes * kLanes) < 0.03f;
    if (fine) aim(bundle, cells, columns, stride);
    with_sweep_windows(turn * columns.scale, [&](auto windows) {
      for (int k = 0; k < kLanes; ++k) {
        if (spans_.begin[k] >= spans_.end[k]) continue;
        if (fine) {
          add_fine<windows.value>(k, bundle, cells, columns, scales[k], sums, out + k * pitch);
        } else {
          add_coarse(k, bundle, cells, columns, scales[k], sums, out + k * pitch);
        }
      }
    });
  }

 private:
  // Of the point P at which a register starts, on a line with the step d.
  struct Anchor {
    Ints start;
    Floats cell, square, along;  // in the window; P . P; P . d
  };

  INRGRAD_INLINE void aim(const Bundle& bundle, const Cells& cells, const Columns& columns,
                          float stride) {
    for (int32_t i = spans_.all_begin; i < spans_.all_end; ++i) {
      const Floats v = bundle.v + float(i * kLanes) * cells.dv,
                   w = bundle.w + float(i * kLanes) * cells.dw;
      const Floats cell = columns.col_at(v, w),
                   start = window_start(cell, splat(float(cells.size)));
      anchors_[i] = {to_int(start), cell - start, v * v + w * w, v * cells.dv + w * cells.dw};
    }
    stride_ = stride;
  }

  // A register spans under 0.2 radians and a cell under 0.02, so short series are good to 1e-5.
  template <int kWindows>
  INRGRAD_INLINE void add_fine(int k, const Bundle& bundle, const Cells& cells,
                               const Columns& columns, float scale, const float* sums,
                               float* out) const {
    const int64_t begin = spans_.begin[k], end = spans_.end[k];
    const Anchor* const anchors = anchors_;
    const float bend = inverse_[k] / columns.scale, cells_per_radian = columns.scale;
    const Floats edges = iota() + 1.f, across = edges * bundle.distance[k],
                 slants = edges * (stride_ * bend);
    const float first = anchors[begin].cell[k];
    Differences differences(sums + anchors[begin].start[k],
                            first - first * (1 - first) * anchors[begin].along[k] * bend);
    for (int64_t i = begin; i < end; ++i) {
      const Anchor& anchor = anchors[i];
      const int32_t start = anchor.start[k];
      const Floats t = across / (anchor.square[k] + edges * anchor.along[k]), square = t * t;
      const Floats series =
          cells_per_radian + square * (square * (cells_per_radian / 5) - cells_per_radian / 3);
      Floats cell = anchor.cell[k] + t * series;
      if constexpr (kWindows == 0) cell = clamp_to(cell, float(cells.size - start));
      const Floats passed = fraction(cell), slant = slants + anchor.along[k] * bend;
      const Floats part = passed - (passed - passed * passed) * slant;
      const Floats seen = interpolate<kWindows>(sums + start, to_int(cell), part);
      store(out + i * kLanes, load(out + i * kLanes) + scale * differences.next(seen));
    }
  }

  void add_coarse(int k, const Bundle& bundle, const Cells& cells, const Columns& columns,
                  float scale, const float* sums, float* out) const {
    const auto sum_at = [&](Floats position) {
      position = O::min(position, splat(bundle.length[k]));
      const auto [index, part] =
          place_on_arc(cells, columns, bundle.v[k] + position * cells.dv,
                       bundle.w[k] + position * cells.dw, splat(inverse_[k]));
      return interpolate<0>(sums, index, part);
    };
    Floats before = sum_at(splat(float(spans_.begin[k] * kLanes)));
    for (int64_t i = spans_.begin[k]; i < spans_.end[k]; ++i) {
      const Floats seen = sum_at(iota() + float(i * kLanes + 1));
      store(out + i * kLanes, load(out + i * kLanes) + scale * (seen - shift_in<1>(before, seen)));
      before = seen;
    }
  }

  Scratch<Anchor> anchors_;
  Spans spans_;
  Floats inverse_;
  float stride_;
};

}  // namespace inrgrad::INRGRAD_ISA
