// What the 2D kernels share. A view's pixels fall into up to three wedges, by which lines of voxels
// their rays cross most steeply, and a wedge is swept against those lines (see sweeps.h).
#pragma once

#include "sweeps.h"

namespace inrgrad::INRGRAD_ISA {

// Consecutive pixels of one view, as cells that are numbered so that they grow along a line.
struct Wedge {
  int64_t view;
  int axis;                        // of the lines: 0 for x, 1 for y
  int32_t col, direction;          // cell i is column col + i * direction
  Cells cells;                     //
  float v_across, v, w_across, w;  // per unit of the other coordinate, and in the grid's middle
  Columns columns;                 // of the cells

  INRGRAD_INLINE Floats v_at(Floats along, Floats across) const {
    return cells.dv * along + (v_across * across + v);
  }
  INRGRAD_INLINE Floats w_at(Floats along, Floats across) const {
    return cells.dw * along + (w_across * across + w);
  }
};

inline std::vector<Wedge> wedges_of(const Detector& detector, int64_t first, int64_t last) {
  std::vector<Wedge> wedges;
  for (int64_t index = first; index < last; ++index) {
    const View& view = detector.views[index];
    const Columns columns = Columns::of(view);
    const auto kind_of = [&](int32_t col) {
      const float middle = columns.strip(float(col)).middle;
      const int axis = strip_axis(view, middle);
      return std::pair(axis, view.u[axis] - middle * view.w[axis] < 0.f);
    };
    for (int32_t begin = 0, end; begin < detector.cols; begin = end) {
      const auto kind = kind_of(begin);
      end = detector.cols;
      for (int32_t inside = begin; end - inside > 1;) {
        const int32_t middle = inside + (end - inside) / 2;
        (kind_of(middle) == kind ? inside : end) = middle;
      }
      const auto [axis, falls] = kind;
      const double edge = falls ? end : begin, sign = falls ? -1 : 1;
      // A flat wedge's slopes count from its first edge, as its cells do.
      const double zero = columns.curved() ? 0 : edge;
      const auto v = [&](int k) { return float(sign * (view.u[k] - zero * view.w[k])); };
      const Columns own{columns.scale, float(sign * (columns.origin - edge)), columns.fbp};
      wedges.push_back({index, axis, falls ? end - 1 : begin, falls ? -1 : 1,
                        Cells{end - begin, v(axis), view.w[axis]}, v(1 - axis), v(3),
                        view.w[1 - axis], view.w[3], own});
    }
  }
  return wedges;
}

// Neighbouring lines of a sheet, one per lane, each from its first voxel to its last.
struct Stripe {
  int axis;
  int32_t line;        // the first, counted from the sheet's edge like all the indices here
  int32_t begin, end;  // of all the lines together
  Ints starts, lengths;
  Floats along, across;  // the centred coordinates of each line's lower end

  INRGRAD_INLINE Bundle bundle(const Wedge& wedge) const {
    return Bundle(wedge.cells, wedge.v_at(along, across), wedge.w_at(along, across),
                  to_float(lengths), wedge.columns);
  }
};

// Some rows of a range as a dense image, at first of zeros, which can be read along x and along y.
class Sheet {
 public:
  Sheet(const Lattice& lattice, const std::vector<Piece>& pieces)
      : pieces(pieces),
        top_(pieces.front().first.y),
        height_(int32_t(round_up(pieces.back().first.y + 1 - top_, kLanes))),
        pitch(round_up(lattice.nx, 32) + 16),  // an odd number of cache lines
        image(height_ * pitch) {
    std::vector<int32_t> begins[2], ends[2];
    for (int axis = 0; axis < 2; ++axis) {
      begins[axis].assign(axis == 0 ? height_ : pitch, INT32_MAX);
      ends[axis].assign(begins[axis].size(), 0);
    }
    for (const Piece& piece : pieces) {
      const int32_t left = piece.first.x, right = left + piece.length, y = piece.first.y - top_;
      begins[0][y] = std::min(begins[0][y], left);
      ends[0][y] = right;
      for (int32_t x = left; x < right; ++x) {
        begins[1][x] = std::min(begins[1][x], y);
        ends[1][x] = y + 1;
      }
    }
    const float origin[2] = {lattice.centred_x(0), lattice.centred_y(top_)};
    for (int axis = 0; axis < 2; ++axis) {
      for (int32_t line = 0; line < int32_t(ends[axis].size()); line += kLanes) {
        const int32_t *first = &begins[axis][line], *last = &ends[axis][line];
        const int32_t begin = *std::min_element(first, first + kLanes);
        const int32_t end = *std::max_element(last, last + kLanes);
        if (begin >= end) continue;
        const Ints stops = load<Ints>(last), starts = stops > 0 ? load<Ints>(first) : begin + stops;
        stripes[axis].push_back({axis, line, begin, end, starts, stops > 0 ? stops - starts : stops,
                                 to_float(starts) + (origin[axis] - 0.5f),
                                 iota() + (origin[1 - axis] + line)});
        longest = std::max(longest, end - begin);
      }
    }
  }

  int32_t row_of(const Piece& piece) const { return piece.first.y - top_; }
  float* at(const Piece& piece) const { return image + row_of(piece) * pitch + piece.first.x; }
  // The stripe's first line at its `begin`.
  float* corner(const Stripe& stripe) const {
    return image + (stripe.axis == 0 ? stripe.line * pitch + stripe.begin
                                     : stripe.begin * pitch + stripe.line);
  }

  const std::vector<Piece>& pieces;

 private:
  int32_t top_, height_;

 public:
  const int64_t pitch;
  const Scratch<> image;
  std::vector<Stripe> stripes[2];
  int32_t longest = 0;
};

// Calls visit(sheet) on sheets of bounded size that hold the range between them.
template <class Visit>
void for_each_sheet(const Runs& runs, Range range, Visit&& visit) {
  const int32_t rows = std::max(64, (1 << 20) / runs.lattice.nx);
  std::vector<Piece> pieces;
  for_each_piece(runs, range, [&](const Piece& piece) {
    if (!pieces.empty() && piece.first.y - pieces.front().first.y >= rows) {
      visit(Sheet(runs.lattice, pieces));
      pieces.clear();
    }
    pieces.push_back(piece);
  });
  if (!pieces.empty()) visit(Sheet(runs.lattice, pieces));
}

}  // namespace inrgrad::INRGRAD_ISA
