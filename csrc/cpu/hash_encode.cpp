// The hash encoding at scattered points; features are [point][level][feature]. Both directions go
// level by level, so that one level's table is in cache. Backward, a thread owns whole levels: it
// needs no atomics, and its sums do not depend on the number of threads.
#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// Calls body(Constant<ndim>, Constant<features>), with 0 for an unusual number of features.
template <class Body>
void with_layout(const HashTable& hash, Body&& body) {
  const auto with_features = [&](auto dim) {
    if (hash.features == 1) return body(dim, Constant<1>{});
    if (hash.features == 2) return body(dim, Constant<2>{});
    if (hash.features == 4) return body(dim, Constant<4>{});
    body(dim, Constant<0>{});
  };
  hash.ndim == 2 ? with_features(Constant<2>{}) : with_features(Constant<3>{});
}

// The nodes around a batch of points. Finding them all before reading any lets the cache misses
// overlap.
template <int kDim>
struct Nodes {
  static constexpr int kPoints = 64, kLines = 2 * (kDim - 1);
  int32_t entries[kLines][kPoints];  // the first of two neighbours
  float weights[kLines][kPoints];
  float fractions[kPoints];

  INRGRAD_INLINE Nodes(const Level level, const float* points, int size) {
    for (int i = 0; i < size; ++i) {
      const float* point = points + i * kDim;
      const Cell along = cell_of(point[kDim == 2 ? 0 : 2], level.cells);
      fractions[i] = along.fraction;
      int line = 0;
      for_each_line<kDim>(level, point, [&](int32_t start, float weight) {
        entries[line][i] = start + along.index;
        weights[line++][i] = weight;
      });
    }
  }
};

// Calls visit(point, nodes, its place in them) for points `begin` to `end - 1`.
template <int kDim, class Visit>
INRGRAD_INLINE void for_each_point(const Level& level, const float* points, int64_t begin,
                                   int64_t end, Visit&& visit) {
  for (; begin < end; begin += Nodes<kDim>::kPoints) {
    const int size = int(std::min<int64_t>(Nodes<kDim>::kPoints, end - begin));
    const Nodes<kDim> nodes(level, points + begin * kDim, size);
    for (int i = 0; i < size; ++i) visit(begin + i, nodes, i);
  }
}

}  // namespace

void hash_encode(const Context& context, const HashTable& hash, const float* table,
                 const float* points, int64_t size, float* features) {
  with_layout(hash, [&](auto dim, auto fixed) {
    parallel_for(context, size, 2048, [&](int64_t begin, int64_t end) {
      constexpr int kDim = decltype(dim)::value, kFixed = decltype(fixed)::value;
      const int64_t width = kFixed ? kFixed : hash.features;
      for (int32_t level = 0; level < hash.count; ++level) {
        const auto encode = [&](int64_t point, const Nodes<kDim>& nodes, int i) {
          float* __restrict out = features + (point * hash.count + level) * width;
          for (int64_t f = 0; f < width; ++f) {
            float below = 0.f, above = 0.f;
            for (int line = 0; line < nodes.kLines; ++line) {
              const float* entry = table + nodes.entries[line][i] * width;
              below += nodes.weights[line][i] * entry[f];
              above += nodes.weights[line][i] * entry[width + f];
            }
            out[f] = below + nodes.fractions[i] * (above - below);
          }
        };
        for_each_point<kDim>(hash.levels[level], points, begin, end, encode);
      }
    });
  });
}

void hash_encode_backward(const Context& context, const HashTable& hash, const float* points,
                          int64_t size, const float* grad_features, float* grad_table) {
  with_layout(hash, [&](auto dim, auto fixed) {
    parallel_for(context, hash.count, 1, [&](int64_t task, int64_t) {
      constexpr int kDim = decltype(dim)::value, kFixed = decltype(fixed)::value;
      const int64_t width = kFixed ? kFixed : hash.features;
      const int64_t level = hash.count - 1 - task;  // the slowest first
      const auto spread = [&](int64_t point, const Nodes<kDim>& nodes, int i) {
        const float* __restrict grad = grad_features + (point * hash.count + level) * width;
        for (int line = 0; line < nodes.kLines; ++line) {
          float* __restrict entry = grad_table + nodes.entries[line][i] * width;
          const float above = nodes.weights[line][i] * nodes.fractions[i];
          const float below = nodes.weights[line][i] - above;
          for (int64_t f = 0; f < width; ++f) {
            entry[f] += below * grad[f];
            entry[width + f] += above * grad[f];
          }
        }
      };
      for_each_point<kDim>(hash.levels[level], points, 0, size, spread);
    });
  });
}

}  // namespace inrgrad::INRGRAD_ISA
