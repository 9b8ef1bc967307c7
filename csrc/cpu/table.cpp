// Joins the 2D and 3D kernels of one instruction set into its Kernels table.
#include "kernels.h"
#include "slices.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

void project_chunk(const Context& context, const Runs& runs, Range range, const float* values,
                   const Detector& detector, float* accumulator) {
  const auto kernel = runs.lattice.ndim == 2                   ? project_2d
                      : goes_by_slices(runs.lattice, detector) ? project_slices
                                                               : project_3d;
  kernel(context, runs, range, values, detector, accumulator);
}

void finish_projection(const Context& context, const Detector& detector, int32_t ndim,
                       float* accumulator) {
  ndim == 2 ? finish_2d(detector, accumulator) : finish_3d(context, detector, accumulator);
}

void backproject_voxels(const Context& context, const Lattice& lattice, const Voxel* voxels,
                        int64_t size, const Detector& detector, const float* data, float* values) {
  std::fill_n(values, size, 0.f);
  const auto kernel = lattice.ndim == 3 ? backproject_3d : backproject_2d;
  kernel(context, lattice, voxels, size, detector, data, values);
}

void backproject_chunk(const Context& context, const Runs& runs, Range range,
                       const Detector& detector, const float* data, float* values) {
  const auto kernel = runs.lattice.ndim == 2                   ? backproject_rows
                      : goes_by_slices(runs.lattice, detector) ? backproject_slices
                                                               : backproject_lines;
  kernel(context, runs, range, detector, data, values);
}

void sample(const Context& context, const Runs& runs, const Sampler& sampler, Range range,
            const float* axes, const Detector& detector, const float* data, const Sample& out) {
  draw(context, runs, sampler, range, axes, out);
  if (detector.count == 0) return;
  Scratch sums(range.size);
  backproject_voxels(context, runs.lattice, out.voxels, range.size, detector, data, sums);
  for (int64_t i = 0; i < range.size; ++i) out.weights[i] *= sums[i];
}

}  // namespace

extern const Kernels table;
const Kernels table = {coordinates,
                       project_chunk,
                       finish_projection,
                       backproject_chunk,
                       backproject_voxels,
                       table_gradient,
                       sample,
                       hash_encode,
                       hash_encode_backward,
                       pack,
                       unpack,
                       evaluate_hash_grid,
                       evaluate_waves,
                       hash_network,
                       hash_network_backward,
                       denoise,
                       locate,
                       differences,
                       refine,
                       hash_lines_backward,
                       read_spline,
                       spread_spline};

}  // namespace inrgrad::INRGRAD_ISA
