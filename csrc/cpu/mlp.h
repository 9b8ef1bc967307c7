// A perceptron over a tile of points. Activations are [unit][kTile]: points run along the lanes and
// weights are broadcast, so any width works and nothing is transposed or summed across lanes. The
// sums of kUnits units over a whole tile stay in registers, and the activation is applied there.
#pragma once

#include "workspace.h"

namespace inrgrad::INRGRAD_ISA {

constexpr int kRegisters = 3, kTile = kRegisters * kLanes;
constexpr int kUnits = kLanes == 16 ? 8 : 4;  // 24 of 32 registers, or 12 of 16

// Good to 2e-7 while |x| is under about 10^4.
INRGRAD_INLINE Floats sine(Floats x) {
  constexpr float kRound = 12582912.f;  // 1.5 * 2^23: adding it leaves the nearest integer
  const Floats shifted = x * 0.318309886f + kRound, turns = shifted - kRound;
  // Pi in parts, the first short enough that its product is exact without a fused multiply-add.
  const Floats r = (x - turns * 3.140625f) - turns * 9.67653589793e-4f, r2 = r * r;
  Floats series = 1.f / 362880 - r2 * (1.f / 39916800);
  series = series * r2 - 1.f / 5040;
  series = series * r2 + 1.f / 120;
  series = series * r2 - 1.f / 6;
  using Bits = uint32_t __attribute__((vector_size(sizeof(Floats))));
  return Floats(Bits(r + r * r2 * series) ^ (Bits(shifted) << 31));
}

// The weights as [outputs / kUnits][1 + inputs][kUnits], biases first, in the order they are read.
class PackedMlp {
 public:
  explicit PackedMlp(const Mlp& mlp) : mlp_(mlp), width_(mlp.layers[0].inputs) {
    for (size_t i = 0; i + 1 < mlp.layers.size(); ++i) {
      const Dense& layer = mlp.layers[i];
      const int64_t padded = round_up(layer.outputs, kUnits), column = layer.inputs + 1;
      width_ = std::max(width_, padded);
      float* packed = weights_.emplace_back(padded * column);
      for (int64_t unit = 0; unit < layer.outputs; ++unit) {
        float* to = packed + unit / kUnits * column * kUnits + unit % kUnits;
        to[0] = layer.bias[unit];
        const float* from = layer.weight + unit * layer.inputs;
        for (int32_t k = 0; k < layer.inputs; ++k) to[(k + 1) * kUnits] = from[k];
      }
    }
  }

  int64_t inputs() const { return mlp_.layers[0].inputs; }
  int64_t work_size() const { return 2 * width_ * kTile; }

  // Writes kTile outputs for the inputs `features[unit * stride + point]`.
  void evaluate(const float* features, int64_t stride, float* work, float* out) const {
    float *from = work, *to = work + width_ * kTile;
    for (int64_t k = 0; k < inputs(); ++k) {
      for (int r = 0; r < kTile; r += kLanes) {
        store(from + k * kTile + r, load(features + k * stride + r));
      }
    }
    for (size_t i = 0; i < weights_.size(); ++i) {
      if (mlp_.omega == 0.f) {
        // With the arguments in this order, a NaN passes through, as in torch.
        hidden(i, from, to, [](Floats x) { return Ops<Floats>::max(Floats{}, x); });
      } else {
        hidden(i, from, to, [omega = mlp_.omega](Floats x) { return sine(omega * x); });
      }
      std::swap(from, to);
    }
    const Dense& last = mlp_.layers.back();
    Floats sums[kRegisters];
    for (Floats& sum : sums) sum = splat(last.bias[0]);
    for (int32_t k = 0; k < last.inputs; ++k) {
      for (int r = 0; r < kRegisters; ++r) {
        sums[r] += last.weight[k] * load(from + k * kTile + r * kLanes);
      }
    }
    for (int r = 0; r < kRegisters; ++r) store(out + r * kLanes, sums[r]);
  }

 private:
  template <class Activation>
  void hidden(size_t index, const float* from, float* to, Activation activation) const {
    const int32_t inputs = mlp_.layers[index].inputs, outputs = mlp_.layers[index].outputs;
    const float* weights = weights_[index];
    for (int32_t unit = 0; unit < outputs; unit += kUnits) {
      Floats sums[kUnits][kRegisters];
#pragma GCC unroll 8
      for (int u = 0; u < kUnits; ++u) {
        for (int r = 0; r < kRegisters; ++r) sums[u][r] = splat(weights[u]);
      }
      weights += kUnits;
      for (const float *x = from, *end = from + inputs * kTile; x < end;
           x += kTile, weights += kUnits) {
        const Floats in[kRegisters] = {load(x), load(x + kLanes), load(x + 2 * kLanes)};
#pragma GCC unroll 8
        for (int u = 0; u < kUnits; ++u) {
          const Floats weight = splat(weights[u]);
          for (int r = 0; r < kRegisters; ++r) sums[u][r] += weight * in[r];
        }
      }
#pragma GCC unroll 8
      for (int u = 0; u < kUnits; ++u) {
#pragma GCC unroll 3
        for (int r = 0; r < kRegisters; ++r) {
          store(to + (unit + u) * kTile + r * kLanes, activation(sums[u][r]));
        }
      }
    }
  }

  const Mlp& mlp_;
  int64_t width_;
  std::vector<Scratch<>> weights_;
};

}  // namespace inrgrad::INRGRAD_ISA
