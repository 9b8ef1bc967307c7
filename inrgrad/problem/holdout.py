"""Hold-out validation: solving from the training views, and judging by the others."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..geometry import Grid
from ..geometry.extent import default_grid
from ..preparation.selection import scattered
from .data_term import DataTerm, blurred, ramp_filter
from .problem import Problem

FEWEST_VIEWS = 4  # of a scan that can spare one


def held_out(total: int, count: int | None = None) -> np.ndarray:
    """A mask of the validation views. By default a tenth, since each is missed in a sparse scan,
    and no more than six, since a view has thousands of readings."""
    return np.isin(np.arange(total), scattered(count or min(6, max(1, total // 10)), total, 0.3))


def least(error: Callable[[float], float], values: Sequence[float], at: int) -> float:
    """That of the `values`, from the index `at`, where the error stops falling."""
    for side in 1, -1:
        while 0 <= at + side < len(values) and error(values[at + side]) < error(values[at]):
            at += side
    return values[at]


class HoldOut:
    """Its errors compare with one another only."""

    def __init__(self, problem: Problem, count: int | None = None) -> None:
        held = held_out(problem.geometry.num_views, count)
        self.training, self.validation = problem.select(~held), problem.select(held)

    def error(self, volume: Tensor) -> float:
        return self.power(self.residual(volume), sharp=False)

    def residual(
        self, volume: Tensor | None, blur: float = 0.0, grid: Grid | None = None
    ) -> Tensor:
        """Against the validation views with this `blur`; with no volume, that of nothing."""
        term = DataTerm(replace(self.validation, blur=blur, grid=grid or self.validation.grid))
        return term.residual_(0 * self.validation.data) if volume is None else term.residual(volume)

    def power(self, residual: Tensor, sharp: bool = True, blur: float = 0.0) -> float:
        """By the Fourier slice theorem, a ramp-filtered residual holds the power of the volume's
        error on one plane of frequencies. A blur keeps to those that the voxels resolve, and
        unless it is `sharp`, to those well below a pixel's."""
        geometry, grid = self.validation.geometry, self.validation.grid
        residual = blurred(residual, blur).clone()
        pixels = max(grid.spacing) / default_grid(geometry).spacing[-1]  # in a voxel
        turns = 0 if sharp and pixels < 2 else min(16, max(2, round(2 * pixels**2)))
        for axis in range(1, residual.ndim):
            for turn in range(turns):
                size = residual.shape[axis] - 1
                here, there = (residual.narrow(axis, (turn + k) % 2, size) for k in (0, 1))
                here.lerp_(there.clone(), 0.5)
        return max(
            float(DataTerm(self.validation, ramp_filter(geometry)).filter_(residual)), 1e-300
        )
