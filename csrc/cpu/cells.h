// Planes of cells with their channels last, and the product that every layer on them is.
//
// Output channels run along the lanes, and a few neighbouring cells share each load of the weights.
#pragma once

#include <deque>
#include <functional>
#include <map>

#include "pages.h"

namespace inrgrad::INRGRAD_ISA {

constexpr int kCells = kLanes == 16 ? 8 : 6;

struct CellLayer {
  const float *weights, *bias;  // [taps][inputs][outputs] and [outputs]
  int64_t inputs, outputs;
};

// Cell i reads `layer.inputs` values at taps[t] + i * stride. Up to kCells more must be readable.
struct Taps {
  const float* at[8];
  int count;
  int64_t stride;
};

template <int kVectors, class Finish>
INRGRAD_INLINE void multiply(const CellLayer& layer, const Taps& taps, int64_t cell, int64_t count,
                             int64_t output, int64_t base, Finish& finish) {
  Floats sums[kCells][kVectors];
#pragma GCC unroll 8
  for (int c = 0; c < kCells; ++c) {
    for (int v = 0; v < kVectors; ++v) sums[c][v] = load(layer.bias + output + v * kLanes);
  }
  const float* weights = layer.weights + output;
  for (int tap = 0; tap < taps.count; ++tap) {
    const float *x = taps.at[tap] + cell * taps.stride, *const end = x + layer.inputs;
    do {
      Floats row[kVectors];
      for (int v = 0; v < kVectors; ++v) row[v] = load(weights + v * kLanes);
#pragma GCC unroll 8
      for (int c = 0; c < kCells; ++c) {
        const Floats value = splat(x[c * taps.stride]);
        for (int v = 0; v < kVectors; ++v) sums[c][v] += value * row[v];
      }
      weights += layer.outputs;
    } while (++x != end);
  }
#pragma GCC unroll 8
  for (int c = 0; c < kCells; ++c) {
    if (cell + c >= count) continue;
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) finish(cell + c, output - base + v * kLanes, sums[c][v]);
  }
}

// Calls finish(cell, channel - first, sums) for `count` cells and `size` channels from `first`.
template <class Finish>
void multiply_row(const CellLayer& layer, const Taps& taps, int64_t count, int64_t first,
                  int64_t size, Finish finish) {
  for (int64_t at = first, end = first + size; at < end;) {
    const int64_t left = (end - at) / kLanes;
    const int64_t vectors = kLanes == 16 && left % 3 == 0 ? 3 : std::min<int64_t>(left, 2);
    for (int64_t cell = 0; cell < count; cell += kCells) {
      if constexpr (kLanes == 16) {
        if (vectors == 3) multiply<3>(layer, taps, cell, count, at, first, finish);
      }
      if (vectors == 1) multiply<1>(layer, taps, cell, count, at, first, finish);
      if (vectors == 2) multiply<2>(layer, taps, cell, count, at, first, finish);
    }
    at += vectors * kLanes;
  }
}

// Planes that no layer needs at the moment, by their size.
using Spares = std::map<int64_t, std::vector<Pages>>;

// One layer's values. A plane is made when it is first asked for, and has a border of one cell that
// repeats its outermost cells. The planes before the first and after the last repeat too.
class Planes {
 public:
  // Is called with a plane's number. It asks for the planes that it reads, and then calls `fresh`.
  using Maker = std::function<void(int64_t)>;

  // Sides are rounded up to odd ones, so that a layer one cell wider shares the same spares.
  Planes(int64_t count, int64_t rows, int64_t cols, int64_t channels, Spares& spares)
      : count(count),
        rows(rows),
        cols(cols),
        channels(channels),
        pitch((cols + 2) * channels),
        size_((((rows | 1) + 2) * ((cols | 1) + 2) + 2 * kCells) * channels),
        spare_(spares[size_]) {}

  const float* operator[](int64_t z) {
    z = std::clamp<int64_t>(z, 0, count - 1);
    while (first_ + int64_t(kept_.size()) <= z) {
      make(first_ + kept_.size());
      border(kept_.back());
    }
    return kept_.at(z - first_) + pitch + channels;
  }

  // The cell (0, 0) of the plane that is being made.
  float* fresh() {
    if (spare_.empty()) spare_.emplace_back(size_);
    kept_.push_back(std::move(spare_.back()));
    spare_.pop_back();
    return kept_.back() + pitch + channels;
  }

  // For the last of a layer's readers.
  void drop_before(int64_t z) {
    if (count == 1 && z > 0 && is_image) kept_.clear();
    for (; first_ < std::min(z, count - 1) && !kept_.empty(); ++first_, kept_.pop_front()) {
      spare_.push_back(std::move(kept_.front()));
    }
  }

  const int64_t count, rows, cols, channels, pitch;
  Maker make;
  bool is_image = false;  // whose only plane is read once

 private:
  void border(float* plane) const {
    for (float* row = plane + pitch; row <= plane + rows * pitch; row += pitch) {
      std::copy_n(row + channels, channels, row);
      std::copy_n(row + cols * channels, channels, row + (cols + 1) * channels);
    }
    std::copy_n(plane + pitch, pitch, plane);
    std::copy_n(plane + rows * pitch, pitch, plane + (rows + 1) * pitch);
  }

  const int64_t size_;
  int64_t first_ = 0;
  std::deque<Pages> kept_;
  std::vector<Pages>& spare_;
};

}  // namespace inrgrad::INRGRAD_ISA
