// A whole model on the grid, encoding and MLP in one pass over batches that stay in cache.
//
// Along a run only one coordinate changes. A hash level's other weights are then constant, so its
// 2 or 4 lines of nodes collapse into one, which is interpolated with permutes. A plane wave is a
// constant times a tabulated factor, so it needs no sine.
#include <utility>

#include "kernels.h"
#include "mlp.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

constexpr int kBatch = 384;
constexpr int kStride = kBatch + 16;  // an encoder may write one register past a piece's end
static_assert(kBatch % kTile == 0);

// make_encoder() gives each thread an encode(piece, features), which writes
// features[unit * kStride + i] for voxel i of the piece.
template <class MakeEncoder>
void evaluate(const Context& context, const Runs& runs, Range range, const Mlp& mlp, float* values,
              MakeEncoder&& make_encoder) {
  const PackedMlp packed(mlp);
  share_tasks(context, ceil_div(range.size, kBatch), [&](Tasks& tasks) {
    Scratch features(int64_t(mlp.layers[0].inputs) * kStride), work(packed.work_size()),
        out(kBatch);
    auto encode = make_encoder();
    for (int64_t task; tasks.take(task);) {
      const int64_t at = task * kBatch, size = std::min<int64_t>(kBatch, range.size - at);
      for_each_piece(runs, {range.begin + at, size},
                     [&](const Piece& piece) { encode(piece, features + piece.at); });
      for (int64_t i = 0; i < size; i += kTile)
        packed.evaluate(features + i, kStride, work, out + i);
      std::copy_n(out + 0, size, values + at);
    }
  });
}

// Where a voxel's three indices are in a table laid out like `axes`.
struct Places {
  int32_t along, first, second;  // in 2D there is no second

  Places(const Lattice& grid, Voxel v)
      : along(grid.ndim == 2 ? v.x : grid.nx + grid.ny + v.z),
        first(grid.ndim == 2 ? grid.nx + v.y : v.x),
        second(grid.nx + v.y) {}
};

// One level's cell for each voxel along a line.
struct LevelCells {
  std::vector<int32_t> indices;
  std::vector<float> fractions;
  float step = 0.f;  // the indices of a register span at most step * (kLanes - 1) + 1

  LevelCells(const Level& level, const float* coordinates, int32_t size) {
    for (int32_t i = 0; i < size + kLanes; ++i) {
      const Cell cell = cell_of(coordinates[std::min(i, size - 1)], level.cells);
      indices.push_back(cell.index);
      fractions.push_back(cell.fraction);
    }
    for (int32_t i = 0; i < size; ++i) {
      if (indices[i + 1] < indices[i]) throw std::invalid_argument("coordinates must increase");
      step = std::max(step, (indices[i + kLanes - 1] - indices[i] - 0.5f) / (kLanes - 1));
    }
  }
};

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
  HashEncoder(const Lattice& lattice, const float* axes, const HashTable& hash, const float* table,
              const std::vector<LevelCells>& cells, int64_t most_nodes)
      : lattice_(lattice),
        axes_(axes),
        hash_(hash),
        table_(table),
        cells_(cells),
        pitch_(most_nodes + kWindowSlack),
        nodes_(pitch_ * hash.features) {}

  void operator()(const Piece& piece, float* features) {
    float point[3];
    lattice_.coordinates(axes_, piece.first, point);
    const int32_t start = kDim == 2 ? piece.first.x : piece.first.z;
    for (int32_t level = 0; level < hash_.count; ++level, features += hash_.features * kStride) {
      if (hash_.features == 2) {
        encode<2>(level, point, start, piece.length, features);
      } else if (hash_.features == 1) {
        encode<1>(level, point, start, piece.length, features);
      } else {
        encode<0>(level, point, start, piece.length, features);
      }
    }
  }

 private:
  // kFixed is the number of features, or 0 for any.
  template <int kFixed>
  void encode(int32_t level, const float* point, int32_t start, int32_t length, float* features) {
    const int32_t* indices = cells_[level].indices.data() + start;
    const float* fractions = cells_[level].fractions.data() + start;
    collapse<kFixed>(hash_.levels[level], point, indices[0], indices[length - 1] + 2 - indices[0]);
    with_windows(cells_[level].step, [&](auto windows) {
      interpolate<kFixed, windows.value>(indices, fractions, length, features);
    });
  }

  // Mixes the level's lines into nodes_[feature][node - first].
  template <int kFixed>
  INRGRAD_INLINE void collapse(const Level& level, const float* point, int32_t first,
                               int32_t count) {
    constexpr int kLines = 2 * (kDim - 1);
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
    float* nodes = nodes_;
    int64_t node = 0;
    if constexpr (kFixed != 0) {
      const auto mixed = [&](int64_t at) {
        Floats sum = weights[0] * load(lines[0] + at);
        for (int k = 1; k < kLines; ++k) sum += weights[k] * load(lines[k] + at);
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
        float sum = 0.f;
        for (int k = 0; k < kLines; ++k) sum += weights[k] * lines[k][node * width + f];
        nodes[f * pitch + node] = sum;
      }
    }
  }

  template <int kFixed, int kWindows>
  INRGRAD_INLINE void interpolate(const int32_t* indices, const float* fractions, int32_t length,
                                  float* features) const {
    const int64_t width = kFixed ? kFixed : hash_.features, pitch = pitch_, first = indices[0];
    const float* nodes = nodes_;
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
  const std::vector<LevelCells>& cells_;
  const int64_t pitch_;
  Scratch<> nodes_;
};

void encode_waves(const Lattice& lattice, const Waves& waves, const Piece& piece, float* features) {
  const Places places(lattice, piece.first);
  const int64_t size = lattice.axes_size();
  for (int32_t wave = 0; wave < waves.count; ++wave) {
    const float* cos = waves.factors + wave * size;
    const float* sin = cos + waves.count * size;
    float c = cos[places.first], s = sin[places.first];
    if (lattice.ndim == 3) {
      const float turned = c * cos[places.second] - s * sin[places.second];
      s = s * cos[places.second] + c * sin[places.second];
      c = turned;
    }
    cos += places.along;
    sin += places.along;
    float* __restrict sines = features + wave * kStride;
    for (int32_t i = 0; i < piece.length; ++i) sines[i] = s * cos[i] + c * sin[i];
    if (!waves.cosines) continue;
    float* __restrict cosines = features + (waves.count + wave) * kStride;
    for (int32_t i = 0; i < piece.length; ++i) cosines[i] = c * cos[i] - s * sin[i];
  }
}

}  // namespace

void evaluate_hash_grid(const Context& context, const Runs& runs, Range range, const float* axes,
                        const HashTable& hash, const float* table, const Mlp& mlp, float* values) {
  const Lattice& lattice = runs.lattice;
  const float* along = axes + Places(lattice, {0, 0, 0}).along;
  std::vector<LevelCells> cells;
  int64_t most_nodes = 0;
  for (int32_t level = 0; level < hash.count; ++level) {
    cells.emplace_back(hash.levels[level], along, lattice.ndim == 2 ? lattice.nx : lattice.nz);
    most_nodes = std::max(most_nodes, round_up(hash.levels[level].cells + 1, 16));
  }
  if (lattice.ndim == 2) {
    evaluate(context, runs, range, mlp, values,
             [&] { return HashEncoder<2>(lattice, axes, hash, table, cells, most_nodes); });
  } else {
    evaluate(context, runs, range, mlp, values,
             [&] { return HashEncoder<3>(lattice, axes, hash, table, cells, most_nodes); });
  }
}

void evaluate_waves(const Context& context, const Runs& runs, Range range, const Waves& waves,
                    const Mlp& mlp, float* values) {
  evaluate(context, runs, range, mlp, values, [&] {
    return [&](const Piece& piece, float* features) {
      encode_waves(runs.lattice, waves, piece, features);
    };
  });
}

}  // namespace inrgrad::INRGRAD_ISA
