"""The units of a scan, found from its data, so that one recipe suits every scan."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..classical.cgls import cgls
from ..geometry import Grid
from ..projectors.projector import Projector
from ..scan import Scan

_COARSE = 48  # voxels along the longest side of the rough image
_PIXELS = 1 << 22  # the most to look at, or four views


@dataclass(frozen=True)
class Calibration:
    attenuation: float  # typical of the object, in 1/mm
    mean: float  # over the field of view, in 1/mm
    noise: float  # the standard deviation of a line integral through the object
    rough: Tensor  # a coarse image of the object
    projector: Projector  # of that image, in some of the views

    @classmethod
    def of(cls, scan: Scan, grid: Grid) -> "Calibration":
        total = scan.geometry.num_views
        count = min(total, 32, max(4, _PIXELS // math.prod(scan.geometry.det_shape)))
        # Steps of the golden ratio are spread evenly, and never in step with a turn or an orbit.
        some = scan.select(np.unique((np.arange(count) * 0.618034 % 1 * total).astype(int)))
        data = some.projections.float().cpu()
        peak = float(data.abs().max())
        projector = Projector(some.geometry, _coarse(grid))
        rough = cgls(data / peak, projector, 8).clamp_min(0).double() * peak if peak else data
        if not rough.any():
            raise ValueError(
                "the projections show no attenuation in the grid; check that they are line "
                "integrals, which are positive, and that the rays pass through the grid"
            )
        mass = float(rough.sum())
        mean = mass / projector.grid.runs.count
        return cls(float(rough.square().sum()) / mass, mean, _noise(data), rough.float(), projector)


def _coarse(grid: Grid) -> Grid:
    extent = np.array(grid.extent)
    shape = np.minimum(grid.shape, np.ceil(_COARSE * extent / extent.max() - 1e-6)).astype(int)
    cylinder = grid.fov is not None and shape[-2:].min() > 2
    return Grid(shape.tolist(), extent / shape, grid.center, "cylinder" if cylinder else None)


def _noise(data: Tensor) -> float:
    """From second differences two pixels apart, since a detector blurs neighbours together."""
    middle = data[..., 2:-2]
    bends = (data[..., 4:] - 2 * middle + data[..., :-4])[middle > 0.1 * data.max()]
    # A second difference has √6 times the noise, and the median of its size is 0.6745 of that.
    return float(bends.abs().median()) / (0.6745 * math.sqrt(6)) if len(bends) else 0.0
