// Lines of floats in fewer bytes. The twin of those of `Values` is kernels/compact.py.
#pragma once

#include <cfloat>
#include <limits>

#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {

template <class Code>
void decode(const Code* __restrict codes, float step, int64_t size, float* __restrict to) {
  for (int64_t i = 0; i < size; ++i) to[i] = step * codes[i];
}

// Returns the step.
template <class Code>
float encode(const float* __restrict from, int64_t size, Code* __restrict codes) {
  int32_t most = 0;  // As integers the sizes of floats keep their order, with NaN above all.
  for (int64_t i = 0; i < size; ++i) {
    int32_t bits;
    std::memcpy(&bits, from + i, 4);
    most = std::max(most, bits & INT32_MAX);
  }
  float largest;
  std::memcpy(&largest, &most, 4);
  if (!std::isfinite(largest)) return NAN;
  const float step = std::max(largest / std::numeric_limits<Code>::max(), FLT_MIN);
  const float inverse = 1 / step;
  for (int64_t i = 0; i < size; ++i) {
    codes[i] = Code(int32_t(from[i] * inverse + std::copysign(0.5f, from[i])));
  }
  return step;
}

inline void read_line(const Values& x, int64_t line, int64_t size, float* to) {
  const int64_t at = line * size;
  if (x.bytes == 1) return decode(static_cast<int8_t*>(x.data) + at, x.steps[line], size, to);
  if (x.bytes == 2) return decode(static_cast<int16_t*>(x.data) + at, x.steps[line], size, to);
  std::copy_n(static_cast<float*>(x.data) + at, size, to);
}

inline void write_line(const float* from, int64_t line, int64_t size, const Values& x) {
  const int64_t at = line * size;
  if (x.bytes == 1) x.steps[line] = encode(from, size, static_cast<int8_t*>(x.data) + at);
  if (x.bytes == 2) x.steps[line] = encode(from, size, static_cast<int16_t*>(x.data) + at);
  if (x.bytes == 4) std::copy_n(from, size, static_cast<float*>(x.data) + at);
}

// Each cell's channels become bytes, followed by their step: channels / 4 + 1 floats in all.
inline void narrow(const float* from, int64_t cells, int64_t channels, float* to) {
  for (int64_t i = 0; i < cells; ++i, from += channels, to += channels / 4 + 1) {
    to[channels / 4] = encode(from, channels, reinterpret_cast<int8_t*>(to));
  }
}

inline void widen(const float* from, int64_t cells, int64_t channels, float* to) {
  for (int64_t i = 0; i < cells; ++i, from += channels / 4 + 1, to += channels) {
    decode(reinterpret_cast<const int8_t*>(from), from[channels / 4], channels, to);
  }
}

}  // namespace inrgrad::INRGRAD_ISA
