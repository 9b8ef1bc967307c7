"""The way back from a voxel to its ordinal. csrc/common/run_index.h reads the same tables."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .runs import Runs


@dataclass(frozen=True, eq=False)
class RunIndex:
    """Runs, sorted by key: the line's number times a line's length, plus the place along it."""

    shape: tuple[int, ...]
    lines: Tensor  # [lines + 1] int64: the first run of each line
    runs: Tensor  # [3, runs] int64: the first key, one past the last key, and ordinal minus key
    count: int

    @classmethod
    def of(cls, runs: Runs, device: torch.device) -> "RunIndex":
        """From runs on the CPU."""
        begins, order = _keys(runs.shape, runs.starts).sort()
        table = [begins, begins + runs.offsets.diff()[order], runs.offsets[order] - begins]
        length = runs.shape[-1 if len(runs.shape) == 2 else 0]
        firsts = torch.arange(0, math.prod(runs.shape) + 1, length, device="cpu")
        lines = torch.searchsorted(begins, firsts)
        return cls(runs.shape, lines.to(device), torch.stack(table).to(device), runs.count)

    def tables(self) -> tuple[tuple[int, ...], Tensor, Tensor, int]:
        """As the kernels take it."""
        return self.shape, self.lines, self.runs, self.count

    def locate(self, voxels: Tensor) -> Tensor:
        """The ordinals of `[..., 3]` voxels, and -1 for any outside the field of view."""
        keys = _keys(self.shape, voxels)
        begins, ends, shifts = self.runs
        run = torch.searchsorted(begins, keys, right=True) - 1
        inside = (run >= 0) & (keys < ends[run])
        for index, size in zip(voxels.unbind(-1), (*self.shape[::-1], 1), strict=False):
            inside &= (index >= 0) & (index < size)
        return (keys + shifts[run]).masked_fill_(~inside, -1)


def _keys(shape: tuple[int, ...], voxels: Tensor) -> Tensor:
    x, y, z = voxels.long().unbind(-1)
    across = y * shape[-1] + x
    return across if len(shape) == 2 else across * shape[0] + z
