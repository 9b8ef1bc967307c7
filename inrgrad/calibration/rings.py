"""What single pixels add to every view."""

import torch
from torch import Tensor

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
    y, x = (torch.from_numpy(axis - axis.mean()).float() for axis in level.grid.positions()[-2:])
    squares = (y[:, None] ** 2 + x**2) / pixel**2 + 0.5
    return fineness * deviation / (2 * pixel) * squares**-0.25 * (1 + 4 / squares)


def narrow(pixels: Tensor, binning: int) -> Tensor:
    """Less their broad part."""
    return pixels - blurred(pixels[None], T.broadest[pixels.ndim - 1] / binning)[0]


def without_edges(pixels: Tensor) -> Tensor:
    """Faded where neighbours are large together, as along a sharp edge that coarse voxels miss."""
    power = blurred(pixels[None].square(), 2.0)[0]
    return pixels * (2 * power.median() / power.clamp(min=1e-35)).clamp(max=1) ** 2
