"""The manual's network of ten lines, by the layer alone and by a `Surrogate`, at equal time.

The scan is the chest's middle slice at 128², from 30 views with 10⁵ photons. The layer alone gets
the best of three rates, and of three weights of total variation, against the truth.
"""

import itertools
import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

import inrgrad
from benchmarks import report
from benchmarks.cases import DATA, Case
from inrgrad.phantoms import add_poisson_noise

_UNIT = 0.04  # mm⁻¹, of the network's values
_PASSES, _FITS = 20, 30  # as in the manual


class Planes(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.planes = nn.ParameterList(0.1 * torch.randn(1, 2, n, n) for n in (16, 43, 128))
        self.mlp = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, points: Tensor) -> Tensor:
        at = 2 * points[None, None] - 1
        found = [functional.grid_sample(p, at, align_corners=False) for p in self.planes]
        return self.mlp(torch.cat(found, 1)[0, :, 0].T)


def chest_slice(seed: int) -> Case:
    with np.load(DATA / "volumes/chest.npz") as stored:
        fine = torch.from_numpy(stored["volume"][128] / stored["peak"]).float() * _UNIT
    grid, beam = (
        inrgrad.Grid((128, 128), 2.0, fov=None),
        inrgrad.FanBeam(np.arange(30) * 12, 200, 4.0, 600, 1200),
    )
    y = inrgrad.Projector(beam, inrgrad.Grid(fine.shape, 1.0, fov=None))(fine)
    scan = inrgrad.Scan(add_poisson_noise(y, 1e5, seed=seed), beam)
    return Case(scan, grid, functional.avg_pool2d(fine[None], 2)[0], grid.mask())


def trained(
    case: Case, rate: float, seconds: float | None, weight: float = 0
) -> tuple[float, float]:
    """The PSNR and the seconds. Given those, it takes the layer's own steps for so long."""
    torch.manual_seed(0)
    geometry, y, start = case.scan.geometry, case.scan.projections / _UNIT, time.perf_counter()
    layer = inrgrad.INRProjection(Planes(), inrgrad.Projector(geometry, case.grid), 1 / 4)
    optimizer, loss = torch.optim.Adam(layer.parameters()), inrgrad.FilteredLeastSquares(geometry)

    def step(value: Callable[[], Tensor], done: float) -> None:
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * done)) / 2
        optimizer.zero_grad()
        value().backward()
        optimizer.step()

    def plain() -> Tensor:
        z, penalty = layer(prior=inrgrad.TotalVariation(1e-2)) if weight else (layer(), 0)
        return loss(z, y) + weight * penalty

    if seconds is None:
        surrogate = inrgrad.Surrogate(layer, y, prior=inrgrad.LearnedPrior())
        for done in range(_PASSES * _FITS):
            if done % _FITS == 0:
                surrogate.update()
            step(surrogate, done / (_PASSES * _FITS))
    while seconds and (spent := time.perf_counter() - start) < seconds:
        step(plain, spent / seconds)
    return case.score(layer.volume() * _UNIT).psnr, time.perf_counter() - start


def main(argv: list[str] | None = None) -> None:
    arguments = report.parser(__doc__).parse_args(argv)
    table = report.Report("own-network", arguments)
    trained(chest_slice(0), 2e-2, 0.1)  # the first step of Adam imports much
    for seed in range(3):
        psnr, seconds = trained(case := chest_slice(seed), 2e-2, None)
        row = {"seed": seed, "seconds": seconds, "Surrogate, learned prior": f"{psnr:.2f}"}
        for name, weights in ("layer", [0]), ("layer, TV", [0.1, 0.3, 1]):
            tries = itertools.product((1e-2, 3e-2, 1e-1), weights)
            row[name] = f"{max(trained(case, rate, seconds, w)[0] for rate, w in tries):.2f}"
        whole = inrgrad.reconstruct(case.scan, case.grid, model=Planes())
        table.add(row | {"reconstruct(model=)": f"{case.score(whole.volume).psnr:.2f}"})
    table.finish()


if __name__ == "__main__":
    main()
