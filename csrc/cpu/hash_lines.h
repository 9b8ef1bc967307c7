// The hash encoding along runs of voxels, where only one coordinate changes.
//
// A level's other weights are then constant, so its 2, 4 or 8 lines of nodes collapse into one,
// which is interpolated with permutes.
#pragma once

#include "workspace.h"

namespace inrgrad::INRGRAD_ISA {

// a * b + c, rounded alike in a register and alone. The end of a piece is done one by one, so a sum
// whose fusing is left to the compiler makes a voxel's last bit depend on where its chunk starts.
INRGRAD_INLINE float multiply_add(float a, float b, float c) {
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
  return __builtin_fmaf(a, b, c);
#else
  return a * b + c;
#endif
}

INRGRAD_INLINE Floats multiply_add(float a, Floats b, Floats c) {
#ifdef __FMA__
  return INRGRAD_X86(fmadd_ps)(splat(a), b, c);
#else
  for (int lane = 0; lane < kLanes; ++lane) c[lane] = multiply_add(a, b[lane], c[lane]);
  return c;
#endif
}

// One level's cell for each voxel along a line.
struct LevelCells {
  std::vector<int32_t> indices;
  std::vector<float> fractions;
  float step = 0.f;  // the indices of a register span at most step * (kLanes - 1) + 1

  LevelCells(const Level& level, int axis, const float* coordinates, int32_t size) {
    for (int32_t i = 0; i < size + kLanes; ++i) {
      const Cell cell = cell_of(coordinates[std::min(i, size - 1)], level, axis);
      indices.push_back(cell.index);
      fractions.push_back(cell.fraction);
    }
    for (int32_t i = 0; i < size; ++i) {
      if (indices[i + 1] < indices[i]) throw std::invalid_argument("coordinates must increase");
      step = std::max(step, (indices[i + kLanes - 1] - indices[i] - 0.5f) / (kLanes - 1));
    }
  }
};

// Those of every level.
struct LineCells : std::vector<LevelCells> {
  int64_t most_nodes = 0;

  LineCells(const Lattice& lattice, const float* axes, const HashTable& hash) {
    const int axis = along_axis(lattice.ndim);
    const float* along = axes + (axis == 0 ? 0 : lattice.nx + lattice.ny);
    for (int32_t level = 0; level < hash.count; ++level) {
      emplace_back(hash.levels[level], axis, along, axis == 0 ? lattice.nx : lattice.nz);
      most_nodes = std::max(most_nodes, round_up(hash.levels[level].span[axis] + 1, 16));
    }
  }
};

// Calls body(Constant<the number of the table's axes>).
template <class Body>
void with_dimension(const HashTable& hash, Body&& body) {
  hash.ndim == 2 ? body(Constant<2>{}) : hash.ndim == 3 ? body(Constant<3>{}) : body(Constant<4>{});
}

// Writes the coordinates of a piece's first voxel, and returns its index along the line.
template <int kDim>
INRGRAD_INLINE int32_t locate_piece(const Lattice& lattice, const float* axes, const Piece& piece,
                                    float* point) {
  lattice.coordinates(axes, piece.first, point);
  if (kDim == 4) point[3] = axes[lattice.axes_size()];
  return kDim == 2 ? piece.first.x : piece.first.z;
}

// Lanes kFirst, kFirst + 2, ... of two registers laid end to end.
template <int kFirst, size_t... kLane>
INRGRAD_INLINE Floats every_other(Floats low, Floats high, std::index_sequence<kLane...>) {
#ifdef __clang__
  return __builtin_shufflevector(low, high, (2 * kLane + kFirst)...);
#else
  return __builtin_shuffle(low, high, Ints{int32_t(2 * kLane + kFirst)...});
#endif
}

template <int kDim>
class HashEncoder {
 public:
  static constexpr int kBatch = 384, kStride = kBatch + 16;

  HashEncoder(const Lattice& lattice, const float* axes, const HashTable& hash, const float* table,
              const LineCells& cells)
      : lattice_(lattice),
        axes_(axes),
        hash_(hash),
        table_(table),
        cells_(cells),
        pitch_(cells.most_nodes + kWindowSlack),
        nodes_(2 * pitch_ * hash.features) {}

  void operator()(const Piece& piece, float* features) {
    float point[4];
    const int32_t start = locate_piece<kDim>(lattice_, axes_, piece, point);
    if (hash_.features == 2) return encode<2>(point, start, piece.length, features);
    if (hash_.features == 1) return encode<1>(point, start, piece.length, features);
    encode<0>(point, start, piece.length, features);
  }

 private:
  static constexpr int kLines = 1 << (kDim - 1);

  // kFixed is the number of features, or 0 for any. A level is interpolated only after the next has
  // been collapsed: a load that straddles two fresh stores would wait for them.
  template <int kFixed>
  void encode(const float* point, int32_t start, int32_t length, float* features) {
    const auto nodes = [&](int32_t level) { return nodes_ + level % 2 * hash_.features * pitch_; };
    for (int32_t next = 0; next <= hash_.count; ++next) {
      if (next < hash_.count) {
        const int32_t* indices = cells_[next].indices.data() + start;
        const int32_t count = indices[length - 1] + 2 - indices[0];
        collapse<kFixed>(hash_.levels[next], point, indices[0], count, nodes(next));
      }
      if (next == 0) continue;
      const LevelCells& cells = cells_[next - 1];
      with_windows(cells.step, [&](auto windows) {
        interpolate<kFixed, windows.value>(nodes(next - 1), cells.indices.data() + start,
                                           cells.fractions.data() + start, length, features);
      });
      features += hash_.features * kStride;
    }
  }

  // Mixes the level's lines into nodes[feature][node - first].
  template <int kFixed>
  INRGRAD_INLINE void collapse(const Level& level, const float* point, int32_t first, int32_t count,
                               float* nodes) const {
    const int64_t width = kFixed ? kFixed : hash_.features, pitch = pitch_;
    const float* lines[kLines];
    float weights[kLines];
    int64_t room = level.size;  // the nodes that every line may read without leaving the level
    int line = 0;
    for_each_line<kDim>(level, point, [&](int64_t start, float weight) {
      room = std::min(room, int64_t(level.offset) + level.size - start - first);
      lines[line] = table_ + (start + first) * width;
      weights[line++] = weight;
    });
    int64_t node = 0;
    if constexpr (kFixed != 0) {
      const auto mixed = [&](int64_t at) {
        Floats sum = weights[0] * load(lines[0] + at);
        for (int k = 1; k < kLines; ++k) sum = multiply_add(weights[k], load(lines[k] + at), sum);
        return sum;
      };
      for (const int64_t end = std::min<int64_t>(count, room - kLanes + 1); node < end;
           node += kLanes) {
        if constexpr (kFixed == 1) {
          store(nodes + node, mixed(node));
        } else {
          const Floats low = mixed(2 * node), high = mixed(2 * node + kLanes);
          store(nodes + node, every_other<0>(low, high, std::make_index_sequence<kLanes>()));
          store(nodes + pitch + node,
                every_other<1>(low, high, std::make_index_sequence<kLanes>()));
        }
      }
    }
    for (; node < count; ++node) {
      for (int64_t f = 0; f < width; ++f) {
        const int64_t at = node * width + f;
        float sum = weights[0] * lines[0][at];
        for (int k = 1; k < kLines; ++k) sum = multiply_add(weights[k], lines[k][at], sum);
        nodes[f * pitch + node] = sum;
      }
    }
  }

  template <int kFixed, int kWindows>
  INRGRAD_INLINE void interpolate(const float* nodes, const int32_t* indices,
                                  const float* fractions, int32_t length, float* features) const {
    const int64_t width = kFixed ? kFixed : hash_.features, pitch = pitch_, first = indices[0];
    for (int64_t i = 0; i < length; i += kLanes) {
      const float* window = nodes + (indices[i] - first);
      const Ints index = load<Ints>(indices + i) - indices[i];
      const Floats fraction = load(fractions + i);
      for (int64_t f = 0; f < width; ++f) {
        const Floats below = lookup<kWindows>(window + f * pitch, index);
        const Floats above = lookup<kWindows>(window + f * pitch + 1, index);
        store(features + f * kStride + i, below + fraction * (above - below));
      }
    }
  }

  const Lattice lattice_;
  const float* axes_;
  const HashTable hash_;
  const float* table_;
  const LineCells& cells_;
  const int64_t pitch_;
  Scratch<> nodes_;
};

}  // namespace inrgrad::INRGRAD_ISA
