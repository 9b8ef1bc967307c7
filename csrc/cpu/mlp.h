// A perceptron over a tile of points. Activations are [unit][point]: points run along the lanes and
// weights are broadcast, so any width works and nothing is transposed or summed across lanes. The
// sums of kUnits units over a whole tile stay in registers, and the activation is applied there.
#pragma once

#include "workspace.h"

namespace inrgrad::INRGRAD_ISA {

constexpr int kRegisters = 3, kTile = kRegisters * kLanes;
constexpr int kUnits = kLanes == 16 ? 8 : 4;  // 24 of 32 registers, or 12 of 16

// With the arguments in this order, a NaN passes through, as in torch.
INRGRAD_INLINE Floats relu(Floats x) { return Ops<Floats>::max(Floats{}, x); }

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

// A layer's weights in the order they are read: [outputs / kUnits][1 + inputs][kUnits], biases
// first. The units that fill the last group are 0.
class PackedLayer {
 public:
  // `transposed` gives the layer's adjoint, which has no bias.
  PackedLayer(const Dense& layer, bool transposed)
      : inputs_(transposed ? layer.outputs : layer.inputs),
        outputs_(transposed ? layer.inputs : layer.outputs),
        weights_(units() * (inputs_ + 1)) {
    for (int64_t unit = 0; unit < outputs_; ++unit) {
      float* to = weights_ + unit / kUnits * (inputs_ + 1) * kUnits + unit % kUnits;
      if (!transposed) to[0] = layer.bias[unit];
      for (int64_t k = 0; k < inputs_; ++k) {
        to[(k + 1) * kUnits] = layer.weight[transposed ? k * outputs_ + unit : unit * inputs_ + k];
      }
    }
  }

  int64_t units() const { return round_up(outputs_, kUnits); }

  // Calls finish(unit, point, sums) for each register of the tile `from[input * stride + point]`.
  template <class Finish>
  INRGRAD_INLINE void apply(const float* from, int64_t stride, Finish&& finish) const {
    const float* weights = weights_;
    const int64_t inputs = inputs_, outputs = outputs_;
    for (int64_t unit = 0; unit < outputs; unit += kUnits) {
      Floats sums[kUnits][kRegisters];
#pragma GCC unroll 8
      for (int u = 0; u < kUnits; ++u) {
        for (int r = 0; r < kRegisters; ++r) sums[u][r] = splat(weights[u]);
      }
      weights += kUnits;
      const float *x = from, *const end = weights + inputs * kUnits;
      do {
        const Floats in[kRegisters] = {load(x), load(x + kLanes), load(x + 2 * kLanes)};
#pragma GCC unroll 8
        for (int u = 0; u < kUnits; ++u) {
          const Floats weight = splat(weights[u]);
          for (int r = 0; r < kRegisters; ++r) sums[u][r] += weight * in[r];
        }
        x += stride;
      } while ((weights += kUnits) != end);
#pragma GCC unroll 8
      for (int u = 0; u < kUnits; ++u) {
#pragma GCC unroll 3
        for (int r = 0; r < kRegisters; ++r) finish(unit + u, r * kLanes, sums[u][r]);
      }
    }
  }

 private:
  int64_t inputs_, outputs_;
  Scratch<> weights_;
};

class PackedMlp {
 public:
  explicit PackedMlp(const Mlp& mlp) : omega_(mlp.omega), head_(mlp.layers.back()) {
    for (size_t i = 0; i + 1 < mlp.layers.size(); ++i) {
      width_ = std::max(width_, hidden_.emplace_back(mlp.layers[i], false).units());
    }
  }

  const std::vector<PackedLayer>& hidden() const { return hidden_; }
  int64_t width() const { return width_; }
  int64_t work_size() const { return 2 * width_ * kTile; }

  // Writes kTile outputs for the inputs `from[unit * stride + point]`.
  void evaluate(const float* from, int64_t stride, float* work, float* out) const {
    if (omega_ == 0.f) return evaluate(from, stride, work, out, [](Floats x) { return relu(x); });
    evaluate(from, stride, work, out, [omega = omega_](Floats x) { return sine(omega * x); });
  }

 private:
  template <class Activation>
  void evaluate(const float* from, int64_t stride, float* work, float* out,
                Activation activation) const {
    float *to = work, *spare = work + width_ * kTile;
    for (const PackedLayer& layer : hidden_) {
      layer.apply(from, stride, [=](int64_t unit, int point, Floats sums) {
        store(to + unit * kTile + point, activation(sums));
      });
      from = to;
      stride = kTile;
      std::swap(to, spare);
    }
    Floats sums[kRegisters];
    for (Floats& sum : sums) sum = splat(head_.bias[0]);
    for (int32_t k = 0; k < head_.inputs; ++k) {
      for (int r = 0; r < kRegisters; ++r) {
        sums[r] += head_.weight[k] * load(from + k * stride + r * kLanes);
      }
    }
    for (int r = 0; r < kRegisters; ++r) store(out + r * kLanes, sums[r]);
  }

  float omega_;
  Dense head_;
  int64_t width_ = 0;
  std::vector<PackedLayer> hidden_;
};

}  // namespace inrgrad::INRGRAD_ISA
