"""A sample of whole lines of voxels, on which a hash grid is several times as fast as on points."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..geometry import Runs

PATCH = 3  # lines a side, under a prior: with their neighbours they are 2.8 times as many
FEWEST = 128  # patches times their side, below which the coarse levels' gradient is too noisy


@dataclass(frozen=True, eq=False)
class Lines:
    runs: Runs
    numbers: Tensor  # of its runs, among all of the grid's
    scale: float  # 1 / the probability of each


class LineSampler:
    """Draws square patches of `side` lines of a 3D grid. Each comes once before any comes again."""

    def __init__(self, runs: Runs, side: int) -> None:
        self._runs, (x, y, _) = runs, runs.starts.long().T
        self._places = y * runs.shape[2] + x
        distinct, self._patches = (y // side * runs.shape[2] + x // side).unique(
            return_inverse=True
        )
        self.count, self._waiting = len(distinct), distinct[:0]

    def restart(self) -> None:
        self._waiting = self._waiting[:0]

    def draw(self, count: int, seed: int, share: range) -> Lines:
        """This `share` of `count` patches."""
        if len(self._waiting) < count:
            source = torch.Generator().manual_seed(seed)
            self._waiting = torch.randperm(self.count, generator=source, device="cpu")
        drawn, self._waiting = self._waiting[:count], self._waiting[count:]
        chosen = self._runs.starts.new_zeros(self.count, dtype=torch.bool)
        chosen[drawn[share.start : share.stop]] = True
        return self._those(chosen[self._patches], self.count / count)

    def around(self, lines: Lines) -> Runs:
        """Those lines, and all that touch one."""
        section = self._runs.starts.new_zeros(self._runs.shape[1:], dtype=torch.bool)
        section.view(-1)[self._places[lines.numbers]] = True
        section = functional.pad(section, [1] * 4)
        section = section[:-2] | section[1:-1] | section[2:]
        section = section[:, :-2] | section[:, 1:-1] | section[:, 2:]
        return self._those(section.flatten()[self._places], 1).runs

    def _those(self, wanted: Tensor, scale: float) -> Lines:
        numbers, whole = wanted.nonzero()[:, 0], self._runs
        ends = (whole.offsets[numbers + 1] - whole.offsets[numbers]).cumsum(0)
        offsets = functional.pad(ends, (1, 0))
        runs = Runs(whole.shape, whole.starts[numbers], offsets, int(offsets[-1]))
        return Lines(runs, numbers, scale)


def gather(values: Tensor, whole: Runs, lines: Lines) -> Tensor:
    """Of `[channels, voxels]` packed values, those on the lines."""
    if whole.count == len(whole.starts) * whole.shape[0]:
        return (
            values.view(len(values), -1, whole.shape[0]).index_select(1, lines.numbers).flatten(1)
        )
    shifts = whole.offsets[lines.numbers] - lines.runs.offsets[:-1]
    ordinals = shifts.repeat_interleave(lines.runs.offsets.diff())
    return values.index_select(1, ordinals.add_(torch.arange(len(ordinals), device="cpu")))
