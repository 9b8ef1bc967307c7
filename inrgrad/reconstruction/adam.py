"""Fitting any network with any prior: Adam on the layer's sampled gradient."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..layer import INRProjection
from ..losses import LeastSquares, LevelledLeastSquares
from ..losses.least_squares import Weights
from ..priors import Prior, TotalVariation
from ..scan import Scan
from .field import Field
from .presets import sample_size
from .rays import Rays
from .recipe import Recipe
from .settings import Settings


class AdamFit:
    def __init__(
        self, scan: Scan, field: Field, recipe: Recipe, settings: Settings, group: Any
    ) -> None:
        self.field, self.recipe = field, recipe
        self._settings = settings
        self._rays = Rays.of(scan, field.support, recipe.weighting).to(settings.torch_device())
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

    def prepare(self, step: int) -> tuple[float, float]:
        """The step's loss, and a number that is finite if its gradient is. Changes no state."""
        self._optimizer.zero_grad()
        loss = self._objective(step)
        loss.backward()
        sums = [p.grad.sum() for p in self.field.parameters() if p.grad is not None]
        value, check = torch.stack([loss.detach(), torch.stack(sums).sum()]).tolist()
        return value, check

    def commit(self, step: int) -> None:
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * self.recipe.rate_factor(step)
        self._optimizer.step()

    def _objective(self, step: int) -> Tensor:
        """Both terms are means over the grid, so they keep their size when the voxels change."""
        recipe = self.recipe
        layer = self._coarse if step < recipe.coarse_steps else self._fine
        assert layer.generator is not None
        layer.generator.manual_seed((self._settings.seed * 1_000_003 + step) % 2**63)
        views, voxels = slice(step % recipe.subsets, None, recipe.subsets), layer.projector.grid
        z, penalty = layer(views, prior=self._prior) if recipe.weight else (layer(views), 0.0)
        z, y, weights = z.mul_(self.field.scale), self._rays.data[views], self._weights(views)
        misfit = self._loss(z, y, views, weights=weights)
        if recipe.lift:
            misfit = misfit + recipe.lift * LeastSquares()(z, y, weights=weights)
        weight = recipe.weight_at(step) / (min(voxels.spacing) * voxels.runs.count)
        return misfit * (recipe.gain / len(z)) + weight * penalty

    def _weights(self, views: slice) -> Weights | None:
        if (depth := self.recipe.depth) is not None:  # a run that 0.1 began ends as it would have
            return lambda y: (depth - y).clamp_(max=2).exp_()
        return None if self._rays.roots is None else self._rays.roots[views].square()

    def settle(self) -> None:
        """The field always shows the run so far."""

    def state(self) -> dict[str, Tensor]:
        return {
            f"adam.{moment}.{name}": value
            for name, parameter in self.field.named_parameters()
            for moment, value in self._optimizer.state.get(parameter, {}).items()
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        self._optimizer.state.clear()
        parameters = dict(self.field.named_parameters())
        for key, value in state.items():
            if key.startswith("adam."):
                _, moment, name = key.split(".", 2)
                parameter = parameters[name]
                self._optimizer.state[parameter][moment] = value.to(parameter.device, copy=True)


def _coarser(grid: Grid) -> Grid:
    """The same region with the short sides of the voxels doubled."""
    if isinstance(grid.fov, Tensor):  # a mask is not blurred
        return grid
    shape, spacing = np.array(grid.shape), np.array(grid.spacing)
    halved = (spacing < 1.5 * spacing.min()) & (shape >= 32)
    shape = np.where(halved, (shape + 1) // 2, shape)
    return Grid(shape.tolist(), grid.extent / shape, grid.center, grid.fov)
