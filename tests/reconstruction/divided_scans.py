"""A tall object, and the memory limits that divide its scan."""

from functools import cache

import numpy as np
import torch

from inrgrad import ConeBeam, Grid, ParallelBeam, Projector, Scan
from inrgrad.memory import RUNTIME_BYTES
from inrgrad.preparation.readings import Readings
from inrgrad.problem.settings import Settings
from inrgrad.reconstruction import divided
from inrgrad.reconstruction.layout import lay_out
from inrgrad.reconstruction.parts import held_of

GRID = Grid((96, 32, 32), 1.0)
ANGLES = np.arange(20) * 18.0 + 4
BEAMS = {
    "cone": ConeBeam(ANGLES, (104, 36), 2.0, 200, 400, det_center=(50.2, 17.9)),
    "parallel": ParallelBeam(ANGLES / 2, (96, 36), 1.0),
}


@cache
def tall(beam="cone"):
    """A rod with random balls in it, on voxels half as large. With its mean on `GRID`."""
    fine, source = Grid((192, 64, 64), 0.5), torch.Generator().manual_seed(3)
    z, y, x = torch.meshgrid(
        *(torch.from_numpy(p).float() for p in fine.positions()), indexing="ij"
    )
    rod = ((x - 1).hypot(y) < 12) & (z.abs() < 43)
    volume = 0.02 * rod
    for a, b, c, size, gain in torch.rand(60, 5, generator=source):
        inside = (z - 90 * a + 45).hypot((y - 18 * b + 9).hypot(x - 18 * c + 8)) < 1.5 + 3 * size
        volume[inside & rod] = 0.05 * gain
    data = Projector(BEAMS[beam], fine)(volume)
    data += 0.004 * torch.randn(data.shape, generator=source)
    return Scan(data, BEAMS[beam]), volume.view(96, 2, 32, 2, 32, 2).mean((1, 3, 5))


def limit_for(slabs, scan, grid=GRID, **options):
    """The most memory that takes so many slabs."""
    held, low, high = held_of(Readings.of(scan)), RUNTIME_BYTES, 2 * RUNTIME_BYTES
    while high - low > 2000:
        settings = Settings(device="cpu", memory_limit=(middle := (low + high) // 2), **options)
        try:
            enough = len(lay_out(held, grid, grid, settings)) >= slabs
        except MemoryError:
            enough = True
        low, high = (middle, high) if enough else (low, middle)
    return low


def force_slabs(monkeypatch, count):
    """Whatever the memory."""
    monkeypatch.setattr(divided, "fits_whole", lambda *_, **__: False)
    monkeypatch.setattr(divided, "lay_out", lambda *given: lay_out(*given[:4], count))


def psnr(volume, truth):
    return float(20 * (truth.max() / (volume - truth).square().mean().sqrt()).log10())
