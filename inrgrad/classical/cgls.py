"""Least squares on voxels by conjugate gradients."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..projectors.base import BaseProjector
from ..projectors.operator import as_projector
from .problem import dot, solve_each


def cgls(
    y: Tensor | np.ndarray,
    projector: Any,
    steps: int = 20,
    *,
    callback: Callable[[Tensor, float], object] | None = None,
) -> Tensor:
    """The volume after `steps` steps from 0 towards the minimum of ½ ‖A x − y‖², in mm⁻¹.

    Stopping early is its only regularisation. After each step, `callback` gets the volume, which
    the next step overwrites, and the loss.
    """
    operator, steps = as_projector(projector), checks.integer("steps", steps)

    def solve(data: Tensor) -> Tensor:
        x = data.new_zeros(operator.grid.shape)
        for loss in islice(_improve(x, data, operator), steps):
            if callback is not None:
                callback(x, loss)
        return x

    return solve_each(solve, y, operator)


def _improve(x: Tensor, y: Tensor, A: BaseProjector) -> Iterator[float]:
    """Update `x` in place and yield the loss, until only rounding errors are left."""
    residual, direction = y.clone(memory_format=torch.contiguous_format), torch.zeros_like(x)
    previous = first = 0.0
    while True:
        descent = A.T(residual)
        size = dot(descent, descent)
        first = first or size
        if size <= first * torch.finfo(x.dtype).eps ** 2:
            return
        direction.mul_(size / previous if previous else 0).add_(descent)
        del descent
        change = A(direction)
        # An exact line search: the loss never rises, even if the adjoint is only approximate.
        length = dot(residual, change) / dot(change, change)
        x.add_(direction, alpha=length)
        residual.sub_(change, alpha=length)
        del change
        previous = size
        yield dot(residual, residual) / 2
