"""The models of the benchmarks, and a training step as the README writes it."""

from collections.abc import Callable
from typing import Any

import psutil
import torch
from torch import Tensor, nn

import inrgrad
from benchmarks.problems import Problem
from inrgrad.models.evaluation import MemoryPerPoint
from inrgrad.models.tcnn import tcnn_hash_grid


def user_mlp(dim: int, width: int = 64) -> nn.Module:
    """A model that the package knows nothing about."""
    hidden = nn.Linear(dim, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(width, 1))


MODELS: dict[str, Callable[..., nn.Module]] = {
    "HashGrid": inrgrad.HashGrid,
    "Siren": inrgrad.Siren,
    "FourierMLP": inrgrad.FourierMLP,
    "user": user_mlp,
    "tcnn": lambda dim: tcnn_hash_grid(dim, 512),
}
BUILT_IN = ("HashGrid", "Siren", "FourierMLP")


def new_model(name: str, dim: int, **options: int) -> nn.Module:
    torch.manual_seed(0)
    return MODELS[name](dim, **options)


def oversized_graph(model: nn.Module, scan: Problem) -> str | None:
    """Why autodiff through every voxel cannot run in this machine's free memory, if it cannot."""
    probe = torch.rand(1024, scan.grid.ndim)
    needed = MemoryPerPoint.of(model, probe).point_bytes * scan.grid.runs.count
    free = psutil.virtual_memory().available
    if 1.5 * needed < free:  # the backward pass adds its own temporaries
        return None
    return f"its graph alone would take {needed / 1e9:.0f} GB, and {free / 1e9:.0f} GB is free"


def data_loss(scan: Problem, y: Tensor) -> Callable[[Tensor], Tensor]:
    loss = inrgrad.FilteredLeastSquares(scan.geometry)
    return lambda z: loss(z, y)


def new_layer(model: nn.Module, scan: Problem, **options: Any) -> inrgrad.INRProjection:
    projector = inrgrad.Projector(scan.geometry, scan.grid)
    return inrgrad.INRProjection(model, projector, scan.fraction, seed=0, **options)


def adam_step(
    model: nn.Module,
    project: Callable[[], Tensor],
    loss: Callable[[Tensor], Tensor],
    lr: float = 1e-4,
) -> Callable[[], None]:
    optimizer = torch.optim.Adam(model.parameters(), lr=lr, fused=True)

    def step() -> None:
        optimizer.zero_grad()
        loss(project()).backward()
        optimizer.step()

    return step


def layer_step(model: nn.Module, scan: Problem, y: Tensor) -> Callable[[], None]:
    return adam_step(model, new_layer(model, scan), data_loss(scan, y))
