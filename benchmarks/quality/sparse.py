"""The sparse-view benchmarks of R²-Gaussian and SAX-NeRF, simulated again from their volumes.

Their own projections are not used, and their scores are the published ones. Time is also counted
in pairs: one projection and one adjoint of the same scan, on the same threads.
"""

import math
import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import report
from benchmarks.cases import DATA
from benchmarks.process import in_new_process, peak_bytes
from benchmarks.timing import time_once
from inrgrad import ConeBeam, Grid, Projector, Scan, reconstruct

# The best published PSNR, in dB with a peak of 1.
CASES = {
    "chest-25": 31.93,
    "engine-25": 34.69,
    "chest-50": 35.09,
    "engine-50": 39.00,
    "aneurism-50": 41.81,
}
METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "fast": {"preset": "fast"},
    "best": {"preset": "best"},
    "tv": {"method": "tv"},
    "fbp": {"method": "fbp"},
}
_PHOTONS, _READ_NOISE = 1e5, 10


def simulate(case: str, scale: float) -> tuple[Scan, Grid, Tensor]:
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
    clean, source = Projector(beam, grid)(truth).double(), torch.Generator().manual_seed(0)
    counts = torch.poisson(_PHOTONS * torch.exp(-clean / clean.max()), source)
    counts += _READ_NOISE * torch.randn(counts.shape, generator=source, dtype=counts.dtype)
    noisy = (-clean.max() * torch.log(counts / _PHOTONS)).clamp_(min=0)
    return Scan(noisy.float(), beam), grid, truth


def measure(scan: Scan, grid: Grid, method: str) -> tuple[np.ndarray, float, int]:
    """The volume, the seconds and the process's peak in bytes."""
    start = time.perf_counter()
    volume = reconstruct(scan, grid, device="cpu", **METHODS[method]).volume
    return volume.numpy(), time.perf_counter() - start, peak_bytes()


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=["default"])
    arguments = parser.parse_args(argv)
    table = report.Report("-".join(["sparse", *arguments.methods]), arguments)
    for case in arguments.cases:
        scan, grid, truth = simulate(case, arguments.scale)
        A, images = Projector(scan.geometry, grid), {"truth": truth}
        pair = statistics.median(time_once(lambda A=A, x=truth: A.T(A(x))) for _ in range(7))
        for method in arguments.methods:
            volume, seconds, peak = in_new_process(measure, scan, grid, method)
            psnr = -10 * math.log10((torch.from_numpy(volume) - truth).double().square().mean())
            images[f"{method}, {psnr:.2f} dB"] = torch.from_numpy(volume)
            scores = {"PSNR (dB)": f"{psnr:.2f}", "best published": f"{CASES[case]:.2f}"}
            costs = {"seconds": seconds, "pairs": seconds / pair, "peak (GB)": peak / 1e9}
            table.add({"case": case, "method": method} | scores | costs)
        _draw(arguments.output / f"sparse-{case}.png", images)
    table.finish()


def _draw(path: Path, images: dict[str, Tensor]) -> None:
    """The middle slice of each."""
    figure = Figure(figsize=(2.6 * len(images), 2.85), dpi=110, layout="constrained")
    peak = float(images["truth"][len(images["truth"]) // 2].max())
    for panel, (title, volume) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        panel.imshow(volume[len(volume) // 2].numpy(), cmap="gray", vmin=0, vmax=peak)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    main()
