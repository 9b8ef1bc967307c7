// Finds scattered voxels, and their neighbours, among packed values, so that a prior needs no
// volume [z][y][x]. A stratified sample walks along the lines: from one voxel to the next all the
// neighbours' ordinals then grow by the same step, and the index is read about once a line.
#include "kernels.h"

namespace inrgrad::INRGRAD_ISA {
namespace {

// A voxel is in kDim + 1 terms of a prior: its own, and that of the voxel before it on each axis.
// Each term takes the differences from its base, place 0, to the next voxel on each axis.
template <int kDim>
class Stencil {
 public:
  static constexpr int kTerms = kDim + 1;

  Stencil(const RunIndex& index, const float* rates) : index_(index), rates_(rates) {}

  // Returns how far `voxel` is past the one whose neighbours were last looked up.
  INRGRAD_INLINE int64_t move_to(Voxel voxel) {
    const int64_t step = int64_t(index_.along(voxel)) - index_.along(centre_);
    const bool same_line =
        voxel.y == centre_.y && (kDim == 2 ? voxel.z == 0 : voxel.x == centre_.x);
    if (same_line && step >= 0 && step <= reach_) return step;
    look_up(voxel);
    return 0;
  }

  INRGRAD_INLINE void sum(const float* values, int term, float& square, float& slope) const {
    const float base = values[ordinals_[term][0]];
    float squares = 0.f, slopes = 0.f;
    for (int axis = 0; axis < kDim; ++axis) {
      const float difference = weights_[term][axis] * (values[ordinals_[term][axis + 1]] - base);
      squares += difference * difference;
      if (term == 0) slopes -= weights_[term][axis] * difference;
      if (term == axis + 1) slopes = weights_[term][axis] * difference;
    }
    square = squares;
    slope = slopes;
  }

 private:
  // A neighbour outside the field of view stands for the centre, with weight 0.
  void look_up(Voxel voxel) {
    const RunIndex::Place middle = index_.find(voxel);
    if (middle.ordinal < 0) throw std::invalid_argument("a voxel lies outside the field of view");
    centre_ = voxel;
    reach_ = middle.reach;
#pragma GCC unroll 4
    for (int term = 0; term < kTerms; ++term) {
      bool has_base = false;
#pragma GCC unroll 4
      for (int at = 0; at < kTerms; ++at) {
        const auto offset = [&](int axis) { return int(at == axis + 1) - int(term == axis + 1); };
        const RunIndex::Place place =
            at == term
                ? middle
                : index_.find({voxel.x + offset(0), voxel.y + offset(1), voxel.z + offset(2)});
        const bool inside = place.ordinal >= 0;
        reach_ = std::min(reach_, place.reach);
        ordinals_[term][at] = inside ? place.ordinal : middle.ordinal;
        if (at == 0) has_base = inside;
        if (at > 0) weights_[term][at - 1] = has_base && inside ? rates_[at - 1] : 0.f;
      }
    }
  }

  const RunIndex index_;
  const float* rates_;
  Voxel centre_{};
  int32_t reach_ = -1;
  int64_t ordinals_[kTerms][kTerms];
  float weights_[kTerms][kDim];
};

template <int kDim>
void differences_in(const Context& context, const RunIndex& index, const float* values,
                    const Voxel* voxels, int64_t size, const float* rates, float* squares,
                    float* slopes) {
  parallel_for(context, size, 4096, [&](int64_t begin, int64_t end) {
    Stencil<kDim> stencil(index, rates);
    for (int64_t i = begin; i < end; ++i) {
      const float* moved = values + stencil.move_to(voxels[i]);
#pragma GCC unroll 4
      for (int term = 0; term <= kDim; ++term) {
        stencil.sum(moved, term, squares[term * size + i], slopes[term * size + i]);
      }
    }
  });
}

}  // namespace

void locate(const Context& context, const RunIndex& index, const Voxel* voxels, int64_t size,
            int64_t* ordinals) {
  parallel_for(context, size, 8192, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) ordinals[i] = index.find(voxels[i]).ordinal;
  });
}

void differences(const Context& context, const RunIndex& index, const float* values,
                 const Voxel* voxels, int64_t size, const float* rates, float* squares,
                 float* slopes) {
  (index.lattice.ndim == 2 ? differences_in<2> : differences_in<3>)(context, index, values, voxels,
                                                                    size, rates, squares, slopes);
}

}  // namespace inrgrad::INRGRAD_ISA
