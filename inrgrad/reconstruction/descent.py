"""Fitting with the learned prior: accelerated descent on a field with a node on every voxel.

A step extrapolates, goes down the prior, goes down the data term, and clips at 0. The prior's level
follows the error on views that are held out for the first part of the run. The data then brings in
no more noise than a prior of that level removes: more would be kept as detail, and grow.
"""

import math
import random
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry, Grid
from ..layer.ranks import Ranks
from ..priors.experts import Experts
from ..scan import Scan
from .data_step import DataStep, norm
from .field import Field
from .settings import Settings
from .validation import Validation

_MOST_HELD_OUT = 4  # views
_LEAST_LEVEL = 1e-5


@dataclass(frozen=True, kw_only=True)
class DescentRecipe:
    """Checkpoints store it, so a new field needs a default that keeps a stored run's course."""

    steps: int
    prior: str = "learned"
    choosing: int  # the first steps, in which views are held out
    averaged: int  # the last steps, whose mean is the result
    strength: float  # the prior's level over the error
    trust: float  # the noise that a step may bring in, over that level
    momentum: float
    knee: float  # of the ramp filter, in cycles per pixel, were there no noise
    depth: float | None  # with weighted least squares, the line integral whose weight is 1


def node_field(grid: Grid, support: Grid, scale: float) -> Field:
    """A hash grid of one dense level, read linearly: its table holds the voxels."""
    cells = max(2, max(support.shape) - 1)
    arguments = {
        "dim": support.ndim,
        "levels": 1,
        "features": 1,
        "depth": 0,
        "base_resolution": cells,
        "max_resolution": cells,
        "extent": [(size - 1) / cells for size in support.shape[::-1]],
        "table_size": max(2 * cells + 2, math.prod(max(2, size) for size in support.shape)),
    }
    with torch.random.fork_rng([]), torch.no_grad():
        field = Field("hash", arguments, grid, support, scale, 0.0, cells)
        for name, parameter in field.named_parameters():
            parameter.fill_(name.endswith("weight"))
    return field


class Descent:
    """Values are in units of `field.scale`."""

    def __init__(
        self, scan: Scan, field: Field, recipe: DescentRecipe, settings: Settings, group: Any
    ) -> None:
        self._field, self._recipe, self._ranks = field, recipe, Ranks(group)
        self._seed, geometry, grid = settings.seed, scan.geometry, field.support
        data = scan.projections.to(settings.torch_device(), torch.float32)
        projector = settings.build_projector(geometry, grid)
        self._data_step = DataStep(
            projector, geometry, data, field.scale, recipe.knee, recipe.depth, self._ranks
        )
        views, held_out = self._data_step.views, held_out_views(geometry)
        self._kept = views[~torch.isin(views, held_out)] if len(views) > 2 else views
        self._validation = Validation(geometry.select(held_out), grid, data[held_out] / field.scale)
        mask = grid.mask()
        self._outside = ~(mask if isinstance(grid.fov, Tensor) or grid.ndim == 2 else mask[:1]).to(
            data.device
        )
        self._mask = (~self._outside).expand(grid.shape)
        self._now = self._before = data.new_zeros(grid.shape)
        self._gain = self._level = self._noise = 0.0
        self._averaging = False

    def prepare(self, step: int) -> tuple[float, float]:
        """The step's loss, and a number that is finite if its gradient is. Changes no state."""
        recipe, level, noise = self._recipe, self._level, self._noise
        gain, views = self._gain or self._data_step.gain(), self._data_step.views
        if step < recipe.choosing:
            error, noise = self._ranks.from_first(lambda: self._validation(self._now))
            level, views = max(recipe.strength * error, _LEAST_LEVEL), self._kept
        x = self._now.lerp(self._before, -min(step / (step + 3), recipe.momentum))
        chance = random.Random(self._seed * 1_000_003 + step)
        prior = Experts(level, tuple(chance.randrange(Experts._period) for _ in x.shape))
        x.sub_(prior.on_volume(x, self._mask)[1]).masked_fill_(self._outside, 0)
        knee = self._data_step.knee_for(recipe.trust * level * gain / max(noise, 1e-30))
        misfit, slope = self._data_step(x, views, knee)
        steepness = norm(slope) ** 2
        if misfit > 0:  # a bound from below, which becomes tight before the steps could diverge
            gain = max(gain, steepness / (2 * misfit))
        self._next = x, slope, gain, level, noise
        return misfit / (gain * self._field.support.runs.count), steepness

    def commit(self, step: int) -> None:
        x, slope, self._gain, self._level, self._noise = self._next
        del self._next
        following = slope.mul_(-1 / self._gain).add_(x).clamp_(min=0)
        if (count := step + 1 - (self._recipe.steps - self._recipe.averaged)) > 0:
            # Halfway, between the prior's step that blurs and the data's that brings noise.
            self._nodes().lerp_(x.clamp_(min=0).lerp_(following, 0.5 if step else 1), 1 / count)
            self._averaging = True
        self._before, self._now = self._now, following

    def _nodes(self) -> Tensor:
        """The field's table, as a volume."""
        *depth, rows, cols = self._field.support.shape
        table = self._field.network.get_parameter("table").detach()
        if not depth:
            return table.view(max(2, rows), -1)[:rows, :cols]
        return table.view(max(2, rows), max(2, cols), -1).permute(2, 0, 1)[: depth[0], :rows, :cols]

    def settle(self) -> None:
        """Make the field show the run so far."""
        if not self._averaging:
            self._nodes().copy_(self._now)

    def state(self) -> dict[str, Tensor]:
        numbers = [self._gain, self._level, self._noise, self._averaging]
        found = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        return {"descent.now": self._now, "descent.before": self._before, "descent.found": found}

    def restore(self, state: dict[str, Tensor]) -> None:
        self._now, self._before = (
            state[f"descent.{name}"].to(self._now) for name in ("now", "before")
        )
        self._gain, self._level, self._noise, averaging = state["descent.found"].tolist()
        self._averaging = bool(averaging)


def held_out_views(geometry: Geometry) -> Tensor:
    """A twelfth of the views, up to a few. Steps of the golden ratio keep them far apart."""
    count = min(_MOST_HELD_OUT, max(1, geometry.num_views // 12))
    places = (0.3 + np.arange(count) * 0.618034) % 1 * geometry.num_views
    return torch.from_numpy(np.unique(places.astype(np.int64)))
