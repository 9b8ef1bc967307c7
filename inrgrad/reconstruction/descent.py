"""Fitting with the learned prior, on a field with a node on every voxel.

A step finds the data's pull on the volume, and the refiner makes the next volume of it.
"""

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.grid import compact_mask
from ..kernels.compact import Compact, Values, parts, squares
from ..kernels.pages import release_freed
from ..layer.ranks import Ranks
from ..priors.refinement import refine
from ..priors.refiner import MEMORY, PERIOD, State, trained
from ..scan import Scan
from .data_step import DataStep
from .field import Field
from .nodes import nodes_of, replace_table
from .rays import Rays, Weighting
from .settings import Settings

_TABLE = "field.network.table"
_VOLUMES = "volume", "pulls", "move", "drift"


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
    compact: bool = False  # whether volumes take 6 bytes a voxel in all, and not 20


def parting(geometry: Geometry) -> float:
    """The frequency, in cycles per pixel, above which neighbouring views cease to meet."""
    return geometry.num_views / (math.pi * max(geometry.det_shape))


class Descent:
    """Values are in units of `field.scale`. `rays` are those of the scan, if already at hand.

    The field has no table until the run ends or `settle` is called. The mean of the last steps is
    kept as its `drift` from the volume, which is small enough for one byte a voxel.
    """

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
        device, projector = rays.data.device, settings.build_projector(geometry, grid)
        knee = min(0.5, parting(geometry))
        replace_table(field, None)
        self._data_step = DataStep(
            projector, geometry, rays, field.scale, knee, Ranks(group), recipe.compact
        )
        self._refiner = trained(grid.ndim, device)
        self._outside = (~compact_mask(grid)).to(device).contiguous()
        self._volumes: dict[str, Values] = {}  # from the first step to the last
        self._response: Tensor | None = None

    def response(self) -> Tensor:
        """That of the data step, as the steps so far have corrected it."""
        return self._data_step.response() if self._response is None else self._response

    def prepare(self, step: int) -> tuple[float, float]:
        """The step's loss, and a number that is finite if its gradient is. Changes no state."""
        loss, check = self._find_pull().tolist()
        return loss, check

    def _find_pull(self) -> Tensor:
        gain, trace, noise = self.response()
        if not self._volumes:  # only now, since finding the response takes as much memory
            self._volumes = {name: self._data_step.zeros() for name in ("pulls", "move", "drift")}
            self._volumes["volume"] = self._data_step.zeros(torch.int16)
        misfit, slope = self._data_step(self._volumes["volume"])
        steepness = squares(slope)
        # A bound from below, which becomes tight before the steps could diverge.
        gain = gain.maximum(steepness / (2 * misfit).clamp(min=1e-30))
        self._next = slope.mul_(-1 / gain), torch.stack([gain, trace, noise])
        loss = misfit / (gain * self._field.support.runs.count)
        return torch.stack([loss, steepness])

    def commit(self, step: int) -> None:
        self._advance(step)
        if step + 1 == self._recipe.steps:
            volume, drift = self._volumes["volume"], self._volumes["drift"]
            self._volumes = {}
            nodes = nodes_of(self._field)
            for part in parts(volume):
                nodes[part] = volume[part] + drift[part]
            del volume, drift
            # The refiner lets the mean of a region be off by some tenths of a percent.
            self._data_step.mend_broadly(nodes, self._recipe.noise)
            nodes.relu_()

    def _advance(self, step: int) -> None:
        (pull, self._response), recipe = self._next, self._recipe
        del self._next
        volume, pulls, move, drift = map(self._volumes.__getitem__, _VOLUMES)
        for part in parts(pull):
            pulls[part] = torch.add(pull[part], pulls[part], alpha=MEMORY)
        state = volume, pull, pulls, move
        gain, trace, noise = self._response[:, None]
        powers = State(*(squares(x)[None] / self._field.support.runs.count for x in state))
        noise = noise * (recipe.noise / self._field.scale) / gain
        tuning = self._refiner.tuning(powers, noise, (trace / gain).clamp(1e-3, 1), recipe.strength)
        count = step + 1 - (recipe.steps - recipe.averaged)
        for part in parts(volume) if count > 0 else ():
            now = State(*(x[part][None] for x in state))
            estimate = tuning.estimate(now).sub_(now.volume)
            drift[part] = (drift[part] - now.move).lerp_(estimate, 1 / count)[0]
        if step + 1 < recipe.steps:
            chance = random.Random(self._seed * 1_000_003 + step)
            shifts = [chance.randrange(PERIOD) for _ in pull.shape]
            mirrored = [axis for axis in range(len(shifts)) if chance.random() < 0.5]
            refiner = self._refiner.turned(mirrored, swap=chance.random() < 0.5)
            if recipe.compact:
                release_freed(math.prod(pull.shape))
            refine(refiner, tuning, state, shifts, self._outside)

    def settle(self) -> None:
        """Make the field show the run so far."""
        _show(self._field, self._volumes.get("volume"))

    def state(self) -> dict[str, Tensor]:
        state = {} if self._response is None else {"descent.response": self._response}
        for name, x in self._volumes.items():
            tensors = {"": x} if isinstance(x, Tensor) else {"": x.codes, "_steps": x.steps}
            state |= {f"descent.{name}{ending}": value for ending, value in tensors.items()}
        return state

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """It takes the tensors of `state` for its own, the field's table among them."""
        device = self._outside.device
        replace_table(self._field, state.get(_TABLE))
        response = state.get("descent.response")
        self._response = None if response is None else response.to(device)
        names = _VOLUMES if "descent.volume" in state else ()
        self._volumes = {name: _stored(state, f"descent.{name}", device) for name in names}


def stored_table(field: Field, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """If these are of an unfinished descent's checkpoint, the table that shows its volume."""
    if "state.descent.volume" not in tensors:
        return {}
    _show(field, _stored(tensors, "state.descent.volume", torch.device("cpu")))
    return {"network.table": field.network.get_parameter("table")}


def _show(field: Field, volume: Values | None) -> None:
    nodes = nodes_of(field)
    if volume is not None:
        for part in parts(volume):
            nodes[part] = volume[part]


def _stored(state: Mapping[str, Tensor], name: str, device: torch.device) -> Values:
    values, steps = state[name].to(device), state.get(f"{name}_steps")
    return values if steps is None else Compact(values, steps.to(device))
