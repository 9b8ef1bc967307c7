// The inner loops of every line kernel, in 2D and in 3D.
//
// A line of voxels casts its shadow on a line of detector cells. Both are contiguous, so neither
// direction scatters or gathers: an output is the difference of the input's running sum between the
// output's two edges, and a register of edges falls in one short window, which permutes read.
//
// Lines come in bundles, one per lane. Where each window starts (its anchor) is worked out for the
// whole bundle at once, so the loop along one line has no clamps and no long chain of dependencies.
#pragma once

#include "workspace.h"

namespace inrgrad::INRGRAD_ISA {

using O = Ops<Floats>;

// A running sum is stored without its first value: sums[i] is the total up to edge i + 1. It starts
// on a register, after kPad zeros, and its whole registers are followed by kPad times the total.
constexpr int kPad = kWindowSlack;

INRGRAD_INLINE int64_t padded_size(int64_t length) { return round_up(length, kLanes) + 2 * kPad; }

INRGRAD_INLINE void fill_pad(float* pad, Floats value) {
  for (int i = 0; i < kPad; i += kLanes) store(pad + i, value);
}

struct RunningSum {
  Floats total{};

  INRGRAD_INLINE Floats next(Floats values) {
    const Floats sums = running_sum(values) + total;
    total = splat(sums[kLanes - 1]);
    return sums;
  }
};

// Writes the pads too. `values` may be `sums`.
inline void write_running_sum(const float* values, int32_t length, float* sums) {
  RunningSum sum;
  int32_t i = 0;
  for (; i + kLanes <= length; i += kLanes) store(sums + i, sum.next(load(values + i)));
  if (i < length) {
    Floats rest{};
    std::memcpy(&rest, values + i, (length - i) * sizeof(float));
    store(sums + i, sum.next(rest));
    i += kLanes;
  }
  fill_pad(sums - kPad, Floats{});
  fill_pad(sums + i, sum.total);
}

// A line of `size` cells. Position p of a line of voxels lands on (v + p dv) / (w + p dw).
struct Cells {
  int32_t size;
  float dv, dw;

  // Positive on all the cells. A voxel at `cell` covers pace(cell)^2 / Bundle::distance cells.
  template <class T>
  INRGRAD_INLINE T pace(T cell) const {
    return dv - cell * dw;
  }
};

// One line of voxels per lane. Positions are counted in voxels from the line's lower end.
struct Bundle {
  Floats v, w, length;
  Floats distance;     // dv w - dw v, which is in proportion to the line's distance from the source
  Floats first, last;  // the shadow's extent on the cells; a line that misses has first >= last

  INRGRAD_INLINE Bundle(const Cells& cells, Floats v, Floats w, Floats length,
                        const Columns& columns = {})
      : v(v), w(w), length(length), distance(cells.dv * w - cells.dw * v) {
    first = clamp_to(columns.col_at(v, w), float(cells.size));
    last =
        clamp_to(columns.col_at(v + length * cells.dv, w + length * cells.dw), float(cells.size));
    keep_where_less(Floats{}, O::min(distance, length));
  }

  INRGRAD_INLINE void keep_where_less(Floats a, Floats b) { last = O::where_less(a, b, last); }
  INRGRAD_INLINE bool hits() const { return O::any_less(first, last); }
  // For x >= 0.
  INRGRAD_INLINE float largest_of_hits(Floats x) const {
    return largest(O::where_less(first, last, x));
  }
};

INRGRAD_INLINE Floats round_away(Floats x) {  // for x >= 0
  const Floats whole = O::whole(x);
  return whole + O::where_less(whole, x, splat(1.f));
}

// The registers that each line's loop visits, and those that any of them does.
struct Spans {
  Ints begin, end;
  int32_t all_begin, all_end;

  Spans() = default;
  // They cover [from, to] on the lines that hit.
  INRGRAD_INLINE Spans(const Bundle& bundle, Floats from, Floats to) {
    const Floats low = O::whole(from * (1.f / kLanes));
    const Floats high = O::where_less(bundle.first, bundle.last, round_away(to * (1.f / kLanes)));
    begin = to_int(low);
    end = to_int(high);
    all_end = int32_t(largest(high));
    all_begin = all_end - int32_t(largest(O::where_less(low, high, float(all_end) - low)));
  }
};

// The first edge of the window in which `edge` lies, kept within the pads of `length` edges.
INRGRAD_INLINE Floats window_start(Floats edge, Floats length) {
  return O::whole(clamp(edge, splat(1.f - kPad), length) + float(kPad)) - float(kPad);
}

// The running sum at edges `index` of a window, plus `part` of the way to the next.
template <int kWindows>
INRGRAD_INLINE Floats interpolate(const float* window, Ints index, Floats part) {
  Floats sums[4];
  if constexpr (kWindows == 0) {
    gather_quads(window - 1, Spilled(index).lanes, sums);
  } else {
    sums[0] = lookup<kWindows>(window - 1, index);
    sums[1] = lookup<kWindows>(window, index);
  }
  return sums[0] + part * (sums[1] - sums[0]);
}

// `room` is the last edge that may be read. Only a gather needs telling: permutes wrap.
template <int kWindows>
INRGRAD_INLINE Floats sum_at(const float* window, Floats edge, float room) {
  if constexpr (kWindows == 0) edge = clamp_to(edge, room);
  return interpolate<kWindows>(window, to_int(edge), fraction(edge));
}

// Turns a running sum at each lane's upper edge into the part between its edges.
class Differences {
 public:
  // The first lane's lower edge is `part` of the way through the window's first element.
  INRGRAD_INLINE Differences(const float* window, float part)
      : before_(splat(window[-1] + part * (window[0] - window[-1]))) {}

  INRGRAD_INLINE Floats next(Floats sums) {
    const Floats parts = sums - shift_in<1>(before_, sums);
    before_ = sums;
    return parts;
  }

 private:
  Floats before_;
};

// Calls body(Constant<kWindows>) for a register whose elements are at most `step` apart.
template <class Body>
INRGRAD_INLINE void with_sweep_windows(float step, Body&& body) {
  with_windows(step * (float(kLanes) / (kLanes - 1)), body);
}

// Cell edge c cuts a line (c - c0) * distance / (pace(c) pace(c0)) after edge c0 does. Only the
// distance depends on the line, so the rest is tabulated, with c0 at the start of each register.
// On a curved detector an edge's slope stands for its number.
class Ruler {
 public:
  explicit Ruler(const Cells& cells, const Columns& columns = {})
      : cells(cells), marks_(round_up(cells.size, kLanes)), starts_(ceil_div(cells.size, kLanes)) {
    float start = columns.slope_at(Floats{})[0];
    for (int32_t first = 0; first < cells.size; first += kLanes) {
      const Floats edges =
          columns.slope_at(O::min(iota() + float(first + 1), splat(float(cells.size))));
      const float inverse = 1.f / cells.pace(start);
      starts_[first / kLanes] = {start, inverse};
      store(marks_ + first, (edges - start) * inverse / cells.pace(edges));
      start = edges[kLanes - 1];
    }
  }

  const Cells cells;

 private:
  friend class CellSweep;
  struct Start {
    float edge, inverse;  // of its pace
  };
  Scratch<> marks_;
  Scratch<Start> starts_;
};

// Forward: walks the cells, and finds how much of a line's voxels each one sees.
class CellSweep {
 public:
  explicit CellSweep(int32_t most_cells) : anchors_(ceil_div(most_cells, kLanes)) {}

  // Returns the most voxels in a cell, for with_sweep_windows.
  INRGRAD_INLINE float aim(const Bundle& bundle, const Ruler& ruler) {
    spans = Spans(bundle, bundle.first, bundle.last);
    distance_ = bundle.distance;
    length_ = bundle.length;
    marks_ = ruler.marks_;
    float widest = 0.f;
    for (int32_t i = spans.all_begin; i < spans.all_end; ++i) {
      const Floats edge = (ruler.starts_[i].edge * bundle.w - bundle.v) * ruler.starts_[i].inverse;
      const Floats start = window_start(edge, bundle.length);
      anchors_[i] = {to_int(start), edge - start};
      widest = std::max(widest, marks_[i * kLanes + kLanes - 1]);
    }
    return bundle.largest_of_hits(bundle.distance) * widest * (1.f / kLanes);
  }

  // Calls visit(register, totals) for line `k`, whose voxels have the running sum `sums`.
  template <int kWindows, class Visit>
  INRGRAD_INLINE void along(int k, const float* sums, Visit visit) const {
    const int64_t begin = spans.begin[k], end = spans.end[k];
    if (begin >= end) return;
    const Anchor* const anchors = anchors_;
    const float* const marks = marks_;
    const float distance = distance_[k], length = length_[k];
    Differences differences(sums + anchors[begin].start[k], anchors[begin].offset[k]);
    for (int64_t i = begin; i < end; ++i) {
      const int32_t start = anchors[i].start[k];
      const Floats edges = load(marks + i * kLanes) * distance + anchors[i].offset[k];
      visit(i, differences.next(sum_at<kWindows>(sums + start, edges, length - start)));
    }
  }

  Spans spans;

 private:
  struct Anchor {
    Ints start;
    Floats offset;
  };
  Scratch<Anchor> anchors_;
  Floats distance_, length_;
  const float* marks_;
};

// How far through its cell a point is, measured along the line of voxels. The point is `excess` / w
// of the way through on the detector, and `next` is pace(the cell's upper edge) / distance.
INRGRAD_INLINE Floats part_of_cell(Floats excess, Floats next) { return excess * next; }

// Adjoint: walks the voxels, and finds how much of the cells each one sees.
class VoxelSweep {
 public:
  explicit VoxelSweep(int32_t most_voxels) : anchors_(ceil_div(most_voxels, kLanes)) {}

  INRGRAD_INLINE void aim(const Bundle& bundle, const Cells& cells) {
    const auto position_at = [&](Floats cell) {
      return clamp((cell * bundle.w - bundle.v) / cells.pace(cell), Floats{}, bundle.length);
    };
    spans_ = Spans(bundle, position_at(bundle.first), position_at(bundle.last));
    cells_ = cells;
    inverse_ = 1.f / bundle.distance;
    const Floats nearest = O::min(bundle.w, bundle.w + bundle.length * cells.dw);
    steps_ = bundle.distance / (nearest * nearest);
    step_ = bundle.largest_of_hits(steps_);
    const Floats size = splat(float(cells.size)), zoom = 1.f / bundle.w;
    for (int32_t i = spans_.all_begin; i < spans_.all_end; ++i) {
      const Floats v = bundle.v + float(i * kLanes) * cells.dv;
      Anchor& anchor = anchors_[i];
      if (cells.dw == 0.f) {
        const Floats start = window_start(v * zoom, size);
        anchor.start = to_int(start);
        anchor.v = v * zoom - start;
      } else {
        const Floats w = bundle.w + float(i * kLanes) * cells.dw, start = window_start(v / w, size);
        const Floats next = cells.pace(start + 1.f) * inverse_;
        anchor = {to_int(start), v - start * w, w, cells.pace(start), next};
      }
    }
  }

  // Adds scales[k] times what line k sees of the running sum sums(k) to the whole registers at
  // out(k), for k from `begin` to `end` - 1.
  template <class Sums, class Out>
  INRGRAD_INLINE void add(int begin, int end, const Floats& scales, Sums sums, Out out) const {
    with_sweep_windows(step_, [&](auto windows) {
      for (int k = begin; k < end; ++k) {
        if (spans_.begin[k] >= spans_.end[k]) continue;
        if (cells_.dw == 0.f) {
          add_even<windows.value>(k, scales[k], sums(k), out(k));
        } else {
          add_uneven<windows.value>(k, scales[k], sums(k), out(k));
        }
      }
    });
  }

 private:
  // In the window's own cell numbers. If the voxels' shadows are all alike, w is 1.
  struct Anchor {
    Ints start;
    Floats v, w, dv, next;
  };

  template <int kWindows>
  INRGRAD_INLINE void add_even(int k, float scale, const float* sums, float* out) const {
    const int64_t begin = spans_.begin[k], end = spans_.end[k];
    const Anchor* const anchors = anchors_;
    const Floats steps = (iota() + 1.f) * steps_[k];
    const int32_t size = cells_.size;
    Differences differences(sums + anchors[begin].start[k], anchors[begin].v[k]);
    for (int64_t i = begin; i < end; ++i) {
      const int32_t start = anchors[i].start[k];
      const Floats seen = sum_at<kWindows>(sums + start, steps + anchors[i].v[k], size - start);
      store(out + i * kLanes, load(out + i * kLanes) + scale * differences.next(seen));
    }
  }

  template <int kWindows>
  INRGRAD_INLINE void add_uneven(int k, float scale, const float* sums, float* out) const {
    const int64_t begin = spans_.begin[k], end = spans_.end[k];
    const Anchor* const anchors = anchors_;
    const Floats edges = iota() + 1.f, dw = edges * cells_.dw;
    const float slowing = cells_.dw * inverse_[k];
    const int32_t size = cells_.size;
    Differences differences(sums + anchors[begin].start[k],
                            anchors[begin].v[k] * anchors[begin].next[k]);
    for (int64_t i = begin; i < end; ++i) {
      const Anchor& anchor = anchors[i];
      const int32_t start = anchor.start[k];
      const Floats v = anchor.v[k] + edges * anchor.dv[k], w = anchor.w[k] + dw;
      // The running sum is continuous, so a rough division can pick the cell.
      Floats cell = rough_ratio(v, w);
      if constexpr (kWindows == 0) cell = clamp_to(v / w, float(size - start));
      const Ints index = to_int(cell);
      const Floats whole = to_float(index);
      const Floats excess = kWindows == 0 ? (cell - whole) * w : v - whole * w;
      const Floats part = part_of_cell(excess, anchor.next[k] - whole * slowing);
      const Floats seen = interpolate<kWindows>(sums + start, index, part);
      store(out + i * kLanes, load(out + i * kLanes) + scale * differences.next(seen));
    }
  }

  Scratch<Anchor> anchors_;
  Spans spans_;
  Cells cells_;
  Floats inverse_, steps_;
  float step_;
};

}  // namespace inrgrad::INRGRAD_ISA
