// inrgrad._cuda: the CUDA kernels. The runtime is linked statically and looks for the driver on
// first use, so the module imports on any machine.
#include <cuda_runtime.h>

#include "common/bindings.h"
#include "common/denoising_bindings.h"
#include "common/geometry_bindings.h"
#include "cuda/kernels.h"

namespace inrgrad {
namespace {

Kernels cuda_table() {
  Kernels table{};
  table.coordinates = gpu::coordinates;
  table.project_chunk = gpu::project_chunk;
  table.finish_projection = gpu::finish_projection;
  table.backproject_chunk = gpu::backproject_chunk;
  table.backproject_voxels = gpu::backproject_voxels;
  table.table_gradient = gpu::table_gradient;
  table.sample = gpu::sample;
  table.hash_encode = gpu::hash_encode;
  table.hash_encode_backward = gpu::hash_encode_backward;
  table.evaluate_hash_grid = gpu::evaluate_hash_grid;
  table.pack = gpu::pack;
  table.unpack = gpu::unpack;
  table.locate = gpu::locate;
  table.denoise = gpu::denoise;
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

void hash_network(ContextArgs context, py::handle levels, py::handle table,
                  std::vector<py::object> parameters, py::handle points, py::handle values) {
  const Call call(context);
  const HashTable hash = call.hash_table(levels, table, extent(points, 1));
  const int64_t size = extent(points, 0);
  call.run(gpu::hash_network, hash, call.floats("table", table, numel(table)),
           call.mlp(parameters, hash.count * hash.features, 0.f),
           call.floats("points", points, size * hash.ndim), size,
           call.floats("values", values, size));
}

void hash_network_backward(ContextArgs context, py::handle levels, py::handle table,
                           std::vector<py::object> parameters, py::handle points,
                           py::handle grad_values, py::handle grad_features, py::handle grad_mlp) {
  const Call call(context);
  const HashTable hash = call.hash_table(levels, table, extent(points, 1));
  const int64_t size = extent(points, 0), units = hash.count * hash.features;
  const int64_t parts = extent(grad_mlp, 0), count = numel(parameters);
  require(parts > 0, "the gradient needs at least one part");
  call.run(gpu::hash_network_backward, hash, call.floats("table", table, numel(table)),
           call.mlp(parameters, units, 0.f), call.floats("points", points, size * hash.ndim), size,
           call.floats("grad_values", grad_values, size),
           gpu::NetworkGradient{call.floats("grad_features", grad_features, size * units),
                                call.floats("grad_mlp", grad_mlp, parts * count), parts, count});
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
  bind_denoising(module);
  bind_geometry(module);
  module.attr("table") = cuda_table();
  module.def("hash_encode_backward_exact", hash_encode_backward_exact);
  module.def("hash_network", hash_network);
  module.def("hash_network_backward", hash_network_backward);
  module.def("driver_version", driver_version);
  module.attr("runtime_version") = CUDART_VERSION;
  module.attr("architectures") = INRGRAD_ARCHITECTURES;
}
