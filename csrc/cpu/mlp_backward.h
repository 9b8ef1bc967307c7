// The backward pass through a ReLU perceptron, a batch at a time.
//
// It computes the hidden layers again, which costs less than a trip to memory, and they stay in
// cache as [unit][kPointBatch] while it goes down.
#pragma once

#include "mlp.h"

namespace inrgrad::INRGRAD_ISA {

static_assert(kPointBatch % kTile == 0);

INRGRAD_INLINE Quad fold(Floats x) {
  Quad quads[kLanes / 4];
  std::memcpy(quads, &x, sizeof(x));
  for (int k = 1; k < kLanes / 4; ++k) quads[0] += quads[k];
  return quads[0];
}

// One layer's gradient, as [outputs][pitch]. A row is the weights, padding to 4, then 4 floats that
// sum to the bias.
struct LayerSums {
  int64_t inputs, outputs, pitch, offset;

  // Adds the products of `deltas` [outputs][kPointBatch] and a batch of the inputs.
  template <int kRows>
  INRGRAD_INLINE void add_rows(const float* deltas, Rows from, float* to) const {
    for (int64_t k = 0; k < inputs; k += 4) {
      const float* columns[4];
      for (int c = 0; c < 4; ++c)
        columns[c] = from.data + std::min(k + c, inputs - 1) * from.stride;
      Floats sums[kRows][4] = {};
#pragma GCC unroll 2
      for (int i = 0; i < kPointBatch; i += kLanes) {
        Floats in[4];
        for (int c = 0; c < 4; ++c) in[c] = load(columns[c] + i);
        for (int row = 0; row < kRows; ++row) {
          const Floats delta = load(deltas + row * kPointBatch + i);
          for (int c = 0; c < 4; ++c) sums[row][c] += delta * in[c];
        }
      }
#pragma GCC unroll 4
      for (int row = 0; row < kRows; ++row) {
        transpose_quads(sums[row]);
        const Quad sum = fold((sums[row][0] + sums[row][1]) + (sums[row][2] + sums[row][3]));
        store(to + row * pitch + k, load<Quad>(to + row * pitch + k) + sum);
      }
    }
    for (int row = 0; row < kRows; ++row) {
      Floats sum = {};
      for (int i = 0; i < kPointBatch; i += kLanes) sum += load(deltas + row * kPointBatch + i);
      float* bias = to + (row + 1) * pitch - 4;
      store(bias, load<Quad>(bias) + fold(sum));
    }
  }

  void add(const float* deltas, Rows from, float* sums) const {
    constexpr int kRows = kUnits / 2;
    int64_t unit = 0;
    for (; unit + kRows <= outputs; unit += kRows) {
      add_rows<kRows>(deltas + unit * kPointBatch, from, sums + offset + unit * pitch);
    }
    for (; unit < outputs; ++unit) {
      add_rows<1>(deltas + unit * kPointBatch, from, sums + offset + unit * pitch);
    }
  }
};

class MlpBackward {
 public:
  explicit MlpBackward(const Mlp& mlp) : forward_(mlp) {
    for (const Dense& layer : mlp.layers) {
      adjoints_.emplace_back(layer, true);
      const int64_t pitch = round_up(layer.inputs, 4) + 4;
      layers_.push_back({layer.inputs, layer.outputs, pitch, sums_size_});
      sums_size_ += layer.outputs * pitch;
    }
  }

  // For one batch, writes `grad_features` and adds the parameters' gradient to `sums`.
  void run(Rows features, const float* grad_values, int size, float* work, float* grad_features,
           float* sums) const {
    float *deltas = work, *spare = work + plane(), *const hidden = work + 2 * plane();
    const auto input = [&](size_t index) {
      return index ? Rows{hidden + (index - 1) * plane(), kPointBatch} : features;
    };
    for (size_t index = 0; index + 1 < layers_.size(); ++index) {
      float* to = hidden + index * plane();
      over_batch(forward_.hidden()[index], input(index),
                 [=](int64_t, int64_t at, Floats x) { store(to + at, relu(x)); });
    }
    std::fill(std::copy_n(grad_values, size, deltas), deltas + kPointBatch, 0.f);
    for (size_t index = layers_.size() - 1; index > 0; --index, std::swap(deltas, spare)) {
      const float* from = input(index).data;
      layers_[index].add(deltas, input(index), sums);
      over_batch(adjoints_[index], {deltas, kPointBatch}, [=](int64_t, int64_t at, Floats x) {
        store(spare + at, load(from + at) <= 0.f ? Floats{} : x);
      });
    }
    layers_[0].add(deltas, features, sums);
    over_batch(adjoints_[0], {deltas, kPointBatch},
               [=, units = layers_[0].inputs](int64_t unit, int64_t at, Floats x) {
                 if (unit < units) store(grad_features + at, x);
               });
  }

  // Calls body(first point, end, sums, work) for parts of `size` points, and writes their total
  // gradient. The parts follow from the size alone, so any number of threads gives the same bits.
  template <class Body>
  void over_parts(const Context& context, int64_t size, float* grad_mlp, Body&& body) const {
    constexpr int64_t kMostParts = 32;
    const int64_t part =
        std::max<int64_t>(ceil_div(size, kMostParts * kPointBatch), 2) * kPointBatch;
    const int64_t parts = ceil_div(size, part), stride = round_up(sums_size_, 16);
    Scratch sums((parts + 1) * stride);
    share_tasks(context, parts, [&](Tasks& tasks) {
      Scratch work(int64_t(layers_.size() + 1) * plane());
      for (int64_t task; tasks.take(task);) {
        body(task * part, std::min(size, (task + 1) * part), sums + (task + 1) * stride, work + 0);
      }
    });
    for (int64_t k = 1; k <= parts; ++k) {
      for (int64_t i = 0; i < stride; ++i) sums[i] += sums[k * stride + i];
    }
    unpad(sums, grad_mlp);
  }

 private:
  // Writes `sums` out as weight, bias, weight, ...
  void unpad(const float* sums, float* to) const {
    for (const LayerSums& layer : layers_) {
      float* biases = to + layer.outputs * layer.inputs;
      for (int64_t unit = 0; unit < layer.outputs; ++unit, sums += layer.pitch) {
        to = std::copy_n(sums, layer.inputs, to);
        const float* bias = sums + layer.pitch - 4;
        biases[unit] = (bias[0] + bias[1]) + (bias[2] + bias[3]);
      }
      to += layer.outputs;
    }
  }

  int64_t plane() const { return std::max<int64_t>(forward_.width(), 1) * kPointBatch; }

  // Calls finish(unit, place in [unit][kPointBatch], sums).
  template <class Finish>
  static void over_batch(const PackedLayer& layer, Rows from, Finish finish) {
    for (int i = 0; i < kPointBatch; i += kTile) {
      layer.apply(Rows{from.data + i, from.stride}, [&](int64_t unit, const Tile& sums) {
#pragma GCC unroll 3
        for (int r = 0; r < kRegisters; ++r) {
          finish(unit, unit * kPointBatch + i + r * kLanes, sums[r]);
        }
      });
    }
  }

  PackedMlp forward_;
  std::vector<PackedLayer> adjoints_;
  std::vector<LayerSums> layers_;
  int64_t sums_size_ = 0;
};

}  // namespace inrgrad::INRGRAD_ISA
