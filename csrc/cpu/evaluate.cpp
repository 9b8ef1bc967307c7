// A whole model on the grid, encoding and MLP in one pass over batches that stay in cache.
//
// Along a run only one coordinate changes. A hash level's other weights are then constant, so its
// 2, 4 or 8 lines of nodes collapse into one, which is interpolated with permutes. A plane wave is
// a constant times a tabulated factor, so it needs no sine. Where the waves are slow, a few
// functions of the line span them all, and the first layer is applied to those in place of the
// voxels.
#include <utility>

#include "kernels.h"
#include "mlp.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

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

// make_encoder() gives each thread an encode(piece, features), which writes
// features[unit * kStride + i] for voxel i of the piece. It may write past the piece's end, up to
// kStride, and fill up the last group of kUnits.
template <class MakeEncoder>
void evaluate(const Context& context, const Runs& runs, Range range, const Mlp& mlp, float* values,
              MakeEncoder&& make_encoder) {
  using Encoder = decltype(make_encoder());
  constexpr int64_t kBatch = Encoder::kBatch, kStride = Encoder::kStride;
  static_assert(kBatch % kTile == 0);
  const PackedMlp packed(mlp);
  // Batches in a row share lines, so a thread takes several, but not so many that another idles.
  const int64_t stretch =
      kBatch * std::clamp<int64_t>(range.size / (48 * kBatch * context.threads), 1, 32);
  share_tasks(context, ceil_div(range.size, stretch), [&](Tasks& tasks) {
    Scratch features(round_up(mlp.layers[0].inputs, kUnits) * kStride), out(kBatch);
    PackedMlp::Work work(packed);
    Encoder encode = make_encoder();
    for (int64_t task; tasks.take(task);) {
      const int64_t end = std::min(range.size, (task + 1) * stretch);
      for (int64_t at = task * stretch; at < end; at += kBatch) {
        const int64_t size = std::min(kBatch, end - at);
        for_each_piece(runs, {range.begin + at, size},
                       [&](const Piece& piece) { encode(piece, features + piece.at); });
        for (int64_t i = 0; i < size; i += kTile) {
          packed.evaluate({features + i, kStride}, work, out + i);
        }
        std::copy_n(out + 0, size, values + at);
      }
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
              const std::vector<LevelCells>& cells, int64_t most_nodes)
      : lattice_(lattice),
        axes_(axes),
        hash_(hash),
        table_(table),
        cells_(cells),
        pitch_(most_nodes + kWindowSlack),
        nodes_(2 * pitch_ * hash.features) {}

  void operator()(const Piece& piece, float* features) {
    float point[4];
    lattice_.coordinates(axes_, piece.first, point);
    if (kDim == 4) point[3] = axes_[lattice_.axes_size()];
    const int32_t start = kDim == 2 ? piece.first.x : piece.first.z;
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
  const std::vector<LevelCells>& cells_;
  const int64_t pitch_;
  Scratch<> nodes_;
};

class WaveEncoder {
 public:
  static constexpr int kBatch = 192, kStride = kBatch + 48;

  WaveEncoder(const Lattice& lattice, const Waves& waves) : lattice_(lattice), waves_(waves) {}

  void operator()(const Piece& piece, float* features) const {
    const Places places(lattice_, piece.first);
    turn(places, {waves_.factors + places.along, lattice_.axes_size()}, piece.length, features,
         kStride);
  }

 protected:
  // Multiplies `size` factors `along` the line, [cos, sin][wave], by those of the line's own place.
  void turn(const Places& places, Rows along, int32_t size, float* to, int64_t stride) const {
    const int64_t pitch = lattice_.axes_size(), count = waves_.count;
    for (int64_t wave = 0; wave < count; ++wave) {
      const float *cos = waves_.factors + wave * pitch, *sin = cos + count * pitch;
      float c = cos[places.first], s = sin[places.first];
      if (lattice_.ndim == 3) {
        const float turned = c * cos[places.second] - s * sin[places.second];
        s = s * cos[places.second] + c * sin[places.second];
        c = turned;
      }
      cos = along.data + wave * along.stride;
      sin = cos + count * along.stride;
      float* __restrict sines = to + wave * stride;
      for (int32_t i = 0; i < size; ++i) sines[i] = multiply_add(s, cos[i], c * sin[i]);
      if (!waves_.cosines) continue;
      float* __restrict cosines = to + (count + wave) * stride;
      for (int32_t i = 0; i < size; ++i) cosines[i] = multiply_add(c, cos[i], -s * sin[i]);
    }
  }

  const Lattice lattice_;
  const Waves waves_;
};

// What the threads of a BasisEncoder share.
struct BasisLayer {
  Dense dense;
  float omega;
  PackedLayer linear;  // `dense` without its bias
  int64_t pitch;       // an odd number of cache lines, so that the rows share no set of the cache
  Scratch<> basis;

  BasisLayer(const Waves& waves, const Mlp& mlp, int64_t length)
      : dense(mlp.layers[0]),
        omega(mlp.omega),
        linear(dense, false),
        pitch(round_up(length + kTile, 32) + 16),
        basis(waves.rank * pitch) {
    for (int64_t unit = 0; unit < dense.outputs; ++unit) linear.bias(unit) = 0.f;
    for (int64_t k = 0; k < waves.rank; ++k) {
      std::copy_n(waves.basis + k * length, length, basis + k * pitch);
    }
  }
};

// The waves and the first layer. On a line, that layer's sums are combinations of the basis too, so
// it acts as a layer of `rank` inputs, whose weights are worked out once for the line.
class BasisEncoder : public WaveEncoder {
 public:
  BasisEncoder(const Lattice& lattice, const Waves& waves, const BasisLayer& first)
      : WaveEncoder(lattice, waves),
        first_(first),
        of_line_(waves.rank, first.dense.outputs),
        turned_(first.dense.inputs * kTile) {
    for (int64_t unit = 0; unit < first.dense.outputs; ++unit) {
      of_line_.bias(unit) = first.dense.bias[unit];
    }
  }

  void operator()(const Piece& piece, float* features) {
    const Places places(lattice_, piece.first);
    const std::pair line(places.first, lattice_.ndim == 2 ? 0 : places.second);
    if (std::exchange(line_, line) != line) move_to(places);
    const float* basis = first_.basis + (lattice_.ndim == 2 ? piece.first.x : piece.first.z);
    for (int32_t i = 0; i < piece.length; i += kTile) {
      const auto finish = [&, omega = first_.omega](int64_t unit, const Tile& sums) {
#pragma GCC unroll 3
        for (int r = 0; r < kRegisters; ++r) {
          store(features + unit * kStride + i + r * kLanes,
                omega == 0.f ? relu(sums[r]) : sine(omega * sums[r]));
        }
      };
      of_line_.apply(Rows{basis + i, first_.pitch}, finish);
    }
  }

 private:
  void move_to(const Places& places) {
    for (int32_t k = 0; k < waves_.rank; k += kTile) {
      const int32_t size = std::min(kTile, waves_.rank - k);
      turn(places, {waves_.coefficients + k, waves_.rank}, size, turned_, kTile);
      alignas(64) float group[kUnits][kTile];
      first_.linear.apply(Rows{turned_, kTile}, [&](int64_t unit, const Tile& sums) {
        for (int r = 0; r < kRegisters; ++r) store(group[unit % kUnits] + r * kLanes, sums[r]);
        if (unit % kUnits != kUnits - 1) return;
        float* weights = &of_line_.weight(unit + 1 - kUnits, k);
        for (int32_t i = 0; i < size; ++i) {
          for (int u = 0; u < kUnits; ++u) *weights++ = group[u][i];
        }
      });
    }
  }

  const BasisLayer& first_;
  PackedLayer of_line_;
  Scratch<> turned_;
  std::pair<int32_t, int32_t> line_{-1, -1};
};

}  // namespace

void evaluate_hash_grid(const Context& context, const Runs& runs, Range range, const float* axes,
                        const HashTable& hash, const float* table, const Mlp& mlp, float* values) {
  const Lattice& lattice = runs.lattice;
  const float* along = axes + Places(lattice, {0, 0, 0}).along;
  std::vector<LevelCells> cells;
  int64_t most_nodes = 0;
  for (int32_t level = 0; level < hash.count; ++level) {
    const int axis = along_axis(lattice.ndim);
    cells.emplace_back(hash.levels[level], axis, along, axis == 0 ? lattice.nx : lattice.nz);
    most_nodes = std::max(most_nodes, round_up(hash.levels[level].span[axis] + 1, 16));
  }
  if (lattice.ndim == 2) {
    evaluate(context, runs, range, mlp, values,
             [&] { return HashEncoder<2>(lattice, axes, hash, table, cells, most_nodes); });
  } else if (hash.ndim == 3) {
    evaluate(context, runs, range, mlp, values,
             [&] { return HashEncoder<3>(lattice, axes, hash, table, cells, most_nodes); });
  } else {
    evaluate(context, runs, range, mlp, values,
             [&] { return HashEncoder<4>(lattice, axes, hash, table, cells, most_nodes); });
  }
}

void evaluate_waves(const Context& context, const Runs& runs, Range range, const Waves& waves,
                    const Mlp& mlp, float* values) {
  const Lattice& lattice = runs.lattice;
  if (waves.rank == 0) {
    return evaluate(context, runs, range, mlp, values, [&] { return WaveEncoder(lattice, waves); });
  }
  const BasisLayer first(waves, mlp, lattice.ndim == 2 ? lattice.nx : lattice.nz);
  const Mlp rest{{mlp.layers.begin() + 1, mlp.layers.end()}, mlp.omega};
  evaluate(context, runs, range, rest, values, [&] { return BasisEncoder(lattice, waves, first); });
}

}  // namespace inrgrad::INRGRAD_ISA
