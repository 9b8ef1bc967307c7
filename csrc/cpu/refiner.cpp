// One step of the learned prior, in place. The twin is priors/refinement.py.
//
// Each layer asks the one before it for planes as it needs them, so only a few of each are held,
// and the volumes are read once. The threads share a plane's rows. An image is a volume of one
// plane.
#include "cells.h"
#include "compact.h"
#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// With the arguments in this order, a NaN passes through, as in torch.
INRGRAD_INLINE Floats positive(Floats x) { return Ops<Floats>::max(Floats{}, x); }

// Good to 2e-6.
INRGRAD_INLINE Floats tanh(Floats x) {
  const Floats y = Ops<Floats>::min(splat(9.f), Ops<Floats>::max(splat(-9.f), x)) / 16;
  Floats power = y * (1 + y * (0.5f + y * (1.f / 6 + y * (1.f / 24 + y * (1.f / 120)))));
  for (int i = 0; i < 5; ++i) power *= power + 2;  // exp(2x) - 1, from exp(x / 16) - 1
  return power / (power + 2);
}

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
    const CellLayer last = take(box_, x.channels, 16);
    for (int64_t z = 0; z < x.count; ++z) {
      const Source source = read(x, z - 1);
      for_rows(x.rows, [&](int64_t y) {
        const Scratch<> changes(16 * x.cols);
        multiply_row(last, source.taps(y - 1, -1, 1), x.cols, 0, std::max(8, kLanes),
                     [&](int64_t i, int64_t c, Floats sum) { store(changes + 16 * i + c, sum); });
        for (int line = 0; line < box_ / 2; ++line) write(z, y, line, changes + 2 * line);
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

    Taps taps(int64_t y, int64_t x, int64_t step, int64_t channel = 0) const {
      Taps taps{{}, box, step * channels};
      for (int t = 0; t < box; ++t) {
        taps.at[t] = planes[t / 4] + (y + t / 2 % 2) * pitch + (x + t % 2) * channels + channel;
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

  template <class Body>
  void for_rows(int64_t rows, Body&& body) const {
    parallel_for(context_, rows, 2, [&](int64_t begin, int64_t end) {
      for (int64_t y = begin; y < end; ++y) body(y);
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
    const CellLayer first = take(box_, 3 * box_, width), gains = take(0, 0, width);
    Planes& out = like(x, width);
    out.make = [=, &x, &out](int64_t z) {
      const Source source = read(x, z);
      float* plane = out.fresh();
      for_rows(x.rows, [&](int64_t y) {
        float* row = plane + y * out.pitch;
        const Scratch<> squares((x.cols + kCells) * width);
        multiply_row(filters, source.taps(y, 0, 1), x.cols, 0, width,
                     [&](int64_t i, int64_t c, Floats sum) {
                       store(row + i * width + c, sum * load(gains.bias + c));
                       store(squares + i * width + c, sum * sum);
                     });
        multiply_row(mixing, Taps{{squares}, 1, width}, x.cols, 0, width,
                     [&](int64_t i, int64_t c, Floats sum) {
                       store(row + i * width + c,
                             load(row + i * width + c) / Ops<Floats>::sqrt(sum));
                     });
        multiply_row(first, source.taps(y, 0, 1, box_), x.cols, 0, width,
                     [&](int64_t i, int64_t c, Floats sum) {
                       store(row + i * width + c, load(row + i * width + c) + sum);
                     });
      });
      x.drop_before(z + 1);
    };
    return out;
  }

  Planes& block(Planes& x) {
    const int64_t width = x.channels;
    const CellLayer inner = take(box_, width, width), outer = take(box_, width, width);
    Planes& hidden = add(x.count + deep_ - 1, x.rows + 1, x.cols + 1, width);
    hidden.make = [=, &x, &hidden](int64_t z) {
      const Source source = read(x, z - 1);
      float* plane = hidden.fresh();
      for_rows(hidden.rows, [&](int64_t y) {
        float* row = plane + y * hidden.pitch;
        multiply_row(
            inner, source.taps(y - 1, -1, 1), hidden.cols, 0, width,
            [=](int64_t i, int64_t c, Floats sum) { store(row + i * width + c, positive(sum)); });
      });
    };
    Planes& out = like(x, width);
    out.make = [=, &x, &hidden, &out](int64_t z) {
      const Source source = read(hidden, z);
      const float* before = x[z];
      float* plane = out.fresh();
      for_rows(x.rows, [&](int64_t y) {
        add_row(outer, source.taps(y, 0, 1), x.cols, 0, width, before, plane, y * x.pitch);
      });
      hidden.drop_before(z + 1);
      x.drop_before(z + 1);
    };
    return out;
  }

  static void add_row(const CellLayer& layer, const Taps& taps, int64_t count, int64_t first,
                      int64_t size, const float* before, float* plane, int64_t row) {
    multiply_row(layer, taps, count, first, size, [=](int64_t i, int64_t c, Floats sum) {
      store(plane + row + i * size + c, load(before + row + i * size + c) + sum);
    });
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
        multiply_row(down, source.taps(2 * y, 0, 2), coarse.cols, 0, wide,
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
        if (narrows) widen(before + y * waiting.pitch, out.cols, thin, plane + y * out.pitch);
        const Taps taps{{from + y / 2 * below.pitch}, 1, wide};
        const int64_t first = (z % 2 * 2 + y % 2) * 2 * thin;
        add_row(up, taps, below.cols, first, 2 * thin, narrows ? plane : before, plane,
                y * out.pitch);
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
      next[i] = outside[i] ? -INFINITY : changes[(at >> 1) * 16 + (at & 1)];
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
};

}  // namespace

void refine(const Context& context, const Lattice& grid, const Refiner& refiner,
            const Refinement& state) {
  Network(context, grid, refiner, state).run();
}

}  // namespace inrgrad::INRGRAD_ISA
