"""A deforming 3D phantom, scanned with one time for each view: `times=` against static images.

The error is the mean over nine times. No static image can do better than the truth's own mean over
those times. Memory is the peak of one training step, in a process of its own.
"""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks import report
from benchmarks.process import in_new_process, peak_bytes, resident_bytes
from inrgrad import (
    ConeBeam,
    FilteredLeastSquares,
    Grid,
    HashGrid,
    INRProjection,
    Projector,
    Scan,
    reconstruct,
)
from inrgrad.geometry.coordinates import axis_coordinates
from inrgrad.models.evaluation import GridChunk
from inrgrad.phantoms import Ellipsoid, Phantom, add_poisson_noise

_VALUE = 0.02  # of the body, in 1/mm
_SUBSETS = 3
_FRACTION = 1 / 32


def phantom_at(t: float) -> Phantom:
    """From 0 to 1 the body is squeezed, a cavity swells, and two inclusions travel."""
    return Phantom(
        [
            Ellipsoid((0, 0, 0), (27 - 6 * t, 20 + 6 * t, 27 - 5 * t), _VALUE, 20 * t),
            Ellipsoid((-8 + 3 * t, 2, 6 - 4 * t), (4 + 5 * t, 5 + 4 * t, 5 + 5 * t), -0.8 * _VALUE),
            Ellipsoid((12 - 3 * t, -7 + 16 * t, -3 + 5 * t**2), (5, 4, 6), _VALUE),
            Ellipsoid((-2, -8 + 4 * math.sin(3 * t), -15 + 7 * t), (7, 3, 3), _VALUE, 70 * t),
        ]
    )


def setting(scale: float) -> tuple[Projector, Tensor]:
    """The projector, with views a golden angle apart, and their times."""
    side, views = max(8, round(64 * scale)), max(6, round(120 * scale))
    geometry = ConeBeam(np.arange(views) * 137.508, (side, side), 140 / side, sod=300, sdd=600)
    return Projector(geometry, Grid((side,) * 3, 64 / side)), torch.linspace(0, 1, views)


def stepper(
    A: Projector, times: Tensor, y: Tensor, steps: int, autodiff: bool
) -> tuple[Callable[[int], None], Callable[[float], Tensor]]:
    """A training step, and the volume at a time."""
    torch.manual_seed(0)
    side, span = A.grid.shape[0], 1 / 8  # so a level has an eighth as many cells in time
    sizes = {"levels": 5, "base_resolution": 8, "max_resolution": side, "width": 16, "depth": 1}
    grid = HashGrid(4, extent=(1, 1, 1, span), **sizes)
    network = nn.Sequential(grid, nn.Softplus(10))
    layer, loss = INRProjection(network, A, _FRACTION, seed=0), FilteredLeastSquares(A.geometry)
    optimizer = torch.optim.Adam(network.parameters(), 2e-2, eps=1e-15, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def plainly(views: slice) -> Tensor:
        runs, axes = A.grid.runs, axis_coordinates(A.grid, "unit").float()
        where = tuple(GridChunk(runs, 0, runs.count, axes).indices().T.flip(0))
        parts = []
        for view in range(len(times))[views]:
            points = GridChunk(runs, 0, runs.count, axes, time=span * times[view]).coordinates()
            parts.append(A(torch.zeros(runs.shape).index_put(where, network(points)[:, 0]), view))
        return torch.cat(parts)

    def step(number: int) -> None:
        views = slice(number % _SUBSETS, None, _SUBSETS)
        optimizer.zero_grad()
        z = plainly(views) if autodiff else layer(views, times=span * times[views])
        loss(z, y[views] / _VALUE).backward()
        optimizer.step()
        schedule.step()

    return step, lambda t: _VALUE * layer.volume(time=span * t)


def step_memory(scale: float, autodiff: bool) -> tuple[int, int]:
    """Of the process at its peak, and before the model exists."""
    A, times = setting(scale)
    y = torch.rand(A.projection_shape)
    torch.optim.Adam([torch.zeros(1)])  # its first use loads much of torch
    before, (step, _) = resident_bytes(), stepper(A, times, y, 2, autodiff)
    step(0)
    step(1)
    return peak_bytes(), before


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--steps", type=int, default=150)
    arguments = parser.parse_args(argv)
    table, (A, times) = report.Report("moving", arguments), setting(arguments.scale)
    views = [
        phantom_at(t).projections(A.geometry.select(i), 2) for i, t in enumerate(times.tolist())
    ]
    y = add_poisson_noise(torch.cat(views).float(), 1e5)
    scored = np.linspace(0, 1, 9).tolist()
    truth = torch.stack([phantom_at(t).volume(A.grid, 2) for t in scored]).float()

    def add(method: str, volumes: Tensor, seconds: float | None = None) -> None:
        psnr = 10 * math.log10(
            truth.max() ** 2 / (volumes - truth)[:, A.grid.mask()].square().mean()
        )
        table.add({"method": method, "PSNR (dB)": f"{psnr:.2f}", "seconds": seconds})

    add("static: the truth's mean over time", truth.mean(0))
    add("static: FDK", reconstruct(Scan(y, A.geometry), A.grid, "fbp").volume)
    start = time.perf_counter()
    step, volume_at = stepper(A, times, y, arguments.steps, autodiff=False)
    for number in range(arguments.steps):
        step(number)
    add("times=", torch.stack([volume_at(t) for t in scored]), time.perf_counter() - start)
    for name, autodiff in (("times=", False), ("autodiff", True)):
        peak, before = in_new_process(step_memory, arguments.scale, autodiff)
        table.add({"step": name, "process (MB)": peak / 1e6, "working (MB)": (peak - before) / 1e6})
    table.finish()


if __name__ == "__main__":
    main()
