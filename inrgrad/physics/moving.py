"""The projections of a template that deforms. They are linear in it, so any solver can fit it."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ..checks import Array
from ..geometry import Geometry, Grid
from ..geometry.extent import default_grid
from ..kernels.splines import Spline
from ..projectors.base import BaseProjector
from ..projectors.projector import Projector
from ..stages import advance
from .deformation import Deformation

_TRAVEL = 0.15  # voxels, within a frame; at 0.35 a sharp object loses 0.4 dB
_CHANGE_FRAMES = 48


class MovingProjector(BaseProjector):
    """Views that are close in time share a *frame*: one deformed volume, made when it is needed."""

    def __init__(self, geometry: Geometry, grid: Grid, motion: Deformation, times: Array) -> None:
        super().__init__(grid, geometry.shape)
        self.geometry, self._still, self._motion = geometry, Projector(geometry, grid), motion
        self._spline = Spline(grid.shape)
        self._shares, steps = motion.shares(times), np.linspace(0, 1, 129)
        moves = motion.at(steps).diff(dim=0).norm(dim=1).flatten(1).cpu()
        path = np.concatenate([[0], moves.quantile(0.9, 1).cumsum(0).numpy()])
        voxel = max(min(grid.spacing), min(default_grid(geometry).spacing))
        self._frames = (np.interp(self._shares, steps, path) / (_TRAVEL * voxel)).astype(int)

    def of_change(self, like: Tensor) -> Tensor:
        """The projections of what no displacement explains."""
        y, motion = like.new_zeros(self.projection_shape), self._motion
        frames = self._frames * (_CHANGE_FRAMES + 1) + (self._shares * _CHANGE_FRAMES).astype(int)
        for share, own in _grouped(frames, self._shares) if motion.amount.numel() else ():
            change = motion.change(share, self.grid)
            assert change is not None
            y[own] = self._still(motion.warped(change.to(like), share, self.grid)[0], own)
        return y

    def _project(self, x: Tensor, views: Tensor | None) -> Tensor:
        picked = np.arange(len(self._shares)) if views is None else views.cpu().numpy()
        y = x.new_empty((len(picked), *self.projection_shape[1:]))
        coefficients = self._spline.coefficients(x * self.grid.mask().to(x.device))
        for share, own in _grouped(self._frames[picked], self._shares[picked]):
            (places,), (factors,) = self._motion.sampling(share, self.grid, x)
            y[own] = self._still(self._spline.read(coefficients, places) * factors, picked[own])
            advance()
        return y

    def _backproject(self, y: Tensor, views: Tensor | None) -> Tensor:
        picked = np.arange(len(self._shares)) if views is None else views.cpu().numpy()
        total = self._spline.zeros(y)
        for share, own in _grouped(self._frames[picked], self._shares[picked]):
            (places,), (factors,) = self._motion.sampling(share, self.grid, y)
            self._spline.spread_(total, places, self._still.T(y[own], picked[own]).mul_(factors))
        return self._spline.gathered(total).mul_(self.grid.mask().to(y.device))


def _grouped(frames: np.ndarray, shares: Array) -> Iterator[tuple[Array, np.ndarray]]:
    """Each frame's time, as an array of one, with the places of its views."""
    for number in np.unique(frames):
        own = np.flatnonzero(frames == number)
        yield shares[own].mean(keepdims=True), own
