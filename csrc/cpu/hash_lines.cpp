// The gradient of a hash grid and its ReLU perceptron on runs of voxels.
//
// It is hash_lines.h backwards, in two stages. First a thread owns voxels: it encodes a batch
// again, goes down the perceptron, and sums each feature's gradient onto the nodes of the collapsed
// line. Those sums are differences of running sums, so nothing scatters. Then a thread owns levels,
// and adds each collapsed line to the lines of the table that it came from.
#include "hash_lines.h"

#include <numeric>

#include "hash_batch.h"
#include "kernels.h"
#include "mlp_backward.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// For each node of a level's line, the first voxel that lies in its cell or beyond.
struct CellStarts {
  std::vector<int32_t> voxels;  // from node -1, whose cell is empty
  float step = 0.f;             // as in LevelCells

  CellStarts(const LevelCells& cells, int32_t nodes) {
    const auto begin = cells.indices.begin(), end = cells.indices.end() - kLanes;
    for (int32_t node = -1; node <= nodes + 2 * kLanes; ++node) {
      voxels.push_back(int32_t(std::lower_bound(begin, end, node) - begin));
    }
    for (size_t i = 0; i + kLanes < voxels.size(); ++i) {
      step = std::max(step, (voxels[i + kLanes - 1] - voxels[i] - 0.5f) / (kLanes - 1));
    }
  }
};

// The nodes of a level that a piece reads.
struct NodeRange {
  int32_t first, count;

  NodeRange(const LevelCells& cells, int32_t start, int32_t length)
      : first(cells.indices[start]), count(cells.indices[start + length - 1] + 2 - first) {}
};

// The adjoint of the interpolation along a line, for one feature of a piece.
class NodeSums {
 public:
  explicit NodeSums(int64_t most_nodes) : sums_(2 * kPitch), totals_(most_nodes + 2 * kLanes) {}

  // Writes to[node * width]. It reads `grad` up to a register past the piece.
  INRGRAD_INLINE void operator()(const LevelCells& cells, const CellStarts& starts, int32_t start,
                                 int32_t length, const float* grad, float* to, int64_t width) {
    // Entry i is the sum over the voxels before i, of what they give their lower or upper node.
    float *lower = sums_ + kLanes - 1, *upper = lower + kPitch;
    Floats below = {}, above = {};
    for (int32_t i = 0; i < length; i += kLanes) {
      const Floats all = load(grad + i), share = all * load(cells.fractions.data() + start + i);
      store(lower + 1 + i, below = running_sum(all - share) + splat(below[kLanes - 1]));
      store(upper + 1 + i, above = running_sum(share) + splat(above[kLanes - 1]));
    }
    // totals_[1 + j] is the sum over the nodes up to j.
    const NodeRange nodes(cells, start, length);
    const int32_t* voxels = starts.voxels.data() + 1 + nodes.first;
    with_windows(starts.step, [&](auto windows) {
      const auto before = [&](const float* sums, int32_t node) {
        Ints index = load<Ints>(voxels + node) - start;
        index = index < 0 ? Ints{} : index > length ? Ints{} + length : index;
        return lookup<windows.value>(sums + index[0], index - index[0]);
      };
      for (int32_t j = 0; j < nodes.count; j += kLanes) {
        store(totals_ + 1 + j, before(lower, j + 1) + before(upper, j));
      }
    });
    const float* __restrict totals = totals_;
    for (int32_t j = 0; j < nodes.count; ++j) to[j * width] = totals[j + 1] - totals[j];
  }

 private:
  static constexpr int64_t kPitch = kPointBatch + 2 * kLanes + kWindowSlack;
  Scratch<> sums_, totals_;
};

template <int kDim, int kFixed>
void backward(const Context& context, const Runs& runs, Range range, const float* axes,
              const HashTable& hash, const float* table, const Mlp& mlp, const float* grad_values,
              float* grad_table, float* grad_mlp) {
  using Encoder = HashEncoder<kDim>;
  const Lattice& lattice = runs.lattice;
  const int64_t width = kFixed ? kFixed : hash.features, units = hash.count * width;
  const LineCells cells(lattice, axes, hash);
  std::vector<CellStarts> starts;
  for (const LevelCells& level : cells) starts.emplace_back(level, int32_t(cells.most_nodes));

  // Calls visit(piece, its first point, its index along the line) for the pieces of a batch.
  const auto for_pieces = [&](int64_t at, int size, auto&& visit) {
    for_each_piece(runs, {range.begin + at, size}, [&](const Piece& piece) {
      float point[4];
      visit(piece, point, locate_piece<kDim>(lattice, axes, piece, point));
    });
  };
  // The collapsed lines lie as [level][piece][node][feature]. `places` has where each batch's
  // begin.
  const int64_t batches = ceil_div(range.size, kPointBatch);
  std::vector<int64_t> places(hash.count * batches + 1);
  for_each_batch(0, range.size, [&](int64_t at, int size) {
    for_pieces(at, size, [&](const Piece& piece, const float*, int32_t start) {
      for (int32_t level = 0; level < hash.count; ++level) {
        places[level * batches + at / kPointBatch + 1] +=
            NodeRange(cells[level], start, piece.length).count * width;
      }
    });
  });
  std::partial_sum(places.begin(), places.end(), places.begin());
  const std::unique_ptr<float[]> collapsed(new float[places.back()]);

  const MlpBackward perceptron(mlp);
  perceptron.over_parts(
      context, range.size, grad_mlp, [&](int64_t begin, int64_t end, float* sums, float* work) {
        Encoder encode(lattice, axes, hash, table, cells);
        Scratch features(units * Encoder::kStride), grad(units * kPointBatch + kLanes);
        NodeSums sum_on_nodes(cells.most_nodes);
        for_each_batch(begin, end, [&](int64_t at, int size) {
          for_each_piece(runs, {range.begin + at, size},
                         [&](const Piece& piece) { encode(piece, features + piece.at); });
          perceptron.run({features, Encoder::kStride}, grad_values + at, size, work, grad, sums);
          int64_t* next = places.data() + at / kPointBatch;
          for_pieces(at, size, [&](const Piece& piece, const float*, int32_t start) {
            for (int32_t level = 0; level < hash.count; ++level) {
              int64_t& place = next[level * batches];
              for (int64_t f = 0; f < width; ++f) {
                const float* from = grad + (level * width + f) * kPointBatch + piece.at;
                sum_on_nodes(cells[level], starts[level], start, piece.length, from,
                             collapsed.get() + place + f, width);
              }
              place += NodeRange(cells[level], start, piece.length).count * width;
            }
          });
        });
      });

  // Each place has moved on to the end of its batch.
  parallel_for(context, hash.count, 1, [&](int64_t task, int64_t) {
    const int64_t level = hash.count - 1 - task;
    const float* from = collapsed.get() + (level && batches ? places[level * batches - 1] : 0);
    for_each_batch(0, range.size, [&](int64_t at, int size) {
      for_pieces(at, size, [&](const Piece& piece, const float* point, int32_t start) {
        const NodeRange nodes(cells[level], start, piece.length);
        const int64_t count = nodes.count * width;
        for_each_line<kDim>(hash.levels[level], point, [&](int64_t line, float weight) {
          float* __restrict to = grad_table + (line + nodes.first) * width;
          for (int64_t i = 0; i < count; ++i) to[i] += weight * from[i];
        });
        from += count;
      });
    });
  });
}

}  // namespace

void hash_lines_backward(const Context& context, const Runs& runs, Range range, const float* axes,
                         const HashTable& hash, const float* table, const Mlp& mlp,
                         const float* grad_values, float* grad_table, float* grad_mlp) {
  const auto kernel = hash.ndim == 2       ? backward<2, 0>
                      : hash.features == 2 ? backward<3, 2>
                      : hash.features == 1 ? backward<3, 1>
                                           : backward<3, 0>;
  kernel(context, runs, range, axes, hash, table, mlp, grad_values, grad_table, grad_mlp);
}

}  // namespace inrgrad::INRGRAD_ISA
