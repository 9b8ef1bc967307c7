// Kernels that only find voxels: their coordinates, a random draw, and moves between a volume
// [z][y][x] and its packed values.
#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// Calls visit(flat index, ordinal, runs, length) for groups of runs that stand side by side along
// x. Such a group is a rectangle in the volume, and its transpose when packed.
template <class Visit>
void for_each_wall(const Context& context, const Runs& runs, Visit&& visit) {
  parallel_for(context, runs.size, 256, [&](int64_t run, int64_t end) {
    for (int32_t size; run < end; run += size) {
      const Voxel first = runs.starts[run];
      const int64_t length = runs.offsets[run + 1] - runs.offsets[run];
      for (size = 1; run + size < end && runs.lattice.ndim == 3; ++size) {
        const Voxel next = runs.starts[run + size];
        if (next.x != first.x + size || next.y != first.y || next.z != first.z) break;
        if (runs.offsets[run + size + 1] - runs.offsets[run + size] != length) break;
      }
      visit(runs.lattice.flat(first), runs.offsets[run], size, length);
    }
  });
}

// Members are drawn in batches, step by step, so that their long chains of arithmetic overlap.
constexpr int kBatch = 128;

void pick_uniform(const Sampler& sampler, int64_t first, int size, Pick* picks) {
  const int bits = sampler.half_bits();
  uint64_t x[kBatch];
  int pending[kBatch];
  uint64_t landed[kBatch];
  for (int i = 0; i < size; ++i) x[i] = first + i, pending[i] = i;
  for (int left = size; left > 0;) {
    for (int i = 0; i < left; ++i) x[i] = sampler.permute(x[i], bits);
    int kept = 0;
    for (int i = 0; i < left; ++i) {
      landed[pending[i]] = x[kept] = x[i];
      pending[kept] = pending[i];
      kept += x[i] >= uint64_t(sampler.population);
    }
    left = kept;
  }
  for (int i = 0; i < size; ++i) picks[i] = sampler.uniform(landed[i]);
}

// Binary searches in step, among the runs `low` to `high`.
void find_runs(const Runs& runs, const Pick* picks, int size, int64_t low, int64_t high,
               int64_t* found) {
  std::fill_n(found, size, low);
  for (int64_t span = high - low + 1; span > 1; span -= span / 2) {
    const int64_t half = span / 2;
    for (int i = 0; i < size; ++i) {
      found[i] += half & -int64_t(runs.offsets[found[i] + half] <= picks[i].ordinal);
    }
  }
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

void draw(const Context& context, const Runs& runs, const Sampler& given, Range range,
          const float* axes, const Sample& out) {
  // The same sample, from a shift that is small enough for 32-bit divisions.
  Sampler reduced = given;
  const uint64_t stratum = given.population / given.count;
  if (!given.stratified) reduced.shift %= given.population;
  if (given.stratified && stratum < (1u << 31)) reduced.shift %= stratum * (stratum + 1);

  parallel_for(context, range.size, 8 * kBatch, [&](int64_t begin, int64_t end) {
    const Sampler sampler = reduced;
    for (; begin < end; begin += kBatch) {
      const int size = int(std::min<int64_t>(kBatch, end - begin));
      Pick picks[kBatch];
      int64_t found[kBatch];
      if (sampler.stratified) {
        for (int i = 0; i < size; ++i) picks[i] = sampler.in_stratum(range.begin + begin + i);
        find_runs(runs, picks, size, runs.run_of(picks[0].ordinal),
                  runs.run_of(picks[size - 1].ordinal), found);
      } else {
        pick_uniform(sampler, range.begin + begin, size, picks);
        find_runs(runs, picks, size, 0, runs.size - 1, found);
      }
      for (int i = 0; i < size; ++i) {
        const int32_t steps = int32_t(picks[i].ordinal - runs.offsets[found[i]]);
        const Voxel voxel = runs.advance(runs.starts[found[i]], steps);
        out.voxels[begin + i] = voxel;
        out.weights[begin + i] = picks[i].scale;
        runs.lattice.coordinates(axes, voxel, out.coordinates + (begin + i) * runs.lattice.ndim);
      }
    }
  });
}

void pack(const Context& context, const Runs& runs, const float* volume, float* values) {
  const int64_t slice = int64_t(runs.lattice.nx) * runs.lattice.ny;
  for_each_wall(context, runs, [&](int64_t flat, int64_t at, int32_t size, int64_t length) {
    if (runs.lattice.ndim == 2) return void(std::copy_n(volume + flat, length, values + at));
    transpose(volume + flat, slice, length, size, values + at, length);
  });
}

void unpack(const Context& context, const Runs& runs, const float* values, float* volume) {
  const int64_t slice = int64_t(runs.lattice.nx) * runs.lattice.ny;
  for_each_wall(context, runs, [&](int64_t flat, int64_t at, int32_t size, int64_t length) {
    if (runs.lattice.ndim == 2) return void(std::copy_n(values + at, length, volume + flat));
    transpose(values + at, length, size, length, volume + flat, slice);
  });
}

}  // namespace inrgrad::INRGRAD_ISA
