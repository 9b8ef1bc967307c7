// Reads a quadratic B-spline at scattered places, and spreads values back onto its coefficients.
// The twin is kernels/twins/splines.py.
//
// The coefficients are [nz + 2][ny + 2][nx + 3], or [ny + 2][nx + 3], so the three taps of a row
// are one load of four floats, whose last has the weight 0. Places are [ndim][size] in array order,
// in voxels.
#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

struct Weights {
  int64_t first;
  Quad weights, slopes;

  // A place beyond the outermost voxels reads those, and so does NaN.
  INRGRAD_INLINE Weights(float place, int32_t size) {
    const float at = place > 0 ? std::min(place, float(size - 1)) : 0.f;
    first = int64_t(at + 0.5f);
    const float f = at - first;
    const Quad value{0.125f, 0.75f, 0.125f, 0}, rise{-0.5f, 0, 0.5f, 0}, bend{0.5f, -1, 0.5f, 0};
    weights = value + f * (rise + f * bend);
    slopes = at == place ? rise + 2 * f * bend : Quad{};
  }
};

INRGRAD_INLINE float total(Quad x) { return (x[0] + x[1]) + x[2]; }

template <int kDim, bool kSlopes>
void read_in(const Context& context, const Lattice& grid, const float* coefficients,
             const float* places, int64_t size, float* values, float* slopes) {
  const int64_t pitch = grid.nx + 3, plane = (grid.ny + 2) * pitch;
  const float *xs = places + (kDim - 1) * size, *ys = xs - size;
  parallel_for(context, size, 8192, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const Weights x(xs[i], grid.nx), y(ys[i], grid.ny), z(places[i], grid.nz);
      const float* corner = coefficients + z.first * plane + y.first * pitch + x.first;
      Quad sum{}, by_y{}, by_z{};
#pragma GCC unroll 3
      for (int k = 0; k < (kDim == 3 ? 3 : 1); ++k, corner += plane) {
        const Quad a = load<Quad>(corner), b = load<Quad>(corner + pitch);
        const Quad c = load<Quad>(corner + 2 * pitch);
        const Quad rows = a * y.weights[0] + b * y.weights[1] + c * y.weights[2];
        const float weight = kDim == 3 ? z.weights[k] : 1.f;
        sum += rows * weight;
        by_y += (a * y.slopes[0] + b * y.slopes[1] + c * y.slopes[2]) * weight;
        by_z += rows * z.slopes[k];
      }
      values[i] = total(sum * x.weights);
      if constexpr (kSlopes) {
        if constexpr (kDim == 3) slopes[i] = total(by_z * x.weights);
        slopes[(kDim - 2) * size + i] = total(by_y * x.weights);
        slopes[(kDim - 1) * size + i] = total(sum * x.slopes);
      }
    }
  });
}

// A thread owns some of the first axis, and passes over the places that reach none of it. So the
// sums do not depend on the number of threads.
template <int kDim>
void spread_in(const Context& context, const Lattice& grid, const float* places, int64_t size,
               const float* values, float* coefficients) {
  const int64_t pitch = grid.nx + 3, step = kDim == 3 ? (grid.ny + 2) * pitch : pitch;
  const int32_t sides = kDim == 3 ? grid.nz : grid.ny;
  const float* xs = places + (kDim - 1) * size;
  parallel_for(context, sides + 2, ceil_div(sides + 2, context.threads), [&](auto low, auto high) {
    const auto add = [&](int64_t i) {
      const Weights outer(places[i], sides);
      if (outer.first + 2 < low || outer.first >= high || values[i] == 0) return;
      const Weights x(xs[i], grid.nx), y(places[size + i], kDim == 3 ? grid.ny : 1);
      for (int k = 0; k < 3; ++k) {
        if (outer.first + k < low || outer.first + k >= high) continue;
        float* row = coefficients + (outer.first + k) * step + y.first * pitch + x.first;
        const Quad shares = x.weights * (values[i] * outer.weights[k]);
        for (int j = 0; j < (kDim == 3 ? 3 : 1); ++j, row += pitch) {
          store(row, load<Quad>(row) + shares * (kDim == 3 ? y.weights[j] : 1.f));
        }
      }
    };
    // Every fifth place in turn, since a load that overlaps the last store would wait for it.
    constexpr int64_t kBlock = 160, kStride = 5;
    for (int64_t begin = 0; begin < size; begin += kBlock) {
      const int64_t end = std::min(size, begin + kBlock);
      for (int64_t first = begin; first < begin + kStride; ++first) {
        for (int64_t i = first; i < end; i += kStride) add(i);
      }
    }
  });
}

}  // namespace

void read_spline(const Context& context, const Lattice& grid, const float* coefficients,
                 const float* places, int64_t size, float* values, float* slopes) {
  const auto kernel = grid.ndim == 2 ? (slopes ? read_in<2, true> : read_in<2, false>)
                                     : (slopes ? read_in<3, true> : read_in<3, false>);
  kernel(context, grid, coefficients, places, size, values, slopes);
}

void spread_spline(const Context& context, const Lattice& grid, const float* places, int64_t size,
                   const float* values, float* coefficients) {
  (grid.ndim == 2 ? spread_in<2> : spread_in<3>)(context, grid, places, size, values, coefficients);
}

}  // namespace inrgrad::INRGRAD_ISA
