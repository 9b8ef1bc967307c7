// One register of floats for the instruction set that this file is compiled for. The baseline is
// plain vector extensions, which become SSE2 on x86 and NEON on ARM.
#pragma once

#include <cstring>
#include <utility>

#include "../common/scalar.h"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

// The build names the namespace, and so keeps the builds for each instruction set apart.
namespace inrgrad::INRGRAD_ISA {

#if defined(__AVX512F__)
#define INRGRAD_LANES 16
#define INRGRAD_X86(name) _mm512_##name
#elif defined(__AVX2__)
#define INRGRAD_LANES 8
#define INRGRAD_X86(name) _mm256_##name
#else
#define INRGRAD_LANES 4
#if defined(__SSE2__)
#define INRGRAD_X86(name) _mm_##name
#endif
#endif

constexpr int kLanes = INRGRAD_LANES;
using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Quad = float __attribute__((vector_size(16)));

template <class V = Floats, class T>
INRGRAD_INLINE V load(const T* from) {
  V result;
  std::memcpy(&result, from, sizeof(V));
  return result;
}

template <class V, class T>
INRGRAD_INLINE void store(T* to, V value) {
  typedef V Unaligned __attribute__((aligned(4), may_alias));
  *reinterpret_cast<Unaligned*>(to) = value;
}

INRGRAD_INLINE Floats splat(float x) { return x - Floats{}; }
INRGRAD_INLINE Ints to_int(Floats x) { return __builtin_convertvector(x, Ints); }
INRGRAD_INLINE Floats to_float(Ints x) { return __builtin_convertvector(x, Floats); }

INRGRAD_INLINE Floats iota() {
  static constexpr float kIota[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(kIota);
}

// The part of x >= 0 after the point.
INRGRAD_INLINE Floats fraction(Floats x) {
#if INRGRAD_LANES == 16
  return _mm512_reduce_ps(x, _MM_FROUND_TO_ZERO | _MM_FROUND_NO_EXC);
#else
  return x - to_float(to_int(x));
#endif
}

// a / b to 14 bits or better.
INRGRAD_INLINE Floats rough_ratio(Floats a, Floats b) {
#if INRGRAD_LANES == 16
  return a * _mm512_rcp14_ps(b);
#else
  return a / b;
#endif
}

INRGRAD_INLINE float largest(Floats x) {
#if INRGRAD_LANES == 16
  return _mm512_reduce_max_ps(x);
#else
  float result = x[0];
  for (int lane = 1; lane < kLanes; ++lane) result = result > x[lane] ? result : x[lane];
  return result;
#endif
}

// Indices kept in memory, from where a load fetches each more cheaply than an extraction would.
struct Spilled {
  alignas(sizeof(Ints)) int32_t lanes[kLanes];

  INRGRAD_INLINE explicit Spilled(Ints index) {
    store(lanes, index);
    asm("" : "+m"(lanes));
  }
};

template <size_t... kLane>
INRGRAD_INLINE Floats gather(const float* table, Spilled&& index, std::index_sequence<kLane...>) {
  return Floats{table[index.lanes[kLane]]...};
}

// By plain loads: the gather instruction takes about 50 cycles on AMD's processors, and on Intel's
// with the microcode against Downfall.
INRGRAD_INLINE Floats gather(const float* table, Ints index) {
  return gather(table, Spilled(index), std::make_index_sequence<kLanes>{});
}

// table[index] for indices below kWindows * kLanes, by permutes, which are several times as fast
// as a gather. It reads the whole window. With kWindows = 0, any index.
template <int kWindows>
INRGRAD_INLINE Floats lookup(const float* table, Ints index) {
#if INRGRAD_LANES > 4
  if constexpr (kWindows == 0) {
    return gather(table, index);
#if INRGRAD_LANES == 16
  } else if constexpr (kWindows == 1) {
    return _mm512_maskz_permutexvar_ps(0xFFFF, __m512i(index), load(table));
  } else if constexpr (kWindows == 2) {
    return _mm512_permutex2var_ps(load(table), __m512i(index), load(table + 16));
#else
  } else if constexpr (kWindows == 1) {
    return _mm256_permutevar8x32_ps(load(table), __m256i(index));
#endif
  } else {
    constexpr int kHalf = kWindows / 2 * kLanes;
    const Floats low = lookup<kWindows / 2>(table, index);
    const Floats high = lookup<kWindows / 2>(table + kHalf, index);
#if INRGRAD_LANES == 16
    return (index & kHalf) != 0 ? high : low;
#else
    return _mm256_blendv_ps(low, high,
                            Floats(_mm256_slli_epi32(__m256i(index), 29 - kWindows / 2)));
#endif
  }
#else
  return gather(table, index);
#endif
}

// The floats that must be readable after the last one that `lookup` selects.
constexpr int kWindowSlack = 4 * kLanes;

template <int kValue>
struct Constant {
  static constexpr int value = kValue;
};

// Calls body(Constant<kWindows>) with the cheapest look-up for indices that grow by at most `step`
// from lane to lane.
template <class Body>
INRGRAD_INLINE void with_windows(float step, Body&& body) {
  if constexpr (kLanes > 4) {
    const float span = step * (kLanes - 1) + 1.01f;  // the margin covers rounding
    if (span <= kLanes) return body(Constant<1>{});
    if (span <= 2 * kLanes) return body(Constant<2>{});
    if (span <= 4 * kLanes) return body(Constant<4>{});
  }
  body(Constant<0>{});
}

// The last kShift lanes of `before`, then the first lanes of `x`.
template <int kShift>
INRGRAD_INLINE Floats shift_in(Floats before, Floats x) {
#if INRGRAD_LANES == 16
  return Floats(_mm512_maskz_alignr_epi32(0xFFFF, __m512i(x), __m512i(before), 16 - kShift));
#elif INRGRAD_LANES == 8
  const Floats middle = _mm256_permute2f128_ps(before, x, 0x21);
  if constexpr (kShift == 4) return middle;
  return Floats(_mm256_alignr_epi8(__m256i(x), __m256i(middle), 16 - 4 * (kShift % 4)));
#else
  if constexpr (kShift == 1) return Floats{before[3], x[0], x[1], x[2]};
  return Floats{before[2], before[3], x[0], x[1]};
#endif
}

INRGRAD_INLINE Floats running_sum(Floats x) {
  x += shift_in<1>(Floats{}, x);
  x += shift_in<2>(Floats{}, x);
  if constexpr (kLanes > 4) x += shift_in<4>(Floats{}, x);
  if constexpr (kLanes > 8) x += shift_in<8>(Floats{}, x);
  return x;
}

// Transposes the 4 x 4 block in each 128 bits of four registers.
INRGRAD_INLINE void transpose_quads(Floats (&x)[4]) {
#ifdef INRGRAD_X86
  const Floats a = INRGRAD_X86(shuffle_ps)(x[0], x[1], 0x44);
  const Floats b = INRGRAD_X86(shuffle_ps)(x[0], x[1], 0xEE);
  const Floats c = INRGRAD_X86(shuffle_ps)(x[2], x[3], 0x44);
  const Floats d = INRGRAD_X86(shuffle_ps)(x[2], x[3], 0xEE);
  x[0] = INRGRAD_X86(shuffle_ps)(a, c, 0x88);
  x[1] = INRGRAD_X86(shuffle_ps)(a, c, 0xDD);
  x[2] = INRGRAD_X86(shuffle_ps)(b, d, 0x88);
  x[3] = INRGRAD_X86(shuffle_ps)(b, d, 0xDD);
#else
  const Floats y[4] = {x[0], x[1], x[2], x[3]};
  for (int i = 0; i < 4; ++i) x[i] = Floats{y[0][i], y[1][i], y[2][i], y[3][i]};
#endif
}

// out[k][lane] = table[index[lane] + k], with one load per lane.
INRGRAD_INLINE void gather_quads(const float* table, const int32_t* index, Floats (&out)[4]) {
  for (int i = 0; i < 4; ++i) {
    const auto quad = [&](int block) { return load<Quad>(table + index[4 * block + i]); };
#if INRGRAD_LANES == 16
    out[i] = _mm512_maskz_broadcast_f32x4(0xFFFF, quad(0));
    out[i] = _mm512_mask_broadcast_f32x4(out[i], 0x00F0, quad(1));
    out[i] = _mm512_mask_broadcast_f32x4(out[i], 0x0F00, quad(2));
    out[i] = _mm512_mask_broadcast_f32x4(out[i], 0xF000, quad(3));
#elif INRGRAD_LANES == 8
    out[i] = _mm256_insertf128_ps(_mm256_castps128_ps256(quad(0)), quad(1), 1);
#else
    out[i] = quad(0);
#endif
  }
  transpose_quads(out);
}

// to[j * to_pitch + i] = from[i * from_pitch + j] for i < rows and j < cols.
inline void transpose(const float* from, int64_t from_pitch, int64_t rows, int64_t cols, float* to,
                      int64_t to_pitch) {
  static constexpr int32_t kRows[16] = {0,   16,  32,  48,  64,  80,  96,  112,
                                        128, 144, 160, 176, 192, 208, 224, 240};
  if (rows < kLanes || cols < kLanes) {
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t j = 0; j < cols; ++j) to[j * to_pitch + i] = from[i * from_pitch + j];
    }
    return;
  }
  // The last tile of a side overlaps the one before it. A tile is read once, since its rows may
  // all compete for one set of the cache.
  for (int64_t top = 0; top < rows; top += kLanes) {
    for (int64_t left = 0; left < cols; left += kLanes) {
      const int64_t i = top + kLanes > rows ? rows - kLanes : top;
      const int64_t j = left + kLanes > cols ? cols - kLanes : left;
      alignas(64) float tile[16 * kLanes];
      for (int k = 0; k < kLanes; ++k) store(tile + 16 * k, load(from + (i + k) * from_pitch + j));
      asm("" : "+m"(tile));
      for (int quad = 0; quad < kLanes; quad += 4) {
        Floats columns[4];
        gather_quads(tile + quad, kRows, columns);
        for (int k = 0; k < 4; ++k) store(to + (j + quad + k) * to_pitch + i, columns[k]);
      }
    }
  }
}

struct VectorOps {
  static INRGRAD_INLINE Floats splat(float x) { return INRGRAD_ISA::splat(x); }
#ifdef INRGRAD_X86
  static INRGRAD_INLINE Floats min(Floats a, Floats b) { return INRGRAD_X86(min_ps)(a, b); }
  static INRGRAD_INLINE Floats max(Floats a, Floats b) { return INRGRAD_X86(max_ps)(a, b); }
#else
  static INRGRAD_INLINE Floats min(Floats a, Floats b) { return a < b ? a : b; }
  static INRGRAD_INLINE Floats max(Floats a, Floats b) { return a > b ? a : b; }
#endif
  static INRGRAD_INLINE Floats abs(Floats x) { return Floats(Ints(x) & 0x7FFFFFFF); }
  static INRGRAD_INLINE Floats whole(Floats x) { return to_float(to_int(x)); }
  static INRGRAD_INLINE Floats where_less(Floats a, Floats b, Floats x) {
    return a < b ? x : Floats{};
  }

  static INRGRAD_INLINE Floats sqrt(Floats x) {  // for x > 0
#if INRGRAD_LANES == 16
    const Floats guess = _mm512_rsqrt14_ps(x), root = x * guess;
    return root + root * (0.5f - 0.5f * root * guess);
#elif defined(INRGRAD_X86)
    return INRGRAD_X86(sqrt_ps)(x);
#else
    return Floats{sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])};
#endif
  }

  static INRGRAD_INLINE bool any_less(Floats a, Floats b) {
#if INRGRAD_LANES == 16
    return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ) != 0;
#elif defined(INRGRAD_X86)
    return INRGRAD_X86(movemask_ps)(Floats(a < b)) != 0;
#else
    const Ints less = a < b;
    return (less[0] | less[1] | less[2] | less[3]) != 0;
#endif
  }
};

}  // namespace inrgrad::INRGRAD_ISA

template <>
struct inrgrad::Ops<inrgrad::INRGRAD_ISA::Floats> : inrgrad::INRGRAD_ISA::VectorOps {};
