"""What single pixels add to every view."""

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.extent import seen_region
from ..geometry.rays import Rays
from ..preparation.noise import noise_level
from ..problem.levels import Level
from .thresholds import Thresholds as T
from .views import blurred


def has_rings(data: Tensor) -> bool:
    """Whether two halves of a scan agree on a roughness of most pixels."""
    quarters = torch.stack([part.mean(0, keepdim=True).cpu() for part in data.tensor_split(4)])
    first, second = quarters[::2].mean(0), quarters[1::2].mean(0)  # opposite views are much alike
    every = torch.ones_like(first, dtype=torch.bool)
    shared, apart = (noise_level((first + sign * second) / 2, every, 4) for sign in (1, -1))
    return shared > max(T.rings_stand_out * apart, T.faint_rings * float(first.max()))


def false_edges(data: Tensor, level: Level, fineness: float) -> Tensor:
    """`[y, x]`: the jump between voxels that the pixels' errors can make. It rises to the axis."""
    mean = data.mean(0, keepdim=True)
    deviation = noise_level(mean, torch.ones_like(mean, dtype=torch.bool), 4)
    pixel = level.grid.spacing[-1] / fineness
    y, x = (torch.from_numpy(axis - axis.mean()).to(data) for axis in level.grid.positions()[-2:])
    squares = (y[:, None] ** 2 + x**2) / pixel**2 + 0.5
    return fineness * deviation / (2 * pixel) * squares**-0.25 * (1 + 4 / squares)


def narrow(pixels: Tensor, binning: int) -> Tensor:
    """Less their broad part."""
    return pixels - blurred(pixels[None], T.broadest[pixels.ndim - 1] / binning)[0]


def unmirrored(pixels: Tensor, geometry: Geometry) -> Tensor:
    """Less what is far more alike on the two sides of the axis than pixels are by chance.

    A round object's layers are also the same in every view, but they are mirrored about the axis.
    """
    rays, size = Rays(geometry), pixels.shape[-1]
    pivot = seen_region(geometry).center[None, ::-1].copy()
    axis = np.median([rays.shadow(view, pivot)[1] for view in range(geometry.num_views)])
    places = 2 * float(axis) - torch.arange(size).to(pixels)
    seen = ((places > -0.5) & (places < size - 0.5)).to(pixels)
    mirrored = pixels @ torch.sinc(places - torch.arange(size).to(pixels)[:, None])
    even, odd = (seen * (pixels + sign * mirrored) / 2 for sign in (1, -1))
    powers = [blurred(part[None].square(), T.mirror_blur)[0] for part in (odd, even)]
    return pixels - even * (1 - (T.mirrored * powers[0] / (powers[1] + 1e-35)).clamp(max=1))


def without_edges(pixels: Tensor) -> Tensor:
    """Faded where neighbours are large together, as along a sharp edge that coarse voxels miss."""
    power = blurred(pixels[None].square(), 2.0)[0]
    return pixels * (2 * power.median() / power.clamp(min=1e-35)).clamp(max=1) ** 2
