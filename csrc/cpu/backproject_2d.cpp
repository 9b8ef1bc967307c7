// The 2D adjoint, for whole lines (see sheets.h) and for scattered voxels. Both read the running
// sum of each wedge, so a voxel costs the same however many pixels it shades.
#include "arc_sweep.h"
#include "kernels.h"
#include "sheets.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// The wedges of some views, each with the running sum of its weighted pixels.
class WedgeSums {
 public:
  WedgeSums(const Context& context, const Detector& detector, int64_t first, int64_t last,
            const float* data)
      : wedges(wedges_of(detector, first, last)),
        places_(places_of(wedges)),
        sums_(places_.back()) {
    parallel_for(context, int64_t(wedges.size()), 16, [&](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i) fill(wedges[i], detector, data, of(i));
    });
  }

  float* of(int64_t wedge) const { return sums_ + places_[wedge] + kPad; }

  const std::vector<Wedge> wedges;

 private:
  static std::vector<int64_t> places_of(const std::vector<Wedge>& wedges) {
    std::vector<int64_t> places{0};
    for (const Wedge& wedge : wedges) {
      places.push_back(places.back() + padded_size(wedge.cells.size));
    }
    return places;
  }

  static void fill(const Wedge wedge, const Detector& detector, const float* data, float* sums) {
    const View view = detector.views[wedge.view];
    const Panel panel(view, detector);
    const int32_t size = wedge.cells.size;
    const float* pixel = data + wedge.view * detector.cols + wedge.col;
    if (wedge.direction > 0) {
      std::copy_n(pixel, size, sums);
    } else {
      std::reverse_copy(pixel + 1 - size, pixel + 1, sums);
    }
    for (int32_t i = 0; i < size; i += kLanes) {
      const Floats cells = iota() + float(i);
      Floats weights =
          obliquity(view, panel, Floats{}, float(wedge.col) + float(wedge.direction) * cells);
      const Strip<Floats> strip = wedge.columns.strip(cells);
      weights *= wedge.columns.fbp ? strip.gain : strip.gain / wedge.cells.pace(strip.middle);
      store(sums + i, load(sums + i) * weights);
    }
    write_running_sum(sums, size, sums);
  }

  const std::vector<int64_t> places_;
  const Scratch<> sums_;
};

// Calls visit(sums) on groups of views whose running sums fit in L2.
template <class Visit>
void for_each_group(const Context& context, const Detector& detector, const float* data,
                    Visit&& visit) {
  const int64_t groups = ceil_div(detector.count, std::max(64, (1 << 17) / detector.cols));
  for (int64_t i = 0; i < groups; ++i) {
    visit(WedgeSums(context, detector, i * detector.count / groups,
                    (i + 1) * detector.count / groups, data));
  }
}

// Sums the views into one stripe at a time, and adds it to the sheet.
class StripeSums {
 public:
  explicit StripeSums(const Sheet& sheet)
      : sheet_(sheet),
        pitch_(round_up(sheet.longest, 32) + 16),
        sweep_(sheet.longest),
        arcs_(sheet.longest),
        lines_(kLanes * pitch_),
        turned_(kLanes * pitch_) {}

  void add(const Stripe& stripe, const WedgeSums& views) {
    float* const lines = lines_;
    const int64_t pitch = pitch_;
    std::fill_n(lines, kLanes * pitch, 0.f);
    for (size_t i = 0; i < views.wedges.size(); ++i) {
      const Wedge& wedge = views.wedges[i];
      if (wedge.axis != stripe.axis) continue;
      const Bundle bundle = stripe.bundle(wedge);
      if (!bundle.hits()) continue;
      const float* const sums = views.of(i);
      const Floats scales = wedge.columns.fbp ? 1.f / bundle.distance : splat(1.f);
      if (wedge.columns.curved()) {
        arcs_.add(bundle, wedge.cells, wedge.columns, scales, sums, lines, pitch);
        continue;
      }
      sweep_.aim(bundle, wedge.cells);
      sweep_.add(
          0, kLanes, scales, [=](int) { return sums; }, [=](int k) { return lines + k * pitch; });
    }
    float* const corner = sheet_.corner(stripe);
    if (stripe.axis == 0) return add_lines(stripe, corner, sheet_.pitch);
    transpose(corner, sheet_.pitch, stripe.end - stripe.begin, kLanes, turned_, pitch);
    add_lines(stripe, turned_, pitch);
    transpose(turned_, pitch, kLanes, stripe.end - stripe.begin, corner, sheet_.pitch);
  }

 private:
  void add_lines(const Stripe& stripe, float* corner, int64_t pitch) const {
    for (int k = 0; k < kLanes; ++k) {
      const float* from = lines_ + k * pitch_;
      float* to = corner + k * pitch + (stripe.starts[k] - stripe.begin);
      for (int32_t i = 0, length = stripe.lengths[k]; i < length; ++i) to[i] += from[i];
    }
  }

  const Sheet& sheet_;
  const int64_t pitch_;
  VoxelSweep sweep_;
  ArcSweep arcs_;
  const Scratch<> lines_, turned_;
};

constexpr int kBlock = 512;  // scattered voxels that go through the views together

// Adds what `size` registers of voxels see of one wedge. The indices are all found before any is
// used, so that the loads do not wait for the divisions.
template <bool kCurved>
void collect(const Wedge wedge, const float* sums, const Floats* along, const Floats* across,
             int size, Floats* values) {
  CellPlace lows[kBlock / kLanes], highs[kBlock / kLanes];
  Floats scales[kBlock / kLanes], widest{};
  const Cells cells = wedge.cells;
  for (int i = 0; i < size; ++i) {
    const Floats v = wedge.v_at(along[i], across[i]), w = wedge.w_at(along[i], across[i]);
    // A voxel on the far side of the source is outside the wedge: both its edges clamp alike.
    const Floats inverse = 1.f / O::max(cells.dv * w - cells.dw * v, splat(1e-20f));
    const Floats w_low = w - 0.5f * cells.dw, w_high = w + 0.5f * cells.dw;
    const Floats both = 1.f / (w_low * w_high);
    const auto edge_at = [&](Floats cell, Floats depth) {
      cell = clamp_to(cell, float(cells.size));
      const Floats whole = O::whole(cell);
      return CellPlace{to_int(cell),
                       part_of_cell((cell - whole) * depth, cells.pace(whole + 1.f) * inverse)};
    };
    const Floats v_low = v - 0.5f * cells.dv, v_high = v + 0.5f * cells.dv;
    if constexpr (kCurved) {
      lows[i] = place_on_arc(cells, wedge.columns, v_low, w_low, inverse);
      highs[i] = place_on_arc(cells, wedge.columns, v_high, w_high, inverse);
    } else {
      lows[i] = edge_at(v_low * w_high * both, w_low);
      highs[i] = edge_at(v_high * w_low * both, w_high);
    }
    scales[i] = wedge.columns.fbp ? inverse : splat(1.f);
    widest = O::max(widest, to_float(highs[i].index - lows[i].index));
  }
  const bool narrow = largest(widest) <= 2.f;  // one load then holds both edges
  for (int i = 0; i < size; ++i) {
    Floats low[4], high[4];
    gather_quads(sums - 1, reinterpret_cast<const int32_t*>(&lows[i].index), low);
    if (narrow) {
      const Ints steps = highs[i].index - lows[i].index;
      for (int k = 0; k < 2; ++k)
        high[k] = steps == 2 ? low[k + 2] : steps == 1 ? low[k + 1] : low[k];
    } else {
      gather_quads(sums - 1, reinterpret_cast<const int32_t*>(&highs[i].index), high);
    }
    values[i] += scales[i] * ((high[0] - low[0]) + highs[i].part * (high[1] - high[0]) -
                              lows[i].part * (low[1] - low[0]));
  }
}

}  // namespace

void backproject_rows(const Context& context, const Runs& runs, Range range,
                      const Detector& detector, const float* data, float* values) {
  for_each_sheet(runs, range, [&](const Sheet& sheet) {
    for_each_group(context, detector, data, [&](const WedgeSums& views) {
      for (const std::vector<Stripe>& stripes : sheet.stripes) {
        share_tasks(context, int64_t(stripes.size()), [&](Tasks& tasks) {
          StripeSums sums(sheet);
          for (int64_t task; tasks.take(task);) sums.add(stripes[task], views);
        });
      }
    });
    parallel_for(context, int64_t(sheet.pieces.size()), 128, [&](int64_t begin, int64_t end) {
      for (; begin < end; ++begin) {
        const Piece& piece = sheet.pieces[begin];
        const float* sums = sheet.at(piece);
        for (int32_t i = 0; i < piece.length; ++i) values[piece.at + i] += sums[i];
      }
    });
  });
}

void backproject_2d(const Context& context, const Lattice& lattice, const Voxel* voxels,
                    int64_t size, const Detector& detector, const float* data, float* values) {
  for_each_group(context, detector, data, [&](const WedgeSums& views) {
    parallel_for(context, size, kBlock, [&](int64_t begin, int64_t end) {
      Floats places[2][kBlock / kLanes], sums[kBlock / kLanes] = {};
      const int registers = int(ceil_div(end - begin, kLanes));
      for (int i = 0; i < registers * kLanes; ++i) {
        const Voxel voxel = voxels[std::min(begin + i, end - 1)];
        places[0][i / kLanes][i % kLanes] = lattice.centred_x(voxel.x);
        places[1][i / kLanes][i % kLanes] = lattice.centred_y(voxel.y);
      }
      for (size_t i = 0; i < views.wedges.size(); ++i) {
        const Wedge& wedge = views.wedges[i];
        (wedge.columns.curved() ? collect<true>
                                : collect<false>)(wedge, views.of(i), places[wedge.axis],
                                                  places[1 - wedge.axis], registers, sums);
      }
      for (int i = 0; i < end - begin; ++i) values[begin + i] += sums[i / kLanes][i % kLanes];
    });
  });
}

}  // namespace inrgrad::INRGRAD_ISA
