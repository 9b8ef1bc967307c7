"""The models of the benchmarks, and a training step as the README writes it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import inrgrad

from .problems import Problem


def user_mlp(dim: int, width: int = 64) -> nn.Module:
    """A model that the package knows nothing about."""
    hidden = nn.Linear(dim, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(width, 1))


MODELS: dict[str, Callable[..., nn.Module]] = {
    "HashGrid": inrgrad.HashGrid,
    "Siren": inrgrad.Siren,
    "FourierMLP": inrgrad.FourierMLP,
    "user": user_mlp,
}
BUILT_IN = ("HashGrid", "Siren", "FourierMLP")


def new_model(name: str, dim: int, **options: int) -> nn.Module:
    torch.manual_seed(0)
    return MODELS[name](dim, **options)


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
