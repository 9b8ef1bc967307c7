// The gradient by the view table. A task takes one part of the voxels through a few views, with a
// voxel in each lane, so the sums do not depend on the number of threads.
#include "kernels.h"
#include "strip_gradient.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

constexpr int64_t kViewsAtOnce = 16;

template <int kDim>
void add_view(const View view, const Panel panel, const float* stored,
              const WeightedRegister* voxels, int64_t size, ViewGradient<Floats>& total) {
  const auto read = [&](Floats row, Floats col) {
    if constexpr (kDim == 2) return gather(stored, to_int(col));
    return gather(stored + panel.origin,
                  to_int(row) * panel.row_stride + to_int(col) * panel.col_stride);
  };
  ViewGradient<Floats> by = total;  // which nothing else can point to
  for (const WeightedRegister* at = voxels; at < voxels + size; ++at) {
    if constexpr (kDim == 2) {
      add_strips_gradient<0, true>(view, panel, at->x, at->y, at->weight, read, by);
      add_strips_gradient<1, true>(view, panel, at->x, at->y, at->weight, read, by);
    } else {
      add_pixels_gradient(view, panel, at->x, at->y, at->z, at->weight, read, by);
    }
  }
  total = by;
}

void sum_view(const Lattice& lattice, const View& view, const Panel& panel, const float* stored,
              const WeightedRegister* voxels, int64_t size, StripGradient& strips, float* sums) {
  ViewGradient<Floats> by{};
  if (lattice.ndim == 2 && view.arc_scale == 0.f) {
    strips.add<0>(view, panel, stored, voxels, size, by);
    strips.add<1>(view, panel, stored, voxels, size, by);
  } else {
    (lattice.ndim == 2 ? add_view<2> : add_view<3>)(view, panel, stored, voxels, size, by);
  }
  std::fill_n(sums, kViewFloats, 0.f);
  by.for_each([&](int place, Floats lanes) {
    for (int lane = 0; lane < kLanes; ++lane) sums[place] += lanes[lane];
  });
}

}  // namespace

void table_gradient(const Context& context, const Lattice& lattice, const WeightedVoxels& list,
                    const Detector& detector, const float* data, float* sums) {
  share_tasks(context, ceil_div(detector.count, kViewsAtOnce) * list.parts, [&](Tasks& tasks) {
    StripGradient strips(detector.cols);
    const Scratch<WeightedRegister> registers(ceil_div(ceil_div(list.size, list.parts), kLanes));
    for (int64_t task; tasks.take(task);) {
      const int64_t part = task % list.parts, first = task / list.parts * kViewsAtOnce;
      const Range range = list.part(part);
      const int64_t size = ceil_div(range.size, kLanes);
      for (int64_t i = 0; i < size * kLanes; ++i) {
        const Voxel voxel = list.voxels[range.begin + std::min(i, range.size - 1)];
        WeightedRegister& to = registers[i / kLanes];
        to.x[i % kLanes] = lattice.centred_x(voxel.x);
        to.y[i % kLanes] = lattice.centred_y(voxel.y);
        to.z[i % kLanes] = lattice.centred_z(voxel.z);
        to.weight[i % kLanes] = i < range.size ? list.weights[range.begin + i] : 0.f;
      }
      for (int64_t i = first; i < std::min(first + kViewsAtOnce, detector.count); ++i) {
        sum_view(lattice, detector.views[i], Panel(detector.views[i], detector),
                 data + i * detector.pixels(), registers, size, strips,
                 sums + (part * detector.count + i) * kViewFloats);
      }
    }
  });
}

}  // namespace inrgrad::INRGRAD_ISA
