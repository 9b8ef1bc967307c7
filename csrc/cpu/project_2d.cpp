// 2D projection and its adjoint. A register holds different voxels in one view, and a voxel meets
// the detector four columns at a time, with one 128-bit access.
//
// Forward, each voxel adds its four entries to a slot [first column][4], and the slots are folded
// into the row afterwards. Slots never overlap in part, so no store stalls the next load. The
// lanes hold voxels that lie far apart, so they seldom wait for the same slot.
#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

using O = Ops<Floats>;
constexpr int kBatch = 8;  // registers of shadows computed before any is used

// The part of a shadow that is still to be handled, from column `col` on.
struct Remainder {
  Floats low, high, col;

  Remainder() = default;
  explicit Remainder(const Box<Floats>& box)
      : low(box.low), high(box.high), col(O::whole(box.low)) {}

  INRGRAD_INLINE bool any() const { return O::any_less(low, high); }

  // The overlaps with the next four columns. Returns the first of them, at most `cols`.
  INRGRAD_INLINE Ints take(Floats (&overlaps)[4], int32_t cols) {
    const Ints first = to_int(O::min(col, splat(float(cols))));
    for (int k = 0; k < 4; ++k) {
      const Floats next = O::min(col + float(k + 1), high);
      overlaps[k] = next - low;
      low = next;
    }
    col += 4.f;
    return first;
  }
};

// Adds `size` registers of voxels to the slots of one view.
void scatter(const View view, int32_t cols, const float* x, const float* y, const float* values,
             int64_t size, float* slots) {
  alignas(64) int32_t offsets[kBatch * kLanes];
  alignas(64) float entries[kBatch * kLanes * 4];
  int queued = 0;
  const auto flush = [&] {
    for (int n = 0; n < queued; ++n) {
#pragma GCC unroll 16
      for (int lane = 0; lane < kLanes; ++lane) {
        float* slot = slots + offsets[n * kLanes + lane];
        const float* entry = entries + (4 * n + lane % 4) * kLanes + lane / 4 * 4;
        store(slot, load<Quad>(slot) + load<Quad>(entry));
      }
    }
    queued = 0;
  };
  for (int64_t i = 0; i < size * kLanes; i += kLanes) {
    const Box<Floats> box = box_shadow(view, cols, load(x + i), load(y + i));
    const Floats height = box.height * load(values + i);
    Remainder rest(box);
    do {
      Floats overlaps[4];
      store(offsets + queued * kLanes, rest.take(overlaps, cols) * 4);
      for (Floats& overlap : overlaps) overlap *= height;
      transpose_quads(overlaps);
      for (int k = 0; k < 4; ++k) store(entries + (4 * queued + k) * kLanes, overlaps[k]);
      if (++queued == kBatch) flush();
    } while (rest.any());
  }
  flush();
}

// Adds one view's `row`, which has four zeros after its end, to `size` registers of voxels.
void collect(const View view, int32_t cols, const float* row, const float* x, const float* y,
             int size, float* sums) {
  alignas(64) int32_t firsts[kBatch * kLanes];
  Floats weights[kBatch][4];
  int targets[kBatch], queued = 0;
  const auto flush = [&] {
    for (int n = 0; n < queued; ++n) {
      Floats data[4], sum = load(sums + targets[n]);
      gather_quads(row, firsts + n * kLanes, data);
      for (int k = 0; k < 4; ++k) sum += weights[n][k] * data[k];
      store(sums + targets[n], sum);
    }
    queued = 0;
  };
  for (int i = 0; i < size * kLanes; i += kLanes) {
    const Box<Floats> box = box_shadow(view, cols, load(x + i), load(y + i));
    Remainder rest(box);
    do {
      Floats overlaps[4];
      store(firsts + queued * kLanes, rest.take(overlaps, cols));
      for (int k = 0; k < 4; ++k) weights[queued][k] = overlaps[k] * box.height;
      targets[queued] = i;
      if (++queued == kBatch) flush();
    } while (rest.any());
  }
  flush();
}

void apply_obliquity(const View& view, const Detector& detector, const float* from, float* to) {
  const Panel panel(view, detector);
  for (int32_t col = 0; col < detector.cols; ++col) {
    to[col] = from[col] * obliquity(view, panel, 0.f, float(col));
  }
}

}  // namespace

void project_2d(const Context& context, const Runs& runs, Range range, const float* values,
                const Detector& detector, float* accumulator) {
  constexpr int64_t kBlock = 1024;  // registers of voxels that stay in L2 for a group of views
  const int64_t registers = ceil_div(range.size, kLanes), padded = registers * kLanes;
  Scratch x(padded), y(padded), weights(padded);
  const Lattice lattice = runs.lattice;
  // Lane l of a block holds the l-th stretch of its voxels. Spare lanes repeat a voxel, at weight
  // 0.
  const Voxel spare = runs.voxel(range.begin);
  parallel_for(context, registers, kBlock, [&](int64_t begin, int64_t end) {
    const int64_t first = begin * kLanes, last = end * kLanes;
    std::fill(x + first, x + last, lattice.centred_x(spare.x));
    std::fill(y + first, y + last, lattice.centred_y(spare.y));
    int64_t place = first;
    const Range block{range.begin + first, std::min(last, range.size) - first};
    for_each_voxel(runs, block, [&](int64_t i, Voxel voxel) {
      x[place] = lattice.centred_x(voxel.x);
      y[place] = lattice.centred_y(voxel.y);
      weights[place] = values[first + i];
      place += kLanes;
      if (place >= last) place -= last - first - 1;
    });
  });

  const int32_t cols = detector.cols;
  const int64_t group = std::clamp<int64_t>(detector.count / (4 * context.threads), 1, 8);
  parallel_for(context, detector.count, group, [&](int64_t first_view, int64_t last_view) {
    const int64_t stride = 4 * (cols + 1);
    Scratch slots(group * stride);
    for (int64_t block = 0; block < registers; block += kBlock) {
      const int64_t at = block * kLanes, size = std::min(kBlock, registers - block);
      for (int64_t view = first_view; view < last_view; ++view) {
        scatter(detector.views[view], cols, x + at, y + at, weights + at, size,
                slots + (view - first_view) * stride);
      }
    }
    for (int64_t view = first_view; view < last_view; ++view) {
      const float* slot = slots + (view - first_view) * stride;
      float* row = accumulator + view * cols;
      for (int k = 0; k < 4; ++k) {
        for (int32_t col = k; col < cols; ++col) row[col] += slot[4 * (col - k) + k];
      }
    }
  });
}

void finish_2d(const Detector& detector, float* accumulator) {
  for (int64_t view = 0; view < detector.count; ++view) {
    float* row = accumulator + view * detector.cols;
    apply_obliquity(detector.views[view], detector, row, row);
  }
}

void backproject_2d(const Context& context, const Lattice& lattice, const Voxel* voxels,
                    int64_t size, const Detector& detector, const float* data, float* values) {
  const int64_t stride = detector.cols + 4;
  Scratch rows(detector.count * stride);
  for (int64_t view = 0; view < detector.count; ++view) {
    apply_obliquity(detector.views[view], detector, data + view * detector.cols,
                    rows + view * stride);
  }
  constexpr int kBlock = 512;
  parallel_for(context, size, kBlock, [&](int64_t begin, int64_t end) {
    alignas(64) float x[kBlock], y[kBlock], sums[kBlock] = {};
    const int registers = int(ceil_div(end - begin, kLanes));
    for (int i = 0; i < registers * kLanes; ++i) {
      const Voxel voxel = voxels[std::min(begin + i, end - 1)];
      x[i] = lattice.centred_x(voxel.x);
      y[i] = lattice.centred_y(voxel.y);
    }
    for (int64_t view = 0; view < detector.count; ++view) {
      collect(detector.views[view], detector.cols, rows + view * stride, x, y, registers, sums);
    }
    for (int64_t i = begin; i < end; ++i) values[i] += sums[i - begin];
  });
}

}  // namespace inrgrad::INRGRAD_ISA
