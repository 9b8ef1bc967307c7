"""Scans of real volumes that deform, simulated view by view on voxels twice as fine.

A motion is a formula for where each point came from. The density follows from its derivatives by
finite differences. Neither is a spline, and the solver is told only the times.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from benchmarks.cases import DATA
from inrgrad import ConeBeam, Grid, Projector, Scan

_FILL, _REACH = 0.72, 0.88  # of the grid, which runs from -1 to 1: at rest, and at the most
_PHOTONS = 1e5
_RIM = 8  # voxels of air around a stored volume

Motion = Callable[[Tensor, Tensor, Tensor, float], tuple[Tensor, Tensor, Tensor]]


def compression(z: Tensor, y: Tensor, x: Tensor, time: float) -> tuple[Tensor, Tensor, Tensor]:
    """Between platens, of which the upper moves. The middle gives most, and bulges."""
    strain, height = 0.13 * time**1.3, z + _FILL
    bulge = 1 - 0.35 * strain * (-2.5 * (z + 0.1) ** 2).exp()
    squeezed = strain * (0.75 * height + 0.18 * ((3 * z).tanh() + 1))
    return z + squeezed, y * bulge, x * bulge + 0.15 * strain * height


def breathing(z: Tensor, y: Tensor, x: Tensor, phase: float) -> tuple[Tensor, Tensor, Tensor]:
    """The diaphragm falls and the front rises, a little later. It rests when breathed out."""
    deep, late = (math.sin(math.pi * (phase - lag)) ** 4 for lag in (0, 0.06))
    dome = (-(x.square() + y.square()) / 0.5 - (z + 0.35).square() / 0.45).exp()
    front = (-2.5 * y).sigmoid() * (-x.square() / 0.6).exp()
    return z + 0.13 * deep * dome, y + 0.06 * late * front, x * (1 - 0.03 * late)


def stillness(z: Tensor, y: Tensor, x: Tensor, _: float) -> tuple[Tensor, Tensor, Tensor]:
    return z, y, x


@dataclass(frozen=True)
class Simulation:
    """With `cycles`, a time is a phase. Those are of uneven lengths."""

    name: str
    side: int
    motion: Motion
    views: int = 360
    turns: int = 3
    cycles: int = 0
    cracks: bool = False
    crack_time: float = 0.5

    @property
    def grid(self) -> Grid:
        return Grid((self.side,) * 3, 2 / self.side)

    def times(self) -> np.ndarray:
        times = np.linspace(0, 1, self.views)
        return (self.cycles * times + 0.3 * np.sin(7 * times)) % 1 if self.cycles else times

    def scan(self, seed: int = 0, frozen: float | None = None) -> Scan:
        """Or of the object as it is at the time `frozen`. Turns do not repeat their angles."""
        angles = np.arange(self.views) * 360 * self.turns / (self.views + (self.turns > 1))
        beam = ConeBeam(angles, (self.side, self.side), 2.9 / self.side, sod=5, sdd=7)
        A, stored = Projector(beam, Grid((2 * self.side,) * 3, 1 / self.side)), self._stored()
        if frozen is None:
            clean = torch.cat([A(self._fine(stored, t), [v]) for v, t in enumerate(self.times())])
        else:
            clean = A(self._fine(stored, frozen))
        counts = torch.poisson(
            _PHOTONS * (-clean / clean.max()).exp(), torch.Generator().manual_seed(seed)
        )
        data = -clean.max() * (counts / _PHOTONS).log()
        return Scan(data, beam, times=self.times(), period=1.0 if self.cycles else None)

    def truth(self, time: float) -> Tensor:
        return (
            functional.avg_pool3d(self._fine(self._stored(), time)[None], 2)[0] * self.grid.mask()
        )

    def displacement(self, time: float) -> Tensor:
        """`[z, y, x, 3]`, of what was in each voxel at the first view."""
        points = torch.stack(self._points(self.side))
        origin, moved = torch.stack(self.motion(*points, float(self.times()[0]))), points.clone()
        for _ in range(30):
            moved += origin - torch.stack(self.motion(*moved, time))
        return (moved - points).movedim(0, -1)

    def crack(self, z: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """From 0 to 1, in the object at rest: a tilted disc, a voxel and a half wide."""
        off = (z - 0.15 - 0.3 * x + 0.2 * y).abs() * self.side
        return (2 - off).clamp(0, 1) * ((x + 0.1).hypot(y) < 0.4)

    def _stored(self) -> Tensor:
        with np.load(DATA / f"volumes/{self.name}.npz") as stored:
            volume = torch.from_numpy(stored["volume"].astype("f4") / np.float32(stored["peak"]))
        # Blurred by half a fine voxel, against aliasing. It keeps its own small voxels, since
        # interpolating between larger ones would make it sharper at some times than at others.
        padded = functional.pad(volume * Grid(volume.shape, 1.0).mask(), 6 * [_RIM])
        sigma = len(volume) / (4 * _FILL * self.side)
        return torch.from_numpy(ndimage.gaussian_filter(padded.numpy(), sigma))

    def _fine(self, stored: Tensor, time: float) -> Tensor:
        size = 2 * self.side
        air = int(size * (1 - _REACH) / 2)
        inner = (slice(air, size - air),) * 3
        at = self._points(size)[2][0, 0, inner[0]]
        origin = torch.broadcast_tensors(*self.motion(at[:, None, None], at[:, None], at, time))
        coarse = torch.stack(self.motion(*self._points(32), time))
        slopes = torch.stack(torch.gradient(coarse, spacing=2 / 32, dim=(1, 2, 3)), -1)
        density = slopes.movedim(0, -2).det()[None, None]
        volume = torch.zeros(3 * [size])
        volume[inner] = functional.interpolate(density, size, mode="trilinear")[(0, 0, *inner)]
        halves = torch.stack(origin[::-1], -1).unflatten(0, (2, -1))  # for two threads
        halves /= _FILL * len(stored) / (len(stored) - 2 * _RIM)
        values = functional.grid_sample(
            stored.expand(2, 1, -1, -1, -1), halves, align_corners=False
        )
        volume[inner] *= values.view(origin[0].shape)
        if self.cracks and time > self.crack_time:
            volume[inner] *= 1 - self.crack(*origin)
        return volume

    @staticmethod
    def _points(size: int) -> tuple[Tensor, ...]:
        return torch.meshgrid(3 * [(torch.arange(size) + 0.5) * 2 / size - 1], indexing="ij")
