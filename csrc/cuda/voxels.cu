// Kernels that only find voxels: their coordinates and ordinals, and moves between a volume
// [z][y][x] and its packed values.
#include "pieces.h"

namespace inrgrad::gpu {
namespace {

__global__ void __launch_bounds__(kThreads)
    write_coordinates(Runs runs, Range range, const float* __restrict__ axes,
                      float* __restrict__ out) {
  const int64_t i = thread_number();
  if (i >= range.size) return;
  runs.lattice.coordinates(axes, runs.voxel(range.begin + i), out + i * runs.lattice.ndim);
}

// A block is [voxel of the segment][run], so it touches whole sectors on both sides.
__global__ void __launch_bounds__(kWarp* kSegment)
    move_values(Runs runs, bool packing, const float* __restrict__ from, float* __restrict__ to) {
  const int32_t step = int32_t(threadIdx.y);
  for_each_segment(runs, {0, runs.count}, [&](const Piece& segment) {
    if (step >= segment.length) return;
    const int64_t dense = runs.lattice.flat(runs.advance(segment.first, step));
    const int64_t packed = segment.ordinal + step;
    to[packing ? packed : dense] = from[packing ? dense : packed];
  });
}

__global__ void __launch_bounds__(kThreads)
    find_ordinals(RunIndex index, const Voxel* __restrict__ voxels, int64_t size,
                  int64_t* __restrict__ ordinals) {
  if (const int64_t i = thread_number(); i < size) ordinals[i] = index.find(voxels[i]).ordinal;
}

}  // namespace

void locate(const Context& context, const RunIndex& index, const Voxel* voxels, int64_t size,
            int64_t* ordinals) {
  launch(context, "locate", find_ordinals, {ceil_div(size, kThreads)}, kThreads, index, voxels,
         size, ordinals);
}

void coordinates(const Context& context, const Runs& runs, Range range, const float* axes,
                 float* out) {
  launch(context, "coordinates", write_coordinates, {ceil_div(range.size, kThreads)}, kThreads,
         runs, range, axes, out);
}

void pack(const Context& context, const Runs& runs, const float* volume, float* values) {
  launch(context, "pack", move_values, segment_blocks(runs, {0, runs.count}), dim3(kWarp, kSegment),
         runs, true, volume, values);
}

void unpack(const Context& context, const Runs& runs, const float* values, float* volume) {
  launch(context, "unpack", move_values, segment_blocks(runs, {0, runs.count}),
         dim3(kWarp, kSegment), runs, false, values, volume);
}

}  // namespace inrgrad::gpu
