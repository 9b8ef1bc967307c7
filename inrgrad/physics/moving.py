"""The projections of a template that deforms. They are linear in it, so any solver can fit it."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..checks import Array
from ..geometry import Geometry, Grid
from ..geometry.extent import default_grid
from ..projectors.base import BaseProjector
from ..projectors.projector import Projector
from ..stages import advance
from .deformation import Deformation, read_at

_TRAVEL = 0.35  # voxels, within a frame; views are then under 0.1 off in the mean
_CHANGE_FRAMES = 48
AT_ONCE = 3  # frames at most, since torch gives each one thread


class MovingProjector(BaseProjector):
    """Views that are close in time share a *frame*: one deformed volume, made when it is needed."""

    def __init__(self, geometry: Geometry, grid: Grid, motion: Deformation, times: Array) -> None:
        super().__init__(grid, geometry.shape)
        self.geometry, self._still, self._motion = geometry, Projector(geometry, grid), motion
        self._shares, steps = motion.shares(times), np.linspace(0, 1, 129)
        moves = motion.at(steps).diff(dim=0).norm(dim=1).flatten(1).cpu()
        path = np.concatenate([[0], moves.quantile(0.9, 1).cumsum(0).numpy()])
        voxel = max(min(grid.spacing), min(default_grid(geometry).spacing))
        self._frames = (np.interp(self._shares, steps, path) / (_TRAVEL * voxel)).astype(int)

    def of_change(self, like: Tensor) -> Tensor:
        """The projections of what no displacement explains."""
        y, motion = like.new_zeros(self.projection_shape), self._motion
        frames = self._frames * (_CHANGE_FRAMES + 1) + (self._shares * _CHANGE_FRAMES).astype(int)
        for shares, places in (
            self._batches(frames, self._shares, like) if motion.amount.numel() else ()
        ):
            change = motion.change(shares, self.grid)
            assert change is not None
            for x, own in zip(
                motion.warped(change.to(like), shares, self.grid), places, strict=True
            ):
                y[own] = self._still(x, own)
        return y

    def _project(self, x: Tensor, views: Tensor | None) -> Tensor:
        picked = np.arange(len(self._shares)) if views is None else views.cpu().numpy()
        y = x.new_empty((len(picked), *self.projection_shape[1:]))
        x = x * self.grid.mask().to(x.device)
        for shares, places in self._batches(self._frames[picked], self._shares[picked], x):
            for volume, own in zip(self._motion.warped(x, shares, self.grid), places, strict=True):
                y[own] = self._still(volume, picked[own])
            advance()
        return y

    def _backproject(self, y: Tensor, views: Tensor | None) -> Tensor:
        picked = np.arange(len(self._shares)) if views is None else views.cpu().numpy()
        total = y.new_zeros(self.grid.shape)
        for shares, places in self._batches(self._frames[picked], self._shares[picked], y):
            reads, factors = self._motion.sampling(shares, self.grid, y)
            for factor, own in zip(factors, places, strict=True):
                factor *= self._still.T(y[own], picked[own])
            with torch.inference_mode(False), torch.enable_grad():
                blank = y.new_zeros(()).expand(len(shares), 1, *self.grid.shape).requires_grad_()
                (spread,) = torch.autograd.grad(read_at(blank, reads), blank, factors[:, None])
            total += spread.sum((0, 1))
        return total.mul_(self.grid.mask().to(y.device))

    def _batches(
        self, frames: np.ndarray, shares: Array, like: Tensor
    ) -> Iterator[tuple[Array, list[np.ndarray]]]:
        """A few frames' times, each with the places of its views."""
        size = min(AT_ONCE, torch.get_num_threads()) if like.is_cpu else AT_ONCE
        numbers = np.unique(frames)
        for some in np.split(numbers, range(size, len(numbers), size)):
            places = [np.flatnonzero(frames == number) for number in some]
            yield np.array([shares[own].mean() for own in places]), places
