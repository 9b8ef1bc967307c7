// TV denoising by gradient projection on the dual; kernels/twins/denoising.py has the formulas.
//
// x is [plane][row][column], and the dual has one such array for each axis, with zeros on that
// axis's far face. The rows of an image stand for planes. A plane of x reads the dual there and one
// plane back, and a plane of the dual reads x there and one plane on. So each step can follow the
// one before at a distance of one plane, in place, and all steps together pass over memory once.
//
// A thread takes a slab, and leaves out one more plane at its inner faces with each step. The
// wedges that remain are filled afterwards. No value depends on the number of threads.
#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

template <class V>
INRGRAD_INLINE V at_least(V x, float least) {
  return Ops<V>::max(Ops<V>::splat(least), x);  // in this order a NaN stays
}

// Each lane takes the next one's value, and the last keeps its own.
template <size_t... kLane>
INRGRAD_INLINE Floats next_lanes(Floats x, std::index_sequence<kLane...>) {
  return Floats{x[kLane + 1]..., x[kLanes - 1]};
}

template <int kAxes>
class Denoiser {
 public:
  Denoiser(const Lattice& grid, const Denoising& problem, float* dual, float* x)
      : problem_(problem),
        planes_(kAxes == 3 ? grid.nz : grid.ny),
        rows_(kAxes == 3 ? grid.ny : 1),
        columns_(grid.nx),
        dual_(dual),
        x_(x) {}

  void run(const Context& context) const {
    const int64_t steps = problem_.steps;
    const int64_t slabs = std::clamp<int64_t>(planes_ / (2 * steps + 2), 1, context.threads);
    const auto face = [&](int64_t slab) { return slab * planes_ / slabs; };
    parallel_for(context, slabs, 1, [&](int64_t i, int64_t) { sweep(face(i), face(i + 1)); });
    parallel_for(context, slabs - 1, 1, [&](int64_t i, int64_t) { fill_wedge(face(i + 1)); });
  }

 private:
  static constexpr int kLast = kAxes - 1;  // the axis along a row

  void sweep(int64_t begin, int64_t end) const {
    for (int64_t front = begin; front < end + problem_.steps; ++front) {
      for (int64_t step = 0; step <= problem_.steps; ++step) {
        const int64_t plane = front - step;
        const int64_t low = begin > 0 ? begin + step : 0, high = end < planes_ ? end - step : end;
        if (plane < low || plane >= high) continue;
        const bool ascends = step < problem_.steps;
        for (int64_t row = 0; row < rows_; ++row) {
          set_x(plane, row);
          if (ascends && plane > low) move_dual(plane - 1, row);
        }
        if (ascends && plane == planes_ - 1) each_row<&Denoiser::move_dual>(plane, plane + 1);
      }
    }
  }

  void fill_wedge(int64_t face) const {
    for (int64_t step = 1; step <= problem_.steps; ++step) {
      each_row<&Denoiser::move_dual>(face - step, face + step - 1);
      each_row<&Denoiser::set_x>(face - step, face + step);
    }
  }

  template <auto kUpdate>
  void each_row(int64_t begin, int64_t end) const {
    for (int64_t plane = begin; plane < end; ++plane) {
      for (int64_t row = 0; row < rows_; ++row) (this->*kUpdate)(plane, row);
    }
  }

  int64_t stride(int axis) const { return axis == 0 ? rows_ * columns_ : columns_; }
  int64_t start(int64_t plane, int64_t row) const { return (plane * rows_ + row) * columns_; }

  void set_x(int64_t plane, int64_t row) const {
    const int64_t at = start(plane, row), columns = columns_;
    const float* const noisy = problem_.noisy + at;
    const float* const inside = problem_.inside + start(problem_.extruded ? 0 : plane, row);
    float* const x = x_ + at;
    const float *here[kAxes], *behind[kLast];
    float rates[kAxes];
    for (int axis = 0; axis < kAxes; ++axis) {
      here[axis] = dual_ + axis * start(planes_, 0) + at;
      rates[axis] = problem_.smoothing * problem_.rates[axis];
    }
    // Before the near face the dual is 0, and `zeros_` stands in for it.
    for (int axis = 0; axis < kLast; ++axis) {
      behind[axis] = (axis == 0 ? plane : row) > 0 ? here[axis] - stride(axis) : zeros_;
    }
    const auto update = [&](int64_t i, auto along_row) {
      using V = decltype(along_row);
      V sum = load<V>(noisy + i) + rates[kLast] * along_row;
      for (int axis = 0; axis < kLast; ++axis) {
        sum += rates[axis] * (load<V>(here[axis] + i) - load<V>(behind[axis] + i));
      }
      store(x + i, at_least(sum, 0.f) * load<V>(inside + i));
    };
    int64_t i = 0;
    for (Floats before{}; i + kLanes <= columns; i += kLanes) {
      const Floats edges = load(here[kLast] + i);
      update(i, edges - shift_in<1>(before, edges));
      before = edges;
    }
    for (; i < columns; ++i) update(i, here[kLast][i] - (i > 0 ? here[kLast][i - 1] : 0.f));
  }

  void move_dual(int64_t plane, int64_t row) const {
    const int64_t at = start(plane, row), columns = columns_;
    const float* const x = x_ + at;
    const float* ahead[kLast];
    float *dual[kAxes], rates[kAxes];
    for (int axis = 0; axis < kAxes; ++axis) {
      dual[axis] = dual_ + axis * start(planes_, 0) + at;
      rates[axis] = problem_.ascent * problem_.rates[axis];
    }
    // At the far face a voxel is its own neighbour, so that the dual stays 0.
    for (int axis = 0; axis < kLast; ++axis) {
      ahead[axis] = (axis == 0 ? plane + 1 < planes_ : row + 1 < rows_) ? x + stride(axis) : x;
    }
    const auto update = [&](int64_t i, auto next_in_row) {
      using V = decltype(next_in_row);
      const V value = load<V>(x + i);
      V moved[kAxes], square{};
      for (int axis = 0; axis < kAxes; ++axis) {
        const V next = axis == kLast ? next_in_row : load<V>(ahead[axis] + i);
        moved[axis] = load<V>(dual[axis] + i) + rates[axis] * (next - value);
        square += moved[axis] * moved[axis];
      }
      const V factor = 1.f / Ops<V>::sqrt(at_least(square, 1.f));
      for (int axis = 0; axis < kAxes; ++axis) store(dual[axis] + i, moved[axis] * factor);
    };
    int64_t i = 0;
    for (; i + kLanes < columns; i += kLanes) update(i, load(x + i + 1));
    if (i + kLanes == columns) {
      return update(i, next_lanes(load(x + i), std::make_index_sequence<kLanes - 1>{}));
    }
    for (; i < columns; ++i) update(i, x[std::min(i + 1, columns - 1)]);
  }

  const Denoising problem_;
  const int64_t planes_, rows_, columns_;
  float *const dual_, *const x_;
  const Scratch<> zeros_{columns_};
};

}  // namespace

void denoise(const Context& context, const Lattice& grid, const Denoising& problem, float* dual,
             float* x) {
  if (grid.ndim == 2) return Denoiser<2>(grid, problem, dual, x).run(context);
  Denoiser<3>(grid, problem, dual, x).run(context);
}

}  // namespace inrgrad::INRGRAD_ISA
