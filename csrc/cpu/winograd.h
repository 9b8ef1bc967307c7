// A layer with two taps along a plane's rows and columns, by Winograd's minimal filtering.
//
// A tile of 4 x 4 cells takes 25 products of channels where the plain sum takes 64. The polynomials
// are evaluated at 0, 1, -1, 2 and infinity.
#pragma once

#include <array>

#include "cells.h"

namespace inrgrad::INRGRAD_ISA {

class TiledLayer {
 public:
  // `layer` has four taps in each of so many `planes`.
  TiledLayer(const CellLayer& layer, int planes)
      : planes_(planes),
        inputs_(layer.inputs),
        outputs_(layer.outputs),
        bias_(layer.bias),
        weights_(kPoints * planes * inputs_ * outputs_),
        zeros_(outputs_) {
    static constexpr float kTaps[5][2] = {
        {0.5f, 0}, {-0.5f, -0.5f}, {-1.f / 6, 1.f / 6}, {1.f / 6, 1.f / 3}, {0, 1}};
    const int64_t size = inputs_ * outputs_;
    float* to = weights_;
    for (int point = 0; point < kPoints; ++point) {
      const float *down = kTaps[point / 5], *across = kTaps[point % 5];
      for (int plane = 0; plane < planes; ++plane, to += size) {
        const float* from = layer.weights + 4 * plane * size;
        for (int64_t i = 0; i < size; i += kLanes) {
          const auto row = [&](const float* at) {
            return across[0] * load(at) + across[1] * load(at + size);
          };
          store(to + i, down[0] * row(from + i) + down[1] * row(from + 2 * size + i));
        }
      }
    }
  }

  // Calls finish(row, col, channel, sums) for `size` channels of `rows` x `cols` cells. Each reads
  // the cell of `planes` at its own place, and those after it. The planes are laid out as `like`.
  template <class Finish>
  void apply(const Context& context, std::array<const float*, 2> planes, const Planes& like,
             int64_t rows, int64_t cols, int64_t size, Finish finish) const {
    const int64_t across = ceil_div(cols, 4), tiles = across * ceil_div(rows, 4);
    const int64_t padded = round_up(inputs_, kLanes), width = planes_ * padded;
    // The odd line keeps the points of a tile in different sets of the cache.
    const int64_t in_pitch = kTiles * width + 16, out_pitch = kTiles * size + 16;
    share_in_place(context, ceil_div(tiles, kTiles), [&](auto take) {
      const Scratch<> values(kPoints * in_pitch), products(kPoints * out_pitch);
      for (int64_t task; take(task);) {
        const int64_t first = task * kTiles, count = std::min<int64_t>(kTiles, tiles - first);
        for (int64_t tile = 0; tile < count; ++tile) {
          const int64_t y = (first + tile) / across * 4, x = (first + tile) % across * 4;
          int64_t downs[5], alongs[5];
          for (int i = 0; i < 5; ++i) {
            downs[i] = std::min(y + i, rows) * like.pitch;
            alongs[i] = std::min(x + i, cols) * like.channels;
          }
          for (int plane = 0; plane < planes_; ++plane) {
            float* to = values + tile * width + plane * padded;
            for (int64_t c = 0; c < padded; c += kLanes) {
              for (int64_t down : downs) {  // the tile after the next
                for (int line = 0; line < kLanes / 4; ++line) {
                  __builtin_prefetch(planes[plane] + down + alongs[1] + 8 * like.channels + 4 * c +
                                     16 * line);
                }
              }
              evaluate(planes[plane] + c, downs, alongs, to + c, in_pitch);
            }
          }
        }
        for (int point = 0; point < kPoints; ++point) {
          const float *from = values + point * in_pitch, *zeros = zeros_;
          const CellLayer layer{weights_ + point * planes_ * inputs_ * outputs_,
                                point == kUnit ? bias_ : zeros, inputs_, outputs_};
          float* to = products + point * out_pitch;
          multiply_row(layer, Taps{{from, from + padded}, planes_, width}, count, 0, size,
                       [=](int64_t i, int64_t c, Floats sum) { store(to + i * size + c, sum); });
        }
        for (int64_t tile = 0; tile < count; ++tile) {
          const int64_t y = (first + tile) / across * 4, x = (first + tile) % across * 4;
          for (int64_t c = 0; c < size; c += kLanes) {
            interpolate(products + tile * size + c, out_pitch, [&](int i, int j, Floats sum) {
              if (y + i < rows && x + j < cols) finish(y + i, x + j, c, sum);
            });
          }
        }
      }
    });
  }

 private:
  static constexpr int kPoints = 25, kTiles = 2 * kCells;
  static constexpr int kUnit = 6;  // the point (1, 1), which every cell gets in full

  static INRGRAD_INLINE void evaluate(Floats (&d)[5]) {
    const Floats odd = d[3] - d[1], last = d[3] - d[2];
    const Floats result[5] = {2 * (d[0] - d[2]) + odd, last - 2 * d[1], last + 2 * (d[1] - d[2]),
                              odd, d[4] - d[2] - 2 * odd};
    for (int i = 0; i < 5; ++i) d[i] = result[i];
  }

  static INRGRAD_INLINE void evaluate(const float* from, const int64_t* downs,
                                      const int64_t* alongs, float* to, int64_t pitch) {
    Floats d[5][5];
#pragma GCC unroll 5
    for (int i = 0; i < 5; ++i) {
#pragma GCC unroll 5
      for (int j = 0; j < 5; ++j) d[i][j] = load(from + downs[i] + alongs[j]);
      evaluate(d[i]);
    }
#pragma GCC unroll 5
    for (int j = 0; j < 5; ++j) {
      Floats column[5] = {d[0][j], d[1][j], d[2][j], d[3][j], d[4][j]};
      evaluate(column);
#pragma GCC unroll 5
      for (int i = 0; i < 5; ++i) store(to + (5 * i + j) * pitch, column[i]);
    }
  }

  // The result is in the first four.
  static INRGRAD_INLINE void interpolate(Floats (&m)[5]) {
    const Floats even = m[1] + m[2], odd = m[1] - m[2];
    m[0] += even + m[3];
    m[1] = odd + 2 * m[3];
    m[2] = even + 4 * m[3];
    m[3] = odd + 8 * m[3] + m[4];
  }

  template <class Visit>
  static INRGRAD_INLINE void interpolate(const float* from, int64_t pitch, Visit visit) {
    Floats m[5][5];
#pragma GCC unroll 5
    for (int j = 0; j < 5; ++j) {
#pragma GCC unroll 5
      for (int i = 0; i < 5; ++i) m[j][i] = load(from + (5 * i + j) * pitch);
      interpolate(m[j]);
    }
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
      Floats row[5] = {m[0][i], m[1][i], m[2][i], m[3][i], m[4][i]};
      interpolate(row);
#pragma GCC unroll 4
      for (int j = 0; j < 4; ++j) visit(i, j, row[j]);
    }
  }

  const int planes_;
  const int64_t inputs_, outputs_;
  const float* const bias_;
  const Scratch<> weights_, zeros_;  // [points][planes][inputs][outputs]
};

}  // namespace inrgrad::INRGRAD_ISA
