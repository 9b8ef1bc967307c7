// 3D forward projection (see lines.h). The accumulator is [view][col][row]. Each thread owns whole
// views, and takes one block of lines at a time through all of them.
#include "kernels.h"
#include "lines.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// The running sums of one block of lines, and their projection.
class Block {
 public:
  Block(const Lines& lines, const Detector& detector)
      : lines_(lines),
        sums_(lines.most_floats + 2 * kPad * round_up(lines.most_pieces, kLanes)),
        sweep_(std::max(detector.rows, detector.cols)),
        upright_(std::max(detector.rows, detector.cols)),
        tilted_(std::max(detector.rows, detector.cols)) {}

  void start(int64_t block, const float* values) {
    begin_ = lines_.blocks[block];
    end_ = lines_.blocks[block + 1];
    for (int64_t i = begin_; i < end_; ++i) {
      write_running_sum(values + lines_.pieces[i].at, lines_.pieces[i].length, sums_of(i));
    }
  }

  void add(const View view, const Panel panel, const Ruler& ruler, float* image) {
    for (int64_t first = begin_; first < end_; first += kLanes) {
      const Shadows shadows(lines_, first, view, panel);
      if (!shadows.bundle.hits()) continue;
      const float step = sweep_.aim(shadows.bundle, ruler);
      const Floats weights = shadows.band.inverse / shadows.band.spread;
      const int32_t count = view.upright() ? upright_.aim(shadows, panel, weights)
                                           : tilted_.aim(shadows, panel, sweep_.spans);
      with_sweep_windows(step, [&](auto windows) {
        with_count(count, [&](auto few) {
          constexpr int kWindows = decltype(windows)::value;
          if (view.upright()) {
            add_bundle<kWindows, few.value>(first, upright_, weights, image);
          } else {
            add_bundle<kWindows, few.value>(first, tilted_, weights, image);
          }
        });
      });
    }
  }

  // For a view that is not swept.
  void add_voxels(const View view, const Panel panel, const float* values, float* image) const {
    for (int64_t i = begin_; i < end_; ++i) {
      const Piece& piece = lines_.pieces[i];
      for (int32_t k = 0; k < piece.length; k += kLanes) {
        const int size = std::min(kLanes, piece.length - k);
        const Floats z = O::min(iota(), splat(size - 1.f)) + (lines_.bottom[i] + k + 0.5f);
        for_each_pixel(view, panel, splat(lines_.x[i]), splat(lines_.y[i]), z,
                       [&](Floats row, Floats col, Floats entry) {
                         const Spilled index(to_int(col) * panel.pitch() + to_int(row));
                         for (int lane = 0; lane < size; ++lane) {
                           image[index.lanes[lane]] += entry[lane] * values[piece.at + k + lane];
                         }
                       });
      }
    }
  }

 private:
  float* sums_of(int64_t i) const {
    return sums_ + lines_.places[i] + (2 * (i - begin_) + 1) * kPad;
  }

  template <int kWindows, int kCount, class Columns>
  __attribute__((noinline)) void add_bundle(int64_t first, const Columns& columns,
                                            const Floats& weights, float* image) const {
    for (int k = 0; k < kLanes; ++k) {
      const auto line = columns.template line<kCount>(k);
      const float weight = std::is_same_v<Columns, UprightColumns> ? 1.f : weights[k];
      sweep_.along<kWindows>(k, sums_of(first + k), [=](int64_t i, Floats seen) {
        seen *= weight;
        line(i,
             [&](int64_t at, Floats entry) { store(image + at, load(image + at) + entry * seen); });
      });
    }
  }

  const Lines& lines_;
  int64_t begin_ = 0, end_ = 0;
  const Scratch<> sums_;
  CellSweep sweep_;
  UprightColumns upright_;
  TiltedColumns tilted_;
};

// Copies an accumulated view, times the factors that depend on the pixel alone: the obliquity and
// the row's part of the magnification.
void weigh_view(const View view, const Panel panel, const float* image, float* weighted) {
  const Cells cells = is_swept(view, panel) ? rows_of(view, panel) : Cells{panel.rows, 1.f, 0.f};
  for (int32_t col = 0; col < panel.cols; ++col) {
    for (int32_t row = 0; row < panel.rows; row += kLanes) {
      const int32_t at = col * panel.pitch() + row;
      const Floats rows = iota() + float(row);
      store(weighted + at, load(image + at) * cells.pace(rows + 0.5f) *
                               obliquity(view, panel, rows, splat(float(col))));
    }
  }
}

void store_view(const Panel panel, const float* image, float* stored) {
  if (panel.col_stride == 1) {
    return transpose(image, panel.pitch(), panel.cols, panel.rows, stored + panel.origin,
                     panel.row_stride);
  }
  for (int32_t col = 0; col < panel.cols; ++col) {
    for (int32_t row = 0; row < panel.rows; ++row) {
      stored[panel.stored(row, col)] = image[col * panel.pitch() + row];
    }
  }
}

}  // namespace

void project_3d(const Context& context, const Runs& runs, Range range, const float* values,
                const Detector& detector, float* accumulator) {
  const Lines lines(runs, range);
  const int64_t stride = accumulator_stride(detector, 3);
  for_view_groups(context, detector.count, 32, [&](int64_t first, int64_t last) {
    std::vector<Ruler> rulers;
    for (int64_t i = first; i < last; ++i) {
      rulers.emplace_back(rows_of(detector.views[i], Panel(detector.views[i], detector)));
    }
    Block block(lines, detector);
    for (int64_t number = 0; number < lines.num_blocks(); ++number) {
      block.start(number, values);
      for (int64_t i = first; i < last; ++i) {
        const View& view = detector.views[i];
        const Panel panel(view, detector);
        if (is_swept(view, panel)) {
          block.add(view, panel, rulers[i - first], accumulator + i * stride);
        } else {
          block.add_voxels(view, panel, values, accumulator + i * stride);
        }
      }
    }
  });
}

// In place: a stored view ends before the next accumulated one begins, so views are copied out in
// waves, in order, and written back.
void finish_3d(const Context& context, const Detector& detector, float* accumulator) {
  const int64_t stride = accumulator_stride(detector, 3);
  // Small views go several to a thread, to spare the threads' meetings.
  const int64_t each = std::max<int64_t>(1, (1 << 17) / stride);
  const int64_t wave = std::min(context.threads * each, detector.count);
  Scratch copies(wave * stride);
  for (int64_t first = 0; first < detector.count; first += wave) {
    const int64_t size = std::min(wave, detector.count - first);
    const View* views = detector.views + first;
    parallel_for(context, size, 1, [&](int64_t i, int64_t) {
      weigh_view(views[i], Panel(views[i], detector), accumulator + (first + i) * stride,
                 copies + i * stride);
    });
    parallel_for(context, size, 1, [&](int64_t i, int64_t) {
      store_view(Panel(views[i], detector), copies + i * stride,
                 accumulator + (first + i) * detector.pixels());
    });
  }
}

}  // namespace inrgrad::INRGRAD_ISA
