// The perceptrons that the fused kernels take: one or two hidden ReLU layers, and one output.
#pragma once

#include "launch.h"

namespace inrgrad::gpu {

// A kernel's argument, which an Mlp cannot be.
struct Perceptron {
  Dense first, second, last;
  bool deep;  // whether there is a `second`

  explicit Perceptron(const Mlp& mlp) : deep(mlp.layers.size() == 3) {
    const auto fits = [](const Dense& layer) { return layer.inputs <= kMostUnits; };
    if ((!deep && mlp.layers.size() != 2) || mlp.omega != 0.f ||
        !std::all_of(mlp.layers.begin(), mlp.layers.end(), fits)) {
      throw std::invalid_argument("a fused perceptron has 1 or 2 hidden ReLU layers and at most " +
                                  std::to_string(kMostUnits) + " inputs to a layer");
    }
    first = mlp.layers.front(), second = deep ? mlp.layers[1] : Dense{}, last = mlp.layers.back();
  }
};

// As torch's, it keeps a NaN.
__device__ __forceinline__ float relu(float x) { return x < 0.f ? 0.f : x; }

}  // namespace inrgrad::gpu
