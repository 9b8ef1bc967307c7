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
    std::fill_n(&bins_[0], 4 * padded_, 0.f);
    for (first_ = 0; first_ < cols_ && terms_[first_] == 0.f;) ++first_;
    for (last_ = cols_; last_ > first_ && terms_[last_ - 1] == 0.f;) --last_;
  }

  template <int kAxis>
  void add_ends(const View view, const WeightedRegister* voxels, int size,
                ViewGradient<Floats>& by) {
    struct End {
      Ints col;
      Floats past, sums[4];
    };
    struct Found {
      End ends[2];
      Floats x, y, u, w, scale;
    } found[kAtOnce], *next = found;
    const float du = view.u[kAxis], dw = view.w[kAxis], cols = float(cols_);
    const Floats first = splat(first_ - kBlur), last = splat(last_ + kBlur);
    for (int i = 0; i < size; ++i) {
      const Floats x = voxels[i].x, y = voxels[i].y, weight = voxels[i].weight;
      const Floats u = view.u[0] * x + (view.u[1] * y + view.u[3]);
      const Floats w = view.w[0] * x + (view.w[1] * y + view.w[3]);
      const Floats depths[2] = {w - 0.5f * dw, w + 0.5f * dw};
      const Floats at[2] = {(u - 0.5f * du) / depths[0], (u + 0.5f * du) / depths[1]};
      if (!O::any_less(O::max(O::min(at[0], at[1]), first), O::min(O::max(at[0], at[1]), last)))
        continue;
      // A distance of 0 is among the other axis's strips, whose terms are 0 here.
      const Floats distance = du * w - dw * u;
      const Floats inverse = O::where_less(splat(1e-12f), O::abs(distance), 1.f / distance);
      next->x = x, next->y = y, next->u = u, next->w = w, next->scale = weight * inverse * inverse;
      for (int side = 0; side < 2; ++side) {
        const Floats inside = clamp_to(at[side], cols), col = O::whole(inside);
        const Floats part =
            clamp_to((inside - col) * (du - dw - col * dw) * (depths[side] * inverse), 1.f);
        const Floats signed_weight = side ? weight : -weight;
        Floats sums[4] = {signed_weight, signed_weight * part, signed_weight * part * part};
        transpose_quads(sums);
        next->ends[side] = {to_int(col), at[side] - col, {sums[0], sums[1], sums[2], sums[3]}};
      }
      ++next;
    }

    asm("" : "+m"(found));
    const float* const slopes = slopes_;
    float* const bins = bins_;
    Floats by_u[4] = {}, by_w[4] = {};
    for (const Found* voxel = found; voxel < next; ++voxel) {
      Floats pulls[2];
      for (int side = 0; side < 2; ++side) {
        const End& end = voxel->ends[side];
        const int32_t* const col = reinterpret_cast<const int32_t*>(&end.col);
        const float* const sums = reinterpret_cast<const float*>(end.sums);
        Floats slope[4];  // from the pixel before
        gather_quads(slopes, col, slope);
        for (int lane = 0; lane < kLanes; ++lane) {
          float* const bin = bins + 4 * int64_t(col[lane]);
          store(bin, load<Quad>(bin) + load<Quad>(sums + lane % 4 * kLanes + lane / 4 * 4));
        }
        const Floats before = clamp_to(0.5f - end.past * (0.5f / kBlur), 1.f);
        const Floats after = clamp_to(end.past * (0.5f / kBlur) + (0.5f - 0.5f / kBlur), 1.f);
        pulls[side] = voxel->scale *
                      (slope[1] + before * (slope[0] - slope[1]) + after * (slope[2] - slope[1]));
      }
      // The derivative by an end's u is its pull times its w, and by its w minus that times its u.
      const Floats net = pulls[1] - pulls[0], mean = 0.5f * (pulls[1] + pulls[0]);
      add_to_form(by_u, voxel->x, voxel->y, net * voxel->w + mean * dw);
      add_to_form(by_w, voxel->x, voxel->y, -(net * voxel->u + mean * du));
      by_u[kAxis] += mean * voxel->w + net * (0.25f * dw);
      by_w[kAxis] -= mean * voxel->u + net * (0.25f * du);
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
  int32_t first_ = 0, last_ = 0;  // the edges between which any term is not 0
  const Scratch<> terms_, slopes_,
      bins_;  // slopes_ starts with a 0, for the pixel before the first
};

}  // namespace inrgrad::INRGRAD_ISA
