// The adjoint: of whole 3D lines, and of single voxels, which may be drawn in the same kernel. Both
// read the projections as they are stored. threadIdx.x picks the voxels and threadIdx.y a share of
// the views, so a warp reads one View, and a small sample still has many threads. The shares are
// added in order in shared memory: there are no atomics, and the sums are always reproducible.
#include "line_shadow.h"
#include "pieces.h"

namespace inrgrad::gpu {
namespace {

constexpr int kLineShares = kThreads / kWarp;
constexpr int kFewestViews = 8;  // in a share of a line, to pay for finding its segment
constexpr int kMostShares = 32;

// One view of the projections, with its obliquity.
struct Image {
  View view;
  Panel panel;
  const float* pixels;

  __device__ __forceinline__ Image(const Detector& detector, const float* data, int64_t index)
      : view(detector.views[index]),
        panel(view, detector),
        pixels(data + index * detector.pixels()) {}

  __device__ __forceinline__ float at(float row, float col) const {
    return obliquity(view, panel, row, col) * pixels[panel.stored(int32_t(row), int32_t(col))];
  }

  template <int kDim>
  __device__ __forceinline__ float sum_over_shadow(const Lattice& lattice, Voxel voxel) const {
    const float x = lattice.centred_x(voxel.x), y = lattice.centred_y(voxel.y);
    float sum = 0.f;
    if (kDim == 2) {
      for_each_strip(view, panel.cols, x, y,
                     [&](float col, float entry) { sum += entry * at(0.f, col); });
      return sum;
    }
    for_each_pixel(view, panel, x, y, lattice.centred_z(voxel.z),
                   [&](float row, float col, float entry) { sum += entry * at(row, col); });
    return sum;
  }
};

// A shadow's columns in one row. The first few are read together, with no loop to wait for.
class Columns {
 public:
  __device__ __forceinline__ Columns(const Panel& panel, const Box<float>& box) : box_(box) {
    const int32_t first = min(int32_t(box.low), panel.cols - 1);
    left_ = float(first);
#pragma unroll
    for (int tap = 0; tap < kTaps; ++tap) {
      const float overlap = overlap_with(left_ + tap, box.low, box.high);
      weights_[tap] = overlap * box.height;
      offsets_[tap] = (overlap > 0.f ? first + tap : first) * panel.col_stride;
    }
  }

  __device__ __forceinline__ bool empty() const { return !(box_.low < box_.high); }

  // `start` is where that row is stored.
  __device__ __forceinline__ float sum(const Image& image, float row, int32_t start) const {
    float sum = 0.f;
#pragma unroll
    for (int tap = 0; tap < kTaps; ++tap) {
      const float factor = weights_[tap] * obliquity(image.view, image.panel, row, left_ + tap);
      sum += factor * __ldg(image.pixels + (start + offsets_[tap]));
    }
#pragma unroll 1
    for (float col = left_ + kTaps; col < box_.high; col += 1.f) {
      sum += box_.height * fminf(box_.high - col, 1.f) * image.at(row, col);
    }
    return sum;
  }

 private:
  Box<float> box_;
  float left_, weights_[kTaps];
  int32_t offsets_[kTaps];
};

// In an upright view all rows have the same columns. `sums` stays in registers, so it is only ever
// indexed by an unrolled loop.
template <bool kUpright>
__device__ __forceinline__ void add_rows(const Image& image, const LineShadow& shadow,
                                         float (&sums)[kSegment]) {
  const Panel& panel = image.panel;
  const int32_t first = int32_t(shadow.first);
  float row = float(first), filled[kSegment];  // of each voxel, by the rows so far
  const float from = shadow.depth_at(row), inverse_dv = 1.f / shadow.band.dv;
#pragma unroll
  for (int k = 0; k < kSegment; ++k) filled[k] = __saturatef(from - float(k));
  Columns columns(panel, shadow.in_row(row, panel.cols));
  if (kUpright && columns.empty()) return;
#pragma unroll 2
  for (int32_t start = panel.stored(first, 0); row < shadow.last; start += panel.row_stride) {
    if (!kUpright) columns = Columns(panel, shadow.in_row(row, panel.cols));
    const float sum = !kUpright && columns.empty() ? 0.f : columns.sum(image, row, start);
    row += 1.f;
    const float to = kUpright ? (row * shadow.band.w - shadow.band.v) * inverse_dv - shadow.bottom
                              : shadow.depth_at(row);
#pragma unroll
    for (int k = 0; k < kSegment; ++k) {
      const float now = __saturatef(to - float(k));
      sums[k] += sum * (now - filled[k]);
      filled[k] = now;
    }
  }
}

__device__ __forceinline__ void add_view(const Image& image, const Lattice& lattice,
                                         const Piece& segment, float (&sums)[kSegment]) {
  if (image.view.line_axis != 2.f) {
    Voxel voxel = segment.first;
    for (int32_t i = 0; i < segment.length; ++i, ++voxel.z) {
      const float sum = image.sum_over_shadow<3>(lattice, voxel);
#pragma unroll
      for (int k = 0; k < kSegment; ++k) sums[k] += k == i ? sum : 0.f;
    }
    return;
  }
  const LineShadow shadow =
      LineShadow::of(image.view, image.panel, lattice, segment.first, segment.length);
  if (image.view.upright()) return add_rows<true>(image, shadow, sums);
  add_rows<false>(image, shadow, sums);
}

// A thread finds one band per view for a segment of a line, and reads each row of it once.
__global__ void __launch_bounds__(kThreads, 3)
    backproject_lines(Runs runs, Range range, Detector detector, const float* __restrict__ data,
                      float* __restrict__ values) {
  __shared__ float shares[kLineShares][kSegment][kWarp];
  __shared__ int64_t places[kWarp];  // three resident blocks leave no registers for them
  for_each_segment(runs, range, [&](const Piece& segment) {
    if (threadIdx.y == 0) places[threadIdx.x] = segment.ordinal - range.begin;
    float sums[kSegment] = {};
    for (uint32_t i = threadIdx.y; i < uint32_t(detector.count) && segment.length > 0;
         i += blockDim.y) {
      add_view(Image(detector, data, i), runs.lattice, segment, sums);
    }
#pragma unroll
    for (int k = 0; k < kSegment; ++k) shares[threadIdx.y][k][threadIdx.x] = sums[k];
    __syncthreads();  // the shares are written
    for (int32_t k = threadIdx.y; k < segment.length; k += blockDim.y) {
      float sum = 0.f;
      for (uint32_t share = 0; share < blockDim.y; ++share) sum += shares[share][k][threadIdx.x];
      values[places[threadIdx.x] + k] += sum;
    }
    __syncthreads();  // the shares are read
  });
}

// Where backproject_each gets voxel i, and what becomes of its sum. One thread calls both.
struct Consecutive {
  Runs runs;
  int64_t begin;
  float* values;

  __device__ __forceinline__ Voxel find(int64_t i) const { return runs.voxel(begin + i); }
  __device__ __forceinline__ void keep(int64_t i, float sum) const { values[i] += sum; }
};

struct Listed {
  const Voxel* voxels;
  float* values;

  __device__ __forceinline__ Voxel find(int64_t i) const { return voxels[i]; }
  __device__ __forceinline__ void keep(int64_t i, float sum) const { values[i] = sum; }
};

struct Drawn {
  Runs runs;
  Sampler sampler;
  int64_t begin;
  const float* axes;
  Sample out;
  bool weighted;
  float scale;

  __device__ __forceinline__ Voxel find(int64_t i) {
    const Pick pick = sampler.pick(begin + i);
    const Voxel voxel = runs.voxel(pick.ordinal);
    out.voxels[i] = voxel;
    runs.lattice.coordinates(axes, voxel, out.coordinates + i * runs.lattice.ndim);
    scale = pick.scale;
    return voxel;
  }
  __device__ __forceinline__ void keep(int64_t i, float sum) const {
    out.weights[i] = weighted ? scale * sum : scale;
  }
};

template <int kDim, class Voxels>
__global__ void __launch_bounds__(kThreads)
    backproject_each(Voxels voxels, int64_t size, Lattice lattice, Detector detector,
                     const float* __restrict__ data) {
  __shared__ Voxel found[kThreads];
  __shared__ float shares[kThreads];
  const int64_t i = thread_number();
  const bool leads = i < size && threadIdx.y == 0;
  if (leads) found[threadIdx.x] = voxels.find(i);
  __syncthreads();  // the voxels are found

  float sum = 0.f;
  if (i < size) {
    const Voxel voxel = found[threadIdx.x];
    for (int64_t view = threadIdx.y; view < detector.count; view += blockDim.y) {
      sum += Image(detector, data, view).sum_over_shadow<kDim>(lattice, voxel);
    }
  }
  shares[threadIdx.y * blockDim.x + threadIdx.x] = sum;
  __syncthreads();  // every share is summed
  if (!leads) return;
  for (uint32_t y = 1; y < blockDim.y; ++y) sum += shares[y * blockDim.x + threadIdx.x];
  voxels.keep(i, sum);
}

template <int kDim, class Voxels>
void launch_each(const Context& context, const char* name, const Voxels& voxels, int64_t size,
                 const Lattice& lattice, const Detector& detector, const float* data) {
  int shares = 1;
  while (shares < kMostShares && size * shares < kEnoughThreads && 2 * shares <= detector.count) {
    shares *= 2;
  }
  const dim3 threads(kThreads / shares, shares);
  launch(context, name, backproject_each<kDim, Voxels>, {ceil_div(size, threads.x)}, threads,
         voxels, size, lattice, detector, data);
}

}  // namespace

void backproject_chunk(const Context& context, const Runs& runs, Range range,
                       const Detector& detector, const float* data, float* values) {
  if (detector.count == 0) return;
  if (detector.count > INT32_MAX) throw std::length_error("backproject_chunk has too many views");
  if (runs.lattice.ndim == 2) {
    return launch_each<2>(context, "backproject_chunk", Consecutive{runs, range.begin, values},
                          range.size, runs.lattice, detector, data);
  }
  const dim3 threads(kWarp,
                     unsigned(std::clamp<int64_t>(detector.count / kFewestViews, 1, kLineShares)));
  launch(context, "backproject_chunk", backproject_lines, segment_blocks(runs, range), threads,
         runs, range, detector, data, values);
}

void backproject_voxels(const Context& context, const Lattice& lattice, const Voxel* voxels,
                        int64_t size, const Detector& detector, const float* data, float* values) {
  const auto start = lattice.ndim == 2 ? launch_each<2, Listed> : launch_each<3, Listed>;
  start(context, "backproject_voxels", {voxels, values}, size, lattice, detector, data);
}

void sample(const Context& context, const Runs& runs, const Sampler& sampler, Range range,
            const float* axes, const Detector& detector, const float* data, const Sample& out) {
  const Drawn drawn{runs, sampler, range.begin, axes, out, detector.count > 0, 0.f};
  const auto start = runs.lattice.ndim == 2 ? launch_each<2, Drawn> : launch_each<3, Drawn>;
  start(context, "sample", drawn, range.size, runs.lattice, detector, data);
}

}  // namespace inrgrad::gpu
