// A hash grid and its ReLU perceptron at scattered points, forward and backward, a batch at a time.
//
// Only the encoding is kept between the two.
#include "hash_batch.h"
#include "kernels.h"
#include "mlp_backward.h"

namespace inrgrad::INRGRAD_ISA {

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
  const int64_t units = mlp.layers[0].inputs;
  backward.over_parts(context, size, grad_mlp,
                      [&](int64_t begin, int64_t end, float* sums, float* work) {
                        for_each_batch(begin, end, [&](int64_t at, int count) {
                          backward.run({features + at * units, kPointBatch}, grad_values + at,
                                       count, work, grad_features + at * units, sums);
                        });
                      });

  if (grad_table == nullptr) return;  // it is frozen
  share_levels(context, hash, [&](LevelGroup group) {
    for_each_batch(0, size, [&](int64_t at, int count) {
      spread_batch(hash, group, points + at * hash.ndim, count, grad_features + at * units,
                   grad_table);
    });
  });
}

}  // namespace inrgrad::INRGRAD_ISA
