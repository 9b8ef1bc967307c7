"""Projection of a volume that is never whole as floats."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.runs import TILE, Runs
from ..kernels.compact import Compact, Values, read
from ..kernels.dispatch import kernels_for
from ..kernels.pages import fresh_zeros, release_freed
from .projector import Projector

_BANDS = 32  # at most; each costs the adjoint a pass over the projections
_SLICES = 12  # a band of `Banded` may hold as many voxels as these, so a thin slab has few


class Band(NamedTuple):
    lines: tuple[slice, slice]
    begin: int  # the first ordinal
    runs: Runs  # on these lines alone


def bands(grid: Grid, device: torch.device, most: int = _BANDS) -> list[Band]:
    runs, begin, found = grid.runs, 0, []
    rows = TILE * math.ceil(runs.shape[1] / (most * TILE))
    for first in range(0, runs.shape[1], rows):
        band = runs.band(first, min(first + rows, runs.shape[1]))
        if band.count:
            found.append(Band((slice(None), slice(first, first + rows)), begin, band.to(device)))
        begin += band.count
    return found


class Banded:
    """A 3D `Projector`, applied to a few rows of every slice at a time.

    Such a band holds whole runs, with consecutive ordinals.
    """

    def __init__(self, projector: Projector, like: Tensor) -> None:
        """`like` has the device and type of the projections."""
        self._projector, self._like, self._kernels = projector, like.new_empty(0), kernels_for(like)
        most = min(_BANDS, math.ceil(projector.grid.shape[0] / _SLICES))
        self._bands = bands(projector.grid, like.device, most)

    def __call__(self, x: Values, views: Tensor | None) -> Tensor:
        kernels, (runs, detector) = self._kernels, self._projector.placed(self._like, views)
        accumulator = kernels.start_projection(detector, 3)
        for band, _, values in self._read(x):
            kernels.project_chunk(runs, band.begin, values, detector, accumulator)
        return kernels.finish_projection(detector, 3, accumulator)

    def add_adjoint(self, y: Tensor, views: Tensor, total: Compact, blank: bool = False) -> None:
        """A `blank` total is 0, and need not be read."""
        kernels, (runs, detector) = self._kernels, self._projector.placed(self._like, views)
        for band, voxels, values in self._read(None if blank else total):
            kernels.backproject_chunk(runs, band.begin, detector, y, values)
            total[band.lines] = kernels.unpack(band.runs, values, voxels)

    def _read(self, x: Values | None) -> Iterator[tuple[Band, Tensor, Tensor]]:
        """Each band with its voxels and its packed values, which the next overwrites."""
        size = max(math.prod(band.runs.shape) for band in self._bands)
        release_freed(4 * size)
        dense, packed = fresh_zeros(self._like, (2, size))
        for band in self._bands:
            shape, count = band.runs.shape, band.runs.count
            voxels, values = dense[: math.prod(shape)].view(shape), packed[:count]
            if x is None:
                yield band, voxels.zero_(), values.zero_()
            else:
                yield (
                    band,
                    voxels,
                    self._kernels.pack(band.runs, read(x, band.lines, voxels), values),
                )
