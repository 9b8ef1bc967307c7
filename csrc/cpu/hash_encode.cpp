// The hash encoding at scattered points. Cells and hashes are computed for a batch at a time, with
// points along the lanes; finding all nodes before reading any also lets the cache misses overlap.
// With 2 features, a point's two neighbours on a line are one 16-byte load or store.
#include "hash_batch.h"
#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

template <int kDim>
struct Coordinates {
  alignas(64) float axes[kDim][kPointBatch];

  INRGRAD_INLINE Coordinates(const float* __restrict points, int size) {
    for (int i = 0; i < size; ++i) {
      for (int axis = 0; axis < kDim; ++axis) axes[axis][i] = points[i * kDim + axis];
    }
    for (float* axis : axes) std::fill(axis + size, axis + kPointBatch, 0.f);
  }
};

// The nodes around a batch of points: cell_of and for_each_line, a register at a time.
template <int kDim>
struct Nodes {
  static constexpr int kLines = 2 * (kDim - 1), kAlong = kDim == 2 ? 0 : 2;
  alignas(64) int32_t places[kLines][kPointBatch];  // in floats, of the first of two neighbours
  alignas(64) float fractions[kDim][kPointBatch];

  INRGRAD_INLINE Nodes(const Level level, int32_t features, const Coordinates<kDim>& points) {
    alignas(64) int32_t cells[kDim][kPointBatch];
    const Floats count = splat(float(level.cells));
    for (int axis = 0; axis < kDim; ++axis) {
      for (int i = 0; i < kPointBatch; i += kLanes) {
        const Floats position = clamp_to(load(points.axes[axis] + i), 1.f) * count;
        const Ints index = to_int(Ops<Floats>::min(position, count - 1.f));
        store(cells[axis] + i, index);
        store(fractions[axis] + i, position - to_float(index));
      }
    }
    for (int line = 0; line < kLines; ++line) {
      for (int i = 0; i < kPointBatch; ++i) {
        const int32_t first = cells[kDim == 2 ? 1 : 0][i] + line % 2;
        const int32_t second = kDim == 2 ? 0 : cells[1][i] + line / 2;
        places[line][i] = (line_start(level, kDim, first, second) + cells[kAlong][i]) * features;
      }
    }
  }

  // The weights of the two neighbours on `line`, for a register of points from `i` on.
  INRGRAD_INLINE std::pair<Floats, Floats> weights(int line, int i) const {
    const auto share = [&](int axis, bool above) {
      return above ? load(fractions[axis] + i) : 1.f - load(fractions[axis] + i);
    };
    Floats weight = share(kDim == 2 ? 1 : 0, line % 2);
    if (kDim == 3) weight *= share(1, line / 2);
    return {weight * share(kAlong, false), weight * share(kAlong, true)};
  }
};

template <int kDim>
INRGRAD_INLINE void encode_level(const Nodes<kDim>& nodes, int32_t width, const float* table,
                                 float* features) {
  for (int i = 0; i < kPointBatch; i += kLanes) {
    if (width == 2) {
      Floats sums[2] = {};
#pragma GCC unroll 4
      for (int line = 0; line < nodes.kLines; ++line) {
        Floats values[4];
        gather_quads(table, nodes.places[line] + i, values);
        const auto [below, above] = nodes.weights(line, i);
        for (int f = 0; f < 2; ++f) sums[f] = sums[f] + below * values[f] + above * values[2 + f];
      }
      for (int f = 0; f < 2; ++f) store(features + f * kPointBatch + i, sums[f]);
      continue;
    }
    for (int32_t f = 0; f < width; ++f) {
      Floats sum = {};
#pragma GCC unroll 4
      for (int line = 0; line < nodes.kLines; ++line) {
        const Ints places = load<Ints>(nodes.places[line] + i);
        const auto [below, above] = nodes.weights(line, i);
        sum += below * gather(table + f, places) + above * gather(table + width + f, places);
      }
      store(features + f * kPointBatch + i, sum);
    }
  }
}

template <int kDim>
void encode(const HashTable& hash, const float* table, const float* points, int size,
            float* features) {
  const Coordinates<kDim> coordinates(points, size);
  for (int32_t level = 0; level < hash.count; ++level) {
    const Nodes<kDim> nodes(hash.levels[level], hash.features, coordinates);
    encode_level(nodes, hash.features, table, features + level * hash.features * kPointBatch);
  }
}

template <int kDim>
INRGRAD_INLINE void spread_quads(const Nodes<kDim>& nodes, int line, int size, const float* grad,
                                 float* grad_table) {
  Quad shares[kPointBatch];
  for (int i = 0; i < kPointBatch; i += kLanes) {
    const auto [below, above] = nodes.weights(line, i);
    const Floats first = load(grad + i), second = load(grad + kPointBatch + i);
    Floats quads[4] = {below * first, below * second, above * first, above * second};
    transpose_quads(quads);
    for (int k = 0; k < 4; ++k) store(shares + i + k * kLanes / 4, quads[k]);
  }
  // Quad `block` of register `k` belongs to lane 4 * block + k.
  const auto add = [&](int i, int lane) {
    float* to = grad_table + nodes.places[line][i + lane];
    store(to, load<Quad>(to) + shares[i + lane % 4 * (kLanes / 4) + lane / 4]);
  };
  int i = 0;
  for (; i + kLanes <= size; i += kLanes) {
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) add(i, lane);
  }
  for (int lane = 0; lane < size - i; ++lane) add(i, lane);
}

template <int kDim>
INRGRAD_INLINE void spread_singly(const Nodes<kDim>& nodes, int line, int size, int32_t width,
                                  const float* grad, float* grad_table) {
  alignas(64) float shares[2][kPointBatch];
  for (int32_t f = 0; f < width; ++f) {
    for (int i = 0; i < kPointBatch; i += kLanes) {
      const auto [below, above] = nodes.weights(line, i);
      store(shares[0] + i, below * load(grad + f * kPointBatch + i));
      store(shares[1] + i, above * load(grad + f * kPointBatch + i));
    }
    for (int i = 0; i < size; ++i) {
      float* to = grad_table + nodes.places[line][i] + f;
      to[0] += shares[0][i];
      to[width] += shares[1][i];
    }
  }
}

template <int kDim>
void spread(const Level& level, int32_t width, const float* points, int size, const float* grad,
            float* grad_table) {
  const Nodes<kDim> nodes(level, width, Coordinates<kDim>(points, size));
#pragma GCC unroll 4
  for (int line = 0; line < nodes.kLines; ++line) {
    width == 2 ? spread_quads(nodes, line, size, grad, grad_table)
               : spread_singly(nodes, line, size, width, grad, grad_table);
  }
}

}  // namespace

void encode_batch(const HashTable& hash, const float* table, const float* points, int size,
                  float* features) {
  (hash.ndim == 2 ? encode<2> : encode<3>)(hash, table, points, size, features);
}

void spread_batch(const HashTable& hash, const Level& level, const float* points, int size,
                  const float* grad, float* grad_table) {
  (hash.ndim == 2 ? spread<2> : spread<3>)(level, hash.features, points, size, grad, grad_table);
}

void hash_encode(const Context& context, const HashTable& hash, const float* table,
                 const float* points, int64_t size, float* features) {
  const int64_t units = int64_t(hash.count) * hash.features;
  parallel_for(context, size, 4 * kPointBatch, [&](int64_t begin, int64_t end) {
    Scratch batch(units * kPointBatch);
    for_each_batch(begin, end, [&](int64_t at, int count) {
      encode_batch(hash, table, points + at * hash.ndim, count, batch);
      float* to = features + at * units;
      for (int i = 0; i < count; ++i) {
        for (int64_t unit = 0; unit < units; ++unit) *to++ = batch[unit * kPointBatch + i];
      }
    });
  });
}

void hash_encode_backward(const Context& context, const HashTable& hash, const float* points,
                          int64_t size, const float* grad_features, float* grad_table) {
  const int64_t units = int64_t(hash.count) * hash.features;
  share_levels(context, hash, [&](int64_t level) {
    Scratch grad(hash.features * kPointBatch);
    for_each_batch(0, size, [&](int64_t at, int count) {
      const float* from = grad_features + at * units + level * hash.features;
      for (int32_t f = 0; f < hash.features; ++f) {
        for (int i = 0; i < count; ++i) grad[f * kPointBatch + i] = from[i * units + f];
      }
      spread_batch(hash, hash.levels[level], points + at * hash.ndim, count, grad, grad_table);
    });
  });
}

}  // namespace inrgrad::INRGRAD_ISA
