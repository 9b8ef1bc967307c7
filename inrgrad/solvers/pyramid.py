"""A start for a large run with the learned prior, by the same iteration on fewer voxels.

Voxels twice as large, at an eighth of the cost, settle the broad features. What sparse views leave
open is then fine detail within a slice, which the prior fills in slowly. Thick slices keep that
detail, also at an eighth of the cost, and their change is added to the start.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from torch import Tensor

from ..geometry import Grid
from ..geometry.extent import is_upright
from ..geometry.orbits import find_orbits
from ..kernels.compact import Values, parts
from ..physics.alignment import Turntable
from ..preparation.selection import Window
from ..problem.data_term import blurred
from ..problem.levels import Level, box_blur, coarser, resampled, resized
from ..problem.problem import Problem

_LARGE = {2: 1 << 18, 3: 1 << 20}  # voxels; fewer take seconds with no coarser level
# Coarse voxels blur thin parts, and the prior keeps some of that: 0.3 dB on a nut at 128³. Brief
# trials also misjudge a very sparse image. So a step must be costly too, in voxels times views,
# where the network counts as so many views.
_COSTLY, _NETWORK_VIEWS = {2: 7 << 25, 3: 1 << 29}, 90
_SHARPER = -0.17  # voxels²: most of the blur of linear interpolation between means
_THICKEST, _FEWEST_SLICES = 8, 32  # in slices; the prior needs depth to tell streaks from edges
_SPARSE = 3  # voxels along a side for each view


class Start(Protocol):
    def write(self, volume: Values, scale: float) -> None:
        """In units of `scale`."""


# Of a level, its start, and whether that level is the thick one.
LevelSolver: TypeAlias = Callable[[Problem, Start | None, bool], Any]


@dataclass(frozen=True, eq=False)
class Layers:
    """The sum of images in mm⁻¹, each with its own grid, as a start on `grid`."""

    images: list[tuple[Tensor, Grid]]
    grid: Grid

    @classmethod
    def of_coarse(cls, image: Tensor, own: Grid, grid: Grid) -> "Layers":
        return cls([(blurred(image[None], _SHARPER)[0], own)], grid)

    def write(self, volume: Values, scale: float) -> None:
        mask = self.grid.mask()
        for part in parts(volume):
            first, *others = (self._sampled(x, grid, part) for x, grid in self.images)
            values = sum(others, first).to(volume.device).relu_()
            volume[part] = values.mul_(mask[part].to(volume.device) / scale)

    def _sampled(self, x: Tensor, grid: Grid, part: slice) -> Tensor:
        samples = np.ceil(np.divide(grid.shape, self.grid.shape) - 0.01).astype(int)
        return resampled(x, grid, self.grid, samples, part)


def is_large(problem: Problem) -> bool:
    voxels, ndim = math.prod(problem.grid.shape) / problem.share, problem.grid.ndim
    work = voxels * (problem.geometry.num_views + _NETWORK_VIEWS)
    return voxels > _LARGE[ndim] and work > _COSTLY[ndim]


def is_dense(problem: Problem) -> bool:
    """Whether an upright scan samples every frequency that its pixels do, and leaves the prior
    nothing to fill in."""
    geometry = problem.geometry
    if problem.mask is not None or problem.knee < 0.5:
        return False
    if not is_upright(geometry) or len(find_orbits(geometry) or ()) != 1:
        return False
    x, y = Turntable(geometry).frames[:, 1, :2].numpy().T
    angles = np.sort(np.arctan2(y, x) % np.pi)
    return bool(np.diff(angles, append=angles[0] + np.pi).max() < 4 / max(geometry.det_shape))


def has_levels(grid: Grid) -> bool:
    """Whether a level of a pyramid is worth another below it."""
    return math.prod(grid.shape) > _LARGE[grid.ndim]


def coarse_levels(problem: Problem) -> list[Problem]:
    """The coarsest first, each with voxels twice as large as the next one's. All are finer than
    an overview."""
    levels = [problem]
    known = problem.overview[0][1].spacing[-1] if problem.overview else math.inf
    while len(levels) == 1 or has_levels(levels[0].grid):
        grid = levels[0].grid
        halved = coarser(grid, 2.05 * min(grid.spacing), fewest=1)
        if halved.shape == grid.shape or halved.spacing[-1] > 0.8 * known:
            break
        some = problem.thinned(2 * max(halved.shape[-2:]))
        levels.insert(0, level_problem(Level.suiting(problem.geometry, halved), some))
    return levels[:-1]


def thick_slices(problem: Problem) -> Level | None:
    """With thick rows too, if the scan is upright. It reads no data."""
    grid, geometry = problem.grid, problem.geometry
    if grid.ndim == 2 or min(grid.shape[0], geometry.det_shape[0]) < 2 * _FEWEST_SLICES:
        return None
    if not is_upright(geometry):
        return None
    thick = int(np.clip(grid.shape[0] // _FEWEST_SLICES, _THICKEST // 2, _THICKEST))
    thick = thick if is_sparse(problem) else _THICKEST  # which only gives the spectrum
    rows, cols = geometry.det_shape
    window = replace(Window.of((rows, cols), None, None, 1, (False, False)), bins=(thick, 1))
    return Level(window, resized(grid, (round(grid.shape[0] / thick), *grid.shape[1:])))


def thick_level(problem: Problem) -> Problem | None:
    level = thick_slices(problem)
    return replace(level_problem(level, problem), blur=problem.blur) if level else None


def thick_change(solver: Any, start: Layers) -> Tensor:
    """What a solver that begins from `start` adds to it."""
    change = solver.solve()
    start.write(before := change.new_empty(change.shape), 1.0)
    return change.sub_(before)


class Pyramid:
    """It is solved on first use, which a resumed run never comes to.

    Thick slices have nearly the problem's own `spectrum`, and find it at a fraction of the cost.
    """

    spectrum: Tensor | None = None

    def __init__(
        self, problem: Problem, solver: LevelSolver, first: Callable[[Problem], Any]
    ) -> None:
        """`first` gives the coarsest level's own start."""
        self._solver, self._first, self._grid = solver, first, problem.grid
        self._levels, self._thick = coarse_levels(problem), thick_level(problem)
        self._sparse = is_sparse(problem)
        self._native = problem.settings.projector == "native"
        self._images = list(problem.overview or ())

    def solve(self) -> None:
        while self._levels:
            level = self._levels[0]
            start = Layers(self._images, level.grid) if self._images else self._first(level)
            image = self._solver(level, start, False).solve()
            self._images = Layers.of_coarse(image, level.grid, self._grid).images
            del self._levels[0], image
        if self._thick is not None:
            self._solve_thick(self._thick)
            self._thick = None

    def _solve_thick(self, level: Problem) -> None:
        start = Layers(self._images, level.grid)
        solver = self._solver(level, start, True)
        if self._sparse:
            self._images = [*self._images, (thick_change(solver, start), level.grid)]
        if self._native:
            self.spectrum = solver.spectrum if self._sparse else solver.term.spectrum()

    def on(self, grid: Grid) -> Layers:
        self.solve()
        return Layers(self._images, grid)

    def write(self, volume: Values, scale: float) -> None:
        self.on(self._grid).write(volume, scale)


def is_sparse(problem: Problem) -> bool:
    return _SPARSE * problem.geometry.num_views < max(problem.grid.shape[-2:])


def level_problem(level: Level, problem: Problem) -> Problem:
    """With the problem's ranks and weights, on the package's own projector."""
    roots = None if problem.root_weights is None else level.binned(problem.root_weights)
    settings = replace(problem.settings, projector="native")
    own = replace(level.problem(problem), settings=settings, ranks=problem.ranks)
    return replace(own, root_weights=roots, blur=box_blur(own.geometry, own.grid))
