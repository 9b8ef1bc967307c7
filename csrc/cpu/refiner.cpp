// One step of the learned prior, in place. The twin is priors/refinement.py.
//
// Each layer asks the one before it for planes as it needs them, so only a few of each are held,
// and the volumes are read once. The threads share a plane's rows. An image is a volume of one
// plane.
#include "compact.h"
#include "kernels.h"
#include "winograd.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

constexpr int64_t kChanges = std::max(8, kLanes);  // floats for the voxels of a box

// With the arguments in this order, a NaN passes through, as in torch.
INRGRAD_INLINE Floats positive(Floats x) { return Ops<Floats>::max(Floats{}, x); }

// Good to 2e-6.
INRGRAD_INLINE Floats tanh(Floats x) {
  const Floats y = Ops<Floats>::min(splat(9.f), Ops<Floats>::max(splat(-9.f), x)) / 16;
  Floats power = y * (1 + y * (0.5f + y * (1.f / 6 + y * (1.f / 24 + y * (1.f / 120)))));
  for (int i = 0; i < 5; ++i) power *= power + 2;  // exp(2x) - 1, from exp(x / 16) - 1
  return power / (power + 2);
}

// Ends a tiled layer by adding its sums to another plane's cells.
struct Adding {
  const float* before;
  float* plane;
  int64_t pitch, channels;

  INRGRAD_INLINE void operator()(int64_t y, int64_t x, int64_t channel, Floats sum) const {
    const int64_t at = y * pitch + x * channels + channel;
    store(plane + at, load(before + at) + sum);
  }
};

class Network {
 public:
  Network(const Context& context, const Lattice& grid, const Refiner& refiner,
          const Refinement& state)
      : context_(context),
        grid_(grid),
        refiner_(refiner),
        state_(state),
        deep_(grid.ndim - 1),
        box_(4 * deep_),
        next_(refiner.weights) {}

  void run() {
    Planes& x = scale(features(inputs()), 0);
    const TiledLayer& last = tiled(x.channels, 16);
    const Pages changes(x.rows * x.cols * kChanges);
    for (int64_t z = 0; z < x.count; ++z) {
      last.apply(context_, read(x, z - 1).from(-1), x, x.rows, x.cols, kChanges,
                 [to = &changes[0], cols = x.cols](int64_t y, int64_t i, int64_t c, Floats sum) {
                   store(to + (y * cols + i) * kChanges + c, sum);
                 });
      for_rows(x.rows, [&](int64_t y) {
        for (int line = 0; line < box_ / 2; ++line) {
          write(z, y, line, changes + y * x.cols * kChanges + 2 * line);
        }
      });
      x.drop_before(z);
    }
  }

 private:
  // Two planes, whose boxes of cells a layer reads.
  struct Source {
    const float* planes[2];
    int64_t pitch, channels;
    int box;

    // At the cell (`corner`, `corner`).
    std::array<const float*, 2> from(int64_t corner, int64_t channel = 0) const {
      const int64_t offset = corner * (pitch + channels) + channel;
      return {planes[0] + offset, planes[1] + offset};
    }

    Taps taps(int64_t y, int64_t step) const {
      Taps taps{{}, box, step * channels};
      for (int t = 0; t < box; ++t) {
        taps.at[t] = planes[t / 4] + (y + t / 2 % 2) * pitch + t % 2 * channels;
      }
      return taps;
    }
  };

  Source read(Planes& x, int64_t z) const { return {{x[z], x[z + 1]}, x.pitch, x.channels, box_}; }

  CellLayer take(int64_t taps, int64_t inputs, int64_t outputs) {
    const float *weights = next_, *bias = weights + taps * inputs * outputs;
    next_ = bias + outputs;
    return {weights, bias, inputs, outputs};
  }

  const TiledLayer& tiled(int64_t inputs, int64_t outputs) {
    return tiled_.emplace_back(take(box_, inputs, outputs), deep_);
  }

  template <class Body>
  void for_rows(int64_t rows, Body&& body) const {
    share_in_place(context_, rows, [&](auto take) {
      for (int64_t y; take(y);) body(y);
    });
  }

  Planes& add(int64_t count, int64_t rows, int64_t cols, int64_t channels) {
    layers_.emplace_back(count, rows, cols, channels, spares_).is_image = deep_ == 1;
    return layers_.back();
  }

  Planes& like(const Planes& x, int64_t channels) { return add(x.count, x.rows, x.cols, channels); }

  // One line of each volume, and of what the network corrects.
  void read_state(int64_t line, float* volume, float* momentum, float* update, float* start) const {
    const int64_t size = grid_.nx;
    read_line(state_.volume, line, size, volume);
    read_line(state_.descent, line, size, start);
    read_line(state_.momentum, line, size, momentum);
    read_line(state_.update, line, size, update);
    const float a = state_.factors[0], b = state_.factors[1], c = state_.factors[2];
    for (int64_t i = 0; i < size; ++i) {
      start[i] = volume[i] + a * start[i] + b * momentum[i] + c * update[i];
    }
  }

  // The channels are boxes of the start, of its squashed value, of the momentum and of the update.
  Planes& inputs() {
    const auto cells = [&](int64_t size, int axis) {
      return round_up(size + state_.shifts[axis], 8) / 2;
    };
    Planes& x =
        add(deep_ == 2 ? cells(grid_.nz, 0) : 1, cells(grid_.ny, 1), cells(grid_.nx, 2), 4 * box_);
    x.make = [this, &x](int64_t z) {
      float* plane = x.fresh();
      const auto voxel = [&](int64_t index, int axis, int64_t size) {
        return std::clamp<int64_t>(index - state_.shifts[axis], 0, size - 1);
      };
      for_rows(x.rows, [&](int64_t y) {
        const int64_t size = 2 * x.cols;
        const float unit = 1 / state_.level;
        const Scratch<> values(4 * size + kLanes);
        for (int line = 0; line < box_ / 2; ++line) {
          const int64_t slice = voxel(deep_ * z + line / 2, 0, grid_.nz);
          const int64_t number = slice * grid_.ny + voxel(2 * y + line % 2, 1, grid_.ny);
          float *starts = values, *momentum = starts + size, *updates = momentum + size;
          float* squashed = updates + size;
          const int64_t shift = state_.shifts[2];
          read_state(number, squashed, momentum + shift, updates + shift, starts + shift);
          for (float* row : {starts, momentum, updates}) {
            for (int64_t i = 0; i < grid_.nx; ++i) row[shift + i] *= unit;
            std::fill_n(row, shift, row[shift]);
            std::fill(row + shift + grid_.nx, row + size, row[shift + grid_.nx - 1]);
          }
          for (int64_t i = 0; i < size; i += kLanes)
            store(squashed + i, tanh(load(starts + i) / 4));
          float* to = plane + y * x.pitch + 2 * line;
          for (int64_t i = 0; i < size; i += 2, to += x.channels) {
            int part = 0;
            for (float* row : {starts, squashed, momentum, updates})
              std::memcpy(to + box_ * part++, row + i, 8);
          }
        }
      });
    };
    return x;
  }

  Planes& features(Planes& x) {
    const int64_t width = refiner_.widths[0];
    const CellLayer filters = take(box_, box_, width), mixing = take(1, width, width);
    const TiledLayer& first = tiled(3 * box_, width);
    const CellLayer gains = take(0, 0, width);
    Planes& out = like(x, width);
    out.make = [=, &first, &x, &out](int64_t z) {
      const Source source = read(x, z);
      float* plane = out.fresh();
      for_rows(x.rows, [&](int64_t y) {
        float* row = plane + y * out.pitch;
        const Scratch<> squares((x.cols + kCells) * width);
        // Not by tiles: the start is far larger than its edges, which would lose their digits.
        multiply_row(filters, source.taps(y, 1), x.cols, 0, width,
                     [&](int64_t i, int64_t c, Floats sum) {
                       store(row + i * width + c, sum * load(gains.bias + c));
                       store(squares + i * width + c, sum * sum);
                     });
        multiply_row(mixing, Taps{{squares}, 1, width}, x.cols, 0, width,
                     [&](int64_t i, int64_t c, Floats sum) {
                       store(row + i * width + c,
                             load(row + i * width + c) / Ops<Floats>::sqrt(sum));
                     });
      });
      first.apply(context_, source.from(0, box_), x, x.rows, x.cols, width,
                  Adding{plane, plane, out.pitch, width});
      x.drop_before(z + 1);
    };
    return out;
  }

  Planes& block(Planes& x) {
    const int64_t width = x.channels;
    const TiledLayer &inner = tiled(width, width), &outer = tiled(width, width);
    Planes& hidden = add(x.count + deep_ - 1, x.rows + 1, x.cols + 1, width);
    hidden.make = [=, &inner, &x, &hidden](int64_t z) {
      const Source source = read(x, z - 1);
      inner.apply(context_, source.from(-1), x, hidden.rows, hidden.cols, width,
                  [=, plane = hidden.fresh(), pitch = hidden.pitch](int64_t y, int64_t i, int64_t c,
                                                                    Floats sum) {
                    store(plane + y * pitch + i * width + c, positive(sum));
                  });
    };
    Planes& out = like(x, width);
    out.make = [=, &outer, &x, &hidden, &out](int64_t z) {
      const Source source = read(hidden, z);
      const float* before = x[z];
      outer.apply(context_, source.from(0), hidden, x.rows, x.cols, width,
                  Adding{before, out.fresh(), x.pitch, width});
      hidden.drop_before(z + 1);
      x.drop_before(z + 1);
    };
    return out;
  }

  Planes& narrowed(Planes& x) {
    Planes& out = like(x, x.channels / 4 + 1);
    out.make = [this, &x, &out](int64_t z) {
      const float* from = x[z];
      float* plane = out.fresh();
      for_rows(x.rows, [&](int64_t y) {
        narrow(from + y * x.pitch, x.cols, x.channels, plane + y * out.pitch);
      });
    };
    return out;
  }

  Planes& scale(Planes& given, int depth) {
    Planes& x = block(given);
    if (depth == 2) return block(x);
    const int64_t thin = x.channels, wide = refiner_.widths[depth + 1];
    const CellLayer down = take(box_, thin, wide);
    Planes& coarse = add(x.count / deep_, x.rows / 2, x.cols / 2, wide);
    // The planes that wait for the coarser scales are most of those held.
    const bool narrows = deep_ == 2 && state_.volume.steps;
    Planes& waiting = narrows ? narrowed(x) : x;
    coarse.make = [=, &x, &coarse, &waiting](int64_t z) {
      const Source source = read(x, 2 * z);
      float* plane = coarse.fresh();
      for_rows(coarse.rows, [&](int64_t y) {
        float* row = plane + y * coarse.pitch;
        multiply_row(down, source.taps(2 * y, 2), coarse.cols, 0, wide,
                     [=](int64_t i, int64_t c, Floats sum) { store(row + i * wide + c, sum); });
      });
      if (narrows) waiting[2 * z + 1], x.drop_before(2 * z + 2);
    };
    Planes& below = scale(coarse, depth + 1);
    const CellLayer up = take(1, wide, box_ * thin);
    Planes& out = like(x, thin);
    out.make = [=, &waiting, &below, &out](int64_t z) {
      const float *from = below[z / 2], *before = waiting[z];
      float* plane = out.fresh();
      for_rows(out.rows, [&](int64_t y) {
        // The planes that waited have left the cache, and are read fastest in their order.
        float* row = plane + y * out.pitch;
        if (narrows) {
          widen(before + y * waiting.pitch, out.cols, thin, row);
        } else {
          std::copy_n(before + y * waiting.pitch, out.cols * thin, row);
        }
        const Taps taps{{from + y / 2 * below.pitch}, 1, wide};
        const int64_t first = (z % 2 * 2 + y % 2) * 2 * thin;
        const Adding add{plane, plane, out.pitch, 2 * thin};
        multiply_row(up, taps, below.cols, first, 2 * thin,
                     [=](int64_t i, int64_t c, Floats sum) { add(y, i, c, sum); });
      });
      below.drop_before((z + 1) / deep_);
      waiting.drop_before(z + 1);
    };
    return block(out);
  }

  // One line of a row of boxes. All that read it have been made by now.
  void write(int64_t z, int64_t y, int line, const float* changes) const {
    z = deep_ * z + line / 2 - state_.shifts[0];
    y = 2 * y + line % 2 - state_.shifts[1];
    if (z < 0 || z >= grid_.nz || y < 0 || y >= grid_.ny) return;
    const int64_t number = z * grid_.ny + y, size = grid_.nx;
    const bool* outside = state_.outside + (state_.extruded ? y : number) * size;
    const Scratch<> values(4 * size);
    float *volume = values, *next = volume + size, *update = next + size, *start = update + size;
    read_state(number, volume, next, update, start);
    for (int64_t i = 0, at = state_.shifts[2]; i < size; ++i, ++at) {
      next[i] = outside[i] ? -INFINITY : changes[(at >> 1) * kChanges + (at & 1)];
    }
    for (int64_t i = 0; i < size; ++i) next[i] = std::max(next[i] + start[i], 0.f);
    for (int64_t i = 0; i < size; ++i) update[i] = next[i] - volume[i];
    write_line(next, number, size, state_.volume);
    write_line(update, number, size, state_.update);
  }

  const Context& context_;
  const Lattice grid_;
  const Refiner& refiner_;
  const Refinement state_;
  const int deep_, box_;  // the planes and the voxels of a box
  const float* next_;
  Spares spares_;
  std::deque<Planes> layers_;
  std::deque<TiledLayer> tiled_;
};

}  // namespace

void refine(const Context& context, const Lattice& grid, const Refiner& refiner,
            const Refinement& state) {
  Network(context, grid, refiner, state).run();
}

}  // namespace inrgrad::INRGRAD_ISA
