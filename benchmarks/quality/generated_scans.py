"""Small random scans, over beams, views, noise, truncation and kinds of object.

The objects share no code with those that the learned prior was trained on, and are projected from
voxels three times as fine, which no solver uses.
"""

import math
import random
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.cases import Case
from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, Scan
from inrgrad.geometry import Geometry

BEAMS = "fan", "fan", "fan", "parallel", "parallel", "cone", "cone", "slices", "helix", "tilted"


class _Shapes:
    """Of `points`, `[..., ndim]`, whose last two coordinates run from -1 to 1."""

    def __init__(self, points: Tensor, chance: random.Random, voxel: float) -> None:
        self.points, self.chance, self.voxel = points, chance, voxel

    def ellipsoid(self, size: float, spread: float, power: float = 2) -> Tensor:
        uniform, ndim = self.chance.uniform, self.points.shape[-1]
        source = torch.Generator().manual_seed(self.chance.getrandbits(32))
        turn = torch.linalg.qr(torch.randn(ndim, ndim, generator=source))[0]
        centre = torch.tensor([uniform(-spread, spread) for _ in range(ndim)])
        radii = torch.tensor([size * uniform(0.6, 1) for _ in range(ndim)])
        return ((self.points - centre) @ turn / radii).abs().pow(power).sum(-1) < 1

    def waves(self, period: float, count: int = 12) -> Tensor:
        """A random field of deviation 1."""
        total, ndim = 0, self.points.shape[-1]
        for _ in range(count):
            wave = torch.tensor([self.chance.gauss(0, 4 / period) for _ in range(ndim)])
            total += torch.cos(self.points @ wave + self.chance.uniform(0, 7))
        return total * math.sqrt(2 / count)

    def body(self) -> Tensor:
        return self.ellipsoid(0.72, 0.05, self.chance.choice([2, 2, 3]))

    def machined(self) -> Tensor:
        x = self.body().float()
        for _ in range(self.chance.randint(3, 10)):
            part = self.ellipsoid(self.chance.uniform(0.05, 0.3), 0.45, self.chance.choice([2, 8]))
            x[part] = self.chance.choice([0, 0, 0.5, 1.3, 2.5])
        return x

    def tissue(self) -> Tensor:
        x = self.body() * (1 + 0.1 * self.waves(0.8))
        for _ in range(self.chance.randint(5, 14)):
            part = self.ellipsoid(self.chance.uniform(0.04, 0.3), 0.45)
            x *= 1 + part * self.chance.choice([-0.7, -0.1, 0.05, 0.15, 0.8])
        return x

    def porous(self) -> Tensor:
        pores = self.waves(self.voxel * self.chance.uniform(8, 25)) > self.chance.uniform(0, 1.3)
        return (self.body() & ~pores).float()

    def layered(self) -> Tensor:
        y, x = (self.points[..., -2:] - self.chance.uniform(-0.1, 0.1)).unbind(-1)
        turns = x.hypot(y) / (self.voxel * self.chance.uniform(4, 10)) + y.atan2(x) / (2 * math.pi)
        return self.body() * (0.5 + self.chance.uniform(0.1, 1) * (turns % 1 < 0.5))

    def grains(self) -> Tensor:
        x = self.chance.choice([0, 0.2]) * self.body().float()
        for _ in range(self.chance.randint(8, 30)):
            x[self.ellipsoid(self.chance.uniform(0.03, 0.13), 0.5)] = self.chance.uniform(0.5, 1.5)
        return x

    def cloud(self) -> Tensor:
        fade = (1 - self.points.square().sum(-1) / 0.7).clamp(min=0)
        return fade * (1 + 0.4 * self.waves(self.chance.uniform(0.2, 0.8))).clamp(min=0)

    def plate(self) -> Tensor:
        """In 3D it lies across the axis, away from the middle."""
        height = self.points[..., 0] - self.chance.uniform(0.15, 0.4) * self.points[..., 0].max()
        return self.machined() * (height.abs() < self.voxel * self.chance.uniform(1.5, 5))


_KINDS: tuple[Callable[[_Shapes], Tensor], ...] = (
    *2 * [_Shapes.machined, _Shapes.tissue, _Shapes.porous],
    *(_Shapes.layered, _Shapes.grains, _Shapes.cloud, _Shapes.plate),
)


def generated(seed: int) -> tuple[Case, str]:
    """With a few words on it."""
    chance = random.Random(seed)
    beam, kind = chance.choice(BEAMS), chance.choice(_KINDS)
    flat = beam in ("fan", "parallel")
    side = chance.choice([64, 96, 128] if flat else [32, 40, 48])
    shape = (
        (side, side) if flat else (side // 2 if beam in ("slices", "tilted") else side, side, side)
    )
    views = round(math.exp(chance.uniform(math.log(12), math.log(2 * side))))
    arc = chance.choice([360, 360, 360, 360, 220, 220, 180, 120]) if beam not in BEAMS[-2:] else 360
    seen = chance.choice([1.0] * 5 + [0.55]) if beam not in BEAMS[-2:] else 1.0
    geometry, k = _geometry(beam, shape, views, arc, seen), 3
    fine = Grid([n * k for n in shape], 1 / k)
    axes = [torch.from_numpy(axis).float() * 2 / side for axis in fine.positions()]
    points = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    if not flat:
        points[..., 0] *= 0.9 * side / shape[0] if beam == "tilted" else 1
    x = kind(_Shapes(points, chance, 2 / side)) * fine.mask()
    y = Projector(geometry, fine)(x)
    unit, photons = chance.uniform(0.7, 3) / float(y.max()), 10 ** chance.uniform(2.3, 5.5)
    counts = torch.poisson(photons * (-unit * y).exp(), torch.Generator().manual_seed(seed))
    scan = Scan(-(counts.clamp(min=0.5) / photons).log(), geometry)
    truth = (functional.avg_pool2d if flat else functional.avg_pool3d)(unit * x[None], k)[0]
    cut = round(side * (1 - seen) / 2)
    truth = truth[..., cut : side - cut, cut : side - cut]
    grid = Grid(truth.shape, 1.0)
    words = f"{kind.__name__}, {beam} {side}, {views} views in {arc}°, {photons:.0f} photons"
    return Case(scan, grid, truth * grid.mask(), grid.mask()), words + ", interior" * (seen < 1)


def _geometry(beam: str, shape: tuple[int, ...], views: int, arc: float, seen: float) -> Geometry:
    angles, side = np.arange(views) * arc / views, shape[-1]
    cols = round(side * seen * 1.1)
    if beam in ("parallel", "slices"):
        angles = angles / (2 if arc == 360 else 1)
        return ParallelBeam(angles, cols if beam == "parallel" else (shape[0], cols), 1.0)
    if beam == "fan":
        return FanBeam(angles, cols, 2.0, 3 * side, 6 * side)
    if beam == "helix":
        return ConeBeam(
            2 * angles - 360, (side // 2, cols), 2.0, 3 * side, 6 * side, pitch=side / 2
        )
    tilt = 40.0 * (beam == "tilted")
    return ConeBeam(angles, (round(1.1 * side), cols), 2.0, 2 * side, 4 * side, tilt_deg=tilt)
