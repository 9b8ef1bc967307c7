"""A nut with detail down to a twentieth of a millimetre, made of random fields.

It has a wrinkled and porous shell with a cracked seam, a membrane, a thin dividing wall, and a
folded kernel with a skin. No part of it is uniform.
"""

import math

import numpy as np
import torch
from torch import Tensor

from inrgrad import Grid

_RADII = 18.0, 14.5, 15.5  # mm, along z, y and x
_REACH = 20.5, 17.5, 17.5  # mm, beyond which there is only air
_GRAINS = 4.0, 3.0, 2.0, 0.6, 0.4, 0.25  # mm
_SLICES = 4


def raster(grid: Grid, seed: int, device: str = "cpu") -> tuple[Tensor, Grid, Tensor]:
    """The nut in mm⁻¹ on voxels of half the size, their grid, and its mean on `grid`."""
    pairs = zip(grid.shape, grid.spacing, _REACH, strict=True)
    margins = [max(0, int(size / 2 - reach / step)) for size, step, reach in pairs]
    shape = [2 * (size - 2 * margin) for size, margin in zip(grid.shape, margins, strict=True)]
    fine = Grid(shape, np.divide(grid.spacing, 2), grid.center)
    z, y, x = (torch.from_numpy(axis).float().to(device) for axis in fine.positions())
    source = torch.Generator().manual_seed(seed)
    fields = [_RandomField(grain, y, x, source) for grain in _GRAINS]
    values = z.new_empty(shape)
    for heights, slab in zip(z.split(_SLICES), values.split(_SLICES), strict=True):
        places = heights[:, None, None], y[:, None], x
        slab.copy_(_attenuation(*places, *(field.at(heights) for field in fields)))
    mean = torch.nn.functional.avg_pool3d(values.mul_(fine.mask()[0].to(device))[None], 2)[0]
    return values, fine, torch.nn.functional.pad(mean, np.repeat(margins[::-1], 2).tolist())


def _attenuation(z: Tensor, y: Tensor, x: Tensor, *fields: Tensor) -> Tensor:
    broad, folds, wrinkles, bumps, mottle, pores = fields
    radius = sum((axis / half) ** 2 for axis, half in zip((z, y, x), _RADII, strict=True)) ** 0.5
    depth, across = 15 * (1 - radius), (x + 0.5 * broad).abs()
    cavity = depth - 1.7 + 0.25 * broad
    shell = (depth > 0.4 * wrinkles + 0.1 * bumps) & (cavity < 0)
    shell &= (pores < 2) & ((y + 0.3 * folds).abs() > 0.06)
    sheets = (cavity > 0) & ((across < 0.12) | ((cavity - 0.5 + 0.25 * wrinkles).abs() < 0.05))
    flesh = (2 * (0.9 - folds.abs())).minimum(across - 0.7).minimum(cavity - 1.3 + 0.2 * wrinkles)
    kernel = (flesh > 0) * (0.04 + 0.015 * (flesh < 0.12) + 0.001 * pores)
    return torch.where(shell, 0.06 + 0.003 * mottle, kernel.maximum(0.05 * sheets))


class _RandomField:
    """Of unit variance: Gaussians of random heights, on a lattice `grain` mm apart."""

    def __init__(self, grain: float, y: Tensor, x: Tensor, source: torch.Generator) -> None:
        self._grain = grain
        self._half = math.ceil(max(_REACH) / grain) + 2
        self._heights = torch.randn([2 * self._half + 1] * 3, generator=source).to(y)
        self._y, self._x = self._weights(y), self._weights(x)

    def at(self, z: Tensor) -> Tensor:
        return self._y @ torch.tensordot(self._weights(z), self._heights, 1) @ self._x.T

    def _weights(self, places: Tensor) -> Tensor:
        nodes = torch.arange(-self._half, self._half + 1).to(places)
        distances = places[:, None] / self._grain - nodes
        weights = (-distances.square()).exp() * (distances.abs() < 4)
        return torch.nn.functional.normalize(weights)
