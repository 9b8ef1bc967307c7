"""What a layer keeps on its INR's device, from one step to the next."""

from functools import cached_property
from itertools import chain

import torch
from torch import Tensor, nn

from ..evaluation import Appetite
from ..geometry import Grid
from ..kernels.dispatch import kernels_for

_PROBE_POINTS = 256


class Placement:
    """The grid in the INR's working type and on its device, and what a probe showed of the INR."""

    def __init__(self, inr: nn.Module, grid: Grid, axes: Tensor, most_points: int | None) -> None:
        self._inr, self._grid, self._where = inr, grid, _where(inr)
        device, dtype = self._where
        with torch.inference_mode(False):
            self.axes = axes.to(torch.float64 if dtype == torch.float64 else torch.float32)
            self.axes = self.axes.to(device, copy=True)
            self.runs = grid.runs.to(device)
            size = min(most_points or _PROBE_POINTS, _PROBE_POINTS, self.runs.count)
            points = kernels_for(self.axes).coordinates(self.runs, 0, size, self.axes)
            try:
                self.appetite = Appetite.of(inr, points)
            except RuntimeError as error:
                if dtype.itemsize < 4 and "type" in str(error):
                    raise TypeError(
                        f"the INR is {dtype}, which cannot tell the voxels' coordinates apart; "
                        'keep it in float32, and pass precision="bfloat16" or use autocast'
                    ) from error
                raise

    def suits(self, inr: nn.Module, grid: Grid) -> bool:
        return inr is self._inr and grid is self._grid and _where(inr) == self._where

    @cached_property
    def mask(self) -> Tensor:
        """The field of view. If it is the same at every height, one slice is stored."""
        mask = self._grid.mask()
        stored = mask[0] if mask.stride(0) == 0 else mask
        return stored.to(self.axes.device).expand(mask.shape)


def _where(inr: nn.Module) -> tuple[torch.device, torch.dtype]:
    for tensor in chain(inr.parameters(), inr.buffers()):
        if tensor.is_floating_point():
            return tensor.device, tensor.dtype
    return torch.device("cpu"), torch.float32
