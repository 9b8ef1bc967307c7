"""The gradient of the filtered data term, a step down which all but restores the measurements.

The ramp filter F, level above the knee where the views part, makes AᵀFA nearly a projection, times
a gain.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..geometry import Geometry
from ..kernels.compact import Compact, Values, add_to, parts, squares
from ..kernels.pages import fresh_zeros, release_freed
from ..layer.ranks import Ranks
from ..losses.least_squares import SLOPE_RESOLUTION
from ..losses.ramp import Ramp, views_per_chunk
from ..projectors.banded import Banded
from ..projectors.base import BaseProjector
from ..projectors.projector import Projector
from .rays import Rays

GROUPS = 6  # of the views, if compact; each costs two passes over the volume, and a rounding
_LANCZOS_STEPS = 6  # which come within a tenth; a gain a third too low lets streaks oscillate
_BROAD_STEPS = 3


class DataStep:
    """Volumes are in units of `scale`. Several ranks divide the views.

    If `compact`, it keeps the data in two bytes a value, and returns volumes in one.
    """

    def __init__(
        self,
        projector: BaseProjector,
        geometry: Geometry,
        rays: Rays,
        scale: float,
        knee: float,
        ranks: Ranks,
        compact: bool = False,
    ) -> None:
        self._projector, self._roots, self._like = projector, rays.roots, rays.data.new_empty(0)
        self._ramp, self._scale, self._ranks = Ramp(geometry, SLOPE_RESOLUTION, knee), scale, ranks
        self._data: Values = rays.data
        self._banded: Banded | None = None
        if compact:
            assert isinstance(projector, Projector)
            self._banded = Banded(projector, rays.data)
            self._data = Compact.zeros(rays.data.shape, torch.int16, rays.data.device)
            self._data[:] = rays.data
        own = ranks.share(geometry.num_views)
        size = max(1, math.ceil(len(own) / (GROUPS if compact else 1)))
        self._groups = [slice(first, min(first + size, own.stop)) for first in own[::size]]

    def zeros(self, dtype: torch.dtype = torch.int8) -> Values:
        """A volume, of that type if it is compact."""
        shape = self._projector.grid.shape
        if self._banded:
            release_freed(math.prod(shape))
            return Compact.zeros(shape, dtype, self._like.device)
        return fresh_zeros(self._like, shape)

    def __call__(self, x: Values) -> tuple[Tensor, Values]:
        """The data term and its gradient."""
        return self._slope(partial(self._residual, x))

    def response(self) -> Tensor:
        """The largest eigenvalue of AᵀFA, from below; the mean of them all; and the deviation that
        unit noise in the data gives the gradient."""
        grid, noise = self._projector.grid, squares(self._slope(self._unit_noise)[1])
        x, before, source = self.zeros(), None, torch.Generator().manual_seed(0)
        for part in parts(x):
            inside = grid.mask()[part]
            x[part] = _noise(inside.shape, source).mul_(inside).to(self._like)
        x.mul_(squares(x).rsqrt())
        matrix = self._like.new_zeros(_LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1)
        for i in range(_LANCZOS_STEPS):
            misfit, following = self._slope(partial(self._project, x))
            add_to(following, x, -2 * misfit)
            if before is not None:
                add_to(following, before, -matrix[i, i - 1])
            matrix[i, i], matrix[i + 1, i] = 2 * misfit, squares(following).sqrt()
            if not matrix[i + 1, i] > 1e-4 * matrix[i, i]:  # no other direction is left
                break
            before, x = x, following.mul_(1 / matrix[i + 1, i])
        gain = torch.linalg.eigvalsh(matrix[:-1, :-1].cpu().double().nan_to_num())[-1]
        return torch.stack([gain.to(noise), matrix[0, 0], (noise / grid.runs.count).sqrt()])

    def mend_broadly(self, x: Tensor, noise: float) -> None:
        """Steps down the unfiltered term, whose gradient holds only broad features.

        Each is shortened by the share of the gradient that data of this `noise` would give anyway.
        """
        floor = squares(self._slope(self._unit_noise, filtered=False)[1])
        floor *= (noise / self._scale) ** 2
        for _ in range(_BROAD_STEPS):
            slope = self._slope(partial(self._residual, x), filtered=False)[1]
            change = self._like.new_zeros(())
            for views in self._groups:
                change += self._weigh(self._project(slope, views), views, filtered=False)
            length = (squares(slope) - floor).clamp(min=0)
            add_to(x, slope, -length / self._ranks.sum(change).clamp(min=1e-35))
            del slope

    def _project(self, x: Values, views: slice) -> Tensor:
        return (self._banded or self._projector)(x, _indices(views))

    def _residual(self, x: Values, views: slice) -> Tensor:
        residual = self._project(x, views)
        for chunk, own in _chunks(residual, views):
            chunk.sub_(self._data[own], alpha=1 / self._scale)
        return residual

    def _unit_noise(self, views: slice) -> Tensor:
        """A ray of weight w has the deviation 1 / w. Every rank and device draws the same."""
        noise = self._like.new_empty(
            (views.stop - views.start, *self._data.shape[1:]), device="cpu"
        )
        for number, view in enumerate(noise, 1 + views.start):
            view.copy_(_noise(view.shape, torch.Generator().manual_seed(number)))
        noise = noise.to(self._like, non_blocking=True)
        return noise if self._roots is None else noise.div_(self._roots[views].square())

    def _slope(
        self, residual_of: Callable[[slice], Tensor], filtered: bool = True
    ) -> tuple[Tensor, Values]:
        misfit, slope = self._like.new_zeros(()), None
        for views in self._groups:
            residual = residual_of(views)
            misfit += self._weigh(residual, views, filtered) / 2
            if self._banded:
                slope = self.zeros() if slope is None else slope
                assert isinstance(slope, Compact)
                self._banded.add_adjoint(residual, _indices(views), slope)
            else:
                slope = self._projector.T(residual, _indices(views))
            del residual
        slope = self.zeros() if slope is None else slope
        for part in parts(slope) if self._ranks.size > 1 else ():
            slope[part] = self._ranks.sum(slope[part])
        return self._ranks.sum(misfit), slope

    def _weigh(self, residual: Tensor, views: slice, filtered: bool) -> Tensor:
        """Replace r by √w F √w r, and return the product of the two."""
        products = []
        for chunk, own in _chunks(residual, views):
            weighed = chunk if self._roots is None else chunk * self._roots[own]
            result = self._ramp(weighed, _indices(own)) if filtered else weighed
            products.append((weighed * result).sum())
            chunk.copy_(result if self._roots is None else result * self._roots[own])
            if self._banded:
                del weighed, result
                release_freed(chunk.nbytes)
        return torch.stack(products).sum()


def _indices(views: slice) -> Tensor:
    return torch.arange(views.start, views.stop, device="cpu")


def _chunks(data: Tensor, views: slice) -> list[tuple[Tensor, slice]]:
    """The `data` of these views, a few at a time, and which those are."""
    size = views_per_chunk(data[0].numel(), data.device)
    firsts = range(views.start, views.stop, size)
    return [(x, slice(at, at + len(x))) for x, at in zip(data.split(size), firsts, strict=True)]


def _noise(shape: torch.Size, source: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=source, dtype=torch.float32, device="cpu")
