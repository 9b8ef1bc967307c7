// The 3D adjoint, for whole lines (see lines.h) and for scattered voxels.
//
// For lines, a few views at a time are copied to [col][row], and each thread sums them into a block
// of lines that stays in L2. Scattered voxels read the stored views, four columns with one load, so
// the sampled backward pass needs no copy of the projections.
#include "kernels.h"
#include "lines.h"
#include "pages.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// Copies a view, times the factors that depend on the pixel alone. An upright view's columns become
// running sums, since they are mixed with the same weights at every row.
void copy_view(const View view, const Panel panel, const float* stored, float* image) {
  const int32_t pitch = panel.pitch();
  if (panel.col_stride == 1) {
    transpose(stored + panel.origin, panel.row_stride, panel.rows, panel.cols, image, pitch);
  }
  const Cells cells = rows_of(view, panel);
  const Scratch factors(pitch);
  for (int32_t row = 0; row < panel.rows; ++row) {
    factors[row] = cells.pace(row + 0.5f) / (cells.pace(float(row)) * cells.pace(row + 1.f));
  }
  for (int32_t col = 0; col < panel.cols; ++col) {
    float* const column = image + col * pitch;
    for (int32_t row = 0; panel.col_stride != 1 && row < panel.rows; ++row) {
      column[row] = stored[panel.stored(row, col)];
    }
    RunningSum sum;
    for (int32_t row = 0; row < pitch; row += kLanes) {
      const Floats rows = iota() + float(row);
      const Floats weights = load(factors + row) * obliquity(view, panel, rows, splat(float(col)));
      const Floats pixels =
          O::where_less(rows, splat(float(panel.rows)), load(column + row) * weights);
      store(column + row, view.upright() ? sum.next(pixels) : pixels);
    }
  }
}

// What one row of each voxel's shadow sees. Its columns must be contiguous, and at least four.
INRGRAD_INLINE Floats sum_in_row(const View& view, const Panel& panel, const float* stored,
                                 Floats row, Floats low, Floats high) {
  Floats sum{};
  for (Floats col = O::whole(low); O::any_less(low, high); col += 4.f) {
    const Floats left = O::min(col, splat(panel.cols - 4.f));
    Floats pixels[4];
    gather_quads(stored + panel.origin,
                 Spilled(to_int(row) * panel.row_stride + to_int(left)).lanes, pixels);
    for (int k = 0; k < 4; ++k) {
      const Floats to = clamp(left + float(k + 1), low, high);
      sum += (to - low) * obliquity(view, panel, row, left + float(k)) * pixels[k];
      low = to;
    }
  }
  return sum;
}

Floats sum_over_shadows(const View& view, const Panel& panel, const float* stored, Floats x,
                        Floats y, Floats z) {
  Floats sum{};
  for_each_row(view, panel, x, y, z, [&](Floats row, const Box<Floats>& box) {
    if (panel.col_stride == 1 && panel.cols >= 4) {
      sum += box.height * sum_in_row(view, panel, stored, row, box.low, box.high);
      return;
    }
    for_each_column(box.low, box.high, panel.cols, [&](Floats col, Floats overlap) {
      const Ints index = to_int(row) * panel.row_stride + to_int(col) * panel.col_stride;
      sum += box.height * overlap * obliquity(view, panel, row, col) *
             gather(stored + panel.origin, index);
    });
  });
  return sum;
}

// Sums views into one block of lines at a time.
class BlockSums {
 public:
  BlockSums(const Lines& lines, const Lattice& lattice, const Detector& detector)
      : lines_(lines),
        side_(std::max(detector.rows, detector.cols)),
        sums_(lines.most_floats),
        mixed_(kAtOnce * padded_size(side_)),
        sweep_(lattice.nz),
        upright_(side_),
        tilted_(side_) {}

  void start(int64_t block) {
    begin_ = lines_.blocks[block];
    end_ = lines_.blocks[block + 1];
  }

  void add(const View view, const Panel panel, const float* image) {
    const Cells rows = rows_of(view, panel);
    for (int64_t first = begin_; first < end_; first += kLanes) {
      const Shadows shadows(lines_, first, view, panel);
      const Bundle& bundle = shadows.bundle;
      if (!bundle.hits()) continue;
      sweep_.aim(bundle, rows);
      // A row's margin for rounding, and one below because the sums start at the second edge.
      const Spans spans(bundle, O::max(bundle.first - 2.f, Floats{}),
                        O::min(bundle.last + 1.f, splat(float(rows.size))));
      const int32_t count = view.upright() ? upright_.aim(shadows, panel, splat(1.f))
                                           : tilted_.aim(shadows, panel, spans);
      const Floats scales = 1.f / shadows.band.spread;
      for (int k = 0; k < kLanes; k += kAtOnce) {
        with_count(count, [&](auto few) {
          if (view.upright()) {
            mix<few.value>(k, upright_, spans, rows.size, image);
          } else {
            mix<few.value>(k, tilted_, spans, rows.size, image);
          }
        });
        sweep_.add(
            k, k + kAtOnce, scales, [&](int line) { return mixed(line); },
            [&](int line) { return sums_ + lines_.places[first + line]; });
      }
    }
  }

  // For a view that is not swept.
  void add_voxels(const View view, const Panel panel, const float* stored) {
    for (int64_t i = begin_; i < end_; ++i) {
      float* const sums = sums_ + lines_.places[i];
      for (int32_t k = 0; k < lines_.pieces[i].length; k += kLanes) {
        const Floats z = O::min(iota() + float(k), splat(lines_.length[i] - 1.f));
        store(sums + k,
              load(sums + k) + sum_over_shadows(view, panel, stored, splat(lines_.x[i]),
                                                splat(lines_.y[i]), z + (lines_.bottom[i] + 0.5f)));
      }
    }
  }

  // For lines too short to be worth a sweep, whose neighbours fill the lanes instead.
  void add_across(const View view, const Panel panel, const float* stored, int32_t longest) {
    for (int64_t first = begin_; first < end_; first += kLanes) {
      const Floats x = load(&lines_.x[first]), y = load(&lines_.y[first]);
      for (int32_t k = 0; k < longest; ++k) {
        const Floats z = load(&lines_.bottom[first]) + (k + 0.5f);
        const Floats sums = sum_over_shadows(view, panel, stored, x, y, z);
        for (int lane = 0; lane < kLanes; ++lane) {
          if (k < lines_.length[first + lane]) sums_[lines_.places[first + lane] + k] += sums[lane];
        }
      }
    }
  }

  // Leaves the sums at zero.
  void finish(float* values) {
    for (int64_t i = begin_; i < end_; ++i) {
      const Piece piece = lines_.pieces[i];
      float* const sums = sums_ + lines_.places[i];
      for (int32_t k = 0; k < piece.length; ++k) values[piece.at + k] += sums[k];
      std::fill_n(sums, round_up(piece.length, kLanes), 0.f);
    }
  }

 private:
  // Lines mixed before any is swept: a window that spans two stores must wait until both are done.
  static constexpr int kAtOnce = 4;

  float* mixed(int k) const { return mixed_ + k % kAtOnce * padded_size(side_) + kPad; }

  // The running sum of what each line's band holds in each row.
  template <int kCount, class Columns>
  __attribute__((noinline)) void mix(int first, const Columns& columns, const Spans& spans,
                                     int32_t rows, const float* image) const {
    for (int k = first; k < first + kAtOnce; ++k) {
      const int64_t begin = spans.begin[k], end = spans.end[k];
      if (begin >= end) continue;
      const auto line = columns.template line<kCount>(k);
      float* const sums = mixed(k);
      RunningSum running;
      Floats sum{};
      for (int64_t i = begin; i < end; ++i) {
        sum = -Floats{};  // which the compiler may drop from a sum, unlike +0
        line(i, [&](int64_t at, Floats entry) { sum += entry * load(image + at); });
        if constexpr (std::is_same_v<Columns, TiltedColumns>) sum = running.next(sum);
        store(sums + i * kLanes, sum);
      }
      if (end * kLanes >= rows) fill_pad(sums + end * kLanes, splat(sum[kLanes - 1]));
    }
  }

  const Lines& lines_;
  const int32_t side_;
  int64_t begin_ = 0, end_ = 0;
  const Scratch<> sums_, mixed_;
  VoxelSweep sweep_;
  UprightColumns upright_;
  TiltedColumns tilted_;
};

}  // namespace

void backproject_lines(const Context& context, const Runs& runs, Range range,
                       const Detector& detector, const float* data, float* values) {
  if (range.size == 0 || detector.count == 0) return;
  const Lines lines(runs, range);
  const int64_t stride = accumulator_stride(detector, 3);
  constexpr int64_t kCopiedFloats = 1 << 23;
  const int64_t group =
      std::min(detector.count, std::clamp<int64_t>(kCopiedFloats / stride, 4, 32));
  const bool thin = runs.lattice.nz <= 2;
  const Pages images(thin ? 0 : group * stride);
  for (int64_t first = 0; first < detector.count; first += group) {
    const int64_t size = std::min(group, detector.count - first);
    const View* views = detector.views + first;
    const float* stored = data + first * detector.pixels();
    parallel_for(context, size, 1, [&](int64_t i, int64_t) {
      const Panel panel(views[i], detector);
      if (thin || !is_swept(views[i], panel)) return;
      copy_view(views[i], panel, stored + i * detector.pixels(), images + i * stride);
    });
    share_tasks(context, lines.num_blocks(), [&](Tasks& tasks) {
      BlockSums sums(lines, runs.lattice, detector);
      for (int64_t block; tasks.take(block);) {
        sums.start(block);
        for (int64_t i = 0; i < size; ++i) {
          const Panel panel(views[i], detector);
          if (thin) {
            sums.add_across(views[i], panel, stored + i * detector.pixels(), runs.lattice.nz);
          } else if (is_swept(views[i], panel)) {
            sums.add(views[i], panel, images + i * stride);
          } else {
            sums.add_voxels(views[i], panel, stored + i * detector.pixels());
          }
        }
        sums.finish(values);
      }
    });
  }
}

void backproject_3d(const Context& context, const Lattice& lattice, const Voxel* voxels,
                    int64_t size, const Detector& detector, const float* data, float* values) {
  // Sorted by slab, consecutive voxels read the same few rows, which stay in cache.
  const auto slab_of = [&](int64_t i) { return std::clamp(voxels[i].z, 0, lattice.nz - 1); };
  std::vector<int64_t> places(lattice.nz + 1), order(size);
  for (int64_t i = 0; i < size; ++i) ++places[slab_of(i) + 1];
  for (int32_t z = 0; z < lattice.nz; ++z) places[z + 1] += places[z];
  for (int64_t i = 0; i < size; ++i) order[places[slab_of(i)]++] = i;

  const int64_t grain =
      round_up(std::clamp<int64_t>(size / (4 * context.threads), 256, 16384), kLanes);
  parallel_for(context, size, grain, [&](int64_t begin, int64_t end) {
    const int64_t padded = round_up(end - begin, kLanes);
    Scratch x(padded), y(padded), z(padded), sums(padded);
    for (int64_t i = 0; i < padded; ++i) {
      const Voxel voxel = voxels[order[std::min(begin + i, end - 1)]];
      x[i] = lattice.centred_x(voxel.x);
      y[i] = lattice.centred_y(voxel.y);
      z[i] = lattice.centred_z(voxel.z);
    }
    for (int64_t index = 0; index < detector.count; ++index) {
      const View view = detector.views[index];
      const Panel panel(view, detector);
      const float* stored = data + index * detector.pixels();
      for (int64_t i = 0; i < padded; i += kLanes) {
        store(sums + i, load(sums + i) + sum_over_shadows(view, panel, stored, load(x + i),
                                                          load(y + i), load(z + i)));
      }
    }
    for (int64_t i = begin; i < end; ++i) values[order[i]] += sums[i - begin];
  });
}

}  // namespace inrgrad::INRGRAD_ISA
