// Memory for long sequences. Each first touch of a small page costs as much as the arithmetic that fills it.
#pragma once
#include <cstddef>
#include <cstdint>
#include <vector>
#if defined(__linux__)
#include <sys/mman.h>
#endif

// Only advice, which changes no contents. It has an effect if the memory is still untouched.
inline void prefer_huge_pages([[maybe_unused]] const void* memory, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t HUGE_PAGE = 2 << 20;
  const uintptr_t first = (uintptr_t(memory) + HUGE_PAGE - 1) & -HUGE_PAGE;
  const uintptr_t end = (uintptr_t(memory) + bytes) & -HUGE_PAGE;
  if (bytes >= 3 * HUGE_PAGE) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

template <class T>
std::vector<T> large_vector(size_t size) {
  std::vector<T> zeros;
  zeros.reserve(size), prefer_huge_pages(zeros.data(), size * sizeof(T)), zeros.resize(size);
  return zeros;
}
