"""An array of voxels, read between their centres by linear interpolation."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..kernels.compact import Compact, Values
from ..problem.levels import resampled
from ..projectors.banded import Banded
from ..projectors.projector import Projector
from .base import Representation

_MOST_WHOLE = 1 << 25  # voxels, of which the projector makes a packed copy


class Voxels(Representation):
    """`values` are on `support`. Its solver makes them, and may hold them as whole numbers.

    They count from `floor`, in mm⁻¹, which is negative for an object of both signs.
    """

    name, _DESCRIBED, floor = "voxels", ("scale", "floor"), 0.0

    def __init__(
        self, grid: Grid, support: Grid, scale: float = 1.0, values: Any = None, floor: float = 0.0
    ) -> None:
        self.grid, self.support, self.scale, self.values = grid, support, scale, values
        self.floor = floor

    def project(self, projector: Projector) -> Tensor:
        x = self.values[:] + self.floor / self.scale if self.floor else self.values
        if math.prod(x.shape) > _MOST_WHOLE and len(x.shape) == 3:
            return Banded(projector, x[:1])(x, None).mul_(self.scale).cpu()
        return projector(x[:]).mul_(self.scale).cpu()

    def _sample(self, grid: Grid, slices: slice, samples: np.ndarray) -> Tensor:
        values = resampled(self.values, self.support, grid, samples, slices)
        if self.floor:
            inside = resampled(self.support.mask().to(values), self.support, grid, samples, slices)
            values.add_(inside, alpha=self.floor / self.scale)
        return values

    def to(self, device: torch.device) -> "Voxels":
        """It stays where its solver or its file left it."""
        return self

    def stored_state(self) -> dict[str, Tensor]:
        return tensors_of("values", self.values)

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """It takes the tensors for its own."""
        self.values = values_of("values", state)


def tensors_of(name: str, x: Values) -> dict[str, Tensor]:
    return {name: x} if isinstance(x, Tensor) else {name: x.codes, f"{name}_steps": x.steps}


def values_of(name: str, state: Mapping[str, Tensor], device: torch.device | None = None) -> Values:
    """The inverse of `tensors_of`."""
    values, steps = state[name].to(device), state.get(f"{name}_steps")
    return values if steps is None else Compact(values, steps.to(device))
