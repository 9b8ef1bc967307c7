// A perceptron over a tile of points. Activations are [unit][point]: points run along the lanes and
// weights are broadcast, so any width works and nothing is transposed or summed across lanes. The
// sums of kUnits units over a whole tile stay in registers, and the activation is applied there.
//
// Neighbouring voxels mostly switch the same ReLUs off. A unit that is 0 on a whole tile is left
// out of the next layer's sums, which changes no bit of them.
#pragma once

#include <type_traits>

#include "workspace.h"

namespace inrgrad::INRGRAD_ISA {

constexpr int kRegisters = 3, kTile = kRegisters * kLanes;
constexpr int kUnits = kLanes == 16 ? 8 : 4;  // 24 of 32 registers, or 12 of 16

using Tile = Floats[kRegisters];

// A tile of every input: data[input * stride + point].
struct Rows {
  const float* data;
  int64_t stride;
};

// The tiles of `count` inputs, end to end. The other inputs are 0.
struct LiveRows {
  const float* data;
  const int32_t* inputs;
  int64_t count;
};

INRGRAD_INLINE bool any_bit(Ints x) {
#if INRGRAD_LANES == 16
  return _mm512_test_epi32_mask(__m512i(x), __m512i(x)) != 0;
#elif INRGRAD_LANES == 8
  return !_mm256_testz_si256(__m256i(x), __m256i(x));
#else
  using Halves = uint64_t __attribute__((vector_size(16)));
  return (Halves(x)[0] | Halves(x)[1]) != 0;
#endif
}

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
  // All zeros.
  PackedLayer(int64_t inputs, int64_t outputs)
      : inputs_(inputs), outputs_(outputs), weights_(units() * (inputs_ + 1)) {}

  // `transposed` gives the layer's adjoint, which has no bias.
  PackedLayer(const Dense& layer, bool transposed)
      : PackedLayer(transposed ? layer.outputs : layer.inputs,
                    transposed ? layer.inputs : layer.outputs) {
    for (int64_t unit = 0; unit < outputs_; ++unit) {
      bool finite = true;
      for (int64_t k = 0; k < inputs_; ++k) {
        weight(unit, k) = layer.weight[transposed ? k * outputs_ + unit : unit * inputs_ + k];
        finite &= std::isfinite(weight(unit, k));
      }
      // A weight that is not finite must show even where its input is left out.
      if (!transposed) bias(unit) = finite ? layer.bias[unit] : NAN;
    }
  }

  float& bias(int64_t unit) { return weight(unit, -1); }
  float& weight(uint64_t unit, int64_t input) {
    return weights_[(unit / kUnits * (inputs_ + 1) + input + 1) * kUnits + unit % kUnits];
  }

  int64_t inputs() const { return inputs_; }
  int64_t units() const { return round_up(outputs_, kUnits); }

  // Calls finish(unit, its tile of sums) for every unit. `from` is Rows or LiveRows.
  template <class From, class Finish>
  INRGRAD_INLINE void apply(const From from, Finish&& finish) const {
    const float* weights = weights_;
    const int64_t inputs = inputs_, outputs = outputs_;
    for (int64_t unit = 0; unit < outputs; unit += kUnits, weights += inputs * kUnits) {
      Tile sums[kUnits];
#pragma GCC unroll 8
      for (int u = 0; u < kUnits; ++u) {
        for (int r = 0; r < kRegisters; ++r) sums[u][r] = splat(weights[u]);
      }
      weights += kUnits;
      const float* x = from.data;
      if constexpr (std::is_same_v<From, Rows>) {
        const float *at = weights, *const end = weights + inputs * kUnits;
        do {
          add(at, x, sums);
          x += from.stride;
        } while ((at += kUnits) != end);
      } else {
        const int32_t *input = from.inputs, *const end = input + from.count;
        do {
          add(weights + int64_t(*input) * kUnits, x, sums);
          x += kTile;
        } while (++input != end);
      }
#pragma GCC unroll 8
      for (int u = 0; u < kUnits; ++u) finish(unit + u, sums[u]);
    }
  }

 private:
  static INRGRAD_INLINE void add(const float* weights, const float* x, Tile (&sums)[kUnits]) {
    const Tile in = {load(x), load(x + kLanes), load(x + 2 * kLanes)};
#pragma GCC unroll 8
    for (int u = 0; u < kUnits; ++u) {
      const Floats weight = splat(weights[u]);
      for (int r = 0; r < kRegisters; ++r) sums[u][r] += weight * in[r];
    }
  }

  int64_t inputs_, outputs_;
  Scratch<> weights_;
};

class PackedMlp {
 public:
  // One thread's activations: those that a layer reads, and those that it writes.
  struct Work {
    explicit Work(const PackedMlp& mlp) : rows(2 * mlp.width_ * kTile), inputs(2 * mlp.width_) {}
    Scratch<> rows;
    Scratch<int32_t> inputs;
  };

  explicit PackedMlp(const Mlp& mlp)
      : omega_(mlp.omega), head_(mlp.layers.back()), head_weights_(round_up(head_.inputs, kUnits)) {
    std::copy_n(head_.weight, head_.inputs, head_weights_ + 0);
    for (size_t i = 0; i + 1 < mlp.layers.size(); ++i) {
      width_ = std::max(width_, hidden_.emplace_back(mlp.layers[i], false).units());
    }
  }

  const std::vector<PackedLayer>& hidden() const { return hidden_; }
  int64_t width() const { return width_; }

  // Writes kTile outputs.
  void evaluate(Rows from, Work& work, float* out) const {
    if (hidden_.empty()) return only_head(from, out);
    omega_ == 0.f ? with_relus(from, work, out) : with_sines(from, work, out);
  }

 private:
  void only_head(Rows from, float* out) const {
    for (int point = 0; point < kTile; point += kLanes) {
      Floats sum = splat(head_.bias[0]);
      for (int32_t k = 0; k < head_.inputs; ++k) {
        sum += head_.weight[k] * load(from.data + k * from.stride + point);
      }
      store(out + point, sum);
    }
  }

  void with_sines(Rows from, Work& work, float* out) const {
    const auto activation = [omega = omega_](Floats x) { return sine(omega * x); };
    for (size_t i = 0; i + 1 < hidden_.size(); ++i) {
      float* to = work.rows + i % 2 * width_ * kTile;
      hidden_[i].apply(from, [=](int64_t unit, const Tile& sums) {
#pragma GCC unroll 3
        for (int r = 0; r < kRegisters; ++r) {
          store(to + unit * kTile + r * kLanes, activation(sums[r]));
        }
      });
      from = {to, kTile};
    }
    last_and_head(from, out, activation);
  }

  void with_relus(Rows from, Work& work, float* out) const {
    const auto activation = [](Floats x) { return relu(x); };
    if (hidden_.size() == 1) return last_and_head(from, out, activation);
    LiveRows live = keep_live(0, from, work);
    for (size_t i = 1; i + 1 < hidden_.size(); ++i) live = keep_live(i, live, work);
    last_and_head(live, out, activation);
  }

  template <class From>
  LiveRows keep_live(size_t index, From from, Work& work) const {
    float* to = work.rows + index % 2 * width_ * kTile;
    int32_t* inputs = work.inputs + index % 2 * width_;
    const int64_t real = hidden_[index + 1].inputs();  // the units after these only fill a group
    int64_t count = 0;
    hidden_[index].apply(from, [&](int64_t unit, const Tile& sums) {
      Ints bits = {};
#pragma GCC unroll 3
      for (int r = 0; r < kRegisters; ++r) {
        const Floats value = relu(sums[r]);
        store(to + count * kTile + r * kLanes, value);
        bits |= Ints(value);
      }
      inputs[count] = int32_t(unit);
      count += any_bit(bits);
    });
    while (count > 0 && inputs[count - 1] >= real) --count;
    if (count == 0) {  // `apply` needs one
      inputs[count++] = 0;
      std::fill_n(to, kTile, 0.f);
    }
    return {to, inputs, count};
  }

  // The last hidden layer goes straight from the registers into the output's sum.
  template <class From, class Activation>
  void last_and_head(From from, float* out, Activation activation) const {
    const float* weights = head_weights_;
    Tile total;
    for (Floats& sum : total) sum = splat(head_.bias[0]);
    hidden_.back().apply(from, [&](int64_t unit, const Tile& sums) {
#pragma GCC unroll 3
      for (int r = 0; r < kRegisters; ++r) total[r] += weights[unit] * activation(sums[r]);
    });
    for (int r = 0; r < kRegisters; ++r) store(out + r * kLanes, total[r]);
  }

  float omega_;
  Dense head_;
  Scratch<> head_weights_;
  int64_t width_ = 0;
  std::vector<PackedLayer> hidden_;
};

}  // namespace inrgrad::INRGRAD_ISA
