// The Python face of the TV denoising kernel. See bindings.h.
#pragma once

#include "bindings.h"

namespace inrgrad {

inline void bind_denoising(py::module_& module) {
  using Tensor = py::handle;
  py::class_<Kernels> kernels = module.attr("Kernels");
  kernels.def("denoise", [](const Kernels& k, ContextArgs context, std::vector<int32_t> shape,
                            Tensor noisy, Tensor inside, std::vector<float> rates, float smoothing,
                            float ascent, int32_t steps, Tensor dual, Tensor x) {
    const Call call(context);
    const Lattice grid = lattice_of(shape);
    require(rates.size() == shape.size(), "there must be a rate for each axis");
    require(steps >= 0 && steps < (1 << 22), "steps must be 0 to 2^22");
    const int64_t voxels = int64_t(grid.nx) * grid.ny * grid.nz;
    const bool extruded = extent(inside, 0) == 1;
    const Denoising problem{call.floats("noisy", noisy, voxels),
                            call.floats("inside", inside, extruded ? voxels / shape[0] : voxels),
                            extruded,
                            rates.data(),
                            smoothing,
                            ascent,
                            steps};
    call.run(k.denoise, grid, problem, call.floats("dual", dual, grid.ndim * voxels),
             call.floats("x", x, voxels));
  });
}

}  // namespace inrgrad
