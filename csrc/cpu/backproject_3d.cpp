// The 3D adjoint, for whole lines (see lines.h) and for scattered voxels.
//
// For lines, a few views at a time are copied to [col][row] with their obliquity, and each thread
// sums them into a block of lines that stays in L2. Scattered voxels read the stored views with
// gathers, so the sampled backward pass needs no copy of the projections.
#include "kernels.h"
#include "lines.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

using O = Ops<Floats>;

// One register more than the accumulator's pitch, for the running sum's last value.
int32_t copy_pitch(const Panel& panel) { return panel.pitch() + 16; }

// An upright view's columns become running sums, from 0, since they are mixed with the same
// weights at every row.
void copy_view(const View& view, const Panel& panel, const float* stored, float* image) {
  const int32_t pitch = copy_pitch(panel);
  for (int32_t left = 0; left < panel.cols; left += 16) {
    const int32_t right = std::min(left + 16, panel.cols);
    double carried[16] = {};
    for (int32_t row = 0; row < pitch; row += kLanes) {
      const Floats rows = iota() + float(row), safe = O::min(rows, splat(panel.rows - 1.f));
      const Ints offsets = to_int(safe) * panel.row_stride;
      for (int32_t col = left; col < right; ++col) {
        Floats pixels = gather(stored + panel.stored(0, col), offsets) *
                        obliquity(view, panel, safe, splat(float(col)));
        pixels = O::where_less(rows, splat(float(panel.rows)), pixels);
        if (view.upright()) {
          const Floats sums = running_sum(pixels);
          pixels = shift_in<1>(Floats{}, sums) + float(carried[col - left]);
          carried[col - left] += sums[kLanes - 1];
        }
        store(image + int64_t(col) * pitch + row, pixels);
      }
    }
  }
}

// `work` holds one column, and `out` whole registers.
INRGRAD_INLINE void add_upright(const Shadow& shadow, const float* image, int32_t pitch,
                                int32_t length, float* work, float* out) {
  const int32_t begin = shadow.begin(), end = shadow.end() + 2;
  bool fresh = true;
  with_columns(shadow, [&](auto count, int32_t col, const float (&entries)[4]) {
    Floats weights[4];
    for (int k = 0; k < count.value; ++k) weights[k] = splat(entries[k]);
    const float* const columns = image + int64_t(col) * pitch;
    for (int32_t row = begin; row < end; row += kLanes) {
      Floats sum = fresh ? Floats{} : load(work + row);
      for (int k = 0; k < count.value; ++k) sum += weights[k] * load(columns + k * pitch + row);
      store(work + row, sum);
    }
    fresh = false;
  });
  const float step = shadow.band.dv / shadow.band.w, origin = shadow.band.v / shadow.band.w;
  const Floats first = splat(shadow.first), last = splat(shadow.last);
  const Floats voxels_per_row = splat(shadow.voxels_per_row);
  with_windows(step, [&](auto windows) {
    Differences differences{sum_at<0>(work, first)};
    Floats edges = iota() + 1.f;
    for (int32_t i = 0; i < length; i += kLanes, edges += float(kLanes)) {
      const Floats sums = sum_at<windows.value>(work, clamp(origin + step * edges, first, last));
      store(out + i, load(out + i) + voxels_per_row * differences.next(sums));
    }
  });
}

// Within a row, the running sum along the line is intercept + slope * position.
INRGRAD_INLINE void add_tilted(const Shadow& shadow, const float* image, const Panel& panel,
                               int32_t length, float* intercepts, float* slopes, float* out) {
  const Band<float> band = shadow.band;
  const Slant slant(shadow, panel.cols);
  const int32_t begin = shadow.begin(), end = shadow.end(), pitch = copy_pitch(panel);
  const Floats first = splat(shadow.first), last = splat(shadow.last);
  const float bottom = band.position_at(shadow.first), top = band.position_at(shadow.last);

  Differences depths{splat(bottom)};
  Floats middles = iota() + (begin + 0.5f), carried{};
  for (int32_t row = begin; row < end; row += kLanes, middles += float(kLanes)) {
    Floats slope{};
    slant.for_each_column(middles, [&](int32_t col, Floats overlaps) {
      slope += overlaps * load(image + col * pitch + row);
    });
    slope *= slant.height(middles);
    const Floats position = band.position_at(clamp(middles + 0.5f, first, last));
    const Floats sums = running_sum(slope * depths.next(position)) + carried;
    carried = splat(sums[kLanes - 1]);
    store(slopes + row, slope);
    store(intercepts + row, sums - slope * position);
  }

  const Floats last_row = splat(end - 1.f);
  with_windows(shadow.rows_per_voxel, [&](auto windows) {
    Differences differences{};
    Floats edges = iota() + 1.f;
    for (int32_t i = 0; i < length; i += kLanes, edges += float(kLanes)) {
      const Floats position = clamp(edges, splat(bottom), splat(top));
      const Floats rows = (band.v + position * band.dv) / (band.w + position * band.dw);
      const Ints index = to_int(O::min(O::max(rows, first), last_row));
      const int32_t base = index[0];
      const Floats sums = lookup<windows.value>(intercepts + base, index - base) +
                          lookup<windows.value>(slopes + base, index - base) * position;
      store(out + i, load(out + i) + differences.next(sums));
    }
  });
}

INRGRAD_INLINE Floats sum_over_shadows(const View& view, const Panel& panel, const float* stored,
                                       Floats x, Floats y, Floats z) {
  Floats sum{};
  for_each_pixel(view, panel, x, y, z, [&](Floats row, Floats col, Floats entry) {
    const Ints index = to_int(row) * panel.row_stride + to_int(col) * panel.col_stride;
    sum += entry * obliquity(view, panel, row, col) * gather(stored + panel.origin, index);
  });
  return sum;
}

// Sums views into one block of lines at a time.
class BlockSums {
 public:
  BlockSums(const Lines& lines, const Detector& detector)
      : lines_(lines),
        detector_(detector),
        column_(round_up(std::max(detector.rows, detector.cols), 16) + 16 + kWindowSlack),
        work_(2 * column_) {}

  void start(int64_t block) {
    block_ = block;
    places_.assign(1, 0);
    for (int64_t i = begin(); i < end(); ++i) {
      places_.push_back(places_.back() + round_up(lines_.pieces[i].length, kLanes) / kLanes);
    }
    sums_.assign(places_.back(), Register{});
  }

  void add(const View view, const float* stored, const float* image) {
    const Panel panel(view, detector_);
    if (view.line_axis != 2.f) {
      for (int64_t i = begin(); i < end(); ++i) add_voxels(i, view, panel, stored);
    } else if (view.upright()) {
      for_each_shadow<true>(lines_, block_, view, panel, [&](int64_t i, const Shadow& shadow) {
        add_upright(shadow, image, copy_pitch(panel), lines_.pieces[i].length, work_, sums_of(i));
      });
    } else {
      for_each_shadow<false>(lines_, block_, view, panel, [&](int64_t i, const Shadow& shadow) {
        add_tilted(shadow, image, panel, lines_.pieces[i].length, work_, work_ + column_,
                   sums_of(i));
      });
    }
  }

  void finish(float* values) {
    for (int64_t i = begin(); i < end(); ++i) {
      const Piece& piece = lines_.pieces[i];
      const float* sums = sums_of(i);
      for (int32_t k = 0; k < piece.length; ++k) values[piece.at + k] += sums[k];
    }
  }

 private:
  struct alignas(sizeof(Floats)) Register {
    float lanes[kLanes];
  };

  int64_t begin() const { return lines_.blocks[block_]; }
  int64_t end() const { return lines_.blocks[block_ + 1]; }
  float* sums_of(int64_t i) {
    return reinterpret_cast<float*>(sums_.data() + places_[i - begin()]);
  }

  void add_voxels(int64_t i, const View& view, const Panel& panel, const float* stored) {
    for (int32_t k = 0; k < lines_.pieces[i].length; k += kLanes) {
      const Floats z = O::min(iota() + (lines_.bottom[i] + k + 0.5f), splat(lines_.top[i] - 0.5f));
      const Floats sum =
          sum_over_shadows(view, panel, stored, splat(lines_.x[i]), splat(lines_.y[i]), z);
      store(sums_of(i) + k, load(sums_of(i) + k) + sum);
    }
  }

  const Lines& lines_;
  const Detector& detector_;
  int64_t column_, block_ = 0;
  Scratch<> work_;
  std::vector<int64_t> places_;
  std::vector<Register> sums_;
};

}  // namespace

void backproject_lines(const Context& context, const Runs& runs, Range range,
                       const Detector& detector, const float* data, float* values) {
  if (range.size == 0 || detector.count == 0) return;
  const Lines lines(runs, range);
  const int64_t stride =
      accumulator_stride(detector, 3) + 16 * std::max(detector.rows, detector.cols);
  constexpr int64_t kCopiedFloats = 1 << 23;
  const int64_t group =
      std::min(detector.count, std::clamp<int64_t>(kCopiedFloats / stride, 4, 32));
  Scratch images(group * stride);
  for (int64_t first = 0; first < detector.count; first += group) {
    const int64_t size = std::min(group, detector.count - first);
    const View* views = detector.views + first;
    const float* stored = data + first * detector.pixels();
    parallel_for(context, size, 1, [&](int64_t i, int64_t) {
      if (views[i].line_axis != 2.f) return;
      copy_view(views[i], Panel(views[i], detector), stored + i * detector.pixels(),
                images + i * stride);
    });
    share_tasks(context, lines.num_blocks(), [&](Tasks& tasks) {
      BlockSums sums(lines, detector);
      for (int64_t block; tasks.take(block);) {
        sums.start(block);
        for (int64_t i = 0; i < size; ++i) {
          sums.add(views[i], stored + i * detector.pixels(), images + i * stride);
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
