// The Python face of the learned prior's kernel. See bindings.h.
#pragma once

#include <array>

#include "bindings.h"

namespace inrgrad {

inline void bind_refiner(py::module_& module) {
  using Tensor = py::handle;
  py::class_<Kernels> kernels = module.attr("Kernels");
  kernels.def("refine", [](const Kernels& k, ContextArgs context, std::array<int32_t, 3> widths,
                           Tensor weights, std::array<float, 4> factors, std::vector<int32_t> shape,
                           std::vector<int32_t> shifts, Tensor outside, Tensor volume, Tensor pull,
                           Tensor pulls, Tensor move) {
    const Call call(context);
    const Lattice grid = lattice_of(shape);
    for (int32_t width : widths) {
      require(width > 0 && width <= 1024 && width % 16 == 0, "a width must be a multiple of 16");
    }
    require(shifts.size() == shape.size(), "there must be a shift for each axis");
    for (int32_t shift : shifts) require(shift >= 0 && shift < 8, "a shift must be 0 to 7");
    if (grid.ndim == 2) shifts.insert(shifts.begin(), 0);
    const int64_t voxels = int64_t(grid.nx) * grid.ny * grid.nz;
    const bool extruded = grid.ndim == 3 && extent(outside, 0) == 1;
    Refiner refiner{{widths[0], widths[1], widths[2]}, nullptr};
    refiner.weights = call.floats("weights", weights, refiner.size(grid.ndim));
    const Refinement state{
        call.floats("volume", volume, voxels),
        call.floats("pull", pull, voxels),
        call.floats("pulls", pulls, voxels),
        call.floats("move", move, voxels),
        call.buffer<bool>("outside", outside, "torch.bool", extruded ? voxels / grid.nz : voxels),
        extruded,
        {factors[0], factors[1], factors[2]},
        factors[3],
        {shifts[0], shifts[1], shifts[2]}};
    call.run(k.refine, grid, refiner, state);
  });
}

}  // namespace inrgrad
