"""Fitting with the learned prior, on a field with a node on every voxel.

A step finds the data's pull on the volume, and the refiner makes the next volume of it.
"""

import math
import random
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry import Geometry
from ..kernels.pages import fresh_zeros
from ..layer.ranks import Ranks
from ..priors.refinement import refine, slabs
from ..priors.refiner import MEMORY, PERIOD, State, trained
from ..scan import Scan
from .data_step import DataStep, squares
from .field import Field
from .nodes import nodes_of
from .rays import Rays, Weighting
from .settings import Settings

_STORED = "volume", "pulls", "move", "response"


@dataclass(frozen=True, kw_only=True)
class DescentRecipe:
    """Checkpoints store it, so a new field needs a default that keeps a stored run's course."""

    kind: str = "descent"
    steps: int
    prior: str = "learned"
    averaged: int  # the last steps, whose mean is the result
    noise: float  # the deviation of a line integral
    strength: float = 1.0  # a factor on the noise, where that sets the size of what is removed
    weighting: Weighting | None = None  # with weighted least squares


def parting(geometry: Geometry) -> float:
    """The frequency, in cycles per pixel, above which neighbouring views cease to meet."""
    return geometry.num_views / (math.pi * max(geometry.det_shape))


class Descent:
    """Values are in units of `field.scale`. `rays` are those of the scan, if already at hand."""

    def __init__(
        self,
        scan: Scan,
        field: Field,
        recipe: DescentRecipe,
        settings: Settings,
        group: Any,
        rays: Rays | None = None,
    ) -> None:
        self._field, self._recipe, self._seed = field, recipe, settings.seed
        geometry, grid = scan.geometry, field.support
        rays = (rays or Rays.of(scan, grid, recipe.weighting)).to(settings.torch_device())
        data, projector = rays.data, settings.build_projector(geometry, grid)
        knee = min(0.5, parting(geometry))
        self._data_step = DataStep(projector, geometry, rays, field.scale, knee, Ranks(group))
        self._refiner, mask = trained(grid.ndim, data.device), grid.mask()
        uniform = grid.ndim == 3 and not isinstance(grid.fov, Tensor)
        self._outside = (~(mask[:1] if uniform else mask)).to(data.device).contiguous()
        self._volume, self._pulls, self._move = (fresh_zeros(data, grid.shape) for _ in range(3))
        self._response: Tensor | None = None
        self._shown = True  # whether the field shows the run so far

    def response(self) -> Tensor:
        """That of the data step, as the steps so far have corrected it."""
        return self._data_step.response() if self._response is None else self._response

    def prepare(self, step: int) -> tuple[float, float]:
        """The step's loss, and a number that is finite if its gradient is. Changes no state."""
        loss, check = self._find_pull().tolist()
        return loss, check

    def _find_pull(self) -> Tensor:
        gain, trace, noise = self.response()
        misfit, slope = self._data_step(self._volume)
        steepness = squares(slope)
        # A bound from below, which becomes tight before the steps could diverge.
        gain = gain.maximum(steepness / (2 * misfit).clamp(min=1e-30))
        self._next = slope.mul_(-1 / gain), torch.stack([gain, trace, noise])
        loss = misfit / (gain * self._field.support.runs.count)
        return torch.stack([loss, steepness])

    def commit(self, step: int) -> None:
        (pull, self._response), recipe = self._next, self._recipe
        del self._next
        torch.add(pull, self._pulls, alpha=MEMORY, out=self._pulls)
        state = State(self._volume, pull, self._pulls, self._move)
        gain, trace, noise = self._response[:, None]
        powers = State(*(squares(x)[None] / self._field.support.runs.count for x in state))
        noise = noise * (recipe.noise / self._field.scale) / gain
        tuning = self._refiner.tuning(powers, noise, (trace / gain).clamp(1e-3, 1), recipe.strength)
        count = step + 1 - (recipe.steps - recipe.averaged)
        self._shown = count > 0
        if self._shown:
            for planes, part in slabs(state):
                nodes_of(self._field)[planes].lerp_(tuning.estimate(part)[0], 1 / count)
        if step + 1 < recipe.steps:
            chance = random.Random(self._seed * 1_000_003 + step)
            shifts = [chance.randrange(PERIOD) for _ in pull.shape]
            mirrored = [axis for axis in range(pull.ndim) if chance.random() < 0.5]
            refiner = self._refiner.turned(mirrored, swap=chance.random() < 0.5)
            refine(refiner, tuning, state, shifts, self._outside)
        else:
            del state, pull, part
            self._volume = self._pulls = self._move = self._volume.new_zeros(0)
            # The refiner lets the mean of a region be off by some tenths of a percent.
            self._data_step.mend_broadly(nodes_of(self._field), recipe.noise)
            nodes_of(self._field).relu_()

    def settle(self) -> None:
        """Make the field show the run so far."""
        if not self._shown:
            nodes_of(self._field).copy_(self._volume)
        self._shown = True

    def state(self) -> dict[str, Tensor]:
        state = {name: getattr(self, f"_{name}") for name in _STORED}
        return {f"descent.{name}": value for name, value in state.items() if value is not None}

    def restore(self, state: dict[str, Tensor]) -> None:
        for name in _STORED:
            if (value := state.get(f"descent.{name}")) is not None:
                setattr(self, f"_{name}", value.to(self._volume))
