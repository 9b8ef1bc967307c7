"""A network as attenuation in space: an INR, which is trained and projected through the layer."""

import itertools
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..geometry import Grid
from ..geometry.coordinates import axis_coordinates
from ..kernels.dispatch import kernels_for
from ..layer import INRProjection
from ..models import FourierMLP, HashGrid, Siren
from ..models.evaluation import GridChunk
from ..models.tcnn import tcnn_hash_grid
from ..problem.problem import Problem
from ..projectors.projector import Projector
from .base import Representation

NETWORKS: dict[str, Callable[..., nn.Module]] = {
    "hash": HashGrid,
    "siren": Siren,
    "fourier": FourierMLP,
    "tcnn": tcnn_hash_grid,
}
# docs/figures.md has the ablation of these. The preset "paper" takes neither.
HASH_SIZES = {"levels": 6, "width": 16, "depth": 1, "table_size": 1 << 23, "base_resolution": 8}
SHARPNESS = 10.0


class Field(nn.Module, Representation):
    """Maps the unit coordinates of `support` to the network's output, after a softplus of this
    `sharpness` unless that is 0. With `cells`, the network's coordinates are voxel indices over
    that number, so a hash level of that many cells has a node on each voxel."""

    name = "network"
    _DESCRIBED = "model", "arguments", "scale", "sharpness", "cells"
    _CLOSED = True  # see models/fusion.py

    def __init__(
        self,
        model: str,
        arguments: dict[str, Any],
        grid: Grid,
        support: Grid,
        scale: float,
        sharpness: float,
        cells: int | None,
    ) -> None:
        super().__init__()
        self.model, self.arguments = model, arguments
        self.grid, self.support = grid, support
        self.scale, self.sharpness, self.cells = scale, sharpness, cells
        self.network = NETWORKS[model](**arguments)
        zoom, shift = np.ones(support.ndim), np.zeros(support.ndim)
        if cells:
            zoom = max(support.extent) / np.array(support.spacing[::-1]) / cells
            shift = (np.array(support.shape[::-1]) - 1) / 2 / cells - zoom / 2
        self.affine: Tensor
        self.register_buffer("affine", torch.tensor(np.stack([zoom, shift])).float(), False)

    def forward(self, points: Tensor) -> Tensor:
        return self._non_negative(self.network(points * self.affine[0] + self.affine[1]))

    def evaluate_grid(self, chunk: GridChunk) -> Tensor:
        parts = zip(chunk.positions(), *self.affine, strict=True)
        axes = torch.cat([axis * zoom + shift for axis, zoom, shift in parts])
        return self._non_negative(replace(chunk, axes=axes).evaluate(self.network))

    def _non_negative(self, output: Tensor) -> Tensor:
        if not self.sharpness:
            return output
        # Further below 0, the squares of the gradients would be denormal numbers, which are slow.
        return nn.functional.softplus(output.clamp_min(-20 / self.sharpness), self.sharpness)

    def project(self, projector: Projector) -> Tensor:
        return INRProjection(self, projector).to(self.affine.device)().mul_(self.scale).cpu()

    def _sample(self, grid: Grid, slices: slice, samples: np.ndarray) -> Tensor:
        runs = grid.runs if grid.ndim == 2 else grid.runs.slab(slices.start, slices.stop)
        if runs.count == 0:
            return torch.zeros(runs.shape)
        runs, plane = runs.to(self.affine.device), sum(grid.shape[-2:])
        total = self.affine.new_zeros(runs.count)
        for shares in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in samples)):
            center = grid.center + np.multiply(shares, grid.spacing)
            moved = Grid(grid.shape, grid.spacing, center, None)
            axes = axis_coordinates(moved, "unit", self.support).to(self.affine)
            axes = torch.cat([axes[:plane], axes[plane:][slices]])
            chunk = GridChunk(runs, 0, runs.count, axes, 1 << 14 if axes.is_cpu else 1 << 19)
            total += chunk.evaluate(self)[:, 0]
        return kernels_for(total).unpack(runs, total / int(samples.prod()))


def new_field(problem: Problem, grid: Grid) -> Field:
    """It starts as a uniform volume of the right mass."""
    settings, units, device = problem.settings, problem.units, problem.settings.torch_device()
    model, arguments = settings.model or "hash", _arguments(problem)
    output = SHARPNESS * (settings.preset != "paper"), arguments.get("max_resolution")
    # tiny-cuda-nn builds on the current GPU.
    place = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
    with torch.random.fork_rng([]), place:
        torch.default_generator.manual_seed(settings.seed)
        field = Field(model, arguments, grid, problem.grid, units.attenuation, *output)
    biases = [p.data for name, p in field.named_parameters() if name.endswith("bias")]
    for bias in biases if model == "hash" else biases[-1:]:
        bias.fill_(units.mean / units.attenuation if bias is biases[-1] else 0)
    return field


def weight_bytes(problem: Problem) -> int:
    if (model := problem.settings.model or "hash") == "tcnn":
        return 50_000_000  # at most; it cannot be built to ask
    with torch.device("meta"):
        return sum(p.nbytes for p in NETWORKS[model](**_arguments(problem)).parameters())


def _arguments(problem: Problem) -> dict[str, Any]:
    """A hash grid's finest level has a node on each voxel."""
    settings, grid, side = problem.settings, problem.grid, max(problem.grid.shape)
    if settings.model == "tcnn":
        return {"dim": grid.ndim, "resolution": side, "seed": settings.seed}
    if settings.model == "fourier" and grid.ndim == 3:
        # So few waves in a volume leave out its broad features, unless most of them are slow.
        return {"dim": 3, "sigma": max(2.0, side / 50)}
    if settings.model in ("fourier", "siren"):
        return {"dim": grid.ndim}
    sizes, cells = {} if settings.preset == "paper" else HASH_SIZES, max(2, side - 1)
    extent = [(size - 1) / cells for size in grid.shape[::-1]]
    fitted = {
        "base_resolution": min(sizes.get("base_resolution", 16), cells),
        "max_resolution": cells,
    }
    return {"dim": grid.ndim, "extent": extent, **sizes, **fitted}
