// A 2D fan on a curved detector. Its columns are not a projective map of a line of voxels, so the
// sweeps do not apply: each lane takes a voxel, and reads or adds to four columns at a time.
#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

using O = Ops<Floats>;
constexpr int64_t kBlock = 2048;  // voxels that go through the views together
constexpr int32_t kSlack = 4;     // floats after a row, where a finished lane reads and adds 0

// The centred indices of up to kBlock voxels. Spare lanes repeat the last.
struct Block {
  Floats x[kBlock / kLanes], y[kBlock / kLanes];
  int64_t registers;

  Block(const Lattice& lattice, const Voxel* voxels, int64_t size)
      : registers(ceil_div(size, kLanes)) {
    for (int64_t i = 0; i < registers * kLanes; ++i) {
      x[i / kLanes][i % kLanes] = lattice.centred_x(voxels[std::min(i, size - 1)].x);
      y[i / kLanes][i % kLanes] = lattice.centred_y(voxels[std::min(i, size - 1)].y);
    }
  }
};

std::vector<Voxel> voxels_of(const Runs& runs, Range range) {
  std::vector<Voxel> voxels(range.size);
  for_each_voxel(runs, range, [&](int64_t i, Voxel voxel) { voxels[i] = voxel; });
  return voxels;
}

// Calls visit(register, first columns, entries of that column and the next three). The shadows are
// all found first, so that the loads do not wait for the divisions.
template <class Visit>
INRGRAD_INLINE void for_each_quad(const View view, int32_t cols, const Block& block, Visit visit) {
  Box<Floats> boxes[kBlock / kLanes];
  for (int64_t i = 0; i < block.registers; ++i) {
    boxes[i] = ArcShadow<Floats>(view, block.x[i], block.y[i]).box(view, cols);
  }
  for (int64_t i = 0; i < block.registers; ++i) {
    auto [low, high, height] = boxes[i];
    for (Floats col = O::whole(low); O::any_less(low, high); col += 4.f) {
      Floats entries[4];
      for (int k = 0; k < 4; ++k) {
        const Floats to = clamp(col + float(k + 1), low, high);
        entries[k] = (to - low) * height;
        low = to;
      }
      visit(i, Spilled(to_int(O::min(col, splat(float(cols))))), entries);
    }
  }
}

// Adds the adjoint of `data` to `values`. find(begin, size) gives the Block of those voxels.
template <class Find>
void backproject_blocks(const Context& context, int64_t size, const Detector& detector,
                        const float* data, float* values, Find find) {
  const int64_t pitch = round_up(detector.cols, kLanes) + kSlack;
  const int64_t group = std::min<int64_t>(detector.count, std::max<int64_t>(16, (1 << 17) / pitch));
  const Scratch rows(group * pitch);
  for (int64_t first = 0; first < detector.count; first += group) {
    const int64_t count = std::min(group, detector.count - first);
    parallel_for(context, count, 16, [&](int64_t i, int64_t end) {
      for (; i < end; ++i) {
        const View view = detector.views[first + i];
        const Panel panel(view, detector);
        float* const row = rows + i * pitch;
        std::copy_n(data + (first + i) * panel.cols, panel.cols, row);
        for (int32_t col = 0; col < panel.cols; col += kLanes) {
          const Floats at = O::min(iota() + float(col), splat(panel.cols - 1.f));
          store(row + col, load(row + col) * obliquity(view, panel, Floats{}, at));
        }
      }
    });
    parallel_for(context, size, kBlock, [&](int64_t begin, int64_t end) {
      const Block block = find(begin, end - begin);
      Floats sums[kBlock / kLanes] = {};
      for (int64_t view = 0; view < count; ++view) {
        const float* const row = rows + view * pitch;
        for_each_quad(detector.views[first + view], detector.cols, block,
                      [&](int64_t i, const Spilled& cols, Floats(&entries)[4]) {
                        Floats pixels[4];
                        gather_quads(row, cols.lanes, pixels);
                        for (int k = 0; k < 4; ++k) sums[i] += entries[k] * pixels[k];
                      });
      }
      for (int64_t i = 0; i < end - begin; ++i) values[begin + i] += sums[i / kLanes][i % kLanes];
    });
  }
}

}  // namespace

void project_arcs(const Context& context, const Runs& runs, Range range, const float* values,
                  const Detector& detector, float* accumulator) {
  // Each lane adds to a row of its own, so that it does not wait for its neighbour's store.
  const int64_t pitch = detector.cols + kSlack, stride = kLanes * pitch;
  for_view_groups(context, detector.count, 16, [&](int64_t first, int64_t last) {
    const Scratch rows((last - first) * stride);
    for (int64_t begin = 0; begin < range.size; begin += kBlock) {
      const int64_t size = std::min(kBlock, range.size - begin);
      const Block block(runs.lattice, voxels_of(runs, {range.begin + begin, size}).data(), size);
      Floats weights[kBlock / kLanes] = {};
      std::memcpy(weights, values + begin, size * sizeof(float));
      for (int64_t view = first; view < last; ++view) {
        float* const own = rows + (view - first) * stride;
        for_each_quad(detector.views[view], detector.cols, block,
                      [&](int64_t i, const Spilled& cols, Floats(&entries)[4]) {
                        for (Floats& entry : entries) entry *= weights[i];
                        transpose_quads(entries);
                        const float* const quads = reinterpret_cast<const float*>(entries);
                        for (int lane = 0; lane < kLanes; ++lane) {
                          float* const to = own + lane * pitch + cols.lanes[lane];
                          const float* const quad = quads + lane % 4 * kLanes + lane / 4 * 4;
                          store(to, load<Quad>(to) + load<Quad>(quad));
                        }
                      });
      }
    }
    for (int64_t row = 0; row < (last - first) * kLanes; ++row) {
      float* const to = accumulator + (first + row / kLanes) * detector.cols;
      for (int32_t col = 0; col < detector.cols; ++col) to[col] += rows[row * pitch + col];
    }
  });
}

void backproject_arc_rows(const Context& context, const Runs& runs, Range range,
                          const Detector& detector, const float* data, float* values) {
  backproject_blocks(context, range.size, detector, data, values, [&](int64_t begin, int64_t size) {
    return Block(runs.lattice, voxels_of(runs, {range.begin + begin, size}).data(), size);
  });
}

void backproject_arcs(const Context& context, const Lattice& lattice, const Voxel* voxels,
                      int64_t count, const Detector& detector, const float* data, float* values) {
  backproject_blocks(context, count, detector, data, values, [&](int64_t begin, int64_t size) {
    return Block(lattice, voxels + begin, size);
  });
}

}  // namespace inrgrad::INRGRAD_ISA
