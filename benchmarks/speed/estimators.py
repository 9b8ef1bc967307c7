"""The variance of the three estimators, and what each buys per unit of CPU time, on one thread.

A HashGrid is fitted part of the way to a simulated scan, with FLS and total variation. Its
gradient is then drawn many times, and compared with the exact one. The
variance is relative: E‖estimate − exact‖² / ‖exact‖². Efficiency is 1 / (variance × the time of a
forward and a backward pass), over that of uniform sampling. A few weights of the perceptron make
most of the variance, and most of its error, so that of the hash table is also given alone.
"""

import argparse
import time
from typing import get_args

import numpy as np
import torch
from torch import Tensor

import inrgrad
from benchmarks.problems import problem
from benchmarks.report import Report, parser, relative_error
from benchmarks.training import new_model
from inrgrad.layer.sampling import Sampling
from inrgrad.phantoms import Ellipsoid, Phantom, forbild_problem

FRACTIONS = 16, 128
WATER = 0.02  # mm⁻¹; the network works in this unit
PRIOR, PRIOR_WEIGHT = inrgrad.TotalVariation(1e-2), 0.02


def fan(scale: float) -> tuple[inrgrad.Projector, Tensor]:
    scan, grid, _ = forbild_problem(max(8, round(256 * scale)), max(2, round(60 * scale)))
    return inrgrad.Projector(scan.geometry, grid), scan.projections / WATER


def cone(scale: float) -> tuple[inrgrad.Projector, Tensor]:
    scan = problem("cone128", scale / 2)
    shapes = [
        Ellipsoid((0, 0, 0), (90, 110, 100), 1.8),
        Ellipsoid((0, 0, 0), (82, 102, 92), -0.8),
        Ellipsoid((30, 20, 10), (15, 30, 20), -1),
        Ellipsoid((-30, -30, -20), (25, 12, 18), 0.3),
    ]
    return inrgrad.Projector(scan.geometry, scan.grid), Phantom(shapes).projections(scan.geometry)


CASES = {"fan": fan, "cone": cone}


class Fit:
    def __init__(self, projector: inrgrad.Projector, y: Tensor) -> None:
        sizes = {"levels": 8, "base_resolution": 4, "width": 16, "depth": 1}
        grid = projector.grid
        inr = new_model("HashGrid", grid.ndim, max_resolution=max(grid.shape), **sizes)
        self.layer = inrgrad.INRProjection(inr, projector, seed=0)
        self._loss, self._y = inrgrad.FilteredLeastSquares(projector.geometry), y
        ones = projector(torch.ones(grid.shape))
        # The prior's weight is then relative to the loss's curvature for one voxel.
        self._gain = grid.runs.count / 2 / float(self._loss(ones, torch.zeros_like(ones)))

    def objective(self) -> Tensor:
        z, penalty = self.layer(prior=PRIOR)
        return self._gain * self._loss(z, self._y) + PRIOR_WEIGHT * penalty

    def train(self, steps: int) -> None:
        self.layer.fraction, self.layer.sampling = 1 / 8, "stratified"
        optimizer = torch.optim.Adam(self.layer.parameters(), 1e-2, fused=True)
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = 1e-2 * (1 - step / steps)
            optimizer.zero_grad()
            self.objective().backward()
            optimizer.step()

    def gradient(self, fraction: float, sampling: Sampling) -> tuple[Tensor, float]:
        """A draw, and its seconds."""
        self.layer.fraction, self.layer.sampling = fraction, sampling
        start = time.process_time()
        parts = torch.autograd.grad(self.objective(), list(self.layer.parameters()))
        seconds = time.process_time() - start
        return torch.cat([part.flatten() for part in parts]), seconds


def compare(name: str, arguments: argparse.Namespace, report: Report) -> None:
    projector, y = CASES[name](arguments.scale)
    fit = Fit(projector, y)
    fit.train(arguments.steps)
    exact, _ = fit.gradient(1, "uniform")
    table = slice(fit.layer.inr.table.numel())  # the first parameter
    label = f"{name} {'×'.join(map(str, projector.grid.shape))}, {len(y)} views"
    for share in FRACTIONS:
        draws: dict[Sampling, list[list[float]]] = {sampling: [] for sampling in get_args(Sampling)}
        for _ in range(arguments.draws):
            for sampling, figures in draws.items():
                estimate, seconds = fit.gradient(1 / share, sampling)
                errors = (relative_error(estimate[p], exact[p]) for p in (slice(None), table))
                figures.append([*(error**2 for error in errors), seconds])
        uniform = None
        for sampling, figures in draws.items():
            whole, of_table, times = np.transpose(figures)
            costs = np.array([whole.mean(), of_table.mean()]) * np.median(times)
            uniform = costs if uniform is None else uniform
            row = {"problem": label, "sample": f"n/{share}", "sampling": sampling}
            row |= {"time (ms)": 1e3 * np.median(times), "variance": whole.mean()}
            row |= {"standard error": whole.std(ddof=1) / len(whole) ** 0.5}
            row |= {"efficiency": uniform[0] / costs[0], "table's variance": of_table.mean()}
            report.add(row | {"table's efficiency": uniform[1] / costs[1]})


def main() -> None:
    options = parser(__doc__, cases=CASES)
    options.add_argument("--steps", type=int, default=100, help="of the fit")
    options.add_argument("--draws", type=int, choices=range(2, 10**4), default=60, metavar="N")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    report = Report("estimators", arguments)
    for name in arguments.cases:
        compare(name, arguments, report)
    report.finish()


if __name__ == "__main__":
    main()
