// One scale of the learned prior, value and gradient together. The twin is `Experts.terms`.
//
// A window of `side` voxels along each axis stands at every second voxel, and its energy is
//   1/2 sum_g weight_g log(1 + sum_f mixing_gf (filter_f . window)^2).
// A tile of windows along x is copied to [tap][window], goes through the two small layers of mlp.h
// and back while it is in cache, and is added to the lines that it came from.
#include "kernels.h"
#include "mlp.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// Good to 1e-6, for x >= 1.
INRGRAD_INLINE Floats logarithm(Floats x) {
  const Ints exponent = (Ints(x) - 0x3F3504F3) >> 23;  // leaves a mantissa within sqrt(2) of 1
  const Floats mantissa = Floats(Ints(x) - (exponent << 23));
  const Floats s = (mantissa - 1.f) / (mantissa + 1.f), s2 = s * s;
  return to_float(exponent) * 0.693147181f + s * (2.f + s2 * (2.f / 3 + s2 * (0.4f + s2 * 2 / 7)));
}

struct Layers {
  PackedLayer filter, mix, unmix, unfilter;

  Layers(const Dense& filters, const Dense& mixing)
      : filter(filters, false), mix(mixing, false), unmix(mixing, true), unfilter(filters, true) {}
};

// One thread's work on rows of windows. A line of voxels is held as its even and its odd voxels.
class RowWorker {
 public:
  RowWorker(const Experts& experts, const Layers& layers, const Windows& windows)
      : experts_(experts),
        layers_(layers),
        windows_(windows),
        lines_(experts.side * windows.side_y),
        half_(windows.nx / 2),
        pitch_(round_up(half_ + kTile + experts.side, 16)),
        values_(2 * lines_ * pitch_),
        slopes_(2 * lines_ * pitch_),
        taps_(layers.unfilter.units() * kTile),
        responses_(layers.filter.units() * kTile),
        squares_(layers.filter.units() * kTile),
        pulls_(layers.mix.units() * kTile) {}

  // `x` and `gradient` start at the row's first line. Returns the energy.
  double operator()(const float* x, const bool* counted, float* gradient) {
    const int64_t first = std::find(counted, counted + windows_.count_x, true) - counted;
    if (first == windows_.count_x) return 0;
    for_each_line([&](int64_t at, int64_t line) {
      float *even = values_ + line, *odd = even + pitch_;
      for (int64_t i = 0; i < half_; ++i) even[i] = x[at + 2 * i], odd[i] = x[at + 2 * i + 1];
    });
    double energy = 0;
    bool any = false;
    for (int64_t at = first; at < windows_.count_x; at += kTile) {
      alignas(64) float mask[kTile] = {};
      const int64_t size = std::min<int64_t>(kTile, windows_.count_x - at);
      if (std::none_of(counted + at, counted + at + size, [](bool is) { return is; })) continue;
      if (!gather(at)) continue;  // air has no energy and no gradient
      std::copy_n(counted + at, size, mask);
      energy += differentiate(mask);
      scatter(at);
      any = true;
    }
    if (!any) return 0;
    for_each_line([&](int64_t at, int64_t line) {
      float *even = slopes_ + line, *odd = even + pitch_;
      for (int64_t i = 0; i < half_; ++i) {
        gradient[at + 2 * i] += even[i];
        gradient[at + 2 * i + 1] += odd[i];
      }
      std::fill_n(even, 2 * pitch_, 0.f);
    });
    return energy;
  }

 private:
  // Calls visit(the line's place in the volume, its place in the buffers).
  template <class Visit>
  INRGRAD_INLINE void for_each_line(Visit&& visit) const {
    for (int64_t z = 0, line = 0; z < experts_.side; ++z) {
      for (int64_t y = 0; y < windows_.side_y; ++y, ++line) {
        visit((z * windows_.ny + y) * windows_.nx, 2 * line * pitch_);
      }
    }
  }

  // Calls visit(a tap's tile, its place in the buffers). Neighbouring calls touch other lines,
  // since a load that straddles fresh stores would wait for them.
  template <class Visit>
  INRGRAD_INLINE void for_each_tap(int64_t at, Visit&& visit) const {
    const int64_t side = experts_.side, lines = lines_, pitch = pitch_;
    for (int64_t x = 0; x < side; ++x) {
      for (int64_t line = 0; line < lines; ++line) {
        visit(taps_ + (line * side + x) * kTile, (2 * line + x % 2) * pitch + at + x / 2);
      }
    }
  }

  // Returns whether any value is not 0.
  bool gather(int64_t at) const {
    Ints bits = {};
    for_each_tap(at, [&, values = values_ + 0](float* tile, int64_t place) {
      for (int i = 0; i < kTile; i += kLanes) {
        const Floats value = load(values + place + i);
        store(tile + i, value);
        bits |= Ints(value);
      }
    });
    return any_bit(bits);
  }

  void scatter(int64_t at) const {
    for_each_tap(at, [slopes = slopes_ + 0](const float* tile, int64_t place) {
      for (int i = 0; i < kTile; i += kLanes) {
        store(slopes + place + i, load(slopes + place + i) + load(tile + i));
      }
    });
  }

  // Replaces the taps by the energy's derivatives by them, and returns the energy.
  float differentiate(const float* mask) const {
    float *const taps = taps_, *const responses = responses_;
    float *const squares = squares_, *const pulls = pulls_;
    each(layers_.filter, taps, [=](int64_t, int64_t at, Floats response) {
      store(responses + at, response);
      store(squares + at, response * response);
    });
    each(layers_.mix, squares, [=](int64_t, int64_t at, Floats sum) { store(pulls + at, sum); });
    Floats energy = {};
    for (int64_t group = 0; group < experts_.mixing.outputs; ++group) {
      for (int i = 0; i < kTile; i += kLanes) {
        float* pull = pulls + group * kTile + i;
        const Floats size = load(pull) + 1.f, weight = experts_.weights[group] * load(mask + i);
        energy += weight * (logarithm(size) + 0.f * size);  // a NaN must show
        store(pull, weight / size);
      }
    }
    each(layers_.unmix, pulls, [=](int64_t, int64_t at, Floats pull) {
      store(squares + at, pull * load(responses + at));
    });
    each(layers_.unfilter, squares, [=](int64_t, int64_t at, Floats x) { store(taps + at, x); });
    float total = 0.f;
    for (int lane = 0; lane < kLanes; ++lane) total += energy[lane];
    return total / 2;
  }

  // Calls finish(unit, place in [unit][kTile], sums).
  template <class Finish>
  static INRGRAD_INLINE void each(const PackedLayer& layer, const float* from, Finish finish) {
    layer.apply(Rows{from, kTile}, [&](int64_t unit, const Tile& sums) {
#pragma GCC unroll 3
      for (int r = 0; r < kRegisters; ++r) finish(unit, unit * kTile + r * kLanes, sums[r]);
    });
  }

  const Experts& experts_;
  const Layers& layers_;
  const Windows windows_;
  const int64_t lines_, half_, pitch_;
  Scratch<> values_, slopes_, taps_, responses_, squares_, pulls_;
};

}  // namespace

// A plane of windows writes to `side` planes of voxels, so planes that far apart run at once. The
// order of every sum is then the same for any number of threads.
void experts_gradient(const Context& context, const Experts& experts, const Windows& windows,
                      const float* x, const bool* counted, float* gradient, double* energies) {
  const Scratch<> zeros(std::max(experts.filters.outputs, experts.mixing.outputs));
  Dense filters = experts.filters, mixing = experts.mixing;
  filters.bias = mixing.bias = zeros;
  const Layers layers(filters, mixing);
  const int64_t apart = experts.side / 2;
  for (int64_t turn = 0; turn < apart; ++turn) {
    share_tasks(context, ceil_div(windows.count_z - turn, apart), [&](Tasks& tasks) {
      RowWorker work(experts, layers, windows);
      for (int64_t task; tasks.take(task);) {
        const int64_t z = task * apart + turn;
        energies[z] = 0;
        for (int64_t y = 0; y < windows.count_y; ++y) {
          const int64_t at = (2 * z * windows.ny + 2 * y) * windows.nx;
          const bool* row = counted + (z * windows.count_y + y) * windows.count_x;
          energies[z] += work(x + at, row, gradient + at);
        }
      }
    });
  }
}

}  // namespace inrgrad::INRGRAD_ISA
