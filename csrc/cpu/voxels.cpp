// Kernels that only find voxels: their coordinates, a random draw, and moves between a volume
// [z][y][x] and its packed values.
#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// Calls visit(flat index, ordinal) for every voxel. In 3D a run strides through the volume, so
// sixteen neighbouring runs advance together and share its cache lines.
template <class Visit>
void for_each_place(const Context& context, const Runs& runs, Visit&& visit) {
  constexpr int kGroup = 16;
  const Lattice& lattice = runs.lattice;
  const int64_t stride = lattice.ndim == 2 ? 1 : int64_t(lattice.nx) * lattice.ny;
  parallel_for(context, runs.size, 16 * kGroup, [&](int64_t begin, int64_t end) {
    for (int64_t group = begin; group < end; group += kGroup) {
      const int size = int(std::min<int64_t>(kGroup, end - group));
      const int64_t* offsets = runs.offsets + group;
      int64_t first[kGroup], longest = 0;
      for (int i = 0; i < size; ++i) {
        first[i] = lattice.flat(runs.starts[group + i]);
        longest = std::max(longest, offsets[i + 1] - offsets[i]);
      }
      for (int64_t step = 0; step < longest; ++step) {
        for (int i = 0; i < size; ++i) {
          if (offsets[i] + step < offsets[i + 1])
            visit(first[i] + step * stride, offsets[i] + step);
        }
      }
    }
  });
}

}  // namespace

void coordinates(const Context& context, const Runs& runs, Range range, const float* axes,
                 float* out) {
  const Lattice lattice = runs.lattice;
  parallel_for(context, range.size, 8192, [&](int64_t begin, int64_t end) {
    for_each_voxel(runs, {range.begin + begin, end - begin}, [&](int64_t i, Voxel voxel) {
      lattice.coordinates(axes, voxel, out + (begin + i) * lattice.ndim);
    });
  });
}

void draw(const Context& context, const Runs& runs, const Sampler& sampler, Range range,
          const float* axes, const Sample& out) {
  parallel_for(context, range.size, 1024, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const Pick pick = sampler.pick(range.begin + i);
      out.voxels[i] = runs.voxel(pick.ordinal);
      out.weights[i] = pick.scale;
      runs.lattice.coordinates(axes, out.voxels[i], out.coordinates + i * runs.lattice.ndim);
    }
  });
}

void pack(const Context& context, const Runs& runs, const float* volume, float* values) {
  for_each_place(context, runs, [=](int64_t flat, int64_t i) { values[i] = volume[flat]; });
}

void unpack(const Context& context, const Runs& runs, const float* values, float* volume) {
  for_each_place(context, runs, [=](int64_t flat, int64_t i) { volume[flat] = values[i]; });
}

}  // namespace inrgrad::INRGRAD_ISA
