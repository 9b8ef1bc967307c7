"""What a layer keeps on its INR's device, from one step to the next."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ..geometry import Grid
from ..geometry.run_index import RunIndex
from ..kernels.dispatch import kernels_for
from ..kernels.interface import Draw
from .inr import CalledINR
from .tiling import Tiling
from .traits import Traits, huddle

_TRIAL_POINTS = 512  # on first use; tiny-cuda-nn pads neither these nor half of them
_CHECKED_POINTS = 32  # in every step


class Placement:
    """The grid in the INR's working type and on its device, and what trials showed of the INR."""

    def __init__(self, inr: nn.Module, grid: Grid, axes: Tensor, most_points: int | None) -> None:
        self._inr, self.grid, self._state = inr, grid, _state(inr)
        self._tilings: dict[int, Tiling] = {}
        self._traits: dict[object, Traits] = {}
        device, dtype, _ = self._state
        with torch.inference_mode(False):
            self.axes = axes.to(torch.float64 if dtype == torch.float64 else torch.float32)
            self.axes = self.axes.to(device, copy=True)
            self.runs = grid.runs.to(device)
            self._trial_points = self._scattered(min(most_points or _TRIAL_POINTS, _TRIAL_POINTS))
            self.few_points = self._scattered(min(len(self._trial_points), _CHECKED_POINTS))
            self.order = huddle(self.few_points)

    def _scattered(self, size: int) -> Tensor:
        draw = Draw(min(size, self.runs.count), 1, 1, True)
        return kernels_for(self.axes).sample(self.runs, draw, 0, draw.size, self.axes).coordinates

    def traits(self, inr: CalledINR) -> Traits:
        arguments = inr.binding.arguments
        kind = "times" in arguments, getattr(arguments.get("condition"), "shape", None)
        if kind not in self._traits:
            self._traits[kind] = Traits.of(inr, self._trial_points)
        return self._traits[kind]

    def suits(self, inr: nn.Module, grid: Grid) -> bool:
        return inr is self._inr and grid is self.grid and _state(inr) == self._state

    @cached_property
    def index(self) -> RunIndex:
        with torch.inference_mode(False):
            return RunIndex.of(self.grid.runs, self.axes.device)

    def tiling(self, side: int) -> Tiling:
        if side not in self._tilings:
            self._tilings[side] = Tiling.of(self.grid, side, self.axes.device)
        return self._tilings[side]

    def points(self, voxels: Tensor) -> Tensor:
        """Those of `[size, 3]` voxels. One that is a step outside the grid gets the edge's."""
        axes = self.axes.split(self.grid.shape[::-1])
        tables = [torch.cat([axis[:1], axis, axis[-1:]]) for axis in axes]
        pairs = zip(tables, voxels.T, strict=False)
        return torch.stack([table.index_select(0, index + 1) for table, index in pairs], 1)


def _state(inr: nn.Module) -> tuple[Any, ...]:
    """The device, the type, and what else the probe's findings depend on."""
    parts = list(inr.modules())  # once, since this runs in every step
    owned: list[Any] = [*(part._parameters for part in parts), *(part._buffers for part in parts)]
    tensors = [tensor for named in owned for tensor in named.values() if tensor is not None]
    sizes = [(t.requires_grad, nn.parameter.is_lazy(t) or t.shape) for t in tensors]
    mode = [(type(part), part.training) for part in parts], sizes
    for tensor in tensors:
        if tensor.is_floating_point():
            return tensor.device, tensor.dtype, mode
    return torch.device("cpu"), torch.float32, mode
