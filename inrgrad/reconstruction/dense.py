"""Which parts of an image are metal, and whether a residual lies on their rays."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from ..geometry import Geometry, Grid
from ..problem.trace import Trace
from ..representations.base import Representation

# Times the typical attenuation. Teeth have up to 5 in a head, and titanium 10 or more.
_CONTRAST = 6.0
# In glass or a light alloy metal has less. It then needs this contrast, no more than this share of
# the object, and so many times the attenuation of anything else. Bone has no such gap.
_FAINTEST, _FEW, _APART = 3.0, 0.02, 2.2
_VOXELS = 1 << 20  # at most, of the samples and of the image that the warning works on
_CONCENTRATED = 1.5  # the residual's power on their rays, over that on the object's others


def typical_of(values: Tensor) -> float:
    """The median by mass, in which no voxel weighs more than an eighth of the densest. So neither
    the air's haze nor the metal decides it."""
    some = values.flatten()[:: 1 + values.numel() // _VOXELS | 1].sort().values
    mass = some.clamp(0, float(values.max()) / 8).double().cumsum(0)
    return float(some[torch.searchsorted(mass, mass[-1] / 2)])


def metal_in(image: Tensor, typical: float) -> tuple[np.ndarray, float] | None:
    """Its voxels, and the attenuation that each of its parts passes."""
    x, level = image.numpy(), _CONTRAST * typical
    peaks, top = ndimage.maximum_filter(x, 5), float(x.max())
    if not top > _FAINTEST * typical > 0:
        return None
    if 0.7 * top > level:
        return _parts(x, peaks, level), level
    found, solid = _parts(x, peaks, 0.7 * top), x > typical / 2
    others = x[solid & ~ndimage.maximum_filter(found, 5)]
    if (
        found.sum() < _FEW * solid.sum()
        and others.size
        and top > _APART * np.quantile(others, 0.999)
    ):
        return found, 0.7 * top
    return (_parts(x, peaks, level), level) if top > level else None


def _parts(x: np.ndarray, peaks: np.ndarray, level: float) -> np.ndarray:
    """Each out to under half of its own peak, which leaves out bone and streaks beside it."""
    return ((x > level / 2) & (x > 0.4 * peaks) | (x > level) & (x > 0.25 * peaks)) & (
        peaks > level
    )


def lies_on_metal(
    image: Representation,
    geometry: Geometry,
    residual: Tensor,
    solid: Tensor,
) -> bool:
    """`solid` marks the rays through the object."""
    grid = image.grid
    size = math.ceil(math.sqrt(math.prod(grid.shape) / _VOXELS))
    peaks, samples = [], []
    for _, slab in image.slabs(grid):
        planes = slab.float().view(-1, *grid.shape[-2:])
        peaks.append(functional.max_pool2d(planes, size, ceil_mode=True))
        samples.append(planes[:, ::size, ::size].clone())
    dense = torch.cat(peaks) > _CONTRAST * typical_of(torch.cat(samples))
    if not dense.any():
        return False
    shape = (*grid.shape[:-2], *dense.shape[1:])
    spacing = np.multiply(grid.spacing, (1, size, size)[-grid.ndim :])
    center = grid.center + (spacing * shape - np.array(grid.extent)) / 2
    trace = Trace(geometry, Grid(shape, spacing, center, dense.view(shape)), residual.device)
    others = trace.beside(residual, solid)
    on, beside = (float(residual[rays].square().mean()) for rays in (solid & ~others, others))
    return on > _CONCENTRATED * beside
