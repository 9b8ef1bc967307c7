"""CGLS: conjugate gradients on the normal equations of ½ ‖A x − y‖², from x = 0 and r = y.

    g ← Aᵀ r,    d ← g + (‖g‖² / ‖g before‖²) d,    α ← ⟨r, A d⟩ / ‖A d‖²
    x ← x + α d,    r ← r − α A d

That α is an exact line search, so the loss never rises, even if the adjoint is only approximate.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..preparation.selection import scattered
from ..problem.data_term import dot
from ..problem.levels import coarser
from ..problem.problem import Problem
from ..projectors.base import BaseProjector
from ..projectors.operator import as_projector
from .base import Recipe, Solver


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
    A, steps = as_projector(projector), checks.integer("steps", steps)
    y, table = checks.float_tensor("projections", y), A.learned_table()
    checks.require_projection_shape(y.shape, A.projection_shape)
    checks.require_finite("projections", y)
    graph, batch = checks.carries_gradient([y, table]), y.shape[: -len(A.projection_shape)]
    A, y = (A, y) if graph else (A.at(table), y.detach())
    with torch.autocast(y.device.type, enabled=False):
        volumes = y.new_zeros((*batch, *A.grid.shape))
        for index in np.ndindex(*batch):
            run = _Iteration(y[index], A, volumes[index])
            for _ in range(steps):
                if not run.advance(in_place=not graph):
                    break
                if callback is not None:
                    callback(run.x.detach(), run.loss)
            volumes[index] = run.x
    return volumes


class _Iteration:
    """`sizes` are ‖g‖² of the first step and of the latest."""

    def __init__(self, y: Tensor, A: BaseProjector, x: Tensor, mask: Tensor | None = None) -> None:
        self.A, self.x, self.r = A, x, y.clone(memory_format=torch.contiguous_format)
        self._outside = None if mask is None else ~mask.to(y.device)
        self._masked(self.r)
        self.d, self.sizes, self.loss = torch.zeros_like(x), y.new_zeros(2).double(), 0.0

    def advance(self, in_place: bool = True) -> bool:
        """Returns false, with no change, if only rounding errors are left."""
        add, g = Tensor.addcmul_ if in_place else Tensor.addcmul, self.A.T(self.r)
        size = dot(g, g).double()
        first, before = self.sizes if self.sizes[0] else (size, size)
        if size <= first * torch.finfo(g.dtype).eps ** 2:
            return False
        self.d, self.sizes = add(g, self.d, (size / before).to(g)), torch.stack([first, size])
        change = self._masked(self.A(self.d))
        length = (dot(self.r, change) / dot(change, change)).to(g)
        self.x, self.r = add(self.x, self.d, length), add(self.r, change, -length)
        self.loss = float(dot(self.r.detach(), self.r.detach())) / 2
        return True

    def _masked(self, r: Tensor) -> Tensor:
        return r if self._outside is None else r.masked_fill_(self._outside, 0)


class Cgls(Solver, _Iteration):
    name, default_steps, STATE = "cgls", 20, ("r", "d", "sizes", "loss")

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        return (2 + problem.on_device) * data, 0, 4 * volume, 0

    def start(self, problem: Problem) -> None:
        y = problem.data.to(self._device)
        self.image.values = y.new_zeros(problem.grid.shape)
        _Iteration.__init__(self, y, problem.projector(), self.image.values, problem.mask)

    def commit(self, step: int) -> float:
        self.x = self.image.values
        self.converged = not self.advance()
        return self.loss


def rough_image(problem: Problem, views: np.ndarray) -> tuple[Problem, Tensor]:
    """A few of those views on 48 voxels a side, and their image, in a fraction of a second."""
    count = min(len(views), 32, max(4, (1 << 22) // math.prod(problem.geometry.det_shape)))
    grid = coarser(replace(problem.grid, fov=None), max(problem.grid.extent) / 48, fewest=1)
    if problem.grid.fov is not None and min(grid.shape[-2:]) > 2:
        grid = replace(grid, fov="cylinder")
    rough = problem.select(views[scattered(count, len(views))]).for_trial(grid)
    return rough, Cgls(rough, Recipe(steps=8)).solve().clamp_(min=0)
