// Runs a CUDA grid on the host. Each thread of a block is a fiber, which runs until its next
// barrier. The order of blocks and of threads is shuffled for every launch and barrier, so a
// missing barrier gives wrong numbers, and a sum whose order is not fixed varies as on a GPU.
#include <ucontext.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>
#include <vector>

#include "cuda_runtime.h"

dim3 threadIdx, blockIdx, blockDim, gridDim;

// What tests/cuda/host.py reads and sets.
extern "C" {
__attribute__((visibility("default"))) struct {
  int64_t current_device, driver_version, refuses;
  int64_t launches, launch_device, launch_stream, launch_threads;
} shim_state = {0, CUDART_VERSION};
}

namespace {

constexpr unsigned kMostThreads = 1024;
constexpr size_t kStackBytes = 1 << 16;

// The compiler's own jumps, since swapcontext makes a system call each time.
using Place = void* [5];

struct Fiber {
  Place place;
  char* stack = nullptr;
  bool waiting = false;
};

Fiber fibers[kMostThreads], *running;
Place scheduler;
const std::function<void()>* body;
std::minstd_rand shuffler;

__attribute__((noinline)) void jump(Place to) { __builtin_longjmp(to, 1); }

__attribute__((noinline)) void transfer(Place from, Place to) {
  if (__builtin_setjmp(from) == 0) jump(to);
}

void serve() {
  for (;;) {
    transfer(running->place, scheduler);
    (*body)();
  }
}

__attribute__((noinline)) void create(Fiber& fiber) {
  ucontext_t context;
  getcontext(&context);
  fiber.stack = static_cast<char*>(std::malloc(kStackBytes));
  context.uc_stack = {fiber.stack, 0, kStackBytes};
  makecontext(&context, serve, 0);
  running = &fiber;
  if (__builtin_setjmp(scheduler) == 0) setcontext(&context);
}

void run_block(std::vector<unsigned>& order) {
  size_t waiting;
  do {
    waiting = 0;
    std::shuffle(order.begin(), order.end(), shuffler);
    for (const unsigned i : order) {
      threadIdx = dim3(i % blockDim.x, i / blockDim.x, 0);
      running = fibers + i;
      running->waiting = false;
      transfer(scheduler, running->place);
      waiting += running->waiting;
    }
  } while (waiting == order.size());
  if (waiting != 0) {
    std::fprintf(stderr, "only %zu of %zu threads reached a barrier\n", waiting, order.size());
    std::abort();
  }
}

std::vector<unsigned> numbers(size_t count) {
  std::vector<unsigned> all(count);
  std::iota(all.begin(), all.end(), 0u);
  return all;
}

}  // namespace

void __syncthreads() {
  running->waiting = true;
  transfer(running->place, scheduler);
}

cudaError_t run_grid(dim3 blocks, dim3 threads, cudaStream_t stream,
                     const std::function<void()>& thread) {
  if (shim_state.refuses) return cudaErrorNoKernelImageForDevice;
  const size_t block_count = size_t(blocks.x) * blocks.y, thread_count = threads.x * threads.y;
  if (block_count == 0 || blocks.x > INT32_MAX || blocks.y > UINT16_MAX || blocks.z != 1 ||
      thread_count == 0 || thread_count > kMostThreads || threads.z != 1) {
    return cudaErrorInvalidConfiguration;
  }
  ++shim_state.launches;
  shim_state.launch_device = shim_state.current_device;
  shim_state.launch_stream = reinterpret_cast<int64_t>(stream);
  shim_state.launch_threads = int64_t(block_count * thread_count);

  gridDim = blocks;
  blockDim = threads;
  body = &thread;
  std::vector<unsigned> block_order = numbers(block_count), thread_order = numbers(thread_count);
  for (const unsigned i : thread_order) {
    if (fibers[i].stack == nullptr) create(fibers[i]);
  }
  std::shuffle(block_order.begin(), block_order.end(), shuffler);
  for (const unsigned i : block_order) {
    blockIdx = dim3(i % blocks.x, i / blocks.x, 0);
    run_block(thread_order);
  }
  return cudaSuccess;
}

const char* cudaGetErrorName(cudaError_t error) {
  return error == cudaErrorInvalidConfiguration ? "cudaErrorInvalidConfiguration"
                                                : "cudaErrorNoKernelImageForDevice";
}

const char* cudaGetErrorString(cudaError_t) { return "the host shim refused the launch"; }

cudaError_t cudaGetDevice(int* device) {
  *device = int(shim_state.current_device);
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  shim_state.current_device = device;
  return cudaSuccess;
}

cudaError_t cudaDriverGetVersion(int* version) {
  *version = int(shim_state.driver_version);
  return cudaSuccess;
}
