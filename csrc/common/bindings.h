// The Python face of a Kernels table, the same for every backend. It reads tensors through their
// Python methods, so nothing links against torch, and checks their type, layout, place and size.
// The contents of the run and level tables are trusted: only the package builds them.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <string>
#include <tuple>

#include "kernels.h"

namespace inrgrad {

namespace py = pybind11;

// (threads, CUDA device or -1, stream, deterministic)
using ContextArgs = std::tuple<int, int, uintptr_t, bool>;
// (shape, starts, offsets, count)
using RunsArgs = std::tuple<std::vector<int32_t>, py::object, py::object, int64_t>;
// (shape, lines, table of runs, count)
using IndexArgs = RunsArgs;
// (view table, rows, cols)
using DetectorArgs = std::tuple<py::object, int32_t, int32_t>;

inline void require(bool condition, const std::string& message) {
  if (!condition) throw py::value_error(message);
}

inline int64_t numel(py::handle tensor) { return tensor.attr("numel")().cast<int64_t>(); }
inline int64_t numel(const std::vector<py::object>& tensors) {
  int64_t count = 0;
  for (const py::object& tensor : tensors) count += numel(tensor);
  return count;
}
inline int64_t extent(py::handle tensor, int axis) {
  return tensor.attr("size")(axis).cast<int64_t>();
}

inline Lattice lattice_of(const std::vector<int32_t>& shape) {
  require(shape.size() == 2 || shape.size() == 3, "a grid has 2 or 3 axes");
  for (int32_t size : shape) require(size > 0 && size < (1 << 22), "a grid's side is 1 to 2^22");
  const int32_t ndim = int32_t(shape.size());
  return {ndim, shape[ndim - 1], shape[ndim - 2], ndim == 3 ? shape[0] : 1};
}

// One call's arguments, turned into what the kernels take.
class Call {
 public:
  explicit Call(const ContextArgs& args)
      : context_{std::get<0>(args), std::get<1>(args), std::get<2>(args), std::get<3>(args)} {
    require(context_.threads > 0, "threads must be positive");
  }

  template <class T>
  T* buffer(const char* name, py::handle tensor, const char* dtype, int64_t size) const {
    const std::string label = name;
    require(py::str(tensor.attr("dtype")).cast<std::string>() == dtype,
            label + " must be " + dtype);
    require(tensor.attr("is_contiguous")().cast<bool>(), label + " must be contiguous");
    require(tensor.attr("get_device")().cast<int>() == context_.device,
            label + " is on another device");
    require(numel(tensor) == size, label + " must have " + std::to_string(size) + " elements");
    T* data = reinterpret_cast<T*>(tensor.attr("data_ptr")().cast<uintptr_t>());
    require(data != nullptr || size == 0, label + " has no memory");
    return data;
  }

  float* floats(const char* name, py::handle tensor, int64_t size) const {
    return buffer<float>(name, tensor, "torch.float32", size);
  }
  Voxel* voxels(py::handle tensor, int64_t size) const {
    return buffer<Voxel>("voxels", tensor, "torch.int32", 3 * size);
  }

  Runs runs(const RunsArgs& args) const {
    const auto& [shape, starts, offsets, count] = args;
    const int64_t size = extent(starts, 0);
    return {lattice_of(shape), voxels(starts, size),
            buffer<int64_t>("offsets", offsets, "torch.int64", size + 1), size, count};
  }

  RunIndex index(const IndexArgs& args) const {
    const auto& [shape, lines, runs, count] = args;
    const Lattice lattice = lattice_of(shape);
    const int64_t size = extent(runs, 1);
    const int64_t across = int64_t(lattice.ny) * (lattice.ndim == 2 ? 1 : lattice.nx);
    const int64_t* table = buffer<int64_t>("runs", runs, "torch.int64", 3 * size);
    return {lattice, buffer<int64_t>("lines", lines, "torch.int64", across + 1), table,
            table + size, table + 2 * size};
  }

  Detector detector(const DetectorArgs& args, int32_t ndim) const {
    const auto& [table, rows, cols] = args;
    const int64_t count = extent(table, 0);
    require(rows > 0 && cols > 0 && (ndim == 3 || rows == 1), "the detector's shape is invalid");
    require(rows < (1 << 22) && cols < (1 << 22) &&
                round_up(rows, 16) * round_up(cols, 16) < (int64_t(1) << 31),
            "a view must have under 2^22 pixels a side and under 2^31 in all");
    const int64_t width = sizeof(View) / sizeof(float);
    return {buffer<View>("views", table, "torch.float32", count * width), count, rows, cols};
  }

  const float* data(py::handle tensor, const Detector& detector) const {
    return floats("projections", tensor, detector.count * detector.pixels());
  }
  float* accumulator(py::handle tensor, const Detector& detector, int32_t ndim) const {
    return floats("accumulator", tensor, detector.count * accumulator_stride(detector, ndim));
  }

  HashTable hash_table(py::handle levels, py::handle table, int64_t ndim) const {
    require(ndim >= 2 && ndim <= 4, "a hash grid has 2, 3 or 4 axes");
    const int64_t count = extent(levels, 0);
    return {buffer<Level>("levels", levels, "torch.int32", 7 * count), int32_t(count),
            int32_t(extent(table, 1)), int32_t(ndim)};
  }

  // `parameters` is weight, bias, weight, bias, ...
  Mlp mlp(const std::vector<py::object>& parameters, int64_t inputs, float omega) const {
    require(!parameters.empty() && parameters.size() % 2 == 0, "an MLP needs weights and biases");
    Mlp result{{}, omega};
    for (size_t i = 0; i < parameters.size(); i += 2) {
      const int64_t outputs = extent(parameters[i], 0);
      require(inputs > 0, "a layer must have inputs");
      result.layers.push_back({floats("weight", parameters[i], outputs * inputs),
                               floats("bias", parameters[i + 1], outputs), int32_t(inputs),
                               int32_t(outputs)});
      inputs = outputs;
    }
    require(inputs == 1, "the MLP must have one output");
    return result;
  }

  static Range range(int64_t begin, int64_t size, int64_t count) {
    require(begin >= 0 && size <= count - begin, "the chunk lies outside its range");
    return {begin, size};
  }

  template <class Kernel, class... Args>
  void run(Kernel kernel, const Args&... args) const {
    require(kernel != nullptr, "this backend does not have that kernel");
    py::gil_scoped_release release;
    kernel(context_, args...);
  }

 private:
  Context context_;
};

inline void bind_projection(py::class_<Kernels>& kernels) {
  using Tensor = py::handle;
  kernels.def("project_chunk",
              [](const Kernels& k, ContextArgs context, RunsArgs fov, int64_t begin, Tensor values,
                 DetectorArgs views, Tensor accumulator) {
                const Call call(context);
                const Runs runs = call.runs(fov);
                const Range range = Call::range(begin, numel(values), runs.count);
                const Detector detector = call.detector(views, runs.lattice.ndim);
                call.run(k.project_chunk, runs, range, call.floats("values", values, range.size),
                         detector, call.accumulator(accumulator, detector, runs.lattice.ndim));
              });
  kernels.def("finish_projection", [](const Kernels& k, ContextArgs context, DetectorArgs views,
                                      int32_t ndim, Tensor accumulator) {
    const Call call(context);
    const Detector detector = call.detector(views, ndim);
    call.run(k.finish_projection, detector, ndim, call.accumulator(accumulator, detector, ndim));
  });
  kernels.def("backproject_chunk",
              [](const Kernels& k, ContextArgs context, RunsArgs fov, int64_t begin,
                 DetectorArgs views, Tensor data, Tensor values) {
                const Call call(context);
                const Runs runs = call.runs(fov);
                const Range range = Call::range(begin, numel(values), runs.count);
                const Detector detector = call.detector(views, runs.lattice.ndim);
                call.run(k.backproject_chunk, runs, range, detector, call.data(data, detector),
                         call.floats("values", values, range.size));
              });
  kernels.def("backproject_voxels",
              [](const Kernels& k, ContextArgs context, std::vector<int32_t> shape, Tensor voxels,
                 DetectorArgs views, Tensor data, Tensor values) {
                const Call call(context);
                const Lattice lattice = lattice_of(shape);
                const Detector detector = call.detector(views, lattice.ndim);
                const int64_t size = numel(values);
                call.run(k.backproject_voxels, lattice, call.voxels(voxels, size), size, detector,
                         call.data(data, detector), call.floats("values", values, size));
              });
}

inline void bind_voxels(py::class_<Kernels>& kernels) {
  using Tensor = py::handle;
  kernels.def("coordinates", [](const Kernels& k, ContextArgs context, RunsArgs fov, int64_t begin,
                                Tensor axes, Tensor out) {
    const Call call(context);
    const Runs runs = call.runs(fov);
    const Range range = Call::range(begin, extent(out, 0), runs.count);
    call.run(k.coordinates, runs, range, call.floats("axes", axes, runs.lattice.axes_size()),
             call.floats("coordinates", out, range.size * runs.lattice.ndim));
  });
  kernels.def("sample", [](const Kernels& k, ContextArgs context, RunsArgs fov,
                           std::tuple<int64_t, uint64_t, uint64_t, bool> draw, int64_t begin,
                           Tensor axes, DetectorArgs views, Tensor data, Tensor voxels,
                           Tensor coordinates, Tensor weights) {
    const Call call(context);
    const Runs runs = call.runs(fov);
    const auto [count, key, shift, stratified] = draw;
    require(count > 0 && count <= runs.count, "the sample must have 1 to n voxels");
    const Range range = Call::range(begin, numel(weights), count);
    const Detector detector = call.detector(views, runs.lattice.ndim);
    call.run(k.sample, runs, Sampler{runs.count, count, key, shift, stratified}, range,
             call.floats("axes", axes, runs.lattice.axes_size()), detector,
             call.data(data, detector),
             Sample{call.voxels(voxels, range.size),
                    call.floats("coordinates", coordinates, range.size * runs.lattice.ndim),
                    call.floats("weights", weights, range.size)});
  });
  kernels.def("move", [](const Kernels& k, ContextArgs context, RunsArgs fov, Tensor volume,
                         Tensor values, bool pack) {
    const Call call(context);
    const Runs runs = call.runs(fov);
    const Lattice& grid = runs.lattice;
    float* dense = call.floats("volume", volume, int64_t(grid.nx) * grid.ny * grid.nz);
    float* packed = call.floats("values", values, runs.count);
    pack ? call.run(k.pack, runs, dense, packed) : call.run(k.unpack, runs, packed, dense);
  });
}

inline void bind_models(py::class_<Kernels>& kernels) {
  using Tensor = py::handle;
  kernels.def("hash_encode", [](const Kernels& k, ContextArgs context, Tensor levels, Tensor table,
                                Tensor points, Tensor features) {
    const Call call(context);
    const HashTable hash = call.hash_table(levels, table, extent(points, 1));
    const int64_t size = extent(points, 0);
    call.run(k.hash_encode, hash, call.floats("table", table, numel(table)),
             call.floats("points", points, size * hash.ndim), size,
             call.floats("features", features, size * hash.count * hash.features));
  });
  kernels.def("hash_encode_backward", [](const Kernels& k, ContextArgs context, Tensor levels,
                                         Tensor points, Tensor grad_features, Tensor grad_table) {
    const Call call(context);
    const HashTable hash = call.hash_table(levels, grad_table, extent(points, 1));
    const int64_t size = extent(points, 0);
    call.run(k.hash_encode_backward, hash, call.floats("points", points, size * hash.ndim), size,
             call.floats("grad_features", grad_features, size * hash.count * hash.features),
             call.floats("grad_table", grad_table, numel(grad_table)));
  });
  kernels.def("evaluate_hash_grid",
              [](const Kernels& k, ContextArgs context, RunsArgs fov, int64_t begin, Tensor axes,
                 Tensor levels, Tensor table, std::vector<py::object> parameters, Tensor values) {
                const Call call(context);
                const Runs runs = call.runs(fov);
                const Range range = Call::range(begin, numel(values), runs.count);
                // A 3D grid's axes may be followed by a time.
                const bool timed = runs.lattice.ndim == 3 && numel(axes) > runs.lattice.axes_size();
                const HashTable hash = call.hash_table(levels, table, runs.lattice.ndim + timed);
                call.run(k.evaluate_hash_grid, runs, range,
                         call.floats("axes", axes, runs.lattice.axes_size() + timed), hash,
                         call.floats("table", table, numel(table)),
                         call.mlp(parameters, hash.count * hash.features, 0.f),
                         call.floats("values", values, range.size));
              });
  kernels.def(
      "evaluate_waves", [](const Kernels& k, ContextArgs context, RunsArgs fov, int64_t begin,
                           Tensor factors, bool cosines, Tensor coefficients, Tensor basis,
                           std::vector<py::object> parameters, float omega, Tensor values) {
        const Call call(context);
        const Runs runs = call.runs(fov);
        const Range range = Call::range(begin, numel(values), runs.count);
        const int64_t count = extent(factors, 1), rank = extent(basis, 0);
        const int64_t line = runs.lattice.ndim == 2 ? runs.lattice.nx : runs.lattice.nz;
        require(rank == 0 || parameters.size() > 2, "a basis needs a hidden layer");
        const Waves waves{call.floats("factors", factors, 2 * count * runs.lattice.axes_size()),
                          int32_t(count),
                          cosines,
                          int32_t(rank),
                          call.floats("coefficients", coefficients, 2 * count * rank),
                          call.floats("basis", basis, rank * line)};
        call.run(k.evaluate_waves, runs, range, waves,
                 call.mlp(parameters, cosines ? 2 * count : count, omega),
                 call.floats("values", values, range.size));
      });
}

inline void bind_hash_network(py::class_<Kernels>& kernels) {
  using Tensor = py::handle;
  kernels.attr("point_batch") = kPointBatch;
  kernels.def("hash_network", [](const Kernels& k, ContextArgs context, Tensor levels, Tensor table,
                                 std::vector<py::object> parameters, Tensor points, Tensor features,
                                 Tensor values) {
    const Call call(context);
    const HashTable hash = call.hash_table(levels, table, extent(points, 1));
    const int64_t size = extent(points, 0), units = hash.count * hash.features;
    call.run(k.hash_network, hash, call.floats("table", table, numel(table)),
             call.mlp(parameters, units, 0.f), call.floats("points", points, size * hash.ndim),
             size, call.floats("features", features, round_up(size, kPointBatch) * units),
             call.floats("values", values, size));
  });
  kernels.def("hash_network_backward",
              [](const Kernels& k, ContextArgs context, Tensor levels,
                 std::vector<py::object> parameters, Tensor points, Tensor features,
                 Tensor grad_values, Tensor grad_features, Tensor grad_table, Tensor grad_mlp) {
                const Call call(context);
                const HashTable hash = call.hash_table(levels, grad_table, extent(points, 1));
                const int64_t size = extent(points, 0), units = hash.count * hash.features;
                const int64_t padded = round_up(size, kPointBatch) * units;
                call.run(k.hash_network_backward, hash, call.mlp(parameters, units, 0.f),
                         call.floats("points", points, size * hash.ndim), size,
                         call.floats("features", features, padded),
                         call.floats("grad_values", grad_values, size),
                         call.floats("grad_features", grad_features, padded),
                         call.floats("grad_table", grad_table, numel(grad_table)),
                         call.floats("grad_mlp", grad_mlp, numel(parameters)));
              });
  kernels.def("hash_lines_backward",
              [](const Kernels& k, ContextArgs context, RunsArgs fov, int64_t begin, Tensor axes,
                 Tensor levels, Tensor table, std::vector<py::object> parameters,
                 Tensor grad_values, Tensor grad_table, Tensor grad_mlp) {
                const Call call(context);
                const Runs runs = call.runs(fov);
                const Range range = Call::range(begin, numel(grad_values), runs.count);
                const HashTable hash = call.hash_table(levels, table, runs.lattice.ndim);
                call.run(k.hash_lines_backward, runs, range,
                         call.floats("axes", axes, runs.lattice.axes_size()), hash,
                         call.floats("table", table, numel(table)),
                         call.mlp(parameters, hash.count * hash.features, 0.f),
                         call.floats("grad_values", grad_values, range.size),
                         call.floats("grad_table", grad_table, numel(table)),
                         call.floats("grad_mlp", grad_mlp, numel(parameters)));
              });
}

inline void bind_neighbours(py::class_<Kernels>& kernels) {
  using Tensor = py::handle;
  kernels.def("locate", [](const Kernels& k, ContextArgs context, IndexArgs fov, Tensor voxels,
                           Tensor ordinals) {
    const Call call(context);
    const int64_t size = numel(ordinals);
    call.run(k.locate, call.index(fov), call.voxels(voxels, size), size,
             call.buffer<int64_t>("ordinals", ordinals, "torch.int64", size));
  });
  kernels.def(
      "differences", [](const Kernels& k, ContextArgs context, IndexArgs fov, Tensor values,
                        Tensor voxels, std::vector<float> rates, Tensor squares, Tensor slopes) {
        const Call call(context);
        const RunIndex index = call.index(fov);
        const int64_t size = extent(voxels, 0), terms = index.lattice.ndim + 1;
        require(int64_t(rates.size()) == index.lattice.ndim, "there must be one rate per axis");
        call.run(k.differences, index, call.floats("values", values, std::get<3>(fov)),
                 call.voxels(voxels, size), size, rates.data(),
                 call.floats("squares", squares, terms * size),
                 call.floats("slopes", slopes, terms * size));
      });
}

inline void bind_splines(py::class_<Kernels>& kernels) {
  using Tensor = py::handle;
  static const auto count = [](const Lattice& grid) {
    return int64_t(grid.nx + 3) * (grid.ny + 2) * (grid.ndim == 3 ? grid.nz + 2 : 1);
  };
  kernels.def("read_spline", [](const Kernels& k, ContextArgs context, std::vector<int32_t> shape,
                                Tensor coefficients, Tensor places, Tensor values, Tensor slopes) {
    const Call call(context);
    const Lattice grid = lattice_of(shape);
    const int64_t size = numel(values);
    call.run(k.read_spline, grid, call.floats("coefficients", coefficients, count(grid)),
             call.floats("places", places, grid.ndim * size), size,
             call.floats("values", values, size),
             slopes.is_none() ? nullptr : call.floats("slopes", slopes, grid.ndim * size));
  });
  kernels.def("spread_spline", [](const Kernels& k, ContextArgs context, std::vector<int32_t> shape,
                                  Tensor places, Tensor values, Tensor coefficients) {
    const Call call(context);
    const Lattice grid = lattice_of(shape);
    const int64_t size = numel(values);
    call.run(k.spread_spline, grid, call.floats("places", places, grid.ndim * size), size,
             call.floats("values", values, size),
             call.floats("coefficients", coefficients, count(grid)));
  });
}

inline void bind_kernels(py::module_& module) {
  py::class_<Kernels> kernels(module, "Kernels", py::module_local());
  bind_projection(kernels);
  bind_voxels(kernels);
  bind_neighbours(kernels);
  bind_splines(kernels);
  bind_models(kernels);
  bind_hash_network(kernels);
}

}  // namespace inrgrad
