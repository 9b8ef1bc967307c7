"""The units of a scan, found from its data, so that one preset suits every scan."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..losses import FilteredLeastSquares
from ..preparation.noise import measured, noise_level
from ..projectors.base import BaseProjector

_LAG = 4  # pixels: wide enough for edges to stand out from the noise


@dataclass(frozen=True)
class Units:
    attenuation: float = 1.0  # typical of the object, in 1/mm
    mean: float = 0.0  # over the field of view, in 1/mm
    depth: float = 0.0  # a typical line integral through the object
    noise: float = 0.0  # its standard deviation
    detail: float = 0.0  # how much the object's edges bend the line integrals, from pixel to pixel
    curvature: float = 1.0  # one view's filtered squared error, for 1/mm in the whole grid

    @classmethod
    def of(
        cls, data: Tensor, projector: BaseProjector, image: Tensor, mask: Tensor | None = None
    ) -> "Units":
        """From a few views, and their `image` on coarse voxels."""
        if not image.any():
            raise ValueError(
                "the projections show no attenuation in the grid; check that they are line "
                "integrals, which are positive, and that the rays pass through the grid"
            )
        peak, voxels = float(data.abs().max()), projector.grid.runs.count
        data, image = data / peak, image / peak
        filtered = float(FilteredLeastSquares(projector)(projector(image), 0 * data))
        mass, power = float(image.double().sum()), float(image.double().square().sum())
        solid = data > 0.1 * data.max()
        noise = noise_level(measured(data, mask), solid, order=4)
        return cls(
            attenuation=peak * power / mass,
            mean=peak * mass / voxels,
            depth=peak * float(data[solid].median()),
            noise=peak * noise,
            detail=peak * _detail(data, solid if mask is None else solid & mask, noise),
            curvature=2 * filtered / len(data) * voxels / power,
        )


def _detail(data: Tensor, solid: Tensor, noise: float) -> float:
    """Edges make second differences grow in proportion to the lag, and noise does not."""
    powers = []
    for axis in range(1, data.ndim):
        size = data.shape[axis] - 2 * _LAG
        if size > 0 and (inside := solid.narrow(axis, _LAG, size)).any():
            low, middle, high = (data.narrow(axis, k * _LAG, size) for k in range(3))
            powers.append(float((low - 2 * middle + high)[inside].square().mean()) - 6 * noise**2)
    return math.sqrt(max([0.0, *powers])) / _LAG
