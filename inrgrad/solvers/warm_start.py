"""A start for the learned iteration, where the views leave broad features open.

In laminography, a narrow arc or an interior scan, no gradient step moves those features, and the
prior fills them in over hundreds of steps. Total variation on coarse voxels does it in a second.
"""

import math
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from ..geometry.extent import default_grid
from ..kernels.compact import Values
from ..problem.levels import Level, coarser, resampled
from ..problem.problem import Problem
from ..problem.units import Units
from .base import Recipe
from .cgls import Cgls
from .pdhg import TOLERANCE, Pdhg, PdhgRecipe
from .pyramid import Layers

_SIDES = {2: (64, 256), 3: (28, 64)}  # in voxels: for the question, and for the start
_STEPS = 300  # at most, of total variation


class WarmStart:
    """It is solved on first use, which a resumed run never comes to."""

    def __init__(self, problem: Problem, below: bool = False) -> None:
        """If it is `below` other levels, those supply the detail."""
        side = _SIDES[problem.grid.ndim][1] // (1 + below)
        self._coarse, self._grid = _coarse(problem, side), problem.grid

    @cached_property
    def _image(self) -> Tensor:
        return _by_tv(self._coarse)

    def write(self, volume: Values, scale: float) -> None:
        Layers([(self._image, self._coarse.grid)], self._grid).write(volume, scale)


def open_share(problem: Problem) -> float:
    """The share of the object's broad features that only a prior supplies, by their norm."""
    coarse = _coarse(problem, _SIDES[problem.grid.ndim][0])
    images, broad = (_by_tv(coarse), Cgls(coarse, Recipe(steps=20)).solve()), coarse.grid
    broad = coarser(broad, 4 * max(broad.spacing))
    with_prior, without = (resampled(x, coarse.grid, broad, 4) for x in images)
    return float((with_prior - without).norm() / with_prior.norm().clamp(min=1e-30))


def _coarse(problem: Problem, side: int) -> Problem:
    """With as many voxels as a cube of that side, or fewer, and none smaller than a pixel."""
    grid, pixel = problem.grid, min(default_grid(problem.geometry).spacing)
    size = max(pixel, math.prod(grid.extent) ** (1 / grid.ndim) / side)
    level = Level.of(problem.geometry, int(size / pixel + 0.25), coarser(grid, size))
    some = replace(problem, root_weights=None, units=Units()).thinned(2 * side)
    return level.problem(some).for_trial(level.grid, problem.trial_device())


def _by_tv(problem: Problem) -> Tensor:
    return Pdhg(problem, PdhgRecipe(steps=_STEPS, long_steps=_STEPS, tolerance=TOLERANCE)).solve()
