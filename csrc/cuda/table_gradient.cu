// The gradient by the view table. A block takes one part of the voxels through one view. Its
// threads' sums are added in order in shared memory: there are no atomics, so they are
// reproducible.
#include "../common/footprint_gradient.h"
#include "launch.h"

namespace inrgrad::gpu {
namespace {

constexpr int kSummers = 128;  // threads per block

// blockIdx.x is the view and blockIdx.y the part. Asking for few resident blocks leaves the
// registers that the sums need.
template <int kDim>
__global__ void __launch_bounds__(kSummers, 2)
    differentiate_views(Lattice lattice, WeightedVoxels list, Detector detector,
                        const float* __restrict__ data, float* __restrict__ sums) {
  __shared__ float shares[kViewFloats][kSummers + 1];  // padded, to spread the rows over the banks
  const View view = detector.views[blockIdx.x];
  const Panel panel(view, detector);
  const float* pixels = data + blockIdx.x * detector.pixels();
  const auto read = [&](float row, float col) {
    return pixels[panel.stored(int32_t(row), int32_t(col))];
  };
  const Range part = list.part(blockIdx.y);
  ViewGradient<float> gradient{};
  for (int64_t i = part.begin + threadIdx.x; i < part.begin + part.size; i += kSummers) {
    const Voxel voxel = list.voxels[i];
    const float x = lattice.centred_x(voxel.x), y = lattice.centred_y(voxel.y);
    const float weight = list.weights[i];
    if (kDim == 3) {
      add_pixels_gradient(view, panel, x, y, lattice.centred_z(voxel.z), weight, read, gradient);
    } else if (view.arc_scale != 0.f) {
      add_strips_gradient<0, true>(view, panel, x, y, weight, read, gradient);
      add_strips_gradient<1, true>(view, panel, x, y, weight, read, gradient);
    } else {
      add_strips_gradient<0, false>(view, panel, x, y, weight, read, gradient);
      add_strips_gradient<1, false>(view, panel, x, y, weight, read, gradient);
    }
  }
  for (int place = 0; place < kViewFloats; ++place) shares[place][threadIdx.x] = 0.f;
  gradient.for_each([&](int place, float sum) { shares[place][threadIdx.x] = sum; });
  __syncthreads();  // the gradients are written
  if (threadIdx.x >= kViewFloats) return;
  float sum = 0.f;
  for (int thread = 0; thread < kSummers; ++thread) sum += shares[threadIdx.x][thread];
  sums[(blockIdx.y * detector.count + blockIdx.x) * kViewFloats + threadIdx.x] = sum;
}

}  // namespace

void table_gradient(const Context& context, const Lattice& lattice, const WeightedVoxels& list,
                    const Detector& detector, const float* data, float* sums) {
  const auto kernel = lattice.ndim == 2 ? differentiate_views<2> : differentiate_views<3>;
  launch(context, "table_gradient", kernel, {detector.count, list.parts}, kSummers, lattice, list,
         detector, data, sums);
}

}  // namespace inrgrad::gpu
