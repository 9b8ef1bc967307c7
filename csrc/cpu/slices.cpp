#include "slices.h"

#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// A 2D field of view that covers a 3D range from above, with one run for each y.
class Section {
 public:
  Section(const Runs& runs, Range range)
      : lattice_(runs.lattice), runs_(runs), range_(range), origins_(lattice_.ny) {
    std::vector<int32_t> lefts(lattice_.ny, lattice_.nx), rights(lattice_.ny, 0);
    for_each_piece(runs, range, [&](const Piece& piece) {
      lefts[piece.first.y] = std::min(lefts[piece.first.y], piece.first.x);
      rights[piece.first.y] = std::max(rights[piece.first.y], piece.first.x + 1);
    });
    for (int32_t y = 0; y < lattice_.ny; ++y) {
      if (lefts[y] >= rights[y]) continue;
      origins_[y] = offsets_.back() - lefts[y];
      starts_.push_back({lefts[y], y, 0});
      offsets_.push_back(offsets_.back() + rights[y] - lefts[y]);
    }
  }

  int64_t size() const { return offsets_.back(); }
  Runs runs() const {
    return {{2, lattice_.nx, lattice_.ny, 1},
            starts_.data(),
            offsets_.data(),
            int64_t(starts_.size()),
            size()};
  }

  // Calls visit(place in the range, place in slices of size() values each) for every voxel.
  template <class Visit>
  void for_each_place(const Context& context, Visit visit) const {
    parallel_for(context, range_.size, 1 << 16, [&](int64_t begin, int64_t end) {
      for_each_voxel(runs_, {range_.begin + begin, end - begin}, [&](int64_t i, Voxel voxel) {
        visit(begin + i, voxel.z * size() + origins_[voxel.y] + voxel.x);
      });
    });
  }

 private:
  const Lattice lattice_;
  const Runs& runs_;
  const Range range_;
  std::vector<int64_t> origins_, offsets_{0};  // origins_[y] + x is an ordinal of the section
  std::vector<Voxel> starts_;
};

// Calls visit(view, row, the share of slice z that the row sees), on one thread for each view.
template <class Visit>
void for_each_share(const Context& context, const Lattice& lattice, const Detector& detector,
                    int32_t z, Visit visit) {
  parallel_for(context, detector.count, 16, [&](int64_t index, int64_t end) {
    for (; index < end; ++index) {
      const View& view = detector.views[index];
      const auto row_at = [&](float edge) {
        return clamp_to(view.v[2] * (lattice.centred_z(z) + edge) + view.v[3],
                        float(detector.rows));
      };
      for_each_column(row_at(-0.5f), row_at(0.5f), detector.rows, [&](float row, float overlap) {
        visit(index, int32_t(row), overlap / view.v[2]);
      });
    }
  });
}

}  // namespace

bool goes_by_slices(const Lattice& lattice, const Detector& detector) {
  const auto planar = [](const View& view) {
    return view.upright() && view.line_axis == 2.f && view.swapped == 0.f && view.flipped == 0.f &&
           view.arc_scale == 0.f && view.v[0] == 0.f && view.v[1] == 0.f && view.w[0] == 0.f &&
           view.w[1] == 0.f && view.w[3] == 1.f;
  };
  return lattice.nz < 16 && std::all_of(detector.views, detector.views + detector.count, planar);
}

void project_slices(const Context& context, const Runs& runs, Range range, const float* values,
                    const Detector& detector, float* accumulator) {
  const Section section(runs, range);
  const Scratch slices(runs.lattice.nz * section.size());
  section.for_each_place(context, [&](int64_t i, int64_t at) { slices[at] = values[i]; });
  const int32_t cols = detector.cols;
  const int64_t stride = accumulator_stride(detector, 3), pitch = round_up(detector.rows, 16);
  for (int32_t z = 0; z < runs.lattice.nz; ++z) {
    const Scratch sinogram(detector.count * cols);
    project_2d(context, section.runs(), {0, section.size()}, slices + z * section.size(),
               {detector.views, detector.count, 1, cols}, sinogram);
    for_each_share(context, runs.lattice, detector, z, [&](int64_t view, int32_t row, float share) {
      const float weight = share / detector.views[view].v[2];  // finish_3d applies the rows' pace
      float* pixels = accumulator + view * stride + row;
      for (int32_t col = 0; col < cols; ++col) {
        pixels[col * pitch] += weight * sinogram[view * cols + col];
      }
    });
  }
}

void backproject_slices(const Context& context, const Runs& runs, Range range,
                        const Detector& detector, const float* data, float* values) {
  const Section section(runs, range);
  const Scratch slices(runs.lattice.nz * section.size());
  const int32_t cols = detector.cols;
  for (int32_t z = 0; z < runs.lattice.nz; ++z) {
    const Scratch sinogram(detector.count * cols);
    for_each_share(context, runs.lattice, detector, z, [&](int64_t view, int32_t row, float share) {
      const float* pixels = data + view * detector.pixels() + row * cols;
      for (int32_t col = 0; col < cols; ++col) sinogram[view * cols + col] += share * pixels[col];
    });
    backproject_rows(context, section.runs(), {0, section.size()},
                     {detector.views, detector.count, 1, cols}, sinogram,
                     slices + z * section.size());
  }
  section.for_each_place(context, [&](int64_t i, int64_t at) { values[i] += slices[at]; });
}

}  // namespace inrgrad::INRGRAD_ISA
