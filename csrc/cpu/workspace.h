// Threads, scratch memory and the walk over runs that the CPU kernels share.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <memory>
#include <new>
#include <stdexcept>
#include <thread>
#include <vector>

#include "../common/kernels.h"
#include "simd.h"

namespace inrgrad::INRGRAD_ISA {

// Zeroed memory that starts on a cache line.
template <class T = float>
class Scratch {
 public:
  explicit Scratch(int64_t size) : data_(new (kLine) T[size]()) {}
  operator T*() const { return data_.get(); }

 private:
  static constexpr std::align_val_t kLine{64};
  struct Free {
    void operator()(T* data) const { ::operator delete[](data, kLine); }
  };
  std::unique_ptr<T[], Free> data_;
};

// Calls body(worker) for each of `workers` at once, and passes an exception on. With OpenMP these
// are torch's own threads.
template <class Body>
void run_workers(int workers, Body&& body) {
  if (workers <= 1) return body(0);
  std::vector<std::exception_ptr> errors(workers);
  const auto guarded = [&](int worker) {
    try {
      body(worker);
    } catch (...) {
      errors[worker] = std::current_exception();
    }
  };
#ifdef _OPENMP
#pragma omp parallel for schedule(static, 1) num_threads(workers)
  for (int worker = 0; worker < workers; ++worker) guarded(worker);
#else
  std::vector<std::thread> threads;
  for (int worker = 1; worker < workers; ++worker) threads.emplace_back(guarded, worker);
  guarded(0);
  for (std::thread& thread : threads) thread.join();
#endif
  for (const std::exception_ptr& error : errors) {
    if (error) std::rethrow_exception(error);
  }
}

// Hands out 0 to size - 1, each once, to whichever thread asks.
class Tasks {
 public:
  explicit Tasks(int64_t size) : size_(size) {}
  bool take(int64_t& task) {
    return (task = next_.fetch_add(1, std::memory_order_relaxed)) < size_;
  }

 private:
  int64_t size_;
  std::atomic<int64_t> next_{0};
};

// Calls body(tasks) on each thread. The body sets up its scratch, then takes tasks.
template <class Body>
void share_tasks(const Context& context, int64_t size, Body&& body) {
  Tasks tasks(size);
  run_workers(int(std::min<int64_t>(context.threads, size)), [&](int) { body(tasks); });
}

// As `share_tasks`, for work that reads what the call before it wrote. A thread begins with the
// same part of the tasks in every call, which is then in its own cache, and goes on to the others'.
template <class Body>
void share_in_place(const Context& context, int64_t size, Body&& body) {
  const int workers = int(std::min<int64_t>(context.threads, size));
  struct alignas(64) Part {
    std::atomic<int64_t> taken{0};
  };
  std::vector<Part> parts(workers);
  run_workers(workers, [&](int worker) {
    int step = 0;
    body([&](int64_t& task) {
      for (; step < workers; ++step) {
        const int part = (worker + step) % workers;
        task = part * size / workers + parts[part].taken.fetch_add(1, std::memory_order_relaxed);
        if (task < (part + 1) * size / workers) return true;
      }
      return false;
    });
  });
}

// Calls body(begin, end) on consecutive stretches of `grain` out of `size`.
template <class Body>
void parallel_for(const Context& context, int64_t size, int64_t grain, Body&& body) {
  share_tasks(context, ceil_div(size, grain), [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) body(task * grain, std::min(size, (task + 1) * grain));
  });
}

// Calls body(begin, end) on equal groups of at most `most` views, as many for each thread.
template <class Body>
void for_view_groups(const Context& context, int64_t views, int64_t most, Body&& body) {
  const int64_t groups = std::min(views, round_up(ceil_div(views, most), context.threads));
  parallel_for(context, groups, 1,
               [&](int64_t i, int64_t) { body(i * views / groups, (i + 1) * views / groups); });
}

// The part of a run that lies in a Range.
struct Piece {
  Voxel first;
  int32_t length;
  int64_t at;  // of its first voxel, from the start of the range
};

template <class Visit>
void for_each_piece(const Runs& runs, Range range, Visit&& visit) {
  if (range.size <= 0) return;
  for (int64_t run = runs.run_of(range.begin), at = 0; at < range.size; ++run) {
    const int64_t ordinal = range.begin + at;
    const int32_t length = int32_t(std::min(runs.offsets[run + 1] - ordinal, range.size - at));
    visit(Piece{runs.advance(runs.starts[run], int32_t(ordinal - runs.offsets[run])), length, at});
    at += length;
  }
}

// Calls visit(place in the range, voxel).
template <class Visit>
void for_each_voxel(const Runs& runs, Range range, Visit&& visit) {
  for_each_piece(runs, range, [&](const Piece& piece) {
    for (int32_t i = 0; i < piece.length; ++i) visit(piece.at + i, runs.advance(piece.first, i));
  });
}

}  // namespace inrgrad::INRGRAD_ISA
