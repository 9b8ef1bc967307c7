// The scalar forms of the operations that the shared maths is written in. cpu/simd.h overloads
// them for vectors, so one template serves a CUDA thread and a CPU register.
#pragma once

#include <cmath>
#include <cstdint>

#ifdef __CUDACC__
#define INRGRAD_INLINE __host__ __device__ __forceinline__
#else
#define INRGRAD_INLINE inline __attribute__((always_inline))
#endif

namespace inrgrad {

template <class T>
struct Ops;

template <>
struct Ops<float> {
  static INRGRAD_INLINE float splat(float x) { return x; }
  // Both return `b` if `a` is NaN, so a clamp always yields a safe index.
  static INRGRAD_INLINE float min(float a, float b) { return a < b ? a : b; }
  static INRGRAD_INLINE float max(float a, float b) { return a > b ? a : b; }
  static INRGRAD_INLINE float abs(float x) { return fabsf(x); }
  static INRGRAD_INLINE float sqrt(float x) { return sqrtf(x); }
  static INRGRAD_INLINE float whole(float x) { return float(int32_t(x)); }  // for 0 <= x < 2^31
  static INRGRAD_INLINE bool any_less(float a, float b) { return a < b; }
  static INRGRAD_INLINE float where_less(float a, float b, float x) { return a < b ? x : 0.f; }
};

template <class T>
INRGRAD_INLINE T clamp(T x, T low, T high) {
  return Ops<T>::min(Ops<T>::max(x, low), high);
}

template <class T>
INRGRAD_INLINE T clamp_to(T x, float high) {
  return clamp(x, Ops<T>::splat(0.f), Ops<T>::splat(high));
}

INRGRAD_INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
INRGRAD_INLINE int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

}  // namespace inrgrad
