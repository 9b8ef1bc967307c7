// A whole model on the grid, encoding and MLP in one pass over batches that stay in cache.
//
// Along a run only one coordinate changes. hash_lines.h has what that saves a hash grid. A plane
// wave is a constant times a tabulated factor, so it needs no sine. Where the waves are slow, a few
// functions of the line span them all, and the first layer is applied to those in place of the
// voxels.
#include <utility>

#include "hash_lines.h"
#include "kernels.h"
#include "mlp.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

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
  const LineCells cells(lattice, axes, hash);
  with_dimension(hash, [&](auto dim) {
    evaluate(context, runs, range, mlp, values,
             [&] { return HashEncoder<dim.value>(lattice, axes, hash, table, cells); });
  });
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
