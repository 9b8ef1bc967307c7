// What the 3D line kernels share. A line of voxels along z is swept against the detector's rows
// (see sweeps.h), and its shadow is spread over a few columns, which are contiguous and aligned.
#pragma once

#include "sweeps.h"

namespace inrgrad::INRGRAD_ISA {

// The pieces of a range, in blocks whose voxels fit in L2 beside their shadows.
struct Lines {
  std::vector<Piece> pieces;
  std::vector<float> x, y, bottom, length;  // centred; padded to whole registers with length 0
  std::vector<int64_t> blocks;              // the first piece of each, then the number of pieces
  std::vector<int64_t> places;  // of each piece in its block, if lengths are whole registers
  int64_t most_floats = 0, most_pieces = 0;  // in a block

  Lines(const Runs& runs, Range range) {
    constexpr int64_t kBlockVoxels = 1 << 16, kBlockPieces = 512;
    int64_t place = 0;
    for_each_piece(runs, range, [&](const Piece& piece) {
      const int64_t i = int64_t(pieces.size());
      const bool full = i == 0 || place >= kBlockVoxels || i - blocks.back() >= kBlockPieces;
      if (full && i % kLanes == 0) blocks.push_back(i), place = 0;
      pieces.push_back(piece);
      places.push_back(place);
      place += round_up(piece.length, kLanes);
      most_floats = std::max(most_floats, place);
      most_pieces = std::max(most_pieces, i + 1 - blocks.back());
    });
    blocks.push_back(int64_t(pieces.size()));
    for (size_t i = 0; i < size_t(round_up(pieces.size(), kLanes)); ++i) {
      const Piece& piece = pieces[std::min(i, pieces.size() - 1)];
      x.push_back(runs.lattice.centred_x(piece.first.x));
      y.push_back(runs.lattice.centred_y(piece.first.y));
      bottom.push_back(runs.lattice.centred_z(piece.first.z) - 0.5f);
      length.push_back(i < pieces.size() ? float(piece.length) : 0.f);
    }
    places.resize(x.size());
  }

  int64_t num_blocks() const { return int64_t(blocks.size()) - 1; }
};

INRGRAD_INLINE Cells rows_of(const View& view, const Panel& panel) {
  return {panel.rows, view.v[2], view.w[2]};
}

// Whether lines along z can be swept. Where the detector looks along z they have no shadow to speak
// of, and the view goes voxel by voxel.
INRGRAD_INLINE bool is_swept(const View& view, const Panel& panel) {
  const Cells rows = rows_of(view, panel);
  const float bottom = rows.pace(0.f), top = rows.pace(float(rows.size));
  return view.line_axis == 2.f && std::min(bottom, top) > 0.02f * std::max(bottom, top);
}

// The shadows of the kLanes pieces from `first` on. In the row whose middle is m, a shadow covers
// the columns from low + m * low_slope to high + m * high_slope.
struct Shadows {
  Band<Floats> band;
  Bundle bundle;
  Floats low, low_slope, high, high_slope;

  INRGRAD_INLINE Shadows(const Lines& lines, int64_t first, const View& view, const Panel& panel)
      : band(band_shadow(view, load(&lines.x[first]), load(&lines.y[first]))),
        bundle(rows_of(view, panel), band.v + load(&lines.bottom[first]) * band.dv,
               band.w + load(&lines.bottom[first]) * band.dw, load(&lines.length[first])) {
    const Floats half = 0.5f * band.spread * band.inverse;
    low = band.col - half * band.dv;
    high = band.col + half * band.dv;
    low_slope = band.slope + half * band.dw;
    high_slope = band.slope - half * band.dw;
    const Floats bottom = bundle.first - 1.f, top = bundle.last + 1.f;
    bundle.keep_where_less(low + O::min(bottom * low_slope, top * low_slope),
                           splat(float(panel.cols)));
    bundle.keep_where_less(Floats{}, high + O::max(bottom * high_slope, top * high_slope));
  }
};

// Calls body(Constant<count>) so that a loop over few columns unrolls. 0 stands for any count.
template <class Body>
INRGRAD_INLINE void with_count(int32_t count, Body&& body) {
  if (count == 2) return body(Constant<2>{});
  if (count == 3) return body(Constant<3>{});
  if (count == 4) return body(Constant<4>{});
  body(Constant<0>{});
}

// The columns of a bundle of upright shadows. All its lines visit the same number of them, some
// with no overlap, so that no branch depends on the line.
class UprightColumns {
 public:
  explicit UprightColumns(int32_t most_cols) : entries_(std::max(most_cols, 4)) {}

  // Returns the count. The entries are the overlaps times `scale`.
  INRGRAD_INLINE int32_t aim(const Shadows& shadows, const Panel& panel, Floats scale) {
    const Floats low = clamp_to(shadows.low, float(panel.cols));
    const Floats high = clamp_to(shadows.high, float(panel.cols));
    count_ = int32_t(shadows.bundle.largest_of_hits(round_away(high) - O::whole(low)));
    const Floats left = O::min(O::whole(low), splat(float(panel.cols - count_)));
    pitch_ = panel.pitch();
    offsets_ = to_int(left) * panel.pitch();
    Floats from = low;
    for (int32_t j = 0; j < count_; ++j) {
      const Floats to = clamp(left + float(j + 1), low, high);
      entries_[j] = (to - from) * scale;
      from = to;
    }
    return count_;
  }

  // One line's columns. line(register, visit) calls visit(offset in the image, entries) for each.
  template <int kCount>
  struct Line {
    int64_t offset, pitch;
    int32_t count;
    const Floats* entries;
    int k;
    float few[4];

    template <class Visit>
    INRGRAD_INLINE void operator()(int64_t i, Visit&& visit) const {
      for (int32_t j = 0; j < (kCount ? kCount : count); ++j) {
        visit(offset + j * pitch + i * kLanes, splat(kCount ? few[j] : entries[j][k]));
      }
    }
  };

  template <int kCount>
  INRGRAD_INLINE Line<kCount> line(int k) const {
    const Floats* e = entries_;
    return {offsets_[k], pitch_, count_, e, k, {e[0][k], e[1][k], e[2][k], e[3][k]}};
  }

 private:
  Scratch<Floats> entries_;
  Ints offsets_;
  int32_t count_, pitch_;
};

// The same for tilted shadows, whose columns change from one register of rows to the next.
class TiltedColumns {
 public:
  explicit TiltedColumns(int32_t most_rows) : anchors_(ceil_div(most_rows, kLanes)) {}

  // Returns the count. The entries are the overlaps.
  INRGRAD_INLINE int32_t aim(const Shadows& shadows, const Panel& panel, const Spans& spans) {
    low_slope_ = shadows.low_slope;
    high_slope_ = shadows.high_slope;
    const float across = float(std::min(kLanes, panel.rows) - 1);
    const Floats back = O::min(low_slope_ * across, Floats{});
    const Floats on = O::max(high_slope_ * across, Floats{});
    const auto width_at = [&](int32_t i) {
      return shadows.high - shadows.low + (i * kLanes + 0.5f) * (high_slope_ - low_slope_);
    };
    const Floats reach = O::max(width_at(spans.all_begin), width_at(spans.all_end - 1)) + on - back;
    count_ = int32_t(shadows.bundle.largest_of_hits(clamp_to(reach + 2.f, float(panel.cols))));
    pitch_ = panel.pitch();
    for (int32_t i = spans.all_begin; i < spans.all_end; ++i) {
      const float middle = i * kLanes + 0.5f;
      const Floats low = shadows.low + middle * low_slope_;
      const Floats left = O::whole(clamp_to(low + back, float(panel.cols - count_)));
      anchors_[i] = {to_int(left) * pitch_ + i * kLanes, low - left,
                     shadows.high + middle * high_slope_ - left};
    }
    return count_;
  }

  struct Anchor {
    Ints offset;
    Floats low, high;
  };

  template <int kCount>
  struct Line {
    const Anchor* anchors;
    int64_t pitch;
    int32_t count;
    int k;
    Floats low_steps, high_steps;

    template <class Visit>
    INRGRAD_INLINE void operator()(int64_t i, Visit&& visit) const {
      const Floats low = low_steps + anchors[i].low[k], high = high_steps + anchors[i].high[k];
      const int64_t offset = anchors[i].offset[k];
      Floats edge{}, from = clamp(edge, low, high);
      for (int32_t j = 0; j < (kCount ? kCount : count); ++j) {
        const Floats to = clamp(edge += 1.f, low, high);
        visit(offset + j * pitch, to - from);
        from = to;
      }
    }
  };

  template <int kCount>
  INRGRAD_INLINE Line<kCount> line(int k) const {
    return {anchors_, pitch_, count_, k, iota() * low_slope_[k], iota() * high_slope_[k]};
  }

 private:
  Scratch<Anchor> anchors_;
  Floats low_slope_, high_slope_;
  int32_t count_, pitch_;
};

}  // namespace inrgrad::INRGRAD_ISA
