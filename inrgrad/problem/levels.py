"""Grids and scans at other resolutions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional

from ..geometry import Geometry, Grid
from ..geometry.extent import default_grid
from ..geometry.grid import voxel_count
from ..kernels.compact import Values, parts
from ..preparation.selection import Window
from ..projectors.projector import Projector
from .problem import Problem

_SUBVOXEL = 0.7  # pixels: halving stops under this, so a voxel of one pixel is halved just once
_MOST_PARTS = 4  # of a voxel along an axis
_BLUR = 0.2  # pixels²: two boxes have 1/6, but fall more steeply than three taps
_FINE_VOXELS = 0.75  # pixels: the boxes of smaller ones need no blur


def resized(grid: Grid, shape: ArrayLike) -> Grid:
    """The same region in another number of voxels. No part of a mask is lost."""
    sizes, fov = np.asarray(shape, int).tolist(), grid.fov
    if tuple(sizes) == grid.shape:
        return grid
    if isinstance(fov, Tensor):
        pool = functional.adaptive_max_pool2d if grid.ndim == 2 else functional.adaptive_max_pool3d
        fov = pool(fov[None].float(), sizes)[0] > 0
    return Grid(sizes, np.divide(grid.extent, sizes), grid.center, fov)


def coarser(grid: Grid, side: float, fewest: int = 3) -> Grid:
    """With voxels of up to `side` mm, but none smaller than its own, and `fewest` along an axis."""
    counts = np.ceil(np.divide(grid.extent, side) - 1e-6)
    return resized(grid, np.minimum(np.maximum(counts, fewest), grid.shape))


def subdivided(grid: Grid, geometry: Geometry, most_voxels: int) -> Grid:
    """With its voxels halved, longest sides first, until they are well under a pixel."""
    pixel, spacing = np.array(default_grid(geometry).spacing), np.array(grid.spacing)
    counts = np.ones(grid.ndim, int)
    while (wide := (spacing / counts > _SUBVOXEL * pixel) & (counts < _MOST_PARTS)).any():
        wide &= spacing / counts > _SUBVOXEL * (spacing / counts)[wide].max()
        if voxel_count(grid) * math.prod((counts << wide).tolist()) > most_voxels:
            break
        counts <<= wide
    return resized(grid, counts * grid.shape)


def box_blur(geometry: Geometry, grid: Grid) -> float:
    """Voxels that hold the means of a real object blur its projections by two boxes, so the data
    must be blurred alike, or edges overshoot. This is the variance."""
    return _BLUR * (grid.spacing[-1] > _FINE_VOXELS * default_grid(geometry).spacing[-1])


def slab(grid: Grid, slices: int, z: float) -> Grid:
    """With so many slices about that height."""
    return replace(grid, shape=(slices, *grid.shape[1:]), center=(z, *grid.center[1:]))


def resampled(
    x: Values, source: Grid, target: Grid, samples: ArrayLike = 1, slices: slice = slice(None)
) -> Tensor:
    """These `slices` of `target`, each voxel the mean of `samples` along each axis.

    Interpolation is linear, and beyond `source` its outermost voxels repeat.
    """
    for axis, count in enumerate(np.broadcast_to(samples, source.ndim).tolist()):
        wanted, known = target.positions()[axis][slices], source.positions()[axis]
        offsets = ((np.arange(count) + 0.5) / count - 0.5) * target.spacing[axis]
        places = ((wanted + offsets[:, None] - known[0]) / source.spacing[axis]).round(6)
        total = None
        for at in torch.from_numpy(places.clip(0, len(known) - 1)):
            values = x[at.long().to(x.device)]
            if at.frac().any():
                shares = at.frac().to(values).view(-1, *[1] * (source.ndim - 1))
                values.lerp_(x[at.ceil().long().to(x.device)], shares)
            total = values if total is None else total.add_(values)
        assert total is not None
        x, slices = total.div_(count).movedim(0, -1), slice(None)  # each goes from first to last
    assert isinstance(x, Tensor)
    return x.contiguous()


@dataclass(frozen=True, eq=False)
class Level:
    """A level of a pyramid: the detector in square bins, and a grid to match."""

    window: Window
    grid: Grid

    @classmethod
    def of(cls, geometry: Geometry, binning: int, grid: Grid) -> "Level":
        rows, cols = (1, *geometry.det_shape)[-2:]
        return cls(Window.of((rows, cols), None, None, min(binning, cols), (False, False)), grid)

    @classmethod
    def suiting(cls, geometry: Geometry, grid: Grid) -> "Level":
        """With bins about as large as the grid's voxels."""
        pixels = grid.spacing[-1] / min(default_grid(geometry).spacing)
        return cls.of(geometry, max(1, int(pixels + 0.25)), grid)

    @property
    def binning(self) -> int:
        return self.window.bins[1]

    def problem(self, whole: Problem, correct: Callable[[Tensor], Tensor] | None = None) -> Problem:
        """`whole` on this level, for one rank. `correct` acts on the readings before binning."""
        data = whole.data
        if correct or self.window.is_binned:
            pieces = (data[part].float() for part in parts(data))
            data = torch.cat([self.binned(correct(y) if correct else y) for y in pieces])
        geometry = self.window.geometry(whole.geometry)
        mask = self.counted(whole.mask)
        own = Problem(geometry, data, self.grid, whole.settings, units=whole.units, mask=mask)
        own = replace(own, times=whole.times, period=whole.period, motion=whole.motion)
        return replace(own, overview=()) if whole.is_part else own

    def counted(self, mask: Tensor | None) -> Tensor | None:
        """The bins of which most readings count."""
        if mask is None or not self.window.is_binned:
            return mask
        return torch.cat([self.binned(view[None].float()) > 0.5 for view in mask])

    def projector(self, geometry: Geometry) -> Projector:
        """For a geometry of the whole detector."""
        return Projector(self.window.geometry(geometry), self.grid)

    def binned(self, images: Tensor) -> Tensor:
        """Of `[views, *det_shape]`."""
        planes = images.reshape(len(images), 1, *self.window.stored)
        binned = functional.avg_pool2d(planes, self.window.bins)
        return binned.view(len(images), *self.window.shape[3 - images.ndim :])

    def unbinned(self, images: Tensor) -> Tensor:
        """`[views, ...]` on the whole detector, by cubic interpolation."""
        if self.binning == 1:
            return images
        planes = images.reshape(len(images), 1, *self.window.shape)
        planes = functional.interpolate(planes, scale_factor=self.window.bins, mode="bicubic")
        rows, cols = np.subtract(self.window.stored, planes.shape[2:]).tolist()
        planes = functional.pad(planes, (0, cols, 0, rows), "replicate")
        return planes.view(len(images), *self.window.stored[3 - images.ndim :])
