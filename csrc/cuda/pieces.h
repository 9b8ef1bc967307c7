// A range of ordinals as pieces of runs. The run table is on the device, so the host cannot know
// how many pieces a range has without waiting for it: the kernels find that out themselves.
#pragma once

#include "launch.h"

namespace inrgrad::gpu {

struct Piece {
  Voxel first;
  int32_t length;
  int64_t ordinal;  // of its first voxel
};

class Pieces {
 public:
  // `range` must not be empty.
  __device__ __forceinline__ Pieces(const Runs& runs, Range range)
      : runs_(runs),
        begin_(range.begin),
        end_(range.begin + range.size),
        first_(runs.run_of(begin_)),
        count_(runs.run_of(end_ - 1) - first_ + 1) {}

  __device__ __forceinline__ int64_t count() const { return count_; }

  // Piece i without its first `skip` voxels, and with at most `limit`.
  __device__ __forceinline__ Piece at(int64_t i, int32_t skip = 0,
                                      int32_t limit = INT32_MAX) const {
    const int64_t run = first_ + i, start = runs_.offsets[run];
    const int64_t ordinal = max(start, begin_) + skip;
    const int32_t length = int32_t(min(runs_.offsets[run + 1], end_) - ordinal);
    return {runs_.advance(runs_.starts[run], int32_t(ordinal - start)), max(0, min(length, limit)),
            ordinal};
  }

 private:
  Runs runs_;
  int64_t begin_, end_, first_, count_;
};

// A segment is up to this many consecutive voxels of a run: one 32-byte sector of packed values.
constexpr int kSegment = 8;

INRGRAD_INLINE int64_t longest_run(const Lattice& lattice) {
  return lattice.ndim == 2 ? lattice.nx : lattice.nz;
}

// A block takes segments of 32 neighbouring runs at the same height, one per lane. In 3D the lanes
// then lie side by side along x, as the stored volume and the detector's columns do. Every thread
// calls visit(segment) equally often, so `visit` may hold a barrier; a segment may be empty.
template <class Visit>
__device__ __forceinline__ void for_each_segment(const Runs& runs, Range range, Visit&& visit) {
  const Pieces pieces(runs, range);
  const int64_t groups = ceil_div(pieces.count(), kWarp);
  const int64_t tasks = groups * ceil_div(longest_run(runs.lattice), kSegment);
  for (int64_t task = blockIdx.x; task < tasks; task += gridDim.x) {
    const int64_t i = task % groups * kWarp + threadIdx.x;
    visit(i < pieces.count() ? pieces.at(i, int32_t(task / groups) * kSegment, kSegment) : Piece{});
  }
}

// Blocks loop over many tasks, since each begins with two searches of the runs.
inline Blocks segment_blocks(const Runs& runs, Range range) {
  if (range.size == 0) return {0};
  const int64_t longest = longest_run(runs.lattice);
  const int64_t groups = ceil_div(ceil_div(range.size, longest) + 1, kWarp);
  return {std::min<int64_t>(groups * ceil_div(longest, kSegment), 1 << 15)};
}

}  // namespace inrgrad::gpu
