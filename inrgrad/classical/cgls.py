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
    the next step overwrites, and the loss. If `y` or the geometry requires a gradient, the graph
    of every step is kept.
    """
    operator, steps = as_projector(projector), checks.integer("steps", steps)

    table = operator.learned_table()
    graph = checks.carries_gradient([y, table])
    if not graph:
        operator = operator.at(table)

    def solve(data: Tensor) -> Tensor:
        x = data.new_zeros(operator.grid.shape)
        iterates = (_unrolled if graph else _improve)(x, data, operator)
        for x, loss in islice(iterates, steps):
            if callback is not None:
                callback(x.detach(), loss)
        return x

    return solve_each(solve, y, operator, graph=graph)


def _improve(x: Tensor, y: Tensor, A: BaseProjector) -> Iterator[tuple[Tensor, float]]:
    """Update `x` in place and yield it with the loss, until only rounding errors are left."""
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
        yield x, dot(residual, residual) / 2


def _unrolled(x: Tensor, y: Tensor, A: BaseProjector) -> Iterator[tuple[Tensor, float]]:
    """The steps of `_improve` with nothing in place, so that autograd can follow them."""
    residual, direction = y, x
    previous = first = None
    while True:
        descent = A.T(residual)
        size = descent.square().sum()
        first = size if first is None else first
        if size <= first * torch.finfo(x.dtype).eps ** 2:
            return
        direction = descent if previous is None else descent + size / previous * direction
        change = A(direction)
        length = (residual * change).sum() / change.square().sum()
        x, residual, previous = x + length * direction, residual - length * change, size
        yield x, float(residual.detach().square().sum()) / 2
