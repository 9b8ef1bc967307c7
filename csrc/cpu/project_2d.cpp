// 2D forward projection (see sheets.h). Each thread owns whole views, and takes one stripe at a
// time through all of them, so the stripe's running sums stay in cache.
#include "kernels.h"
#include "sheets.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// Line k's running sum goes to sums + k * pitch. `turned` has room for kLanes lines of that pitch.
void sum_stripe(const Sheet& sheet, const Stripe& stripe, float* turned, int64_t pitch,
                float* sums) {
  const float* lines = sheet.corner(stripe);
  if (stripe.axis == 1) {
    transpose(lines, sheet.pitch, stripe.end - stripe.begin, kLanes, turned, pitch);
    lines = turned;
  }
  for (int k = 0; k < kLanes; ++k) {
    const float* line = lines + k * (stripe.axis == 1 ? pitch : sheet.pitch);
    write_running_sum(line + (stripe.starts[k] - stripe.begin), stripe.lengths[k],
                      sums + k * pitch);
  }
}

void add_stripe(const Stripe& stripe, const float* sums, int64_t pitch, const Wedge& wedge,
                const Ruler& ruler, CellSweep& sweep, float* totals) {
  const Bundle bundle = stripe.bundle(wedge);
  if (!bundle.hits()) return;
  const Floats weights =
      1.f / (wedge.columns.fbp ? bundle.distance * bundle.distance : bundle.distance);
  with_sweep_windows(sweep.aim(bundle, ruler), [&](auto windows) {
    for (int k = 0; k < kLanes; ++k) {
      const float weight = weights[k];
      sweep.along<windows.value>(k, sums + k * pitch, [=](int64_t i, Floats seen) {
        store(totals + i * kLanes, load(totals + i * kLanes) + weight * seen);
      });
    }
  });
}

// Applies the part of the magnification that depends on the cell.
void add_to_view(const Wedge& wedge, float* totals, float* row) {
  const Cells cells = wedge.cells;
  for (int32_t i = 0; i < cells.size; i += kLanes) {
    const auto [left, right, middle, gain] = wedge.columns.strip(iota() + float(i));
    Floats factor = cells.pace(left) * cells.pace(right);
    if (wedge.columns.curved()) factor *= gain / (right - left);
    store(totals + i,
          load(totals + i) * (wedge.columns.fbp ? factor : factor / cells.pace(middle)));
  }
  if (wedge.direction < 0) std::reverse(totals, totals + cells.size);
  row += wedge.direction < 0 ? wedge.col + 1 - cells.size : wedge.col;
  for (int32_t i = 0; i < cells.size; ++i) row[i] += totals[i];
}

void project_sheet(const Sheet& sheet, const Detector& detector, int64_t first, int64_t last,
                   float* accumulator) {
  const std::vector<Wedge> wedges = wedges_of(detector, first, last);
  std::vector<Ruler> rulers;
  std::vector<int64_t> places{0};
  for (const Wedge& wedge : wedges) {
    rulers.emplace_back(wedge.cells, wedge.columns);
    places.push_back(places.back() + round_up(wedge.cells.size, kLanes));
  }
  const int64_t pitch = padded_size(sheet.longest);
  const Scratch totals(places.back()), turned(kLanes * pitch), sums(kLanes * pitch);
  CellSweep sweep(detector.cols);
  for (const std::vector<Stripe>& stripes : sheet.stripes) {
    for (const Stripe& stripe : stripes) {
      sum_stripe(sheet, stripe, turned, pitch, sums + kPad);
      for (size_t i = 0; i < wedges.size(); ++i) {
        if (wedges[i].axis != stripe.axis) continue;
        add_stripe(stripe, sums + kPad, pitch, wedges[i], rulers[i], sweep, totals + places[i]);
      }
    }
  }
  for (size_t i = 0; i < wedges.size(); ++i) {
    add_to_view(wedges[i], totals + places[i], accumulator + wedges[i].view * detector.cols);
  }
}

}  // namespace

void project_2d(const Context& context, const Runs& runs, Range range, const float* values,
                const Detector& detector, float* accumulator) {
  const int64_t most_views = std::max(16, (1 << 16) / detector.cols);  // whose cells fit in L2
  for_each_sheet(runs, range, [&](const Sheet& sheet) {
    for (const Piece& piece : sheet.pieces) {
      std::copy_n(values + piece.at, piece.length, sheet.at(piece));
    }
    for_view_groups(context, detector.count, most_views, [&](int64_t first, int64_t last) {
      project_sheet(sheet, detector, first, last, accumulator);
    });
  });
}

void finish_2d(const Detector& detector, float* accumulator) {
  for (int64_t index = 0; index < detector.count; ++index) {
    const View view = detector.views[index];
    const Panel panel(view, detector);
    float* row = accumulator + index * detector.cols;
    for (int32_t col = 0; col < panel.cols; ++col) {
      row[col] *= obliquity(view, panel, 0.f, float(col));
    }
  }
}

}  // namespace inrgrad::INRGRAD_ISA
