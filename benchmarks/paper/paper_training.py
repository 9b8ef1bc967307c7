"""The bare method of the paper: a network, a data term and Adam, with no prior.

The paper gives no network settings. These are each architecture's customary ones, and the rate
falls to 0 along half a cosine. Autodiff and the estimator share them, and the initial weights.
"""

import argparse
import hashlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from benchmarks import report
from benchmarks.cases import Case
from inrgrad import (
    FilteredLeastSquares,
    FourierMLP,
    Grid,
    HashGrid,
    INRProjection,
    LeastSquares,
    Projector,
    Siren,
    Surrogate,
    cgls,
    fbp,
)
from inrgrad.geometry.coordinates import axis_coordinates

MODELS = ("fourier", "siren", "hash")
LOSSES = ("LS", "FLS")
_POINTS = 50  # on each curve


@dataclass
class Run:
    """A reconstruction in mm⁻¹, and its mean squared error after some of the steps."""

    volume: Tensor
    errors: dict[int, float] = field(default_factory=dict)
    seconds: float = 0.0  # of processor time, over all threads

    @property
    def final(self) -> float:
        return self.errors[max(self.errors)]

    def figures(self) -> dict[str, float]:
        best = min(self.errors, key=self.errors.__getitem__)
        errors = {"final MSE": self.final, "least MSE": self.errors[best]}
        return errors | {"at step": best, "CPU seconds": self.seconds}


def parser(
    description: str | None, steps: int, fraction: float, **choices: tuple[str, ...]
) -> argparse.ArgumentParser:
    result = report.parser(description, models=MODELS, losses=LOSSES, **choices)
    result.add_argument("--steps", type=int, default=steps)
    result.add_argument("--fraction", type=float, default=fraction, help="of the voxels, per step")
    result.add_argument("--width", type=int, default=256, help="of the Fourier and SIREN networks")
    result.add_argument("--sigma", type=float, default=10.0, help="of the Fourier features")
    result.add_argument("--passes", type=int, help="of a Surrogate, which share out the steps")
    result.add_argument("--resume", action="store_true", help="keep the runs that have ended")
    result.add_argument("--seed", type=int, default=0)
    result.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    return result


def classical(case: Case, device: str, cgls_steps: int) -> dict[str, Run]:
    """FBP, and CGLS stopped at its best step."""
    projector, y = Projector(case.scan.geometry, case.grid), case.scan.projections.to(device)
    start, direct = time.process_time(), fbp(y, projector).cpu()
    middle, errors, best = time.process_time(), {}, torch.zeros(case.grid.shape)

    def keep(x: Tensor, _: float) -> None:
        errors[len(errors) + 1] = error = case.score(x).mse
        if error == min(errors.values()):
            best.copy_(x)

    cgls(y, projector, cgls_steps, callback=keep)
    stop = min(errors, key=errors.__getitem__)
    return {
        "FBP": Run(direct, {0: case.score(direct).mse}, middle - start),
        "CGLS": Run(best, {stop: errors[stop]}, time.process_time() - middle),
    }


def train(
    case: Case, model: str, loss: str, autodiff: bool, unit: float, options: argparse.Namespace
) -> Run:
    """The network's output is attenuation in multiples of `unit`, so that it is near 1.

    Each run is stored as it ends, and with --resume one of the same scan is not repeated.
    """
    choices = options.steps, options.fraction, options.width, options.sigma, options.seed
    choices += (options.passes,) * bool(options.passes)
    digest = hashlib.sha256(repr((case.fingerprint(), autodiff, choices)).encode()).hexdigest()
    path = options.output / "runs" / f"{model}-{loss}-{digest[:16]}.pt"
    if options.resume and path.exists():
        return Run(**torch.load(path))
    run = _trained(case, model, loss, autodiff, unit, options)
    path.parent.mkdir(exist_ok=True)
    torch.save(vars(run), path)
    return run


def step_seconds(case: Case, model: str, loss: str, options: argparse.Namespace) -> float:
    """The processor time of a step of Algorithm 1."""
    short = argparse.Namespace(**vars(options) | {"steps": 12, "passes": None})
    return _trained(case, model, loss, False, 1.0, short, points=0).seconds / short.steps


def _trained(
    case: Case,
    model: str,
    loss: str,
    autodiff: bool,
    unit: float,
    options: argparse.Namespace,
    points: int = _POINTS,
) -> Run:
    torch.manual_seed(options.seed)
    network, rate = _network(model, case.grid, options.width, options.sigma)
    projector = Projector(case.scan.geometry, case.grid)
    layer = INRProjection(network, projector, options.fraction).to(options.device)
    project = _through_autodiff(network, projector, options.device) if autodiff else layer
    data_term = FilteredLeastSquares(case.scan.geometry) if loss == "FLS" else LeastSquares()
    y = case.scan.projections.to(options.device) / unit
    optimizer = torch.optim.Adam(layer.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)

    surrogate = None
    if options.passes and not autodiff:
        if loss == "FLS":
            data_term = FilteredLeastSquares(case.scan.geometry, levelled=True)
        surrogate, points = Surrogate(layer, y, loss=data_term, momentum=0.6), 4

    run, start = Run(torch.empty(0)), time.process_time()
    for step in range(1, options.steps + 1):
        if surrogate and (step - 1) % math.ceil(options.steps / options.passes) == 0:
            surrogate.update()
        optimizer.zero_grad()
        (surrogate() if surrogate else data_term(project(), y)).backward()
        optimizer.step()
        schedule.step()
        if points and (step % math.ceil(options.steps / points) == 0 or step == options.steps):
            run.volume = layer.volume().mul_(unit).cpu()
            run.errors[step] = case.score(run.volume).mse
    run.seconds = time.process_time() - start
    return run


def _network(model: str, grid: Grid, width: int, sigma: float) -> tuple[nn.Module, float]:
    """With its rate. A step of Adam moves a unit in proportion to its inputs, hence 1 / width."""
    if model == "hash":
        # In 3D a voxel is drawn twice in a whole run, so its entries must move in long steps.
        side, rate = max(grid.shape), 1e-3 if grid.ndim == 2 else 1e-2
        return HashGrid(grid.ndim, base_resolution=min(16, side), max_resolution=side), rate
    if model == "siren":
        return Siren(grid.ndim, width=width), 1e-4 * 256 / width
    return FourierMLP(grid.ndim, sigma=sigma, width=width), 1e-3 * 256 / width


def _through_autodiff(
    network: nn.Module, projector: Projector, device: str
) -> Callable[[], Tensor]:
    """Projections with a graph through the network at every voxel of the field of view."""
    grid, inside = projector.grid, projector.grid.mask().to(device)
    axes = axis_coordinates(grid, "unit").float().to(device).split(grid.shape[::-1])
    indices = inside.nonzero().flip(1).T
    points = torch.stack([axis[index] for axis, index in zip(axes, indices, strict=True)], 1)
    return lambda: projector(points.new_zeros(grid.shape).masked_scatter(inside, network(points)))
