"""The sparse-view scans of R²-Gaussian and SAX-NeRF, simulated again from their volumes."""

import numpy as np
import torch
from torch import Tensor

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


def simulate(case: str, scale: float, seed: int = 0) -> tuple[Scan, Grid, Tensor]:
    name, views = case.split("-")[0], int(case.split("-")[1])
    with np.load(DATA / f"volumes/{name}.npz") as stored:
        truth = torch.from_numpy(stored["volume"].astype("f4") / np.float32(stored["peak"]))
    side = max(8, round(256 * scale))
    truth = torch.nn.functional.adaptive_avg_pool3d(truth[None], side)[0]
    if name == "aneurism":
        grid = Grid(truth.shape, 256 / side, fov=None)
        beam = ConeBeam(np.arange(views) * 180 / views, (2 * side,) * 2, 256 / side, 1000, 1500)
        return Scan(Projector(beam, grid)(truth), beam), grid, truth
    grid = Grid(truth.shape, 2 / side, fov=None)
    beam = ConeBeam(np.arange(views) * 360 / views, (2 * side,) * 2, 2 / side, sod=5, sdd=7)
    clean, source = Projector(beam, grid)(truth).double(), torch.Generator().manual_seed(seed)
    counts = torch.poisson(_PHOTONS * torch.exp(-clean / clean.max()), source)
    counts += _READ_NOISE * torch.randn(counts.shape, generator=source, dtype=counts.dtype)
    noisy = (-clean.max() * torch.log(counts / _PHOTONS)).clamp_(min=0)
    return Scan(noisy.float(), beam), grid, truth
