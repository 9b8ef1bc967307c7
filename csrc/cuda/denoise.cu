// TV denoising by gradient projection on the dual, as in kernels/twins/denoising.py. A thread is a
// voxel, and a step is two launches, since each half reads the other's neighbours.
#include "launch.h"

namespace inrgrad::gpu {
namespace {

// An image is one slice, with a rate of 0 across it.
struct Volume {
  int32_t sizes[3];    // along z, y and x
  int64_t strides[3];  // likewise
  int64_t duals[3];    // where each axis's part of the dual begins
  float rates[3];
  int32_t first_axis;

  // The place of this thread's voxel, or -1. blockIdx.y is the slice.
  __device__ __forceinline__ int64_t find(int32_t first_slice, int32_t (&index)[3]) const {
    const int64_t at = thread_number();
    if (at >= strides[0]) return -1;
    index[0] = first_slice + int32_t(blockIdx.y);
    index[1] = int32_t(uint32_t(at) / uint32_t(sizes[2]));
    index[2] = int32_t(uint32_t(at) % uint32_t(sizes[2]));
    return index[0] * strides[0] + at;
  }
};

__global__ void __launch_bounds__(kThreads)
    descend(Volume volume, int32_t first_slice, Denoising problem, const float* __restrict__ dual,
            float* __restrict__ x) {
  int32_t index[3];
  const int64_t at = volume.find(first_slice, index);
  if (at < 0) return;
  float flow = 0.f;
#pragma unroll
  for (int axis = 0; axis < 3; ++axis) {
    const int64_t edge = volume.duals[axis] + at;
    const float ahead = index[axis] + 1 < volume.sizes[axis] ? dual[edge] : 0.f;
    const float behind = index[axis] > 0 ? dual[edge - volume.strides[axis]] : 0.f;
    flow += volume.rates[axis] * (ahead - behind);
  }
  const float value = problem.noisy[at] + problem.smoothing * flow;
  const int64_t in_first = volume.first_axis == 0 ? thread_number() : index[2];
  x[at] = (value < 0.f ? 0.f : value) * problem.inside[problem.extruded ? in_first : at];
}

__global__ void __launch_bounds__(kThreads)
    ascend(Volume volume, int32_t first_slice, float ascent, const float* __restrict__ x,
           float* __restrict__ dual) {
  int32_t index[3];
  const int64_t at = volume.find(first_slice, index);
  if (at < 0) return;
  float edges[3] = {}, squares = 0.f;
#pragma unroll
  for (int axis = 0; axis < 3; ++axis) {
    if (axis < volume.first_axis) continue;
    const float next = x[at + (index[axis] + 1 < volume.sizes[axis] ? volume.strides[axis] : 0)];
    edges[axis] = dual[volume.duals[axis] + at] + ascent * volume.rates[axis] * (next - x[at]);
    squares += edges[axis] * edges[axis];
  }
  const float factor = squares > 1.f ? 1.f / sqrtf(squares) : 1.f;
#pragma unroll
  for (int axis = 0; axis < 3; ++axis) {
    if (axis >= volume.first_axis) dual[volume.duals[axis] + at] = edges[axis] * factor;
  }
}

}  // namespace

void denoise(const Context& context, const Lattice& grid, const Denoising& problem, float* dual,
             float* x) {
  const int64_t slice = int64_t(grid.nx) * grid.ny;
  if (slice > UINT32_MAX) throw std::length_error("denoise takes slices of under 2^32 voxels");
  Volume volume{{grid.nz, grid.ny, grid.nx}, {slice, grid.nx, 1}, {}, {}, 3 - grid.ndim};
  for (int32_t i = 0; i < grid.ndim; ++i) {
    volume.duals[volume.first_axis + i] = i * slice * grid.nz;
    volume.rates[volume.first_axis + i] = problem.rates[i];
  }
  const auto on_slices = [&](auto kernel, auto... arguments) {
    for (int32_t first = 0; first < grid.nz; first += UINT16_MAX) {
      const Blocks blocks{ceil_div(slice, kThreads), std::min(grid.nz - first, UINT16_MAX)};
      launch(context, "denoise", kernel, blocks, kThreads, volume, first, arguments...);
    }
  };
  for (int32_t step = 0; step < problem.steps; ++step) {
    on_slices(descend, problem, dual, x);
    on_slices(ascend, problem.ascent, x, dual);
  }
  on_slices(descend, problem, dual, x);
}

}  // namespace inrgrad::gpu
