"""A network as attenuation in space: an INR, which is trained and projected through the layer."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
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
# For a regression. With fewer levels or one feature, the same table fits a volume 4 dB worse.
REGRESSION_SIZES = {"levels": 8, "features": 2, "width": 32, "depth": 1, "base_resolution": 16}
# In its table: at two bytes each, under a fifth of the volume; and within these, for the memory.
NUMBERS_PER_VOXEL, NUMBERS = 0.39, (1 << 19, 1 << 23)
PERCEPTRON_SIZES = {"width": 128, "depth": 4}  # a fifth of the default Siren's time for a sample


class Field(nn.Module, Representation):
    """Maps the unit coordinates of `support` to the network's output, after a softplus of this
    `sharpness`: none for 0, and a ReLU for `None`. With `cells`, the network's coordinates are
    voxel indices over that number, so a hash level of that many cells has a node on each voxel.

    A user's `network` has the `model` "own". Its weights are stored, and never its code.
    """

    name = "network"
    _DESCRIBED = "model", "arguments", "scale", "sharpness", "cells"
    _CLOSED = _LINES = True  # see models/fusion.py and models/evaluation.py
    _regressing = False  # whether the ReLU has the gradient of `_Rectified`

    def __init__(
        self,
        model: str,
        arguments: dict[str, Any],
        grid: Grid,
        support: Grid,
        scale: float,
        sharpness: float | None,
        cells: int | None,
        network: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.model, self.arguments = model, arguments
        self.grid, self.support = grid, support
        self.scale, self.sharpness, self.cells = scale, sharpness, cells
        if (model == "own") != (network is not None):
            own = "a user's own network; build one like it, and pass it to load_model as model="
            other = f"the built-in model {model!r}; leave model out"
            raise ValueError(f"the file holds the weights of {own if network is None else other}")
        self.network = NETWORKS[model](**arguments) if network is None else network
        zoom, shift = np.ones(support.ndim), np.zeros(support.ndim)
        if cells:
            zoom = max(support.extent) / np.array(support.spacing[::-1]) / cells
            shift = (np.array(support.shape[::-1]) - 1) / 2 / cells - zoom / 2
        self.affine: Tensor
        self.register_buffer("affine", torch.tensor(np.stack([zoom, shift])).float(), False)

    def forward(self, points: Tensor) -> Tensor:
        return self._non_negative(self.network(points * self.affine[0] + self.affine[1]))

    def evaluate_grid(self, chunk: GridChunk) -> Any:
        parts = zip(chunk.positions(), *self.affine, strict=True)
        axes = torch.cat([axis * zoom + shift for axis, zoom, shift in parts])
        values = replace(chunk, axes=axes).evaluate(self.network)
        if values.shape[1] == 1:
            return self._non_negative(values)
        return self._non_negative(values.tensor_split([1], 1))

    def _non_negative(self, output: Any) -> Any:
        if isinstance(output, tuple | list):
            return self._non_negative(output[0]), *output[1:]
        if self.sharpness is None:
            return output.relu() if not self._regressing else _Rectified.apply(output)
        if not self.sharpness:
            return output
        # Further below 0, the squares of the gradients would be denormal numbers, which are slow.
        return nn.functional.softplus(output.clamp_min(-20 / self.sharpness), self.sharpness)

    @contextmanager
    def regression(self) -> Iterator[None]:
        self._regressing = True
        try:
            yield
        finally:
            self._regressing = False

    def stored_state(self) -> dict[str, Tensor]:
        """Its `state_dict` in real numbers, and in two bytes each where that loses nothing."""
        state = {}
        for name, x in self.state_dict().items():
            x = torch.view_as_real(x) if x.is_complex() else x
            exact = (
                x.dtype == torch.float32 and x.numel() > 4096 and torch.equal(x.half().float(), x)
            )
            state[name] = x.half() if exact else x
        return state

    def restore(self, state: Mapping[str, Tensor]) -> None:
        own = self.state_dict()
        complex_ = {name for name, x in own.items() if x.is_complex()}
        try:
            self.load_state_dict(
                {n: torch.view_as_complex(x) if n in complex_ else x for n, x in state.items()}
            )
        except RuntimeError as error:
            raise ValueError(f"the stored weights are of another network: {error}") from None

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


class _Rectified(torch.autograd.Function):
    """A ReLU that also passes a gradient which would raise an input from below 0.

    In a regression that is the gradient of a convex loss with the same minimum. So air may be any
    negative number, which costs the network no capacity, and yet no voxel is stuck there.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x.relu()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad.where(ctx.saved_tensors[0] > 0, grad.clamp(max=0))


def new_field(problem: Problem, grid: Grid, regression: bool) -> Field:
    """A built-in network starts as a uniform volume of the right mass, and a user's as it is."""
    settings, units, device = problem.settings, problem.units, problem.settings.torch_device()
    if isinstance(model := settings.model or "hash", nn.Module):
        return Field(
            "own",
            {},
            grid,
            problem.grid,
            units.attenuation,
            None if regression else 0.0,
            None,
            model,
        )
    arguments = _arguments(problem, grid, regression)
    sharpness = None if regression else SHARPNESS * (settings.preset != "paper")
    output = sharpness, arguments.get("max_resolution")
    # tiny-cuda-nn builds on the current GPU.
    place = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
    with torch.random.fork_rng([]), place:
        torch.default_generator.manual_seed(settings.seed)
        field = Field(model, arguments, grid, problem.grid, units.attenuation, *output)
    biases = [p.data for name, p in field.named_parameters() if name.endswith("bias")]
    for bias in biases if model == "hash" else biases[-1:]:
        bias.fill_(units.mean / units.attenuation if bias is biases[-1] else 0)
    return field


def weight_bytes(problem: Problem, regression: bool) -> int:
    if (model := problem.settings.model or "hash") == "tcnn":
        return 50_000_000  # at most; it cannot be built to ask
    if isinstance(model, str):
        with torch.device("meta"):
            model = NETWORKS[model](**_arguments(problem, problem.grid, regression))
    return sum(p.nbytes for p in model.parameters() if not nn.parameter.is_lazy(p))


def _arguments(problem: Problem, asked: Grid, regression: bool) -> dict[str, Any]:
    """A hash grid's finest level has a node on each voxel."""
    settings, grid, side = problem.settings, problem.grid, max(problem.grid.shape)
    if settings.model == "tcnn":
        return {"dim": grid.ndim, "resolution": side, "seed": settings.seed}
    narrow = PERCEPTRON_SIZES if regression else {}
    if settings.model == "fourier" and grid.ndim == 3:
        # So few waves in a volume leave out its broad features, unless most of them are slow.
        return {"dim": 3, "sigma": max(2.0, side / (32 if regression else 50)), **narrow}
    if settings.model == "siren" and regression:  # its first layer must reach the scan's detail
        return {"dim": grid.ndim, "omega": float(np.clip(0.7 * side, 30, 120)), **narrow}
    if settings.model in ("fourier", "siren"):
        return {"dim": grid.ndim, **narrow}
    sizes, cells = {} if settings.preset == "paper" else HASH_SIZES, max(2, side - 1)
    extent = [(size - 1) / cells for size in grid.shape[::-1]]
    fitted = {
        "base_resolution": min(sizes.get("base_resolution", 16), cells),
        "max_resolution": cells,
    }
    arguments: dict[str, Any] = {"dim": grid.ndim, "extent": extent, **sizes, **fitted}
    if regression:
        arguments |= REGRESSION_SIZES
        arguments["base_resolution"] = min(arguments["base_resolution"], cells)
        numbers = np.clip(NUMBERS_PER_VOXEL * np.prod(asked.shape), *NUMBERS)
        arguments["table_size"] = _table_size(arguments, int(numbers))
    return arguments


def _table_size(arguments: dict[str, Any], numbers: int) -> int:
    """The largest that gives all the levels together no more than so many numbers."""
    with torch.device("meta"):
        dense = HashGrid(**arguments | {"table_size": 1 << 26})
    nodes = sorted(level[2] for level in dense._layout())
    left = numbers // dense.features
    while len(nodes) > 1 and nodes[0] * len(nodes) <= left:
        left -= nodes.pop(0)
    return max(left // len(nodes), 2 * (arguments["max_resolution"] + 1))
