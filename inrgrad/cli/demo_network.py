"""The demo's INR: a network that the package knows nothing of, trained as a user would."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..geometry import Grid
from ..geometry.coordinates import axis_coordinates
from ..layer import INRProjection
from ..losses import FilteredLeastSquares
from ..models.evaluation import GridChunk
from ..priors import TotalVariation
from ..problem.settings import Settings
from ..projectors.projector import Projector
from ..scan import Scan

_WATER = 0.02  # 1/mm, the network's unit


class Pyramid(nn.Module):
    """Images of features at four scales, interpolated, then a perceptron."""

    def __init__(self, side: int) -> None:
        super().__init__()
        sides = [max(2, side >> k) for k in range(4)]
        self.levels = nn.ParameterList(0.01 * torch.randn(1, 1, n, n) for n in sides)
        self.mlp = nn.Sequential(nn.Linear(4, 32), nn.GELU(), nn.Linear(32, 1))

    def forward(self, points: Tensor) -> Tensor:
        places = 2 * points[None, None] - 1
        features = [functional.grid_sample(x, places, align_corners=False) for x in self.levels]
        return self.mlp(torch.cat(features, 1)[0, :, 0].T)


def train(
    scan: Scan, grid: Grid, steps: int, device: str | None, report: Callable[..., object]
) -> tuple[INRProjection, Tensor, int]:
    """The layer, its image in mm⁻¹, and the bytes that a step's graph holds at once."""
    place = Settings(device=device).torch_device()
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        network = Pyramid(grid.shape[0]).to(place)
    layer = INRProjection(network, Projector(scan.geometry, grid), 1 / 4, "stratified", seed=0)
    y, loss = scan.projections.to(place) / _WATER, FilteredLeastSquares(scan.geometry)
    weight = 0.02 * len(y) * grid.spacing[0] ** 2
    optimizer = torch.optim.Adam(layer.parameters(), lr=3e-2, betas=(0.7, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def differentiate() -> Tensor:
        optimizer.zero_grad()
        z, penalty = layer(prior=TotalVariation(1e-2))
        total = loss(z, y) + weight * penalty
        total.backward()
        return total.detach()

    for step in range(steps):
        report(step + 1, steps, float(differentiate()))
        optimizer.step()
        schedule.step()
    return layer, _WATER * layer.volume().cpu(), _graph_bytes(differentiate, network)


def autodiff_memory(layer: INRProjection) -> int:
    """The bytes of one graph over every voxel. It is measured in parts, so it need not fit."""
    grid, place = layer.projector.grid, next(layer.parameters()).device
    axes = axis_coordinates(grid, "unit").float().to(place)
    points = GridChunk(grid.runs.to(place), 0, grid.runs.count, axes).coordinates()
    return sum(_graph_bytes(lambda p=p: layer.inr(p), layer.inr) for p in points.split(1 << 18))


def _graph_bytes(run: Callable[..., object], network: nn.Module) -> int:
    """The most that autograd keeps for backward passes at one time, beside the weights."""
    weights = {parameter.data_ptr() for parameter in network.parameters()}
    live: dict[int, tuple[int, int]] = {}
    most = 0

    class Kept:
        def __init__(self, tensor: Tensor) -> None:
            nonlocal most
            self.tensor, storage = tensor.detach(), tensor.untyped_storage()
            if storage.data_ptr() not in weights:
                live[id(self)] = storage.data_ptr(), storage.nbytes()
                most = max(most, sum(dict(live.values()).values()))

        def __del__(self) -> None:
            live.pop(id(self), None)

    def unpack(kept: Any) -> Tensor:
        return kept.tensor

    with torch.autograd.graph.saved_tensors_hooks(Kept, unpack):
        run()
    return most
