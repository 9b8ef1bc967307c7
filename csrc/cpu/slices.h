// A thin grid in a 3D parallel beam, as one 2D problem per slice. Its lines along z are too short
// to fill a register, and the matrix is the same: a slice's 2D projection, shared among the rows.
#pragma once

#include "workspace.h"

namespace inrgrad::INRGRAD_ISA {

bool goes_by_slices(const Lattice&, const Detector&);
void project_slices(const Context&, const Runs&, Range, const float* values, const Detector&,
                    float* accumulator);
void backproject_slices(const Context&, const Runs&, Range, const Detector&, const float* data,
                        float* values);

}  // namespace inrgrad::INRGRAD_ISA
