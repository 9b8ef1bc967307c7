// What the 3D line kernels share. They pair a line of voxels along z with the detector rows of its
// shadow. Both are contiguous, so neither direction scatters or gathers: each output is the
// difference of the input's running sum at its two edges, read with permutes.
#pragma once

#include "workspace.h"

namespace inrgrad::INRGRAD_ISA {

// The pieces of a range, in blocks whose voxels fit in L2 beside their shadows.
struct Lines {
  std::vector<Piece> pieces;
  std::vector<float> x, y, bottom, top;  // centred; padded to whole registers
  std::vector<int64_t> blocks;           // the first piece of each, then the number of pieces

  Lines(const Runs& runs, Range range) {
    constexpr int64_t kBlockVoxels = 1 << 16;
    for_each_piece(runs, range, [&](const Piece& piece) {
      const bool full = blocks.empty() || piece.at - pieces[blocks.back()].at >= kBlockVoxels ||
                        pieces.size() - blocks.back() >= 1024;
      if (full && pieces.size() % kLanes == 0) blocks.push_back(int64_t(pieces.size()));
      pieces.push_back(piece);
    });
    blocks.push_back(int64_t(pieces.size()));
    for (size_t i = 0; i < size_t(round_up(pieces.size(), kLanes)); ++i) {
      const Piece& piece = pieces[std::min(i, pieces.size() - 1)];
      x.push_back(runs.lattice.centred_x(piece.first.x));
      y.push_back(runs.lattice.centred_y(piece.first.y));
      bottom.push_back(runs.lattice.centred_z(piece.first.z) - 0.5f);
      top.push_back(bottom.back() + piece.length);
    }
  }

  int64_t num_blocks() const { return int64_t(blocks.size()) - 1; }
};

// One piece's shadow. Positions along it are counted in voxels from the piece's lower end.
struct Shadow {
  Band<float> band;
  float first, last;  // the rows' extent on the detector
  float low, high;    // upright only: the columns' extent
  float height;       // magnification / spread at row 0, which is the same at every row if upright
  float rows_per_voxel, voxels_per_row;  // the largest along the piece

  // The whole registers of rows that cover it.
  INRGRAD_INLINE int32_t begin() const { return int32_t(first) & -kLanes; }
  INRGRAD_INLINE int32_t end() const { return int32_t(last) + (float(int32_t(last)) < last); }
};

// Calls visit(piece's number, shadow) for the pieces of a block that shade the view.
template <bool kUpright, class Visit>
INRGRAD_INLINE void for_each_shadow(const Lines& lines, int64_t block, const View& view,
                                    const Panel& panel, Visit&& visit) {
  using O = Ops<Floats>;
  for (int64_t i = lines.blocks[block], end = lines.blocks[block + 1]; i < end; i += kLanes) {
    const Band<Floats> band = band_shadow(view, load(&lines.x[i]), load(&lines.y[i]));
    const Floats bottom = load(&lines.bottom[i]);
    const Floats v = band.v + bottom * band.dv, w = band.w + bottom * band.dw;
    const Floats first = clamp_to(v / w, float(panel.rows));
    const Floats last = clamp_to(band.row_at(load(&lines.top[i])), float(panel.rows));
    const Floats zoom = band.dv * band.inverse, half = 0.5f * band.spread * zoom;
    const Floats low = clamp_to(band.col - half, float(panel.cols));
    const Floats high = clamp_to(band.col + half, float(panel.cols));
    const Floats height = zoom / band.spread;
    const Floats near = band.zoom_at(first), far = band.zoom_at(last);
    const Floats rows_per_voxel = O::max(near * near, far * far) / band.inverse;
    const Floats voxels_per_row = band.inverse / O::min(near * near, far * far);
    for (int k = 0; k < std::min<int64_t>(kLanes, end - i); ++k) {
      if (!(first[k] < last[k]) || (kUpright && !(low[k] < high[k]))) continue;
      const Band<float> one{v[k],        w[k],          band.dv,       band.dw, band.inverse[k],
                            band.col[k], band.slope[k], band.spread[k]};
      visit(i + k, Shadow{one, first[k], last[k], low[k], high[k], height[k], rows_per_voxel[k],
                          voxels_per_row[k]});
    }
  }
}

// The columns of an upright shadow, with their entries. Calls body(Constant<count>, first column,
// entries) for up to four at a time, so that the loop over them unrolls.
template <class Body>
INRGRAD_INLINE void with_columns(const Shadow& shadow, Body&& body) {
  float low = shadow.low;
  for (int32_t col = int32_t(low); low < shadow.high; col += 4) {
    const float rest = shadow.high - float(col);
    float entries[4];
    for (int k = 0; k < 4; ++k) {
      const float next = std::min(float(col + k + 1), shadow.high);
      entries[k] = (next - low) * shadow.height;
      low = next;
    }
    if (rest > 3.f) {
      body(Constant<4>{}, col, entries);
    } else if (rest > 2.f) {
      body(Constant<3>{}, col, entries);
    } else if (rest > 1.f) {
      body(Constant<2>{}, col, entries);
    } else {
      body(Constant<1>{}, col, entries);
    }
  }
}

// Walks the columns of a tilted shadow, one register of rows after another.
class Slant {
 public:
  INRGRAD_INLINE Slant(const Shadow& shadow, int32_t cols) : cols_(float(cols)) {
    const Band<float>& band = shadow.band;
    const float half = 0.5f * band.spread * band.inverse;
    low_ = {band.slope + half * band.dw, band.col - half * band.dv};
    high_ = {band.slope - half * band.dw, band.col + half * band.dv};
    height_ = {-shadow.height * band.dw / band.dv, shadow.height};
    // The edges are straight, so their extremes over a register are at its first or last lane.
    reach_low_ = std::min(0.f, low_.slope * (kLanes - 1));
    reach_high_ = std::max(0.f, high_.slope * (kLanes - 1));
  }

  INRGRAD_INLINE Floats height(Floats middles) const { return height_.at(middles); }

  // Calls visit(col, overlaps) for the rows whose middles are `middles`.
  template <class Visit>
  INRGRAD_INLINE void for_each_column(Floats middles, Visit&& visit) const {
    const Floats low = low_.at(middles), high = high_.at(middles);
    int32_t col = int32_t(clamp_to(low[0] + reach_low_, cols_));
    const int32_t last = int32_t(clamp(high[0] + reach_high_, -1.f, cols_ - 1.f));
    Floats edge = splat(float(col)), from = clamp(edge, low, high);
    for (; col <= last; ++col) {
      edge += 1.f;
      const Floats to = clamp(edge, low, high);
      visit(col, to - from);
      from = to;
    }
  }

 private:
  struct Line {
    float slope, intercept;
    INRGRAD_INLINE Floats at(Floats row) const { return slope * row + intercept; }
  };
  float cols_, reach_low_, reach_high_;
  Line low_, high_, height_;
};

// A running sum, interpolated at `position`, which is in range and grows from lane to lane.
template <int kWindows>
INRGRAD_INLINE Floats sum_at(const float* sums, Floats position) {
  const Ints index = to_int(position);
  const int32_t base = index[0];
  const Floats below = lookup<kWindows>(sums + base, index - base);
  const Floats above = lookup<kWindows>(sums + base + 1, index - base);
  return below + (position - to_float(index)) * (above - below);
}

// Turns a running sum at each lane's upper edge into the part between its edges.
struct Differences {
  Floats before;

  INRGRAD_INLINE Floats next(Floats sums) {
    const Floats parts = sums - shift_in<1>(before, sums);
    before = sums;
    return parts;
  }
};

}  // namespace inrgrad::INRGRAD_ISA
