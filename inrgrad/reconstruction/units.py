"""The units of a scan, found from its data, so that one preset suits every scan."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..classical.cgls import cgls
from ..geometry import Grid
from ..losses import FilteredLeastSquares
from ..preparation.noise import noise_level
from ..preparation.selection import scattered
from ..projectors.projector import Projector
from ..scan import Scan

_COARSE = 48  # voxels along the longest side of the rough image
_PIXELS = 1 << 22  # the most to look at, or four views
_LAG = 4  # pixels


@dataclass(frozen=True)
class Units:
    attenuation: float  # typical of the object, in 1/mm
    mean: float  # over the field of view, in 1/mm
    depth: float  # a typical line integral through the object
    noise: float  # its standard deviation
    detail: float  # how much the object's edges bend the line integrals, from pixel to pixel
    stiffness: float  # one view's filtered squared error, for an error of 1/mm in the whole grid

    @classmethod
    def of(cls, scan: Scan, grid: Grid) -> "Units":
        some = sample_of(scan, np.arange(scan.geometry.num_views))
        data = some.projections.float().cpu()
        peak = float(data.abs().max()) or 1.0
        data = data / peak
        projector = Projector(some.geometry, coarse_grid(grid))
        rough = cgls(data, projector, 8).clamp_min(0)
        if not rough.any():
            raise ValueError(
                "the projections show no attenuation in the grid; check that they are line "
                "integrals, which are positive, and that the rays pass through the grid"
            )
        mass, power = float(rough.double().sum()), float(rough.double().square().sum())
        z, voxels = projector(rough), projector.grid.runs.count
        filtered = 2 * float(FilteredLeastSquares(some.geometry)(z, torch.zeros_like(z))) / len(z)
        solid = data > 0.1 * data.max()
        noise = noise_level(data, solid, order=4)
        return cls(
            attenuation=peak * power / mass,
            mean=peak * mass / voxels,
            depth=peak * float(data[solid].median()),
            noise=peak * noise,
            detail=peak * _detail(data, solid, noise),
            stiffness=filtered * voxels / power,
        )


def sample_of(scan: Scan, views: np.ndarray) -> Scan:
    """Enough of those views for a rough image."""
    count = min(len(views), 32, max(4, _PIXELS // math.prod(scan.geometry.det_shape)))
    return scan.select(views[scattered(count, len(views))])


def coarse_grid(grid: Grid) -> Grid:
    """The voxels of a rough image."""
    extent = np.array(grid.extent)
    shape = np.minimum(grid.shape, np.ceil(_COARSE * extent / extent.max() - 1e-6)).astype(int)
    cylinder = grid.fov is not None and shape[-2:].min() > 2
    return Grid(shape.tolist(), extent / shape, grid.center, "cylinder" if cylinder else None)


def _detail(data: Tensor, solid: Tensor, noise: float) -> float:
    """Edges make second differences grow in proportion to the lag, and noise does not."""
    powers = []
    for axis in range(1, data.ndim):
        size = data.shape[axis] - 2 * _LAG
        if size > 0 and (inside := solid.narrow(axis, _LAG, size)).any():
            low, middle, high = (data.narrow(axis, k * _LAG, size) for k in range(3))
            powers.append(float((low - 2 * middle + high)[inside].square().mean()) - 6 * noise**2)
    return math.sqrt(max([0.0, *powers])) / _LAG
