"""The sparse-view scans of R²-Gaussian and SAX-NeRF, simulated again from their volumes."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.cases import DATA
from inrgrad import ConeBeam, Grid, Projector, Scan

# The best published PSNR, in dB with a peak of 1.
CASES = {
    "chest-25": 31.93,
    "engine-25": 34.69,
    "chest-50": 35.09,
    "engine-50": 39.00,
    "aneurism-50": 41.81,
}
NOISE_FREE = {"aneurism-50"}
_PHOTONS, _READ_NOISE = 1e5, 10


def simulate(
    case: str, scale: float, seed: int = 0, marched_on: str | None = None
) -> tuple[Scan, Grid, Tensor]:
    """By the projector that reconstructs them, or by marching along rays on that device."""

    def project(beam: ConeBeam, grid: Grid, x: Tensor) -> Tensor:
        return marched(beam, grid, x.to(marched_on)) if marched_on else Projector(beam, grid)(x)

    name, views = case.split("-")[0], int(case.split("-")[1])
    with np.load(DATA / f"volumes/{name}.npz") as stored:
        truth = torch.from_numpy(stored["volume"].astype("f4") / np.float32(stored["peak"]))
    side = max(8, round(256 * scale))
    truth = functional.adaptive_avg_pool3d(truth[None], side)[0]
    if name == "aneurism":
        grid = Grid(truth.shape, 256 / side, fov=None)
        beam = ConeBeam(np.arange(views) * 180 / views, (2 * side,) * 2, 256 / side, 1000, 1500)
        return Scan(project(beam, grid, truth), beam), grid, truth
    grid = Grid(truth.shape, 2 / side, fov=None)
    beam = ConeBeam(np.arange(views) * 360 / views, (2 * side,) * 2, 2 / side, sod=5, sdd=7)
    clean, source = project(beam, grid, truth).double(), torch.Generator().manual_seed(seed)
    counts = torch.poisson(_PHOTONS * torch.exp(-clean / clean.max()), source)
    counts += _READ_NOISE * torch.randn(counts.shape, generator=source, dtype=counts.dtype)
    noisy = (-clean.max() * torch.log(counts / _PHOTONS)).clamp_(min=0)
    return Scan(noisy.float(), beam), grid, truth


def marched(beam: ConeBeam, grid: Grid, volume: Tensor) -> Tensor:
    """Along the ray to each pixel's centre, by trilinear samples half a voxel apart. The grid is a
    cube about the origin. It shares only the poses with inrgrad's projector."""
    poses, half, step = beam.poses(), grid.extent[0] / 2, grid.spacing[0] / 2
    offsets = torch.arange(-(3**0.5) * half, 3**0.5 * half, step).to(volume)[:, None]
    rows, cols = (torch.arange(size).to(volume)[:, None] for size in beam.det_shape)
    parts, images = (poses.source, poses.corner, poses.row_step, poses.col_step), []
    for source, corner, down, across in zip(*map(volume.new_tensor, parts), strict=True):
        rays = functional.normalize(corner + rows[:, None] * down + cols * across - source, dim=-1)
        nearest = source - (rays @ source)[..., None] * rays
        for middles, directions in zip(nearest.split(32), rays.split(32), strict=True):
            points = (middles[..., None, :] + offsets * directions[..., None, :]) / half
            samples = functional.grid_sample(volume[None, None], points[None], align_corners=False)
            images.append(samples[0, 0].sum(-1) * step)
    return torch.cat(images).view(beam.shape).cpu()
