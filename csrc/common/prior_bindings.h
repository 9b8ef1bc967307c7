// The Python face of the learned prior's kernel. See bindings.h.
#pragma once

#include "bindings.h"

namespace inrgrad {

inline void bind_experts(py::module_& module) {
  using Tensor = py::handle;
  py::class_<Kernels> kernels = module.attr("Kernels");
  kernels.def("experts_gradient", [](const Kernels& k, ContextArgs context, Tensor filters,
                                     Tensor mixing, Tensor weights, std::vector<int32_t> shape,
                                     Tensor x, Tensor counted, Tensor gradient, Tensor energies) {
    const Call call(context);
    const Lattice grid = lattice_of(shape);
    const int32_t side = int32_t(extent(filters, -1)), count = int32_t(extent(filters, 0));
    const int32_t groups = int32_t(extent(mixing, 0));
    require(side > 0 && side % 2 == 0 && count > 0 && groups > 0, "the experts' sizes are invalid");
    for (int32_t size : shape) require(size >= side && size % 2 == 0, "a side is odd or too short");
    // The rows of an image stand for planes.
    Windows windows{grid.nx, grid.ndim == 3 ? grid.ny : 1, grid.ndim == 3 ? side : 1, 0, 1, 0};
    windows.count_x = (grid.nx - side) / 2 + 1;
    windows.count_z = (shape[0] - side) / 2 + 1;
    if (grid.ndim == 3) windows.count_y = (grid.ny - side) / 2 + 1;
    const int32_t taps = side * side * int32_t(windows.side_y);
    const Experts experts{
        {call.floats("filters", filters, int64_t(count) * taps), nullptr, taps, count},
        {call.floats("mixing", mixing, int64_t(groups) * count), nullptr, count, groups},
        call.floats("weights", weights, groups),
        side};
    const int64_t voxels = int64_t(grid.nx) * grid.ny * grid.nz;
    const int64_t total = windows.count_x * windows.count_y * windows.count_z;
    call.run(k.experts_gradient, experts, windows, call.floats("x", x, voxels),
             call.buffer<bool>("counted", counted, "torch.bool", total),
             call.floats("gradient", gradient, voxels),
             call.buffer<double>("energies", energies, "torch.float64", windows.count_z));
  });
}

}  // namespace inrgrad
