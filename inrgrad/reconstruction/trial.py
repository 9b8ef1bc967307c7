"""Which prior suits a scan, and how strong: tried on a thin slab, and judged by held-out views.

The learned prior is told the noise, but a real scan also errs in ways that look like no noise. And
where uniform parts meet in perfectly sharp edges, total variation can be better by several dB.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..classical.tv import tv
from ..geometry import Grid
from ..geometry.extent import default_grid
from ..losses import FilteredLeastSquares
from ..preparation.coverage import support_grid
from ..preparation.selection import Window, scattered, spread
from ..projectors.projector import Projector
from ..scan import Scan
from .descent import Descent, DescentRecipe
from .nodes import node_field, nodes_of
from .rays import Rays, Weighting
from .settings import Settings

_SLICES = 8
_MOST_VIEWS, _MOST_HELD_OUT = 180, 6
_STEPS, _TV_STEPS = (8, 20), 50  # the learned prior takes the run's own, within these
_TV_WEIGHT, _MOST_TV_TRIES = 0.5, 6
_STRONGER = 4.0, 16.0


class Trial:
    """Runs on the CPU. Its errors compare with one another only."""

    def __init__(self, scan: Scan, grid: Grid, scale: float, weighting: Weighting | None) -> None:
        count = scan.geometry.num_views
        some = scattered(min(_MOST_HELD_OUT, max(1, count // 10)), count, start=0.3)
        held, rays = np.isin(np.arange(count), some), Rays.of(scan, grid, weighting)
        self._kept_rays, self._held_rays = rays.select(~held), rays.select(held)
        self._kept, self._held = scan.select(~held), scan.select(held)
        self._grid, self._scale = grid, scale
        self._response: Tensor | None = None  # of the data step, which no strength changes

    @classmethod
    def of(
        cls, scan: Scan, support: Grid, scale: float, weighting: Weighting | None = None
    ) -> "Trial | None":
        """`None` if no trial can tell."""
        geometry, data = scan.geometry, scan.projections
        if geometry.num_views < 4 or (support.ndim == 3 and isinstance(support.fov, Tensor)):
            return None
        views = spread(min(_MOST_VIEWS, geometry.num_views), geometry.num_views)
        if support.ndim == 3:
            rows, cols = geometry.det_shape
            pixel = default_grid(geometry).spacing[0]
            height = min(rows, math.ceil(_SLICES * support.spacing[0] / pixel))
            span = slice((rows - height) // 2, (rows + height) // 2)
            geometry = Window.of((rows, cols), span, None, 1, (False, False)).geometry(geometry)
            data = data[:, span]
        scan = Scan(data[views].to("cpu", torch.float32), geometry.select(views))
        if support.ndim == 3:
            centre = default_grid(geometry).center[0], *support.center[1:]
            slab = Grid((_SLICES, *support.shape[1:]), support.spacing, centre, support.fov)
            support = support_grid(scan, slab)
            if support.shape[0] > 3 * _SLICES:  # a helix
                return None
        return cls(scan, support, scale, weighting) if scan.projections.max() > 0 else None

    def best_strength(self, recipe: DescentRecipe, search: bool) -> tuple[float, float]:
        """Of the learned prior, with its error."""
        best, least = 1.0, self._learned_error(recipe, 1.0)
        for strength in _STRONGER if search else ():
            if not (error := self._learned_error(recipe, strength)) < least:
                break
            best, least = strength, error
        return best, least

    def tv_error(self, weight: float = _TV_WEIGHT) -> float:
        geometry = self._kept.geometry
        data, projector = self._kept_rays.weigh(Projector(geometry, self._grid), geometry)
        return self._error(tv(data, projector, _TV_STEPS, weight=weight))

    def best_tv_weight(self, error: float) -> float:
        """`error` is that of the first weight."""
        best = _TV_WEIGHT
        for factor in 3, 1 / 3:
            for _ in range(_MOST_TV_TRIES):
                if not (tried := self.tv_error(best * factor)) < error:
                    break
                best, error = best * factor, tried
            if best != _TV_WEIGHT:
                break
        return best

    def _learned_error(self, recipe: DescentRecipe, strength: float) -> float:
        field = node_field(self._grid, self._grid, self._scale)
        steps = min(max(recipe.steps, _STEPS[0]), _STEPS[1])
        short = replace(recipe, steps=steps, averaged=steps // 4, strength=strength, compact=False)
        descent = Descent(self._kept, field, short, Settings(device="cpu"), None, self._kept_rays)
        if self._response is None:
            self._response = descent.response()
        descent.restore({"descent.response": self._response})
        for step in range(steps):
            descent.prepare(step)
            descent.commit(step)
        return self._error(nodes_of(field) * self._scale)

    def _error(self, volume: Tensor) -> float:
        """By the Fourier slice theorem, a ramp-filtered residual holds the power of the volume's
        error on one plane of frequencies. A blur keeps to those that the voxels resolve."""
        geometry = self._held.geometry
        data, projector = self._held_rays.weigh(Projector(geometry, self._grid), geometry)
        residual = projector(volume.contiguous()) - data
        pixels = max(self._grid.spacing) / default_grid(geometry).spacing[-1]  # in a voxel
        for axis in range(1, residual.ndim):
            for turn in range(min(16, max(2, round(2 * pixels**2)))):
                size = residual.shape[axis] - 1
                here, there = (residual.narrow(axis, (turn + k) % 2, size) for k in (0, 1))
                here.lerp_(there.clone(), 0.5)
        return float(FilteredLeastSquares(geometry)(residual, torch.zeros_like(residual)))
