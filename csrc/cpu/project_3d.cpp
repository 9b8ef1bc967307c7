// 3D forward projection. The accumulator is [view][col][row], so a line of voxels along z adds to
// a few contiguous, aligned stretches (see lines.h). Each thread owns whole views.
#include "kernels.h"
#include "lines.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// `sums` is the piece's running sum: length + 2 values, from 0, the last repeated.
INRGRAD_INLINE void add_upright(const Shadow& shadow, const float* sums, float length,
                                int32_t pitch, float* image) {
  const float step = shadow.band.w / shadow.band.dv, origin = -shadow.band.v / shadow.band.dv;
  const int32_t begin = shadow.begin(), end = shadow.end();
  const Floats start = sum_at<0>(sums, splat(clamp_to(origin + step * begin, length)));
  with_windows(step, [&](auto windows) {
    with_columns(shadow, [&](auto count, int32_t col, const float (&entries)[4]) {
      Floats weights[4];
      for (int k = 0; k < count.value; ++k) weights[k] = splat(entries[k]);
      float* const columns = image + int64_t(col) * pitch;
      Differences differences{start};
      Floats edges = iota() + float(begin + 1);
      for (int32_t row = begin; row < end; row += kLanes, edges += float(kLanes)) {
        const Floats position = clamp_to(origin + step * edges, length);
        const Floats parts = differences.next(sum_at<windows.value>(sums, position));
        for (int k = 0; k < count.value; ++k) {
          float* pixels = columns + k * pitch + row;
          store(pixels, load(pixels) + weights[k] * parts);
        }
      }
    });
  });
}

INRGRAD_INLINE void add_tilted(const Shadow& shadow, const float* sums, float length,
                               const Panel& panel, float* image) {
  const Band<float> band = shadow.band;
  const Slant slant(shadow, panel.cols);
  const int32_t begin = shadow.begin(), end = shadow.end(), pitch = panel.pitch();
  const Floats first = splat(shadow.first), last = splat(shadow.last);
  with_windows(shadow.voxels_per_row, [&](auto windows) {
    Differences differences{sum_at<0>(sums, clamp_to(band.position_at(first), length))};
    Floats middles = iota() + (begin + 0.5f);
    for (int32_t row = begin; row < end; row += kLanes, middles += float(kLanes)) {
      const Floats position =
          clamp_to(band.position_at(clamp(middles + 0.5f, first, last)), length);
      const Floats parts =
          differences.next(sum_at<windows.value>(sums, position)) * slant.height(middles);
      slant.for_each_column(middles, [&](int32_t col, Floats overlaps) {
        float* pixels = image + col * pitch + row;
        store(pixels, load(pixels) + overlaps * parts);
      });
    }
  });
}

// For a view that looks along z, where lines along z have no shadow to speak of.
void add_voxels(const Lattice& lattice, const Piece& piece, const float* values, const View& view,
                const Panel& panel, float* image) {
  const float x = lattice.centred_x(piece.first.x), y = lattice.centred_y(piece.first.y);
  for (int32_t i = 0; i < piece.length; ++i) {
    for_each_pixel(view, panel, x, y, lattice.centred_z(piece.first.z + i),
                   [&](float row, float col, float entry) {
                     image[int32_t(col) * panel.pitch() + int32_t(row)] += entry * values[i];
                   });
  }
}

// Writes an accumulated view in the stored layout, with its obliquity.
void store_view(const View& view, const Panel& panel, const float* image, float* stored) {
  const int32_t pitch = panel.pitch();
  for (int32_t top = 0; top < panel.rows; top += 16) {
    for (int32_t left = 0; left < panel.cols; left += kLanes) {
      const int width = std::min(kLanes, panel.cols - left);
      const Floats cols = Ops<Floats>::min(iota() + float(left), splat(panel.cols - 1.f));
      const Ints columns = to_int(cols) * pitch;
      for (int32_t row = top; row < std::min(top + 16, panel.rows); ++row) {
        const Floats pixels =
            gather(image + row, columns) * obliquity(view, panel, splat(float(row)), cols);
        if (width == kLanes && panel.col_stride == 1) {
          store(stored + panel.stored(row, left), pixels);
        } else {
          for (int k = 0; k < width; ++k) stored[panel.stored(row, left + k)] = pixels[k];
        }
      }
    }
  }
}

}  // namespace

void project_3d(const Context& context, const Runs& runs, Range range, const float* values,
                const Detector& detector, float* accumulator) {
  const Lines lines(runs, range);
  const int64_t pieces = int64_t(lines.pieces.size());
  Scratch all_sums(range.size + 2 * pieces + kWindowSlack);
  const auto sums_of = [&](int64_t i) -> float* { return all_sums + lines.pieces[i].at + 2 * i; };
  parallel_for(context, pieces, 64, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const Piece& piece = lines.pieces[i];
      float* sums = sums_of(i);
      double sum = 0;
      for (int32_t k = 0; k < piece.length; ++k) sums[k + 1] = float(sum += values[piece.at + k]);
      sums[piece.length + 1] = float(sum);
    }
  });

  const int64_t stride = accumulator_stride(detector, 3);
  const auto add_block = [&](int64_t block, const View view, float* image) {
    const Panel panel(view, detector);
    if (view.line_axis != 2.f) {
      for (int64_t i = lines.blocks[block]; i < lines.blocks[block + 1]; ++i) {
        add_voxels(runs.lattice, lines.pieces[i], values + lines.pieces[i].at, view, panel, image);
      }
    } else if (view.upright()) {
      for_each_shadow<true>(lines, block, view, panel, [&](int64_t i, const Shadow& shadow) {
        add_upright(shadow, sums_of(i), float(lines.pieces[i].length), panel.pitch(), image);
      });
    } else {
      for_each_shadow<false>(lines, block, view, panel, [&](int64_t i, const Shadow& shadow) {
        add_tilted(shadow, sums_of(i), float(lines.pieces[i].length), panel, image);
      });
    }
  };
  const int64_t group = std::clamp<int64_t>(detector.count / (8 * context.threads), 1, 4);
  parallel_for(context, detector.count, group, [&](int64_t begin, int64_t end) {
    for (int64_t block = 0; block < lines.num_blocks(); ++block) {
      for (int64_t view = begin; view < end; ++view) {
        add_block(block, detector.views[view], accumulator + view * stride);
      }
    }
  });
}

// In place: a stored view ends before the next accumulated one begins, so views are copied out in
// waves, in order, and written back.
void finish_3d(const Context& context, const Detector& detector, float* accumulator) {
  const int64_t stride = accumulator_stride(detector, 3);
  const int64_t wave = std::min<int64_t>(context.threads, detector.count);
  Scratch copies(wave * stride);
  for (int64_t first = 0; first < detector.count; first += wave) {
    const int workers = int(std::min(wave, detector.count - first));
    run_workers(workers, [&](int i) {
      std::copy_n(accumulator + (first + i) * stride, stride, copies + i * stride);
    });
    run_workers(workers, [&](int i) {
      const View& view = detector.views[first + i];
      store_view(view, Panel(view, detector), copies + i * stride,
                 accumulator + (first + i) * detector.pixels());
    });
  }
}

}  // namespace inrgrad::INRGRAD_ISA
