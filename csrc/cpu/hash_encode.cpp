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
  static constexpr int kLines = 1 << (kDim - 1), kAlong = along_axis(kDim),
                       kAcross = across_axis(kDim);
  alignas(64) int32_t places[kLines][kPointBatch];  // in floats, of the first of two neighbours
  alignas(64) float fractions[kDim][kPointBatch];

  void find(const Level level, int32_t features, const Coordinates<kDim>& points) {
    alignas(64) int32_t cells[kDim][kPointBatch];
    for (int axis = 0; axis < kDim; ++axis) {
      const float span = float(level.span[axis]);
      for (int i = 0; i < kPointBatch; i += kLanes) {
        const Floats position = clamp_to(load(points.axes[axis] + i) * float(level.cells), span);
        const Ints index = to_int(Ops<Floats>::min(position, splat(span - 1.f)));
        store(cells[axis] + i, index);
        store(fractions[axis] + i, position - to_float(index));
      }
    }
    const auto place = [&](int line, int i) {
      const int32_t first = cells[kAcross][i] + line % 2;
      const int32_t second = kDim == 2 ? 0 : cells[1][i] + line / 2 % 2;
      const int32_t third = kDim < 4 ? 0 : cells[kDim - 1][i] + line / 4;
      return (line_start(level, kDim, first, second, third) + cells[kAlong][i]) * features;
    };
    if (!is_dense(level, kDim)) {
      for (int line = 0; line < kLines; ++line) {
        for (int i = 0; i < kPointBatch; ++i) places[line][i] = place(line, i);
      }
      return;
    }
    const int32_t nodes = level.span[kAcross] + 1, pitch = (level.span[kAlong] + 1) * features;
    for (int i = 0; i < kPointBatch; ++i) {
      const int32_t lowest = place(0, i);
      for (int line = 0; line < kLines; ++line) {
        const int32_t plane = line / 4 * (level.span[1] + 1) + line / 2 % 2;
        places[line][i] = lowest + (plane * nodes + line % 2) * pitch;
      }
    }
  }

  // The weights of the two neighbours on `line`, for a register of points from `i` on.
  INRGRAD_INLINE std::pair<Floats, Floats> weights(int line, int i) const {
    const auto share = [&](int axis, bool above) {
      return above ? load(fractions[axis] + i) : 1.f - load(fractions[axis] + i);
    };
    Floats weight = share(kAcross, line % 2);
    if (kDim > 2) weight *= share(1, line / 2 % 2);
    if (kDim > 3) weight *= share(kDim - 1, line / 4);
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
  Nodes<kDim> nodes;
  for (int32_t level = 0; level < hash.count; ++level) {
    nodes.find(hash.levels[level], hash.features, coordinates);
    encode_level(nodes, hash.features, table, features + level * hash.features * kPointBatch);
  }
}

// Neighbouring points add to the same nodes, and each such sum waits for the one before. So that
// independent work lies between the two, a point goes through every line of the group's levels, and
// is followed by the point a register further on.
template <int kDim>
void spread_quads(const Nodes<kDim>* nodes, int levels, int size, const float* grad,
                  float* grad_table) {
  constexpr int kLines = Nodes<kDim>::kLines;
  alignas(64) Quad shares[kPointBatch / kLanes][kLines][kLanes];  // [register][level], flattened
  const int part = kPointBatch / kLanes / levels * kLanes;
  for (int begin = 0; begin < size; begin += part) {
    const int end = std::min(size, begin + part);
    for (int i = begin, slot = 0; i < end; i += kLanes) {
      for (int level = 0; level < levels; ++level, ++slot) {
        const float* from = grad + level * 2 * kPointBatch + i;
        const Floats first = load(from), second = load(from + kPointBatch);
#pragma GCC unroll 4
        for (int line = 0; line < kLines; ++line) {
          const auto [below, above] = nodes[level].weights(line, i);
          Floats quads[4] = {below * first, below * second, above * first, above * second};
          transpose_quads(quads);
          for (int k = 0; k < 4; ++k) store(shares[slot][line] + k * kLanes / 4, quads[k]);
        }
      }
    }
    for (int lane = 0; lane < kLanes; ++lane) {
      // Quad `block` of register `k` belongs to lane 4 * block + k.
      const int quad = lane % 4 * (kLanes / 4) + lane / 4;
      const Quad(*share)[kLines][kLanes] = shares;
      for (int64_t i = begin + lane; i < end; i += kLanes) {
#pragma GCC unroll 4
        for (int level = 0; level < LevelGroup::kMost; ++level, ++share) {
          if (level == levels) break;
          int64_t places[kLines];
          for (int line = 0; line < kLines; ++line) places[line] = nodes[level].places[line][i];
          for (int line = 0; line < kLines; ++line) {
            float* to = grad_table + places[line];
            store(to, load<Quad>(to) + (*share)[line][quad]);
          }
        }
      }
    }
  }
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
void spread(const HashTable& hash, LevelGroup group, const float* points, int size,
            const float* grad, float* grad_table) {
  const Coordinates<kDim> coordinates(points, size);
  Nodes<kDim> nodes[LevelGroup::kMost];
  const int64_t plane = hash.features * kPointBatch;
  grad += group.first * plane;
  for (int level = 0; level < group.count; ++level) {
    for (int64_t i = 0; i < plane; i += 16) __builtin_prefetch(grad + level * plane + i);
    nodes[level].find(hash.levels[group.first + level], hash.features, coordinates);
  }
  if (hash.features == 2) return spread_quads(nodes, group.count, size, grad, grad_table);
  for (int level = 0; level < group.count; ++level) {
    for (int line = 0; line < Nodes<kDim>::kLines; ++line) {
      spread_singly(nodes[level], line, size, hash.features, grad + level * plane, grad_table);
    }
  }
}

}  // namespace

void encode_batch(const HashTable& hash, const float* table, const float* points, int size,
                  float* features) {
  const auto kernel = hash.ndim == 2 ? encode<2> : hash.ndim == 3 ? encode<3> : encode<4>;
  kernel(hash, table, points, size, features);
}

void spread_batch(const HashTable& hash, LevelGroup group, const float* points, int size,
                  const float* grad, float* grad_table) {
  const auto kernel = hash.ndim == 2 ? spread<2> : hash.ndim == 3 ? spread<3> : spread<4>;
  kernel(hash, group, points, size, grad, grad_table);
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
  share_levels(context, hash, [&](LevelGroup group) {
    Scratch grad(units * kPointBatch);
    for_each_batch(0, size, [&](int64_t at, int count) {
      const float* from = grad_features + at * units;
      const int64_t end = int64_t(group.first + group.count) * hash.features;
      for (int64_t unit = group.first * hash.features; unit < end; ++unit) {
        for (int i = 0; i < count; ++i) grad[unit * kPointBatch + i] = from[i * units + unit];
      }
      spread_batch(hash, group, points + at * hash.ndim, count, grad, grad_table);
    });
  });
}

}  // namespace inrgrad::INRGRAD_ISA
