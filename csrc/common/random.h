// Counter-based sampling: member j of a sample depends on the key and on j alone, so the sample is
// the same for any threads, chunks and device. The twin is inrgrad/kernels/twins/sampling.py.
#pragma once

#include "scalar.h"

namespace inrgrad {

// The 32-bit finaliser of MurmurHash3: every input bit affects every output bit.
INRGRAD_INLINE uint32_t mix(uint32_t x) {
  x = (x ^ (x >> 16)) * 0x85EBCA6Bu;
  x = (x ^ (x >> 13)) * 0xC2B2AE35u;
  return x ^ (x >> 16);
}

struct Pick {
  int64_t ordinal;
  float scale;  // 1 / the probability of being in the sample
};

// `count` distinct ordinals out of `population`.
struct Sampler {
  int64_t population, count;
  uint64_t key;
  uint64_t shift;  // uniformly random; it makes every probability exact, however good `mix` is
  bool stratified;

  INRGRAD_INLINE Pick pick(int64_t j) const {
    if (stratified) return in_stratum(j);
    const int bits = half_bits();
    uint64_t x = j;
    do x = permute(x, bits);
    while (x >= uint64_t(population));
    return uniform(x);
  }

  // A uniform sample is the start of a keyed permutation: a Feistel network on two halves of
  // `half_bits`, repeated until it lands in range.
  INRGRAD_INLINE int half_bits() const {
    int bits = 1;
    while ((uint64_t(population - 1) >> (2 * bits)) != 0) ++bits;
    return bits;
  }

  INRGRAD_INLINE uint64_t permute(uint64_t x, int bits) const {
    const uint32_t mask = uint32_t((uint64_t(1) << bits) - 1);
    uint32_t left = uint32_t(x >> bits), right = uint32_t(x) & mask;
    for (uint32_t round = 0; round < 4; ++round) {
      const uint32_t next = left ^ (noise(right, round) & mask);
      left = right;
      right = next;
    }
    return (uint64_t(left) << bits) | right;
  }

  INRGRAD_INLINE Pick uniform(uint64_t landed) const {
    return {shifted(landed, population), float(double(population) / count)};
  }

  // One ordinal from each of `count` consecutive stretches, whose sizes differ by at most one.
  INRGRAD_INLINE Pick in_stratum(int64_t j) const {
    const int64_t small = population / count, larger = population % count;
    const int64_t size = small + (j < larger), first = j * small + (j < larger ? j : larger);
    return {first + shifted(noise(uint32_t(j), uint32_t(j >> 32)), size), float(size)};
  }

 private:
  INRGRAD_INLINE uint32_t noise(uint32_t x, uint32_t round) const {
    return mix(mix(x + uint32_t(key)) ^ (uint32_t(key >> 32) + round * 0x9E3779B9u));
  }

  // A 32-bit division is several times as fast as a 64-bit one.
  INRGRAD_INLINE int64_t shifted(uint64_t x, uint64_t size) const {
    x += shift;
    return int64_t((x | size) >> 32 ? x % size : uint32_t(x) % uint32_t(size));
  }
};

}  // namespace inrgrad
