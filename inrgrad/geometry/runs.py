"""A set of voxels stored as runs along lines, so that its size is not that of the volume."""

from dataclasses import dataclass

import numpy as np
import torch

# Lines of a 3D grid are ordered tile by tile. Neighbours in that order then project onto the same
# few detector columns, which stay in cache.
TILE = 16


@dataclass(frozen=True, eq=False)
class Runs:
    """Stretches of consecutive voxels along x in 2D and along z in 3D.

    The voxels are numbered 0 to `count - 1`, run after run. These numbers are their *ordinals*,
    and a vector with one value per ordinal is *packed*.
    """

    shape: tuple[int, ...]  # of the grid, in array order
    starts: torch.Tensor  # [runs, 3] int32: the (x, y, z) index of each run's first voxel
    offsets: torch.Tensor  # [runs + 1] int64: the ordinal of each run's first voxel, then `count`
    count: int

    @classmethod
    def from_stretches(
        cls, shape: tuple[int, ...], starts: np.ndarray, lengths: np.ndarray
    ) -> "Runs":
        """From `[runs, 3]` first voxels and `[runs]` lengths, in any order."""
        x, y, z = starts.T
        keys = (x, y) if len(shape) == 2 else (z, x, y, x // TILE, y // TILE)
        order = np.lexsort(keys)
        order = order[lengths[order] > 0]
        offsets = np.concatenate([[0], np.cumsum(lengths[order], dtype=np.int64)])
        first = torch.from_numpy(np.ascontiguousarray(starts[order], np.int32))
        return cls(shape, first, torch.from_numpy(offsets), int(offsets[-1]))

    @classmethod
    def from_mask(cls, mask: np.ndarray) -> "Runs":
        starts, lengths = [], []
        for y in range(mask.shape[-2]):
            lines = mask[None, y] if mask.ndim == 2 else mask[:, y].T
            line, edge = np.nonzero(np.diff(lines, axis=1, prepend=False, append=False))
            line, first = line[::2], edge[::2]
            x, z = (first, line) if mask.ndim == 2 else (line, first)
            starts.append(np.stack([x, np.full_like(x, y), z], 1))
            lengths.append(edge[1::2] - first)
        return cls.from_stretches(mask.shape, np.concatenate(starts), np.concatenate(lengths))

    @classmethod
    def from_section(cls, shape: tuple[int, ...], section: np.ndarray) -> "Runs":
        """The voxels whose (y, x) position is set in the 2D mask `section`, at every height."""
        if len(shape) == 2:
            return cls.from_mask(section)
        y, x = np.nonzero(section)
        starts = np.stack([x, y, np.zeros_like(x)], 1)
        return cls.from_stretches(shape, starts, np.full(len(x), shape[0]))

    def slab(self, begin: int, end: int) -> "Runs":
        """The voxels of slices `begin:end` of a 3D grid, as a set on those slices alone."""
        starts = self.starts.cpu().numpy().copy()
        stops = np.minimum(starts[:, 2] + self.offsets.diff().cpu().numpy(), end) - begin
        starts[:, 2] = np.maximum(starts[:, 2] - begin, 0)
        return Runs.from_stretches((end - begin, *self.shape[1:]), starts, stops - starts[:, 2])

    def band(self, begin: int, end: int) -> "Runs":
        """The voxels of rows `begin:end` of a 3D grid, as a set on those rows alone.

        If `begin` is a multiple of `TILE`, they keep their order.
        """
        starts, shape = self.starts.cpu().numpy(), (self.shape[0], end - begin, self.shape[2])
        inside = (begin <= starts[:, 1]) & (starts[:, 1] < end)
        lengths = self.offsets.diff().cpu().numpy()[inside]
        return Runs.from_stretches(shape, starts[inside] - [0, begin, 0], lengths)

    def to(self, device: torch.device) -> "Runs":
        return Runs(self.shape, self.starts.to(device), self.offsets.to(device), self.count)
