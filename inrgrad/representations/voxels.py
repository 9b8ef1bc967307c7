"""An array of voxels, read between their centres by linear interpolation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..kernels.compact import Compact, Values
from ..problem.levels import resampled
from ..projectors.projector import Projector
from .base import Representation


class Voxels(Representation):
    """`values` are on `support`. Its solver makes them, and may hold them as whole numbers."""

    name = "voxels"

    def __init__(self, grid: Grid, support: Grid, scale: float = 1.0, values: Any = None) -> None:
        self.grid, self.support, self.scale, self.values = grid, support, scale, values

    def project(self, projector: Projector) -> Tensor:
        return projector(self.values[:]).mul_(self.scale).cpu()

    def _sample(self, grid: Grid, slices: slice, samples: np.ndarray) -> Tensor:
        return resampled(self.values, self.support, grid, samples, slices)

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
