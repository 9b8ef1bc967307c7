"""Fits a field to a scan, one step at a time."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..layer import INRProjection
from ..losses import LevelledLeastSquares
from ..priors import Prior, TotalVariation
from ..scan import Scan
from .field import Field
from .presets import sample_size
from .recipe import Recipe, recipe_for
from .result import Reconstruction
from .settings import Settings


class Training:
    """A step depends on the recipe, the state and its own number alone, so a run can resume.

    A `field` with its `recipe` takes the place of those that the settings lead to. With a process
    `group` the ranks divide each step, and all hold the same state.
    """

    def __init__(
        self,
        scan: Scan,
        grid: Grid,
        settings: Settings,
        group: Any = None,
        *,
        field: Field | None = None,
        recipe: Recipe | None = None,
    ) -> None:
        if field is None or recipe is None:
            field, recipe = recipe_for(scan, grid, settings)
        self.field, self.recipe = field.to(settings.torch_device()), recipe
        self.steps = recipe.steps
        self.losses: list[float] = []
        self.whole = True  # false once an error has left an update half done
        self._settings = settings
        self._data = scan.projections.to(settings.torch_device(), torch.float32)
        self._loss = LevelledLeastSquares(scan.geometry, recipe.knee)
        own = settings.prior if isinstance(settings.prior, Prior) else None
        self._prior = TotalVariation(recipe.smoothing) if own is None else own

        def layer_on(voxels: Grid) -> INRProjection:
            return INRProjection(
                self.field,
                settings.build_projector(scan.geometry, voxels),
                sampling=recipe.sampling,
                count=sample_size(voxels.runs.count, recipe.fraction, recipe.balance),
                seed=0,
                memory_limit=settings.memory_limit,
                group=group,
            )

        self._fine = layer_on(field.support)
        self._coarse = layer_on(_coarser(field.support)) if recipe.coarse_steps else self._fine
        named = list(field.named_parameters())
        self._rates = recipe.rate, recipe.mlp_rate
        groups = [
            {"params": [p for name, p in named if ("table" in name) == table]}
            for table in (True, False)
        ]
        # The gradients are means over millions of voxels, far below Adam's usual epsilon.
        betas = recipe.momentum, recipe.beta2
        self._optimizer = torch.optim.Adam(groups, betas=betas, eps=1e-18, fused=True)

    @property
    def steps_done(self) -> int:
        return len(self.losses)

    def step(self) -> float:
        """Take a step and return its loss. If that is not finite, raise and change nothing."""
        step = self.steps_done
        self._optimizer.zero_grad()
        loss = self._objective(step)
        loss.backward()
        sums = [p.grad.sum() for p in self.field.parameters() if p.grad is not None]
        value, check = torch.stack([loss.detach(), torch.stack(sums).sum()]).tolist()
        if not math.isfinite(value + check):
            what = "gradient" if math.isfinite(value) else "loss"
            raise FloatingPointError(f"the {what} is not finite at step {step + 1}")
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * self.recipe.rate_factor(step)
        with _uninterrupted():
            self.whole = False
            self._optimizer.step()
            self.losses.append(value)
            self.whole = True
        return value

    def _objective(self, step: int) -> Tensor:
        """Both terms are means over the grid, so they keep their size when the voxels change."""
        recipe = self.recipe
        layer = self._coarse if step < recipe.coarse_steps else self._fine
        assert layer.generator is not None
        layer.generator.manual_seed((self._settings.seed * 1_000_003 + step) % 2**63)
        views, voxels = slice(step % recipe.subsets, None, recipe.subsets), layer.projector.grid
        z, penalty = layer(views, prior=self._prior) if recipe.weight else (layer(views), 0.0)
        weights = None if recipe.depth is None else self._photons
        misfit = self._loss(z.mul_(self.field.scale), self._data[views], views, weights=weights)
        weight = recipe.weight_at(step) / (min(voxels.spacing) * voxels.runs.count)
        return misfit * (recipe.gain / len(z)) + weight * penalty

    def _photons(self, y: Tensor) -> Tensor:
        """Relative to a typical ray. Rays through air are capped, or they would rule the steps."""
        assert self.recipe.depth is not None
        return (self.recipe.depth - y).clamp_(max=2).exp_()

    def state(self) -> dict[str, Tensor]:
        """All that `restore` needs. The tensors are live: the next step changes them."""
        state = {f"field.{name}": value for name, value in self.field.state_dict().items()}
        for name, parameter in self.field.named_parameters():
            for moment, value in self._optimizer.state.get(parameter, {}).items():
                state[f"adam.{moment}.{name}"] = value
        return state | {"losses": torch.tensor(self.losses, dtype=torch.float64)}

    def restore(self, state: dict[str, Tensor]) -> None:
        prefix = "field."
        self.field.load_state_dict(
            {name[len(prefix) :]: value for name, value in state.items() if name.startswith(prefix)}
        )
        self._optimizer.state.clear()
        parameters = dict(self.field.named_parameters())
        for key, value in state.items():
            if key.startswith("adam."):
                _, moment, name = key.split(".", 2)
                parameter = parameters[name]
                self._optimizer.state[parameter][moment] = value.to(parameter.device, copy=True)
        self.losses = state["losses"].tolist()

    def result(self) -> Reconstruction:
        return Reconstruction(self.field.grid, self.field, self.losses)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    arrived: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: arrived.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        for arguments in arrived:
            handler(*arguments)


def _coarser(grid: Grid) -> Grid:
    """The same region with the short sides of the voxels doubled."""
    if isinstance(grid.fov, Tensor):  # a mask is not blurred
        return grid
    shape, spacing = np.array(grid.shape), np.array(grid.spacing)
    halved = (spacing < 1.5 * spacing.min()) & (shape >= 32)
    shape = np.where(halved, (shape + 1) // 2, shape)
    return Grid(shape.tolist(), grid.extent / shape, grid.center, grid.fov)
