// Independent chains of multiply-adds in registers: the most arithmetic that a core can do.
using Vector = float __attribute__((vector_size(4 * LANES)));
constexpr int kChains = 12;  // hides the latency of two units, and fits 16 registers

// Returns the number of floating-point operations.
extern "C" double multiply_add(long rounds, float factor, float* sink) {
  Vector chains[kChains];
  for (int i = 0; i < kChains; ++i) chains[i] = Vector{} + float(i);
  for (long round = 0; round < rounds; ++round) {
#pragma GCC unroll 12
    for (Vector& chain : chains) chain = chain * factor + factor;
  }
  for (const Vector& chain : chains) {
    for (int lane = 0; lane < LANES; ++lane) *sink += chain[lane];
  }
  return 2.0 * LANES * kChains * rounds;
}
