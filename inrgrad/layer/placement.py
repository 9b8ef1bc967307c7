"""What a layer keeps on its INR's device, from one step to the next."""

from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..geometry import Grid
from ..geometry.run_index import RunIndex
from ..kernels.dispatch import kernels_for
from ..models.evaluation import Appetite, call
from ..models.fusion import grid_shortcut
from .tiling import Tiling

_PROBE_POINTS = 256


class Placement:
    """The grid in the INR's working type and on its device, and what a probe showed of the INR."""

    def __init__(self, inr: nn.Module, grid: Grid, axes: Tensor, most_points: int | None) -> None:
        self._inr, self.grid = inr, grid
        self._tilings: dict[int, Tiling] = {}
        device, dtype, _ = _state(inr)
        with torch.inference_mode(False):
            self.axes = axes.to(torch.float64 if dtype == torch.float64 else torch.float32)
            self.axes = self.axes.to(device, copy=True)
            self.runs = grid.runs.to(device)
            size = min(most_points or _PROBE_POINTS, _PROBE_POINTS, self.runs.count)
            points = kernels_for(self.axes).coordinates(self.runs, 0, size, self.axes)
            try:
                self.repeatable = points.is_meta or _repeats(inr, points)
                self.appetite = Appetite.of(inr, points)
            except RuntimeError as error:
                if dtype.itemsize < 4 and "type" in str(error):
                    raise TypeError(
                        f"the INR is {dtype}, which cannot tell the voxels' coordinates apart; "
                        'keep it in float32, and pass precision="bfloat16" or use autocast'
                    ) from error
                error.args = (f"the INR failed on points of shape {tuple(points.shape)}: {error}",)
                raise
        self.fused = points.is_cpu and grid_shortcut(inr, device) is not None
        self.parameter_bytes = sum(p.numel() * p.element_size() for p in inr.parameters())
        self._state = _state(inr)  # the probe gives lazy modules their parameters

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
    parameters = list(inr.parameters())
    mode = inr.training, [parameter.requires_grad for parameter in parameters]
    for tensor in chain(parameters, inr.buffers()):
        if tensor.is_floating_point():
            return tensor.device, tensor.dtype, mode
    return torch.device("cpu"), torch.float32, mode


def _repeats(inr: nn.Module, points: Tensor) -> bool:
    """Whether half of the points get the same values again, in other company."""
    half, others = (len(points) + 1) // 2, points.clone()
    others[half:] = points[0]
    with torch.no_grad():
        first = call(inr, points.clone())[:half].clone()
        second = call(inr, others)[:half]
    return not (first - second).abs().max() > 1e-4 * first.abs().max()
