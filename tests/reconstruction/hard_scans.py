"""Small scans of objects that are functions of coordinates from -1 to 1."""

import warnings

import torch
from torch.nn import functional

from inrgrad import FanBeam, Grid, Projector, Scan, reconstruct

MU, GRID = 0.02, Grid((48, 48), 1.0)


def axes(shape):
    return torch.meshgrid(*[(torch.arange(n) + 0.5) / n * 2 - 1 for n in shape], indexing="ij")


def fan(views, pixels=54):
    return FanBeam(torch.arange(views) * 360 / views, pixels, 2.0, 300, 600)


def disc(y, x):
    return MU * (x.hypot(y) < 0.8)


def part(y, x):
    holed = disc(y, x) * ((x - 0.3).hypot(y - 0.1) > 0.2) * (1 + 0.15 * torch.sin(5 * x + 1))
    return holed + MU * ((x + 0.3).abs() + (y + 0.1).abs() < 0.2)


def simulated(f, beam, grid=GRID, noise=0.005):
    """The scan from voxels three times as fine, and the truth. `noise` is of the darkest ray."""
    fine = Grid([3 * n for n in grid.shape], [side / 3 for side in grid.spacing])
    x = f(*axes(fine.shape)).float() * fine.mask()
    y = Projector(beam, fine)(x)
    y += noise * y.abs().max() * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    pool = functional.avg_pool2d if grid.ndim == 2 else functional.avg_pool3d
    return Scan(y, beam), pool(x[None], 3)[0] * grid.mask()


def quietly(scan, grid=GRID, **options):
    """A reconstruction that must give no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return reconstruct(scan, grid, device="cpu", **options)
