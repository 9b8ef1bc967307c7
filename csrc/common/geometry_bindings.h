// The Python face of the kernel that differentiates by the geometry. See bindings.h.
#pragma once

#include "bindings.h"
#include "footprint_gradient.h"

namespace inrgrad {

inline void bind_geometry(py::module_& module) {
  using Tensor = py::handle;
  py::class_<Kernels> kernels(module.attr("Kernels"));
  kernels.def("table_gradient",
              [](const Kernels& k, ContextArgs context, std::vector<int32_t> shape, Tensor voxels,
                 Tensor weights, DetectorArgs views, Tensor data, Tensor sums) {
                const Call call(context);
                const Lattice lattice = lattice_of(shape);
                const Detector detector = call.detector(views, lattice.ndim);
                const int64_t size = numel(weights), parts = extent(sums, 0);
                require(parts > 0 && parts <= UINT16_MAX, "the sums must have 1 to 65535 parts");
                const WeightedVoxels list{call.voxels(voxels, size),
                                          call.floats("weights", weights, size), size, parts};
                call.run(k.table_gradient, lattice, list, detector, call.data(data, detector),
                         call.floats("sums", sums, parts * detector.count * kViewFloats));
              });
}

}  // namespace inrgrad
