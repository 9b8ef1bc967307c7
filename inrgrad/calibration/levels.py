"""A scan at coarser resolutions."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor
from torch.nn import functional

from ..geometry import Geometry, Grid
from ..geometry.extent import default_grid
from ..preparation.coverage import support_grid
from ..preparation.selection import Window
from ..projectors.projector import Projector
from ..scan import Scan


@dataclass(frozen=True, eq=False)
class Level:
    """The detector in bins of `binning` pixels a side, and voxels of their size."""

    binning: int
    window: Window
    grid: Grid
    fineness: float = 1.0  # the side of a voxel, in bins

    @classmethod
    def of(cls, scan: Scan, binning: int, grid: Grid | None = None) -> "Level":
        rows, cols = (1, *scan.geometry.det_shape)[-2:]
        window = Window.of((rows, cols), None, None, binning, (False, False))
        grid = grid or support_grid(scan, default_grid(window.geometry(scan.geometry)))
        return cls(binning, window, grid)

    @property
    def blur(self) -> float:
        """Of a residual, in bins. Voxels cannot follow an edge, and no fault may make up for it."""
        return min(max(1.25, max(self.window.shape) / 40), 4.0)

    def subdivided(self) -> "Level":
        """With voxels of half the size."""
        grid = self.grid
        shape, spacing = [2 * size for size in grid.shape], np.divide(grid.spacing, 2)
        return replace(self, grid=Grid(shape, spacing, grid.center, grid.fov), fineness=0.5)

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

    def projector(self, geometry: Geometry) -> Projector:
        """For a geometry of the whole detector."""
        return Projector(self.window.geometry(geometry), self.grid)

    def resampled(self, volume: Tensor, source: Grid) -> Tensor:
        """A volume of the grid `source` on this level's, by linear interpolation."""
        axes = zip(self.grid.positions(), source.positions(), strict=True)
        for wanted, known in axes:  # each axis goes from first to last
            matrix = np.array([np.interp(wanted, known, unit) for unit in np.eye(len(known))])
            volume = volume.movedim(0, -1) @ volume.new_tensor(matrix)
        return volume * self.grid.mask().to(volume.device)


def binning_for(geometry: Geometry, voxels: int) -> int:
    """The least that leaves about so many voxels, or fewer."""
    shape = np.array(default_grid(geometry).shape)
    binning = 1
    while math.prod(np.maximum(1, shape // binning).tolist()) > max(1, voxels):
        binning += 1
    return binning


def blurred(images: Tensor, deviation: float) -> Tensor:
    """`[views, *det_shape]` under a Gaussian of so many pixels."""
    for size in images.shape[1:]:  # each axis goes from first to last
        images = images.movedim(1, -1) @ _blur_matrix(size, deviation)
    return images


@lru_cache(8)
def _blur_matrix(size: int, deviation: float) -> Tensor:
    return torch.from_numpy(gaussian_filter1d(np.eye(size, dtype=np.float32), deviation))
