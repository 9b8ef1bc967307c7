// The backward pass of hash_network.cu, which kept nothing: the encoding and the layers are made
// again. A block takes 32 points at a time, one to a lane, and its warps share out the units. The
// activations are [unit][point] in shared memory, and each is replaced by its gradient in turn.
//
// A thread owns a few of the weights' gradients, and sums them in registers over all the block's
// points: there are no atomics, so they are reproducible. The features' gradients go to memory, for
// hash_encode.cu to spread over the table a level at a time.
#include "hash_features.h"
#include "perceptron.h"

namespace inrgrad::gpu {
namespace {

using Row = float[kWarp + 1];  // the padding keeps a point's units out of a single bank

__device__ __forceinline__ void apply(const Dense& layer, const Row* inputs, Row* outputs) {
  for (int32_t unit = threadIdx.y; unit < layer.outputs; unit += kWarps) {
    const float* weights = layer.weight + unit * layer.inputs;
    float sum = layer.bias[unit];
    for (int32_t i = 0; i < layer.inputs; ++i) sum += __ldg(weights + i) * inputs[i][threadIdx.x];
    outputs[unit][threadIdx.x] = relu(sum);
  }
  __syncthreads();  // the layer is applied
}

// A thread has every 8th unit by every 32nd input, and one bias.
template <int kRows>
struct LayerGradient {
  static constexpr int kCols = kMostUnits / kWarp;
  float weights[kRows][kCols] = {}, bias = 0.f;

  template <class Visit>
  __device__ __forceinline__ void for_each_weight(const Dense& layer, Visit&& visit) {
#pragma unroll
    for (int row = 0; row < kRows; ++row) {
#pragma unroll
      for (int col = 0; col < kCols; ++col) {
        const int32_t unit = threadIdx.y + row * kWarps, input = threadIdx.x + col * kWarp;
        if (unit < layer.outputs && input < layer.inputs) visit(unit, input, weights[row][col]);
      }
    }
  }

  static __device__ __forceinline__ int32_t own_bias() { return threadIdx.y * kWarp + threadIdx.x; }

  // Adds these points' share, and turns `inputs` into the gradient by them, or if they came out of
  // a ReLU by what went into it.
  __device__ __forceinline__ void go_back(const Dense& layer, const Row* slopes, Row* inputs,
                                          bool rectified) {
    for_each_weight(layer, [&](int32_t unit, int32_t input, float& sum) {
#pragma unroll 4
      for (int point = 0; point < kWarp; ++point) sum += slopes[unit][point] * inputs[input][point];
    });
    if (own_bias() < layer.outputs) {
      for (int point = 0; point < kWarp; ++point) bias += slopes[own_bias()][point];
    }
    __syncthreads();  // the inputs are read
    for (int32_t input = threadIdx.y; input < layer.inputs; input += kWarps) {
      float sum = 0.f;
      for (int32_t unit = 0; unit < layer.outputs; ++unit) {
        sum += __ldg(layer.weight + (unit * layer.inputs + input)) * slopes[unit][threadIdx.x];
      }
      float& slot = inputs[input][threadIdx.x];
      slot = rectified && slot <= 0.f ? 0.f : sum;
    }
    __syncthreads();  // their gradients are written
  }

  // Writes the weight's gradient and the bias's, and returns their end.
  __device__ __forceinline__ float* store(const Dense& layer, float* out) {
    for_each_weight(layer, [&](int32_t unit, int32_t input, float sum) {
      out[unit * layer.inputs + input] = sum;
    });
    out += layer.outputs * layer.inputs;
    if (own_bias() < layer.outputs) out[own_bias()] = bias;
    return out + layer.outputs;
  }
};

template <int kDim>
__global__ void __launch_bounds__(kThreads, 2)
    differentiate_network(HashTable hash, const float* __restrict__ table, Perceptron mlp,
                          const float* __restrict__ points, int64_t size,
                          const float* __restrict__ grad_values, NetworkGradient out) {
  __shared__ Row features[kMostUnits], first[kMostUnits], second[kMostUnits], slopes[1];
  LayerGradient<kMostUnits / kWarps> of_first, of_second;
  LayerGradient<1> of_last;
  const int32_t lane = threadIdx.x, columns = mlp.first.inputs;

  for (int64_t top = int64_t(blockIdx.x) * kWarp; top < size; top += int64_t(gridDim.x) * kWarp) {
    // A spare lane repeats the last point, with no weight.
    const int64_t i = min(top + lane, size - 1);
    if (threadIdx.y == 0) slopes[0][lane] = top + lane < size ? grad_values[i] : 0.f;
    for (int32_t level = threadIdx.y; level < hash.count; level += kWarps) {
      for_each_feature<kDim>(hash, table, level, points + i * kDim,
                             [&](int32_t input, float value) { features[input][lane] = value; });
    }
    __syncthreads();  // the points are encoded
    apply(mlp.first, features, first);
    if (mlp.deep) apply(mlp.second, first, second);
    of_last.go_back(mlp.last, slopes, mlp.deep ? second : first, true);
    if (mlp.deep) of_second.go_back(mlp.second, second, first, true);
    of_first.go_back(mlp.first, first, features, false);
    for (int32_t point = threadIdx.y; point < kWarp && top + point < size; point += kWarps) {
      for (int32_t input = lane; input < columns; input += kWarp) {
        out.features[(top + point) * columns + input] = features[input][point];
      }
    }
    __syncthreads();  // the features' gradients are read
  }
  float* sums = of_first.store(mlp.first, out.mlp + blockIdx.x * out.parameters);
  of_last.store(mlp.last, of_second.store(mlp.second, sums));
}

}  // namespace

void hash_network_backward(const Context& context, const HashTable& hash, const float* table,
                           const Mlp& mlp, const float* points, int64_t size,
                           const float* grad_values, const NetworkGradient& out) {
  const auto kernel = hash.ndim == 2   ? differentiate_network<2>
                      : hash.ndim == 3 ? differentiate_network<3>
                                       : differentiate_network<4>;
  launch(context, "hash_network_backward", kernel, {out.parts}, dim3(kWarp, kWarps), hash, table,
         Perceptron(mlp), points, size, grad_values, out);
}

}  // namespace inrgrad::gpu
