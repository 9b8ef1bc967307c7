// inrgrad._cpu: the kernels of each instruction set that this processor can run.
#include "common/bindings.h"
#include "common/denoising_bindings.h"
#include "common/geometry_bindings.h"
#include "common/prior_bindings.h"

namespace inrgrad {
namespace baseline {
extern const Kernels table;
}
namespace avx2 {
extern const Kernels table;
}
namespace avx512 {
extern const Kernels table;
}
}  // namespace inrgrad

PYBIND11_MODULE(_cpu, module) {
  using namespace inrgrad;
  bind_kernels(module);
  bind_denoising(module);
  bind_geometry(module);
  bind_refiner(module);

  py::dict tables;  // the fastest first
#if defined(__x86_64__)
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    tables["avx512"] = avx512::table;
  }
  if (has_avx2) tables["avx2"] = avx2::table;
#endif
  tables["baseline"] = baseline::table;
  module.attr("instruction_sets") = tables;

#ifdef _OPENMP
  module.attr("openmp") = true;
#else
  module.attr("openmp") = false;
#endif
}
