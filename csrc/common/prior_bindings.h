// The Python face of the learned prior's kernel. See bindings.h.
#pragma once

#include <array>

#include "bindings.h"

namespace inrgrad {

// From a tensor or a `Compact`.
inline Values values_of(const Call& call, const char* name, py::handle x, const Lattice& grid) {
  const int64_t lines = int64_t(grid.ny) * grid.nz, size = lines * grid.nx;
  if (!py::hasattr(x, "codes")) return {call.floats(name, x, size), nullptr, 4};
  const py::object codes = x.attr("codes");
  float* steps = call.floats("steps", x.attr("steps"), lines);
  if (codes.attr("element_size")().cast<int>() == 1) {
    return {call.buffer<int8_t>(name, codes, "torch.int8", size), steps, 1};
  }
  return {call.buffer<int16_t>(name, codes, "torch.int16", size), steps, 2};
}

inline void bind_refiner(py::module_& module) {
  using Tensor = py::handle;
  py::class_<Kernels> kernels = module.attr("Kernels");
  kernels.def("refine", [](const Kernels& k, ContextArgs context, std::array<int32_t, 3> widths,
                           Tensor weights, std::array<float, 4> factors, std::vector<int32_t> shape,
                           std::vector<int32_t> shifts, Tensor outside, Tensor volume,
                           Tensor descent, Tensor momentum, Tensor update) {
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
        values_of(call, "volume", volume, grid),
        values_of(call, "descent", descent, grid),
        values_of(call, "momentum", momentum, grid),
        values_of(call, "update", update, grid),
        call.buffer<bool>("outside", outside, "torch.bool", extruded ? voxels / grid.nz : voxels),
        extruded,
        {factors[0], factors[1], factors[2]},
        factors[3],
        {shifts[0], shifts[1], shifts[2]}};
    call.run(k.refine, grid, refiner, state);
  });
}

}  // namespace inrgrad
