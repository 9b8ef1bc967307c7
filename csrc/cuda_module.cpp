// inrgrad._cuda: the CUDA kernels. The runtime is linked statically and looks for the driver on
// first use, so the module imports on any machine.
#include <cuda_runtime.h>

#include "common/bindings.h"
#include "common/geometry_bindings.h"
#include "cuda/kernels.h"

namespace inrgrad {
namespace {

Kernels cuda_table() {
  Kernels table{};  // the fused evaluations stay null: matrix products are torch's
  table.coordinates = gpu::coordinates;
  table.project_chunk = gpu::project_chunk;
  table.finish_projection = gpu::finish_projection;
  table.backproject_chunk = gpu::backproject_chunk;
  table.backproject_voxels = gpu::backproject_voxels;
  table.table_gradient = gpu::table_gradient;
  table.sample = gpu::sample;
  table.hash_encode = gpu::hash_encode;
  table.hash_encode_backward = gpu::hash_encode_backward;
  table.pack = gpu::pack;
  table.unpack = gpu::unpack;
  return table;
}

void hash_encode_backward_exact(ContextArgs context, py::handle levels, py::handle points,
                                py::handle grad_features, py::handle largest, py::handle sums,
                                py::handle grad_table) {
  const Call call(context);
  const HashTable hash = call.hash_table(levels, grad_table, extent(points, 1));
  const int64_t size = extent(points, 0), entries = numel(grad_table);
  call.run(gpu::hash_encode_backward_exact, hash, call.floats("points", points, size * hash.ndim),
           size, call.floats("grad_features", grad_features, size * hash.count * hash.features),
           gpu::ExactSums{call.floats("largest", largest, 1),
                          call.buffer<int64_t>("sums", sums, "torch.int64", entries), entries},
           call.floats("grad_table", grad_table, entries));
}

// The newest CUDA that the driver supports, as 1000 major + 10 minor, or 0 if there is no driver.
int driver_version() {
  int version = 0;
  return cudaDriverGetVersion(&version) == cudaSuccess ? version : 0;
}

}  // namespace
}  // namespace inrgrad

PYBIND11_MODULE(_cuda, module) {
  using namespace inrgrad;
  bind_kernels(module);
  bind_geometry(module);
  module.attr("table") = cuda_table();
  module.def("hash_encode_backward_exact", hash_encode_backward_exact);
  module.def("driver_version", driver_version);
  module.attr("runtime_version") = CUDART_VERSION;
  module.attr("architectures") = INRGRAD_ARCHITECTURES;
}
