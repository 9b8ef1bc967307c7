// The one place where a kernel is launched. It calls cudaLaunchKernel and not <<<>>>, so the
// sources are also plain C++, which tests/cuda/shim runs on the host.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "kernels.h"

namespace inrgrad::gpu {

constexpr int kWarp = 32;
constexpr int kThreads = 256;  // per block, unless a kernel has a reason
constexpr int kWarps = kThreads / kWarp;

// Work is split until there are this many threads: twice what the largest GPUs hold at once. It is
// a constant so that the order of a sum does not depend on the device.
constexpr int64_t kEnoughThreads = 1 << 19;

inline void check(cudaError_t error, const char* action) {
  if (error == cudaSuccess) return;
  throw std::runtime_error(std::string(action) + " failed: " + cudaGetErrorString(error) + " (" +
                           cudaGetErrorName(error) + ")");
}

// The current device belongs to the thread, and so to torch as well: it must be put back.
class DeviceGuard {
 public:
  explicit DeviceGuard(int device) : device_(device) {
    check(cudaGetDevice(&previous_), "finding the CUDA device");
    if (previous_ != device_) check(cudaSetDevice(device_), "selecting the CUDA device");
  }
  ~DeviceGuard() {
    if (previous_ != device_) cudaSetDevice(previous_);
  }
  DeviceGuard(const DeviceGuard&) = delete;
  DeviceGuard& operator=(const DeviceGuard&) = delete;

 private:
  int device_, previous_ = 0;
};

struct Blocks {
  int64_t x, y = 1;
};

// Keeps an argument out of template deduction, so that it converts to the kernel's parameter.
template <class T>
struct Exactly {
  using Type = T;
};

template <class... Parameters>
void launch(const Context& context, const char* name, void (*kernel)(Parameters...), Blocks blocks,
            dim3 threads, typename Exactly<Parameters>::Type... arguments) {
  if (blocks.x == 0 || blocks.y == 0) return;
  if (blocks.x > INT32_MAX || blocks.y > UINT16_MAX) {
    throw std::length_error(std::string(name) + " is too large for one launch; use smaller chunks");
  }
  const DeviceGuard guard(context.device);
  void* pointers[] = {&arguments...};
  check(cudaLaunchKernel(kernel, dim3(unsigned(blocks.x), unsigned(blocks.y)), threads, pointers, 0,
                         reinterpret_cast<cudaStream_t>(context.stream)),
        name);
}

// This thread's number along x in the whole launch.
__device__ __forceinline__ int64_t thread_number() {
  return int64_t(blockIdx.x) * blockDim.x + threadIdx.x;
}

}  // namespace inrgrad::gpu
