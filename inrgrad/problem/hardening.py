"""The fit of a hardening curve, which calibration and the materials share.

Undoing the curve is linear in its offset and coefficients, so a fit to a given object is bounded
least squares. The corrected data keeps its contrast throughout. Otherwise a curve would be favoured
just for making the edges and the noise smaller.
"""

import numpy as np
import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from ..checks import Array

MOST_AIR = 0.15  # of the largest measurement: a ray that reads more has crossed the object


def at_equal_contrast(
    shapes: list[Tensor], data: Tensor, expected: Tensor, probe: Tensor
) -> tuple[Tensor, Tensor]:
    """What each coefficient adds to the corrected `data` once its product with `probe` is restored,
    and the share of contrast that this takes. `expected` is the data's estimate without noise."""
    stacked = torch.stack(shapes).flatten(1)
    shares = stacked @ probe.flatten() / (data.flatten() @ probe.flatten())
    return stacked.addr_(shares, expected.flatten(), alpha=-1).view(-1, *data.shape), shares


def bounded_minimum(matrix: Array, vector: Array, bounds: Array) -> Array:
    """The x within `[2, n]` `bounds` that minimises ½ xᵀ `matrix` x + `vector`ᵀ x."""
    sizes = np.sqrt(matrix.diagonal().clip(0)) + 1e-30
    root = np.linalg.cholesky(matrix / np.outer(sizes, sizes) + 1e-7 * np.eye(len(sizes)))
    target = -np.linalg.solve(root, vector / sizes)
    return lsq_linear(root.T, target, bounds * sizes, method="bvls").x / sizes
