// As much of CUDA as csrc/cuda uses, for a host compiler. It stands in for the toolkit's header, so
// the kernels and their launches compile unchanged. shim.cpp runs the threads.
#pragma once

#include <math.h>

#include <cstddef>
#include <cstdint>
#include <functional>
#include <utility>

#define CUDART_VERSION 12040
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
// Blocks run one at a time. AddressSanitizer guards a static array as it does any other.
#define __shared__ static

struct dim3 {
  unsigned x, y, z;
  constexpr dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
};
extern dim3 threadIdx, blockIdx, blockDim, gridDim;

void __syncthreads();

// Threads give way only at a barrier, so nothing can come between the read and the write.
template <class T>
T atomicAdd(T* address, T value) {
  const T old = *address;
  *address = old + value;
  return old;
}

template <class T>
T min(T a, T b) {
  return a < b ? a : b;
}
template <class T>
T max(T a, T b) {
  return a > b ? a : b;
}
template <class T>
T __ldg(const T* address) {
  return *address;
}
#define sinpif(x) float(sin(M_PI * (x)))
#define cospif(x) float(cos(M_PI * (x)))
inline float __saturatef(float x) { return min(max(x, 0.f), 1.f); }

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration, cudaErrorNoKernelImageForDevice };
using cudaStream_t = struct CUstream_st*;

const char* cudaGetErrorName(cudaError_t);
const char* cudaGetErrorString(cudaError_t);
cudaError_t cudaGetDevice(int* device);
cudaError_t cudaSetDevice(int device);
cudaError_t cudaDriverGetVersion(int* version);

cudaError_t run_grid(dim3 blocks, dim3 threads, cudaStream_t, const std::function<void()>& thread);

template <class... Parameters, size_t... kIndices>
void call_kernel(void (*kernel)(Parameters...), void** pointers, std::index_sequence<kIndices...>) {
  kernel(*static_cast<Parameters*>(pointers[kIndices])...);
}

template <class... Parameters>
cudaError_t cudaLaunchKernel(void (*kernel)(Parameters...), dim3 blocks, dim3 threads,
                             void** pointers, size_t, cudaStream_t stream) {
  const std::index_sequence_for<Parameters...> indices{};
  return run_grid(blocks, threads, stream, [&] { call_kernel(kernel, pointers, indices); });
}
