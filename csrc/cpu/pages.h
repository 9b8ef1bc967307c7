// Large buffers that a kernel makes anew in every call.
#pragma once

#include <optional>

#include "workspace.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace inrgrad::INRGRAD_ISA {

// Zeros. On Linux many are mapped by themselves, and on huge pages where it grants them. Faults on
// small pages would take as long as the work, and in the heap such buffers leave gaps.
class Pages {
 public:
  explicit Pages(int64_t size) {
#ifdef MADV_HUGEPAGE
    constexpr size_t kHuge = 1 << 21;
    if (const size_t bytes = 4 * size; bytes >= kHuge) {
      void* map =
          mmap(nullptr, bytes + kHuge, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
      if (map == MAP_FAILED) throw std::bad_alloc();
      mapped_ = {map, Unmap{bytes + kHuge}};
      data_ = reinterpret_cast<float*>(round_up(reinterpret_cast<intptr_t>(map), kHuge));
      madvise(data_, bytes / kHuge * kHuge, MADV_HUGEPAGE);
      return;
    }
#endif
    data_ = few_.emplace(size);
  }
  operator float*() const { return data_; }

 private:
#ifdef MADV_HUGEPAGE
  struct Unmap {
    size_t bytes;
    void operator()(void* map) const { munmap(map, bytes); }
  };
  std::unique_ptr<void, Unmap> mapped_{nullptr, Unmap{0}};
#endif
  std::optional<Scratch<>> few_;
  float* data_;
};

}  // namespace inrgrad::INRGRAD_ISA
