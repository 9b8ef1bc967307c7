// add_strips_gradient of common/footprint_gradient.h, with no loop over a voxel's pixels.
//
// A voxel's sum is F(upper end) - F(lower end), where F is the running sum over the strips of
// obliquity * data / pace. The ends' movement needs only F's slope where they land. All else
// depends on the pixel alone, so the ends are binned by pixel, and each bin is differentiated once.
#pragma once

#include "../common/footprint_gradient.h"
#include "sweeps.h"

namespace inrgrad::INRGRAD_ISA {

// A voxel in each lane, by its centred index.
struct WeightedRegister {
  Floats x, y, z, weight;
};

class StripGradient {
 public:
  explicit StripGradient(int32_t cols)
      : cols_(cols),
        padded_(round_up(cols + 1, kLanes)),
        terms_(padded_),
        slopes_(padded_ + 4),
        bins_(4 * padded_) {}

  // For the strips that cut the lines along kAxis.
  template <int kAxis>
  void add(const View view, const Panel panel, const float* data, const WeightedRegister* voxels,
           int64_t size, ViewGradient<Floats>& by) {
    if (!has_strips(view, cols_, kAxis)) return;
    prepare<kAxis>(view, panel, data);
    for (int64_t i = 0; i < size; i += kAtOnce) {
      add_ends<kAxis>(view, voxels + i, int(std::min<int64_t>(kAtOnce, size - i)), by);
    }
    add_bins<kAxis>(view, panel, by);
  }

 private:
  static constexpr int kAtOnce = 16;  // registers whose ends are found before any is looked up

  template <int kAxis>
  void prepare(const View view, const Panel panel, const float* data) {
    std::fill_n(std::copy_n(data, cols_, &terms_[0]), padded_ - cols_, 0.f);
    std::fill_n(&bins_[0], 4 * padded_, 0.f);
    for (int32_t i = 0; i < padded_; i += kLanes) {
      const Floats col = O::min(iota() + float(i), splat(cols_ - 1.f)), mid = col + 0.5f;
      const Floats paces[2] = {view.u[0] - mid * view.w[0], view.u[1] - mid * view.w[1]};
      const Floats pace = paces[kAxis], half = splat(0.5f * view.w[kAxis]);
      const Floats any = load(terms_ + i) * obliquity(view, panel, Floats{}, col) / pace;
      const auto along_y = O::abs(paces[0]) < kStripTie * O::abs(paces[1]);
      const Floats term = (kAxis == 1 ? along_y : !along_y) ? any : Floats{};
      store(terms_ + i, term);
      store(slopes_ + i + 1, term * (pace + half) * (pace - half));
    }
  }

  template <int kAxis>
  void add_ends(const View view, const WeightedRegister* voxels, int size,
                ViewGradient<Floats>& by) {
    struct End {
      Ints col;
      Floats past, sums[4];
    } ends[kAtOnce][2];
    Floats us[kAtOnce], ws[kAtOnce], scales[kAtOnce];
    const float du = view.u[kAxis], dw = view.w[kAxis], cols = float(cols_);
    for (int i = 0; i < size; ++i) {
      const Floats x = voxels[i].x, y = voxels[i].y, weight = voxels[i].weight;
      const Floats u = us[i] = view.u[0] * x + (view.u[1] * y + view.u[3]);
      const Floats w = ws[i] = view.w[0] * x + (view.w[1] * y + view.w[3]);
      // A distance of 0 is among the other axis's strips, whose terms are 0 here.
      const Floats distance = du * w - dw * u;
      const Floats inverse = O::where_less(splat(1e-12f), O::abs(distance), 1.f / distance);
      scales[i] = weight * inverse * inverse;
      for (int side = 0; side < 2; ++side) {
        const Floats depth = w + (side - 0.5f) * dw, at = (u + (side - 0.5f) * du) / depth;
        const Floats col = O::whole(clamp_to(at, cols)), signed_weight = side ? weight : -weight;
        const Floats part = clamp_to((at - col) * (du - dw - col * dw) * (depth * inverse), 1.f);
        // Before the first pixel, a negative pace must not turn the part positive.
        const Floats held = O::where_less(Floats{}, at, signed_weight * part);
        Floats sums[4] = {signed_weight, held, held * part};
        transpose_quads(sums);
        ends[i][side] = {to_int(col), at - col, {sums[0], sums[1], sums[2], sums[3]}};
      }
    }
    asm("" : "+m"(ends));

    const float* const slopes = slopes_;
    float* const bins = bins_;
    Floats by_u[4] = {}, by_w[4] = {};
    for (int i = 0; i < size; ++i) {
      Floats pulls[2];
      for (int side = 0; side < 2; ++side) {
        const End& end = ends[i][side];
        const int32_t* const col = reinterpret_cast<const int32_t*>(&end.col);
        Floats around[4];  // from the pixel before
        gather_quads(slopes, col, around);
        const Floats before = clamp_to(0.5f - end.past * (0.5f / kBlur), 1.f);
        const Floats after = clamp_to(0.5f + (end.past - 1.f) * (0.5f / kBlur), 1.f);
        pulls[side] = scales[i] * (around[1] + before * (around[0] - around[1]) +
                                   after * (around[2] - around[1]));
        const float* const quads = reinterpret_cast<const float*>(end.sums);
        for (int lane = 0; lane < kLanes; ++lane) {
          float* const bin = bins + 4 * int64_t(col[lane]);
          store(bin, load<Quad>(bin) + load<Quad>(quads + lane % 4 * kLanes + lane / 4 * 4));
        }
      }
      // The derivative by an end's u is its pull times its w, and by its w minus that times its u.
      const Floats net = pulls[1] - pulls[0], mean = 0.5f * (pulls[1] + pulls[0]);
      add_to_form(by_u, voxels[i].x, voxels[i].y, net * ws[i] + mean * dw);
      add_to_form(by_w, voxels[i].x, voxels[i].y, -(net * us[i] + mean * du));
      by_u[kAxis] += mean * ws[i] + net * (0.25f * dw);
      by_w[kAxis] -= mean * us[i] + net * (0.25f * du);
    }
    for (int k : {0, 1, 3}) by.u[k] += by_u[k], by.w[k] += by_w[k];
  }

  template <int kAxis>
  void add_bins(const View view, const Panel panel, ViewGradient<Floats>& by) const {
    const float du = view.u[kAxis], dw = view.w[kAxis];
    const Spilled places(4 * to_int(iota()));
    Moments<Floats> moments{};
    RunningSum weights;
    for (int32_t i = 0; i < cols_; i += kLanes) {
      Floats sums[4];  // of the ends' weights times 1, their part of the strip, and its square
      gather_quads(bins_ + 4 * i, places.lanes, sums);
      const Floats col = O::min(iota() + float(i), splat(cols_ - 1.f)), mid = col + 0.5f;
      const Floats term = load(terms_ + i), value = term * (sums[1] - weights.next(sums[0]));
      const Floats pace = term != 0.f ? du - mid * dw : splat(1.f + dw * dw);
      const Floats factor = obliquity(view, panel, Floats{}, col), by_pace = -value / pace;
      const Floats bend = term * (sums[1] - sums[2]) / (pace * pace - 0.25f * dw * dw);
      moments.add(panel, col, value / (factor * factor));
      by.u[kAxis] += by_pace + bend * dw;
      by.w[kAxis] -= by_pace * mid + bend * du;
    }
    moments.add_to(by, panel, Floats{}, splat(1.f));
  }

  const int32_t cols_;
  const int64_t padded_;
  const Scratch<> terms_, slopes_,
      bins_;  // slopes_ starts with a 0, for the pixel before the first
};

}  // namespace inrgrad::INRGRAD_ISA
