// The one footprint model behind every projection kernel. docs/architecture.md derives it, and
// inrgrad/kernels/twins/footprint.py is its twin.
//
// A view is a projective map: a point lands on column u / w and row v / w, where u, v and w are
// affine in its centred voxel index, and pixel i spans [i, i + 1). The shadow of a line of voxels
// is a straight band, cut into voxels along the rows. A matrix entry is
//
//   obliquity(pixel) * magnification / band width * (voxel's share of the row) * (column overlap),
//
// which is the mean path length of the pixel's rays in the voxel. In 2D there is no band, and the
// detector's one row is cut in the same way. The obliquity depends on the pixel alone, so the line
// kernels apply it to whole views.
#pragma once

#include "scalar.h"

namespace inrgrad {

// One row of the table that inrgrad/projectors/view_table.py builds. "Rows" here are whichever
// detector axis the lines project along, numbered so that they grow along a line.
struct View {
  float u[4], v[4], w[4];  // coefficients of (a, b, along the line, 1); in 2D of (x, y, -, 1)
  float obliquity2[6];     // of (1, c, c^2, r, r c, r^2), from the middle of the detector
  float line_axis;         // 2: (a, b, along) = (x, y, z); 0: (y, z, x); 1: (z, x, y)
  float swapped;           // 1 if these rows are the stored columns
  float flipped;           // 1 if these rows run against the stored order
  float arc_scale;         // columns per radian on a curved detector, else 0
  float arc_col, arc_row;  // where a curved detector's central ray lands
  float fbp;               // 2D only. 1 to weight by the magnification squared, as FBP does

  // Whether every line's shadow is a band of constant width along the rows.
  INRGRAD_INLINE bool upright() const { return u[2] == 0.f && w[2] == 0.f; }
};

// The projections as users see them, [views][rows][cols]. In 2D, rows is 1.
struct Detector {
  const View* views;
  int64_t count;
  int32_t rows, cols;

  INRGRAD_INLINE int64_t pixels() const { return int64_t(rows) * cols; }
};

// One view's pixels, in the rows and columns of its View.
struct Panel {
  int32_t rows, cols;
  int32_t origin, row_stride, col_stride;  // into the stored view

  INRGRAD_INLINE Panel(const View& view, const Detector& detector) {
    const bool swapped = view.swapped != 0.f;
    rows = swapped ? detector.cols : detector.rows;
    cols = swapped ? detector.rows : detector.cols;
    row_stride = swapped ? 1 : detector.cols;
    col_stride = swapped ? detector.cols : 1;
    origin = view.flipped != 0.f ? (rows - 1) * row_stride : 0;
    if (view.flipped != 0.f) row_stride = -row_stride;
  }

  INRGRAD_INLINE int32_t stored(int32_t row, int32_t col) const {
    return origin + row * row_stride + col * col_stride;
  }
  // A 3D accumulator is [cols][pitch]: a line's shadow is contiguous and aligned.
  INRGRAD_INLINE int32_t pitch() const { return int32_t(round_up(rows, 16)); }
};

// The floats per view in the accumulator that project_chunk adds to.
INRGRAD_INLINE int64_t accumulator_stride(const Detector& detector, int32_t ndim) {
  if (ndim == 2) return detector.cols;
  const int64_t plain = detector.cols * round_up(detector.rows, 16);
  const int64_t swapped = detector.rows * round_up(detector.cols, 16);
  return plain > swapped ? plain : swapped;
}

template <class T>
INRGRAD_INLINE T obliquity(const View& view, const Panel& panel, T row, T col) {
  const T r = row - 0.5f * (panel.rows - 1), c = col - 0.5f * (panel.cols - 1);
  const float* k = view.obliquity2;
  return Ops<T>::sqrt(k[0] + r * (k[3] + r * k[5]) + c * (k[1] + r * k[4] + c * k[2]));
}

// A shadow within one row: `height` per unit of overlap, on [low, high] within the detector.
template <class T>
struct Box {
  T low, high, height;
};

// Calls visit(col, overlap) for each column that [low, high] touches. In a vector, a lane that has
// finished gets an overlap of 0 and a valid column.
template <class T, class Visit>
INRGRAD_INLINE void for_each_column(T low, T high, int32_t cols, Visit&& visit) {
  using O = Ops<T>;
  for (T col = O::whole(low); O::any_less(low, high); col += 1.f) {
    const T next = O::min(col + 1.f, high);
    visit(O::min(col, O::splat(cols - 1.f)), next - low);
    low = next;
  }
}

// The angle of (across, depth) for depth > 0: halved twice, then a series good to 3e-9.
template <class T>
INRGRAD_INLINE T fan_angle(T across, T depth, T distance) {
  T t = across / (distance + depth);
  t = t / (1.f + Ops<T>::sqrt(1.f + t * t));
  T sum = Ops<T>::splat(1.f / 17);
  for (int k = 15; k > 0; k -= 2) sum = 1.f / k - t * t * sum;
  return 4.f * t * sum;
}

// For angles within a right angle, by series good to 6e-8.
template <class T>
INRGRAD_INLINE T sine(T angle) {
  T sum = Ops<T>::splat(1.f);
  for (int k = 10; k > 0; k -= 2) sum = 1.f - angle * angle * (1.f / (k * (k + 1))) * sum;
  return angle * sum;
}

template <class T>
INRGRAD_INLINE T cosine(T angle) {
  T sum = Ops<T>::splat(1.f);
  for (int k = 12; k > 0; k -= 2) sum = 1.f - angle * angle * (1.f / (k * (k - 1))) * sum;
  return sum;
}

// The rays of a 2D pixel, by their slopes u / w.
template <class T>
struct Strip {
  T left, right, middle;
  T gain;  // with the obliquity, the length of the ray (middle, 1) times a voxel's area
};

// The columns of a 2D detector. On a flat one a slope is a column. On a curved one it is the
// tangent of the angle from the central ray, so the strips differ in width.
struct Columns {
  float scale, origin;  // arc_scale and arc_col
  bool fbp;

  static INRGRAD_INLINE Columns of(const View& view) {
    return {view.arc_scale, view.arc_col, view.fbp != 0.f};
  }

  INRGRAD_INLINE bool curved() const { return scale != 0.f; }

  template <class T>
  INRGRAD_INLINE T angle_at(T col) const {
    return clamp((col - origin) * (1.f / scale), Ops<T>::splat(-1.56f), Ops<T>::splat(1.56f));
  }

  template <class T>
  INRGRAD_INLINE T slope_at(T col) const {
    return curved() ? sine(angle_at(col)) / cosine(angle_at(col)) : col;
  }

  template <class T>
  INRGRAD_INLINE T col_at(T u, T w) const {
    return curved() ? origin + scale * fan_angle(u, w, Ops<T>::sqrt(u * u + w * w)) : u / w;
  }

  template <class T>
  INRGRAD_INLINE Strip<T> strip(T col) const {
    using O = Ops<T>;
    if (!curved()) return {col, col + 1.f, col + 0.5f, O::splat(1.f)};
    const T left = slope_at(col), right = slope_at(col + 1.f), middle = 0.5f * (left + right);
    const T length = fbp ? O::splat(1.f) : O::sqrt(1.f + middle * middle);
    return {left, O::max(right, left + 1e-5f / scale + 1e-6f * O::abs(left)), middle,
            length * (1.f / scale)};
  }
};

constexpr float kStripTie = 0.9990234375f;  // keeps rays at exactly 45 degrees clear of rounding

// In 2D a pixel's rays are a strip, which cuts the lines of voxels that it crosses most steeply:
// those along x (0) or along y (1).
INRGRAD_INLINE int strip_axis(const View& view, float middle) {
  return fabsf(view.u[0] - middle * view.w[0]) < kStripTie * fabsf(view.u[1] - middle * view.w[1]);
}

// The 2D entry, without its obliquity: the voxel's share of the strip, times the magnification.
INRGRAD_INLINE float strip_entry(const View& view, const Strip<float>& strip, float x, float y) {
  const bool along_y = strip_axis(view, strip.middle) == 1;
  const float du = along_y ? view.u[1] : view.u[0], dw = along_y ? view.w[1] : view.w[0];
  const float u = view.u[0] * x + (view.u[1] * y + view.u[3]);
  const float w = view.w[0] * x + (view.w[1] * y + view.w[3]);
  const float left = du - strip.left * dw, right = du - strip.right * dw;
  const float share = fabsf(clamp((strip.right * w - u) / right, -0.5f, 0.5f) -
                            clamp((strip.left * w - u) / left, -0.5f, 0.5f));
  if (!(share > 0.f)) return 0.f;
  const float middle = fabsf(du - strip.middle * dw), zoom = middle / fabsf(du * w - dw * u);
  const float density = strip.gain / (strip.right - strip.left);
  return share * zoom * (left / middle) * (right / middle) * (view.fbp != 0.f ? zoom : 1.f) *
         density;
}

// Calls visit(col, entry) for each pixel that the 2D voxel at centred index (x, y) may shade.
template <class Visit>
INRGRAD_INLINE void for_each_strip(const View& view, const Columns columns, int32_t cols, float x,
                                   float y, Visit&& visit) {
  const float u = view.u[0] * x + (view.u[1] * y + view.u[3]);
  const float w = view.w[0] * x + (view.w[1] * y + view.w[3]);
  float low = float(cols), high = 0.f;
  for (int side = 0; side < 4; ++side) {
    const float half = side % 2 - 0.5f;
    const float col = columns.col_at(u + half * view.u[side / 2], w + half * view.w[side / 2]);
    low = Ops<float>::min(col, low);
    high = Ops<float>::max(col, high);
  }
  high = clamp_to(high, float(cols));
  for (float col = Ops<float>::whole(clamp_to(low, float(cols))); col < high; col += 1.f) {
    visit(col, strip_entry(view, columns.strip(col), x, y));
  }
}

// A flat detector gets code of its own, in which the strips are constants.
template <class Visit>
INRGRAD_INLINE void for_each_strip(const View& view, int32_t cols, float x, float y,
                                   Visit&& visit) {
  if (view.arc_scale != 0.f) return for_each_strip(view, Columns::of(view), cols, x, y, visit);
  for_each_strip(view, Columns{}, cols, x, y, visit);
}

// The shadow of a line of 3D voxels. Positions along the line are centred voxel indices.
template <class T>
struct Band {
  T v, w;        // at position 0
  float dv, dw;  // per unit of position
  T inverse;     // 1 / (dv w - dw v)
  T col, slope;  // the middle of the band is at col + slope * row
  T spread;      // its width in columns, per unit of magnification

  INRGRAD_INLINE T row_at(T position) const { return (v + position * dv) / (w + position * dw); }
  template <class R>
  INRGRAD_INLINE R position_at(R row) const {
    return (row * w - v) / (dv - row * dw);
  }
  template <class R>
  INRGRAD_INLINE R zoom_at(R row) const {
    return (dv - row * dw) * inverse;
  }
};

template <class T>
INRGRAD_INLINE Band<T> band_shadow(const View& view, T a, T b) {
  using O = Ops<T>;
  const T u = view.u[0] * a + (view.u[1] * b + view.u[3]);
  Band<T> band;
  band.v = view.v[0] * a + (view.v[1] * b + view.v[3]);
  band.w = view.w[0] * a + (view.w[1] * b + view.w[3]);
  band.dv = view.v[2];
  band.dw = view.w[2];
  T along_a, along_b;  // how fast the band moves sideways with a and b
  if (view.arc_scale != 0.f) {
    const T depth = band.w;
    band.w = O::sqrt(u * u + depth * depth);
    band.v += view.arc_row * band.w;
    band.inverse = 1.f / (band.dv * band.w);
    band.col = view.arc_col + view.arc_scale * fan_angle(u, depth, band.w);
    band.slope = O::splat(0.f);
    const T scale = view.arc_scale * band.dv * band.inverse;
    along_a = (view.u[0] * depth - view.w[0] * u) * scale;
    along_b = (view.u[1] * depth - view.w[1] * u) * scale;
  } else {
    band.inverse = 1.f / (band.dv * band.w - band.dw * band.v);
    band.col = (u * band.dv - band.v * view.u[2]) * band.inverse;
    band.slope = (view.u[2] * band.w - band.dw * u) * band.inverse;
    along_a = view.u[0] - band.slope * view.v[0] - band.col * view.w[0];
    along_b = view.u[1] - band.slope * view.v[1] - band.col * view.w[1];
  }
  band.spread = O::max(O::abs(along_a), O::abs(along_b));
  return band;
}

// Calls visit(row, box) for each row that the 3D voxel at centred index (x, y, z) shades.
template <class T, class Visit>
INRGRAD_INLINE void for_each_row(const View& view, const Panel& panel, T x, T y, T z,
                                 Visit&& visit) {
  using O = Ops<T>;
  const int axis = int(view.line_axis);
  const T position = axis == 2 ? z : axis == 0 ? x : y;
  const Band<T> band = band_shadow(view,
                                   axis == 2   ? x
                                   : axis == 0 ? y
                                               : z,
                                   axis == 2   ? y
                                   : axis == 0 ? z
                                               : x);
  const T first = clamp_to(band.row_at(position - 0.5f), float(panel.rows));
  const T last = clamp_to(band.row_at(position + 0.5f), float(panel.rows));
  const T inverse_spread = 1.f / band.spread;
  T row = O::whole(first);
  T from = O::max(band.position_at(row), position - 0.5f);
  for (; O::any_less(row, last); row += 1.f) {
    const T to = O::min(band.position_at(row + 1.f), position + 0.5f);
    const T zoom = band.zoom_at(row + 0.5f);
    const T height = O::where_less(row, last, (to - from) * zoom * inverse_spread);
    const T middle = band.col + band.slope * (row + 0.5f), half = 0.5f * band.spread * zoom;
    const T low = clamp_to(middle - half, float(panel.cols));
    const T high =
        O::max(O::where_less(row, last, clamp_to(middle + half, float(panel.cols))), low);
    visit(O::min(row, O::splat(panel.rows - 1.f)), Box<T>{low, high, height});
    from = to;
  }
}

// Calls visit(row, col, entry) for each pixel that it shades. The entries lack the obliquity.
template <class T, class Visit>
INRGRAD_INLINE void for_each_pixel(const View& view, const Panel& panel, T x, T y, T z,
                                   Visit&& visit) {
  for_each_row(view, panel, x, y, z, [&](T row, const Box<T>& box) {
    for_each_column(box.low, box.high, panel.cols,
                    [&](T col, T overlap) { visit(row, col, box.height * overlap); });
  });
}

}  // namespace inrgrad
