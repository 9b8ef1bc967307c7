// A hash grid and its ReLU perceptron at scattered points, forward and backward, a batch at a time.
//
// Only the encoding is kept between the two. Backward computes the hidden layers again, which costs
// less than a trip to memory, and they stay in cache as [unit][kPointBatch] while it goes down.
#include "hash_batch.h"
#include "kernels.h"
#include "mlp.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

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

  // Adds the products of `deltas` [outputs][kPointBatch] and `from` [inputs][kPointBatch].
  template <int kRows>
  INRGRAD_INLINE void add_rows(const float* deltas, const float* from, float* to) const {
    for (int64_t k = 0; k < inputs; k += 4) {
      const float* columns[4];
      for (int c = 0; c < 4; ++c) columns[c] = from + std::min(k + c, inputs - 1) * kPointBatch;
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

  void add(const float* deltas, const float* from, float* sums) const {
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

// The backward pass through a ReLU perceptron.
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

  int64_t sums_size() const { return sums_size_; }
  int64_t work_size() const { return int64_t(layers_.size() + 1) * plane(); }

  // For one batch, writes `grad_features` and adds the parameters' gradient to `sums`.
  void run(const float* features, const float* grad_values, int size, float* work,
           float* grad_features, float* sums) const {
    float *deltas = work, *spare = work + plane(), *const hidden = work + 2 * plane();
    const auto input = [&](size_t index) {
      return index ? hidden + (index - 1) * plane() : features;
    };
    for (size_t index = 0; index + 1 < layers_.size(); ++index) {
      float* to = hidden + index * plane();
      over_batch(forward_.hidden()[index], input(index),
                 [=](int64_t, int64_t at, Floats x) { store(to + at, relu(x)); });
    }
    std::fill(std::copy_n(grad_values, size, deltas), deltas + kPointBatch, 0.f);
    for (size_t index = layers_.size() - 1; index > 0; --index, std::swap(deltas, spare)) {
      const float* from = input(index);
      layers_[index].add(deltas, from, sums);
      over_batch(adjoints_[index], deltas, [=](int64_t, int64_t at, Floats x) {
        store(spare + at, load(from + at) <= 0.f ? Floats{} : x);
      });
    }
    layers_[0].add(deltas, features, sums);
    over_batch(adjoints_[0], deltas,
               [=, units = layers_[0].inputs](int64_t unit, int64_t at, Floats x) {
                 if (unit < units) store(grad_features + at, x);
               });
  }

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

 private:
  int64_t plane() const { return std::max<int64_t>(forward_.width(), 1) * kPointBatch; }

  // Calls finish(unit, place in [unit][kPointBatch], sums).
  template <class Finish>
  static void over_batch(const PackedLayer& layer, const float* from, Finish finish) {
    for (int i = 0; i < kPointBatch; i += kTile) {
      layer.apply(Rows{from + i, kPointBatch}, [&](int64_t unit, const Tile& sums) {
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

}  // namespace

void hash_network(const Context& context, const HashTable& hash, const float* table, const Mlp& mlp,
                  const float* points, int64_t size, float* features, float* values) {
  const PackedMlp packed(mlp);
  const int64_t units = mlp.layers[0].inputs;
  share_tasks(context, ceil_div(size, kPointBatch), [&](Tasks& tasks) {
    PackedMlp::Work work(packed);
    Scratch out(kPointBatch);
    for (int64_t task; tasks.take(task);) {
      const int64_t at = task * kPointBatch, count = std::min(kPointBatch, size - at);
      float* batch = features + at * units;
      encode_batch(hash, table, points + at * hash.ndim, int(count), batch);
      for (int i = 0; i < count; i += kTile)
        packed.evaluate({batch + i, kPointBatch}, work, out + i);
      std::copy_n(out + 0, count, values + at);
    }
  });
}

void hash_network_backward(const Context& context, const HashTable& hash, const Mlp& mlp,
                           const float* points, int64_t size, const float* features,
                           const float* grad_values, float* grad_features, float* grad_table,
                           float* grad_mlp) {
  const MlpBackward backward(mlp);
  const int64_t units = mlp.layers[0].inputs, stride = round_up(backward.sums_size(), 16);
  // Each part has its own sums, and the parts follow from the size alone: any number of threads
  // gives the same bits.
  constexpr int64_t kMostParts = 32;
  const int64_t part = std::max<int64_t>(ceil_div(size, kMostParts * kPointBatch), 2) * kPointBatch;
  const int64_t parts = ceil_div(size, part);
  Scratch sums((parts + 1) * stride);
  share_tasks(context, parts, [&](Tasks& tasks) {
    Scratch work(backward.work_size());
    for (int64_t task; tasks.take(task);) {
      for_each_batch(task * part, std::min(size, (task + 1) * part), [&](int64_t at, int count) {
        backward.run(features + at * units, grad_values + at, count, work,
                     grad_features + at * units, sums + (task + 1) * stride);
      });
    }
  });
  for (int64_t k = 1; k <= parts; ++k) {
    for (int64_t i = 0; i < stride; ++i) sums[i] += sums[k * stride + i];
  }
  backward.unpad(sums, grad_mlp);

  if (grad_table == nullptr) return;  // it is frozen
  share_levels(context, hash, [&](LevelGroup group) {
    for_each_batch(0, size, [&](int64_t at, int count) {
      spread_batch(hash, group, points + at * hash.ndim, count, grad_features + at * units,
                   grad_table);
    });
  });
}

}  // namespace inrgrad::INRGRAD_ISA
