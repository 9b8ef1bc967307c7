// The derivative of footprint.h by the numbers of a View: what one voxel adds to the gradient of
//
//   weight * sum over pixels of entry * obliquity * data.
//
// Each function runs its counterpart's formulas backwards, and `by_x` is the derivative by `x`. The
// twin, in inrgrad/kernels/twins/footprint.py, leaves that to autograd.
//
// `read(row, col)` gives the data at a valid pixel of the Panel.
#pragma once

#include "footprint.h"

namespace inrgrad {

constexpr int kViewFloats = sizeof(View) / sizeof(float);

// An entry has a kink where a voxel's edge meets a pixel's, and in an aligned scan all of them do.
// Within this distance of a kink the two slopes are blended, as a central difference would.
constexpr float kBlur = 1.f / 1024;

template <class T>
struct ViewGradient {
  T u[4], v[4], w[4], obliquity2[6], arc_scale, arc_col, arc_row;

  // Calls visit(place in a View, derivative). The places left out are flags.
  template <class Visit>
  INRGRAD_INLINE void for_each(Visit&& visit) const {
    for (int k = 0; k < 4; ++k) visit(k, u[k]), visit(4 + k, v[k]), visit(8 + k, w[k]);
    for (int k = 0; k < 6; ++k) visit(12 + k, obliquity2[k]);
    visit(21, arc_scale), visit(22, arc_col), visit(23, arc_row);
  }
};

template <class T>
INRGRAD_INLINE void add_to_form(T (&form)[4], T a, T b, T by_value) {
  form[0] += by_value * a;
  form[1] += by_value * b;
  form[3] += by_value;
}

template <class T>
INRGRAD_INLINE T cut(T x) {
  return clamp(x, Ops<T>::splat(-0.5f), Ops<T>::splat(0.5f));
}

template <class T>
INRGRAD_INLINE T cut_slope(T x) {
  return clamp_to((0.5f + 0.25f / kBlur) - (0.5f / kBlur) * Ops<T>::abs(x), 1.f);
}

// Sums over the pixels of one row, from which the derivative by the obliquity follows.
template <class T>
struct Moments {
  T of[3];  // of 1, c and c^2

  // `term` is the derivative by the pixel's obliquity, over the obliquity.
  INRGRAD_INLINE void add(const Panel& panel, T col, T term) {
    const T c = col - 0.5f * (panel.cols - 1);
    of[0] += term;
    of[1] += term * c;
    of[2] += term * c * c;
  }

  INRGRAD_INLINE void add_to(ViewGradient<T>& by, const Panel& panel, T row, T scale) const {
    const T r = row - 0.5f * (panel.rows - 1), half = 0.5f * scale;
    for (int k = 0; k < 3; ++k) by.obliquity2[k] += half * of[k];
    by.obliquity2[3] += half * r * of[0];
    by.obliquity2[4] += half * r * of[1];
    by.obliquity2[5] += half * r * r * of[0];
  }
};

// The integral of obliquity * data from middle - half to middle + half in one row.
template <class T>
struct RowIntegral {
  T value, by_middle, by_half;
  Moments<T> moments;
};

template <class T, class Read>
INRGRAD_INLINE RowIntegral<T> row_integral(const View& view, const Panel& panel, T row, T middle,
                                           T half, Read&& read) {
  using O = Ops<T>;
  RowIntegral<T> sum{};
  const T low = middle - half, high = middle + half;
  const T end = clamp_to(high + kBlur, float(panel.cols));
  for (T at = O::whole(clamp_to(low - kBlur, float(panel.cols))); O::any_less(at, end); at += 1.f) {
    const T col = O::min(at, O::splat(panel.cols - 1.f));
    const T data = O::where_less(at, end, read(row, col));
    const T factor = obliquity(view, panel, row, col), pixel = factor * data;
    const T from = low - (col + 0.5f), to = high - (col + 0.5f), overlap = cut(to) - cut(from);
    sum.value += overlap * pixel;
    sum.by_middle += (cut_slope(to) - cut_slope(from)) * pixel;
    sum.by_half += (cut_slope(to) + cut_slope(from)) * pixel;
    sum.moments.add(panel, col, overlap * data / factor);
  }
  return sum;
}

// The derivatives by `along_a` and `along_b`, given that by the larger of their sizes. That has a
// kink too, for rays along the voxels' diagonals.
template <class T>
INRGRAD_INLINE void split_spread(T along_a, T along_b, T by_spread, T (&by_along)[2]) {
  const T zero{}, size_a = Ops<T>::abs(along_a), size_b = Ops<T>::abs(along_b);
  const T by_b = by_spread * clamp_to(0.5f + (size_b - size_a) / ((size_a + size_b) * kBlur), 1.f);
  const T by_a = by_spread - by_b;
  by_along[0] = along_a < zero ? -by_a : by_a;
  by_along[1] = along_b < zero ? -by_b : by_b;
}

// On a curved detector, from a shadow's column, spread and distance back to the View.
template <class T>
INRGRAD_INLINE void add_arc(const View& view, T a, T b, T col, T by_col, T by_spread, T by_distance,
                            ViewGradient<T>& by) {
  using O = Ops<T>;
  const T u = view.u[0] * a + (view.u[1] * b + view.u[3]);
  const T w = view.w[0] * a + (view.w[1] * b + view.w[3]);
  const T zoom = 1.f / O::sqrt(u * u + w * w), scale = view.arc_scale * zoom;
  const T along_a = view.u[0] * w - view.w[0] * u, along_b = view.u[1] * w - view.w[1] * u;
  const T widening = by_spread * scale * O::max(O::abs(along_a), O::abs(along_b));
  by.arc_col += by_col;
  by.arc_scale += (by_col * (col - view.arc_col) + widening) * (1.f / view.arc_scale);
  const T outward = (by_distance - widening * zoom) * zoom, around = by_col * scale * zoom;
  T by_u = outward * u + around * w, by_w = outward * w - around * u, by_along[2];
  split_spread(along_a, along_b, by_spread * scale, by_along);
  for (int k = 0; k < 2; ++k) {
    by.u[k] += by_along[k] * w;
    by.w[k] -= by_along[k] * u;
    by_u -= by_along[k] * view.w[k];
    by_w += by_along[k] * view.u[k];
  }
  add_to_form(by.u, a, b, by_u);
  add_to_form(by.w, a, b, by_w);
}

// Whether some pixel's strip cuts the lines along `axis`: one at an end of the detector, or one
// between them whose rays run along the other axis.
INRGRAD_INLINE bool has_strips(const View& view, int32_t cols, int axis) {
  const Columns columns = Columns::of(view);
  const Strip<float> first = columns.strip(0.f), last = columns.strip(cols - 1.f);
  const auto falls = [&](float slope) { return view.u[1 - axis] - slope * view.w[1 - axis] < 0.f; };
  return strip_axis(view, first.middle) == axis || strip_axis(view, last.middle) == axis ||
         falls(first.left) != falls(last.right);
}

// Of for_each_strip, for the strips that cut the lines along kAxis. It takes
// strip_entry in a form with fewer divisions: the part of the strip's width on the line that lies
// between the voxel's two ends, over the pace of the strip's middle.
template <int kAxis, bool kCurved, class T, class Read>
INRGRAD_INLINE void add_strips_gradient(const View& view, const Panel& panel, T x, T y, T weight,
                                        Read&& read, ViewGradient<T>& by) {
  using O = Ops<T>;
  if (!has_strips(view, panel.cols, kAxis)) return;
  const float du = view.u[kAxis], dw = view.w[kAxis], *k = view.obliquity2;
  const T zero{}, u = view.u[0] * x + (view.u[1] * y + view.u[3]);
  const T w = view.w[0] * x + (view.w[1] * y + view.w[3]), distance = du * w - dw * u;
  const T over_distance = O::where_less(zero, O::abs(distance), 1.f / distance);
  const T u0 = u - 0.5f * du, w0 = w - 0.5f * dw, u1 = u + 0.5f * du, w1 = w + 0.5f * dw;
  const Columns columns = kCurved ? Columns{view.arc_scale, view.arc_col, false} : Columns{};
  const T col0 = columns.col_at(u0, w0), col1 = columns.col_at(u1, w1);
  const T first = clamp_to(O::min(col0, col1) - 2 * kBlur, float(panel.cols));
  const T end = clamp_to(O::max(col0, col1) + 2 * kBlur, float(panel.cols));

  T by_u0{}, by_w0{}, by_u1{}, by_w1{}, by_du{}, by_dw{}, by_log_ratio{};
  Moments<T> moments{};
  for (T at = O::whole(first); O::any_less(at, end); at += 1.f) {
    const T col = O::min(at, O::splat(panel.cols - 1.f));
    const auto [left, right, mid, gain] = columns.strip(col);
    const T over_width = kCurved ? 1.f / (right - left) : O::splat(1.f);
    const T pace = du - mid * dw, other = O::abs(view.u[1 - kAxis] - mid * view.w[1 - kAxis]);
    const T c = col - 0.5f * (panel.cols - 1), square = k[0] + c * (k[1] + c * k[2]);
    const T factor = O::sqrt(square), any = O::where_less(at, end, gain / (factor * pace));
    const T inverse = kAxis == 1 ? O::where_less(other, kStripTie * O::abs(pace), any)
                                 : (O::abs(pace) < kStripTie * other ? zero : any);
    const T ratio = (du - right * dw) * over_distance * over_width;
    const T offset0 = u0 - left * w0, offset1 = u1 - left * w1;
    const T part0 = offset0 * ratio - 0.5f, part1 = offset1 * ratio - 0.5f;
    const T share = cut(part1) - cut(part0), plain = weight * read(zero, col) * inverse;
    moments.add(panel, col, plain * share);

    const T by_share = plain * square;
    const T by_part0 = -by_share * cut_slope(col0 - (col + 0.5f));
    const T by_part1 = by_share * cut_slope(col1 - (col + 0.5f));
    const T by_ratio = by_part0 * offset0 + by_part1 * offset1;
    const T by_far_pace = by_ratio * over_distance * over_width, value = by_share * share;
    const T by_pace = -value * (inverse * factor / gain);
    by_u0 += by_part0 * ratio, by_w0 -= by_part0 * ratio * left;
    by_u1 += by_part1 * ratio, by_w1 -= by_part1 * ratio * left;
    by_du += by_pace + by_far_pace, by_dw -= mid * by_pace + right * by_far_pace;
    by_log_ratio += by_ratio * ratio;
    if constexpr (kCurved) {  // the slopes move with the arc
      const T by_width = -by_ratio * ratio * over_width;
      const T by_both = 0.5f * (value * mid / (1.f + mid * mid) - dw * by_pace);
      const T by_left = by_both - by_width - ratio * (by_part0 * w0 + by_part1 * w1);
      const T by_right = by_both + by_width - dw * by_far_pace;
      const T by_from = by_left * (1.f + left * left), by_to = by_right * (1.f + right * right);
      const T turned = by_from * columns.angle_at(col) + by_to * columns.angle_at(col + 1.f);
      by.arc_col -= (by_from + by_to) * (1.f / view.arc_scale);
      by.arc_scale -= (turned + value) * (1.f / view.arc_scale);
    }
  }
  const T by_distance = -by_log_ratio * over_distance;
  add_to_form(by.u, x, y, by_u0 + by_u1 - by_distance * dw);
  add_to_form(by.w, x, y, by_w0 + by_w1 + by_distance * du);
  by.u[kAxis] += by_du + 0.5f * (by_u1 - by_u0) + by_distance * w;
  by.w[kAxis] += by_dw + 0.5f * (by_w1 - by_w0) - by_distance * u;
  for (int i = 0; i < 3; ++i) by.obliquity2[i] += 0.5f * moments.of[i];
}

// The derivatives by the fields of a Band.
template <class T>
struct BandGradient {
  T v, w, dv, dw, inverse, col, slope, spread;
};

template <class T>
INRGRAD_INLINE void add_band(const View& view, T a, T b, const Band<T>& band, BandGradient<T> of,
                             ViewGradient<T>& by) {
  if (view.arc_scale != 0.f) {
    const T shrinking = of.inverse * band.inverse;
    by.arc_row += of.v * band.w;
    of.dv -= shrinking * (1.f / band.dv);
    add_arc(view, a, b, band.col, of.col, of.spread,
            of.w + of.v * view.arc_row - shrinking / band.w, by);
  } else {
    T by_along[2];
    split_spread(view.u[0] - band.slope * view.v[0] - band.col * view.w[0],
                 view.u[1] - band.slope * view.v[1] - band.col * view.w[1], of.spread, by_along);
    for (int k = 0; k < 2; ++k) {
      by.u[k] += by_along[k];
      by.v[k] -= by_along[k] * band.slope;
      by.w[k] -= by_along[k] * band.col;
      of.slope -= by_along[k] * view.v[k];
      of.col -= by_along[k] * view.w[k];
    }
    const T u = view.u[0] * a + (view.u[1] * b + view.u[3]);
    const T col = of.col * band.inverse, slope = of.slope * band.inverse;
    const T divisor =
        -(of.inverse * band.inverse * band.inverse + col * band.col + slope * band.slope);
    add_to_form(by.u, a, b, col * band.dv - slope * band.dw);
    add_to_form(by.w, a, b, of.w + slope * view.u[2] + divisor * band.dv);
    by.u[2] += slope * band.w - col * band.v;
    of.v -= col * view.u[2] + divisor * band.dw;
    of.dv += col * u + divisor * band.w;
    of.dw -= slope * u + divisor * band.v;
  }
  add_to_form(by.v, a, b, of.v);
  by.v[2] += of.dv;
  by.w[2] += of.dw;
}

// Of for_each_pixel.
template <class T, class Read>
INRGRAD_INLINE void add_pixels_gradient(const View& view, const Panel& panel, T x, T y, T z,
                                        T weight, Read&& read, ViewGradient<T>& by) {
  using O = Ops<T>;
  const bool along_z = view.line_axis == 2.f, along_x = view.line_axis == 0.f;
  const T a = along_z ? x : (along_x ? y : z), b = along_z ? y : (along_x ? z : x);
  const T position = along_z ? z : (along_x ? x : y);
  const Band<T> band = band_shadow(view, a, b);
  const T first = clamp_to(band.row_at(position - (0.5f + kBlur)), float(panel.rows));
  const T end = clamp_to(band.row_at(position + (0.5f + kBlur)), float(panel.rows));
  const T over_spread = 1.f / band.spread;

  BandGradient<T> of{};
  const auto add_edge = [&](T edge, T at, T by_at) {
    const T scaled = by_at * cut_slope(at - position) / (band.dv - edge * band.dw);
    of.v -= scaled, of.w += scaled * edge;
    of.dv -= scaled * at, of.dw += scaled * at * edge;
  };
  for (T at = O::whole(first); O::any_less(at, end); at += 1.f) {
    const T row = O::min(at, O::whole(O::min(end, O::splat(panel.rows - 1.f)))), mid = row + 0.5f;
    const T from = band.position_at(row), to = band.position_at(row + 1.f);
    const T zoom = band.zoom_at(mid), half = 0.5f * band.spread * zoom;
    const T share = cut(to - position) - cut(from - position);
    const T scale = O::where_less(at, end, weight * over_spread), height = scale * share * zoom;
    const RowIntegral<T> sum = row_integral(view, panel, row, band.col + band.slope * mid,
                                            O::where_less(at, end, half), read);
    sum.moments.add_to(by, panel, row, height);
    add_edge(row, from, -scale * zoom * sum.value);
    add_edge(row + 1.f, to, scale * zoom * sum.value);
    const T by_zoom = scale * share * (sum.value + half * sum.by_half);
    of.spread += height * (half * sum.by_half - sum.value) * over_spread;
    of.col += height * sum.by_middle;
    of.slope += height * sum.by_middle * mid;
    of.inverse += by_zoom * (band.dv - mid * band.dw);
    of.dv += by_zoom * band.inverse;
    of.dw -= by_zoom * band.inverse * mid;
  }
  add_band(view, a, b, band, of, by);
}

}  // namespace inrgrad
