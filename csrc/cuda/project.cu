// Forward projection of a chunk. A thread owns a part of the detector and reads the voxels that
// shade it: one pixel in 2D, one row in 3D. With a single owner every sum has a fixed order. When
// that leaves the GPU idle and the order may vary, the chunk is cut into parts along blockIdx.y.
// The owner adds with atomics either way, since it need not wait for those.
//
// The accumulator is the stored [view][row][col], except that each whole 32 x 32 tile is
// transposed. The rows of a warp are then contiguous, as the voxels along z that it reads are, and
// finish_projection works in place with no second buffer.
#include "line_shadow.h"
#include "pieces.h"

namespace inrgrad::gpu {
namespace {

using O = Ops<float>;
constexpr int kOwners = 128;  // threads per block
constexpr int kStaged = 64;   // shadows in shared memory at a time
constexpr int kWindow = 32;   // columns that a thread sums in shared memory
constexpr int kTile = kWarp;

// If the view is swapped, its rows are contiguous as they are stored.
__device__ __forceinline__ bool is_transposed(const View& view, const Detector& detector,
                                              int32_t stored_row, int32_t stored_col) {
  return view.swapped == 0.f && (stored_row | (kTile - 1)) < detector.rows &&
         (stored_col | (kTile - 1)) < detector.cols;
}

// Between a View's row and its place along the stored axis, in either direction.
__device__ __forceinline__ int32_t flip(const View& view, const Panel& panel, int32_t row) {
  return view.flipped != 0.f ? panel.rows - 1 - row : row;
}

// One view of the accumulator.
struct Image {
  const View& view;
  const Detector& detector;
  Panel panel;
  float* pixels;

  __device__ __forceinline__ void add(int32_t row, int32_t col, float value) const {
    const int32_t line = flip(view, panel, row);
    const int32_t shift = col % kTile - line % kTile;
    const int32_t place = is_transposed(view, detector, line, col)
                              ? (line + shift) * detector.cols + col - shift
                              : panel.stored(row, col);
    atomicAdd(pixels + place, value);
  }
};

// Calls visit(i, overlap) for each [i, i + 1) that [low, high] touches, where 0 <= low < high.
// Unlike for_each_column it counts in integers, since a conversion costs several additions.
template <class Visit>
__device__ __forceinline__ void for_each_cell(float low, float high, Visit&& visit) {
  int32_t i = int32_t(low);
  const float edge = float(i);
  float rest = high - edge;
  visit(i, fminf(rest, 1.f) - (low - edge));
#pragma unroll 1  // there are seldom more than two
  while (rest > 1.f) {
    rest -= 1.f;
    visit(++i, fminf(rest, 1.f));
  }
}

// A thread's sums for kWindow consecutive columns of its row. Neighbouring lines shade the same
// columns, so a pixel goes to global memory once for many of them, when the window slides off it.
class Window {
 public:
  __device__ __forceinline__ Window(const Image& image, int32_t row, float* slots)
      : image_(image), row_(row), slots_(slots) {
    for (int32_t col = 0; col < kWindow; ++col) slot(col) = 0.f;
  }

  // Adds `height` times its overlap with [low, high] to each column.
  __device__ __forceinline__ void add(float low, float high, float height) {
    while (low < left_ || high > right_) {
      slide_to(low < left_ ? floorf(low) : fminf(floorf(low), ceilf(high) - kWindow));
      if (high <= right_) break;
      add_within(low, right_, height);  // the shadow is wider than the window
      low = right_;
    }
    add_within(low, high, height);
  }

  // Adds `factor` times the `weights` to the columns from `first`, which begins at `left`.
  __device__ __forceinline__ void add(int32_t first, float left, const float (&weights)[kTaps],
                                      float factor) {
    if (left < left_ || left + kTaps > right_)
      slide_to(left < left_ ? left : left + kTaps - kWindow);
    float sums[kTaps];
#pragma unroll
    for (int tap = 0; tap < kTaps; ++tap) sums[tap] = slot(first + tap) + factor * weights[tap];
#pragma unroll
    for (int tap = 0; tap < kTaps; ++tap) slot(first + tap) = sums[tap];
  }

  __device__ __forceinline__ void flush() { release(left_, right_); }

 private:
  // Each lane keeps to its own bank.
  __device__ __forceinline__ float& slot(int32_t col) {
    return slots_[(col & (kWindow - 1)) * kOwners];
  }

  __device__ __forceinline__ void add_within(float low, float high, float height) {
    for_each_cell(low, high, [&](int32_t col, float overlap) { slot(col) += overlap * height; });
  }

  __device__ __forceinline__ void slide_to(float left) {
    const bool leftwards = left < left_;
    release(leftwards ? fmaxf(left + kWindow, left_) : left_,
            leftwards ? right_ : fminf(left, right_));
    left_ = left, right_ = left + kWindow;
  }

  __device__ __forceinline__ void release(float begin, float end) {
#pragma unroll 1
    for (int32_t col = int32_t(begin); col < int32_t(end); ++col) {
      // Beyond the detector, a weight of 0 may have met a value that is not finite.
      if (slot(col) != 0.f && col < image_.panel.cols) image_.add(row_, col, slot(col));
      slot(col) = 0.f;
    }
  }

  const Image& image_;
  int32_t row_;
  float left_ = 0.f, right_ = kWindow;
  float* slots_;
};

// The part of the chunk that this block projects. There are no more parts than voxels.
__device__ __forceinline__ Range own_part(Range range) {
  const int64_t begin = range.size * blockIdx.y / gridDim.y;
  return {range.begin + begin, range.size * (blockIdx.y + 1) / gridDim.y - begin};
}

// What a row needs of a LineShadow, in three wide reads of shared memory.
struct alignas(16) Line {
  float v, w, bottom, length;
  float col, slope, half, height;  // the last two per unit of a Row's rate
  const float* values;

  static __device__ __forceinline__ Line of(const LineShadow& shadow, int32_t,
                                            const float* values) {
    const Band<float>& band = shadow.band;
    const float length = shadow.first < shadow.last ? shadow.top - shadow.bottom : 0.f;
    const float half = 0.5f * band.spread * band.inverse;
    const float height = band.inverse * shadow.inverse_spread;
    return {band.v, band.w, shadow.bottom, length, band.col, band.slope, half, height, values};
  }
};

// The same in an upright view, where a line has the same columns in every row.
struct alignas(16) UprightLine {
  float start, step, length;  // the edge of row r is at the depth start + r step
  float left;
  float weights[kTaps];
  int32_t first;
  const float* values;
  float high, height;  // for any further columns

  static __device__ __forceinline__ UprightLine of(const LineShadow& shadow, int32_t cols,
                                                   const float* values) {
    const Band<float>& band = shadow.band;
    const Box<float> box = shadow.in_row(0.f, cols);
    const bool seen = shadow.first < shadow.last && box.low < box.high;
    const float left = floorf(box.low), length = seen ? shadow.top - shadow.bottom : 0.f;
    UprightLine line{-band.v / band.dv - shadow.bottom,
                     band.w / band.dv,
                     length,
                     left,
                     {},
                     int32_t(left),
                     values,
                     box.high,
                     box.height};
    for (int tap = 0; tap < kTaps; ++tap) {
      line.weights[tap] = box.height * overlap_with(left + tap, box.low, box.high);
    }
    return line;
  }
};

// The integral of a line's values between two depths, where 0 <= from < to.
__device__ __forceinline__ float integral(const float* values, float from, float to) {
  float sum = 0.f;
  for_each_cell(from, to, [&](int32_t i, float share) { sum += share * __ldg(values + i); });
  return sum;
}

// LineShadow's depth_at and in_row for one row and many lines. A Band's dv and dw are the view's,
// so all that divides is the same for every line.
struct Row {
  float lower, upper, middle, inverse_lower, inverse_upper, rate, cols;

  __device__ __forceinline__ Row(const View& view, const Panel& panel, int32_t row)
      : lower(float(row)), upper(lower + 1.f), middle(lower + 0.5f), cols(float(panel.cols)) {
    const float dv = view.v[2], dw = view.w[2];
    inverse_lower = 1.f / (dv - lower * dw);
    inverse_upper = 1.f / (dv - upper * dw);
    rate = dv - middle * dw;
  }

  __device__ __forceinline__ void add(const Line line, Window& window) const {
    const float from = fmaxf((lower * line.w - line.v) * inverse_lower - line.bottom, 0.f);
    const float to = fminf((upper * line.w - line.v) * inverse_upper - line.bottom, line.length);
    const float col = line.col + line.slope * middle;
    const float low = fmaxf(col - rate * line.half, 0.f);
    const float high = fminf(col + rate * line.half, cols);
    if (!(from < to && low < high)) return;
    window.add(low, high, integral(line.values, from, to) * rate * line.height);
  }

  __device__ __forceinline__ void add(const UprightLine line, Window& window) const {
    const float from = fmaxf(line.start + lower * line.step, 0.f);
    const float to = fminf(line.start + upper * line.step, line.length);
    if (!(from < to)) return;
    const float sum = integral(line.values, from, to), rest = line.left + kTaps;
    window.add(line.first, line.left, line.weights, sum);
    if (rest < line.high) window.add(rest, line.high, sum * line.height);
  }
};

// The block finds each line's shadow once, in shared memory, and every thread then walks the lines.
// `values` are those of the part.
template <class Shadow>
__device__ __forceinline__ void add_lines(const Image& image, const Runs& runs, Range part,
                                          const float* values, int32_t owner, float* slots) {
  __shared__ Shadow shadows[kStaged];
  const View& view = image.view;
  const Panel& panel = image.panel;
  const Row row(view, panel, flip(view, panel, owner));
  Window window(image, flip(view, panel, owner), slots + threadIdx.x);
  const Pieces pieces(runs, part);
  const bool whole_runs = view.line_axis == 2.f;
  const int64_t lines = whole_runs ? pieces.count() : part.size;
  for (int64_t done = 0; done < lines; done += kStaged) {
    const int32_t staged = int32_t(min(lines - done, int64_t(kStaged)));
    if (int32_t(threadIdx.x) < staged) {
      const int64_t i = done + threadIdx.x;
      const Piece piece =
          whole_runs ? pieces.at(i) : Piece{runs.voxel(part.begin + i), 1, part.begin + i};
      const LineShadow shadow =
          LineShadow::of(view, panel, runs.lattice, piece.first, piece.length);
      shadows[threadIdx.x] = Shadow::of(shadow, panel.cols, values + (piece.ordinal - part.begin));
    }
    __syncthreads();  // the shadows are written
    const Shadow* end = shadows + (owner < panel.rows ? staged : 0);
#pragma unroll 2
    for (const Shadow* line = shadows; line != end; ++line) row.add(*line, window);
    __syncthreads();  // the shadows are read
  }
  window.flush();
}

// blockIdx.x is (view, strip of kOwners rows).
//
// In a view that looks along z, runs have no band for a shadow. Its voxels are scattered one by
// one, or if the order matters, walked as lines of one voxel.
//
// It waits for its reads, so it asks for as many resident blocks as every architecture can hold.
__global__ void __launch_bounds__(kOwners, 8)
    project_lines(Runs runs, Range range, const float* __restrict__ values, Detector detector,
                  int32_t strips, bool ordered, float* accumulator) {
  __shared__ float slots[kWindow * kOwners];

  const int64_t index = blockIdx.x / strips;
  const View view = detector.views[index];
  const Image image{view, detector, Panel(view, detector), accumulator + index * detector.pixels()};
  const Panel& panel = image.panel;
  const Lattice& lattice = runs.lattice;
  const Range part = own_part(range);
  const int32_t strip = int32_t(blockIdx.x % strips) * kOwners, owner = strip + threadIdx.x;
  values += part.begin - range.begin;

  if (view.line_axis != 2.f && !ordered) {
    for (int64_t i = owner; i < part.size; i += strips * kOwners) {
      const Voxel voxel = runs.voxel(part.begin + i);
      const float value = values[i];
      for_each_pixel(view, panel, lattice.centred_x(voxel.x), lattice.centred_y(voxel.y),
                     lattice.centred_z(voxel.z), [&](float row, float col, float entry) {
                       image.add(int32_t(row), int32_t(col), entry * value);
                     });
    }
    return;
  }
  if (strip >= panel.rows) return;
  if (view.upright()) return add_lines<UprightLine>(image, runs, part, values, owner, slots);
  add_lines<Line>(image, runs, part, values, owner, slots);
}

// The x for which slope * x < limit, intersected with [low, high]. A slope of 0 has an infinite
// inverse, which gives everything or nothing.
__device__ __forceinline__ void narrow(float inverse_slope, float limit, float& low, float& high) {
  if (inverse_slope > 0.f) {
    high = O::min(limit * inverse_slope, high);
  } else {
    low = O::max(limit * inverse_slope, low);
  }
}

// The edge between two pixels of a 2D view. A point is on the side of the higher columns by
// u - slope * w, and no voxel's shadow crosses the edge from further away than `reach`.
struct Edge {
  float slope, along_x, reach;

  __device__ __forceinline__ Edge(const View& view, float slope) : slope(slope) {
    along_x = at(view.u[0], view.w[0]);
    reach = 0.5f * O::max(O::abs(along_x), O::abs(at(view.u[1], view.w[1])));
  }

  __device__ __forceinline__ float at(float u, float w) const { return u - slope * w; }
};

// A thread is one pixel of one view. A voxel shades it only if it is within reach of both edges.
// Their distances are linear along a run, so each run gives the thread one interval of voxels, next
// to that of the neighbouring lane.
//
// Each lane goes from run to run by itself. Where rays lie along the runs, every lane has long
// intervals in other runs than its neighbours, and in step they would take turns.
__global__ void __launch_bounds__(kOwners)
    project_pixels(Runs runs, Range range, const float* __restrict__ values, Detector detector,
                   float* accumulator) {
  const int64_t pixel = thread_number();
  if (pixel >= detector.count * detector.cols) return;
  const View view = detector.views[pixel / detector.cols];
  const Strip<float> strip = Columns::of(view).strip(float(pixel % detector.cols));
  const Edge left(view, strip.left), right(view, strip.right);
  const float inverse_left = -1.f / left.along_x, inverse_right = 1.f / right.along_x;

  const Pieces pieces(runs, own_part(range));
  const float* line = values;
  float sum = 0.f, x = 0.f, y = 0.f, step = 1.f, high = 0.f;  // the last two from the piece's first
  for (int64_t i = 0; i < pieces.count() || step <= high;) {
    if (!(step <= high)) {
      const Piece piece = pieces.at(i++);
      x = runs.lattice.centred_x(piece.first.x), y = runs.lattice.centred_y(piece.first.y);
      const float u = view.u[0] * x + (view.u[1] * y + view.u[3]);
      const float w = view.w[0] * x + (view.w[1] * y + view.w[3]);
      float low = 0.f;
      high = float(piece.length - 1);
      narrow(inverse_right, right.reach - right.at(u, w), low, high);
      narrow(inverse_left, left.reach + left.at(u, w), low, high);
      line = values + (piece.ordinal - range.begin), step = ceilf(low);
    }
#pragma unroll 1
    for (int turn = 0; turn < 4 && step <= high; ++turn, step += 1.f) {
      const float entry = strip_entry(view, strip, x + step, y);
      if (entry > 0.f) sum += entry * line[int32_t(step)];
    }
  }
  if (sum != 0.f) atomicAdd(accumulator + pixel, sum);
}

// blockIdx.x is (view, tile). Transposes the tile back and applies the obliquity.
__global__ void __launch_bounds__(kThreads) finish_tiles(Detector detector, float* accumulator) {
  __shared__ float tile[kTile][kTile + 1];  // the padding keeps a column out of a single bank
  const uint32_t across = uint32_t(ceil_div(detector.cols, kTile));
  const uint32_t tiles = across * uint32_t(ceil_div(detector.rows, kTile));
  const int64_t index = blockIdx.x / tiles;
  const View view = detector.views[index];
  const Panel panel(view, detector);
  float* pixels = accumulator + index * detector.pixels();
  const int32_t top = int32_t(blockIdx.x % tiles / across) * kTile;
  const int32_t c = int32_t(threadIdx.x), col = int32_t(blockIdx.x % across) * kTile + c;
  const int32_t height = col < detector.cols ? min(kTile, detector.rows - top) : 0;

  for (int32_t r = threadIdx.y; r < height; r += blockDim.y) {
    tile[r][c] = pixels[(top + r) * detector.cols + col];
  }
  __syncthreads();  // the tile is read
  const bool transposed = is_transposed(view, detector, top, col), swapped = view.swapped != 0.f;
  for (int32_t r = threadIdx.y; r < height; r += blockDim.y) {
    const int32_t row = top + r;
    const float factor = obliquity(view, panel, float(flip(view, panel, swapped ? col : row)),
                                   float(swapped ? row : col));
    pixels[row * detector.cols + col] = factor * (transposed ? tile[c][r] : tile[r][c]);
  }
}

// Enough parts to fill the GPU several times, since their work differs. Each has at least `least`
// voxels, to pay for its atomics.
int64_t parts_for(const Context& context, int64_t owners, int64_t voxels, int64_t least) {
  if (context.deterministic) return 1;
  return std::clamp<int64_t>(std::min(4 * kEnoughThreads / owners, voxels / least), 1, 1024);
}

}  // namespace

void project_chunk(const Context& context, const Runs& runs, Range range, const float* values,
                   const Detector& detector, float* accumulator) {
  if (range.size == 0 || detector.count == 0) return;
  const int64_t longest = longest_run(runs.lattice);
  if (runs.lattice.ndim == 2) {
    const int64_t pixels = detector.count * detector.cols;
    const int64_t parts = parts_for(context, pixels, range.size, 8 * longest);
    launch(context, "project_chunk", project_pixels, {ceil_div(pixels, kOwners), parts}, kOwners,
           runs, range, values, detector, accumulator);
  } else {
    // Only the device knows which views are swapped, so there are strips for the longer side.
    const int32_t strips = int32_t(ceil_div(std::max(detector.rows, detector.cols), kOwners));
    const int64_t parts =
        parts_for(context, detector.count * detector.rows, range.size, kStaged * longest);
    launch(context, "project_chunk", project_lines, {detector.count * strips, parts}, kOwners, runs,
           range, values, detector, strips, context.deterministic, accumulator);
  }
}

void finish_projection(const Context& context, const Detector& detector, int32_t,
                       float* accumulator) {
  const int64_t tiles = ceil_div(detector.rows, kTile) * ceil_div(detector.cols, kTile);
  launch(context, "finish_projection", finish_tiles, {detector.count * tiles},
         dim3(kTile, kThreads / kTile), detector, accumulator);
}

}  // namespace inrgrad::gpu
