"""The field of view cut into boxes, which are sampled in place of voxels."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid, Runs
from ..priors.interface import spread


@dataclass(frozen=True, eq=False)
class Tiling:
    """`runs` are the tiles that hold a voxel of the field of view, as the voxels of a grid."""

    sides: tuple[int, ...]  # of a tile, in array order
    runs: Runs

    @classmethod
    def of(cls, grid: Grid, most: int, device: torch.device) -> "Tiling":
        """Sides of at `most` so many voxels, with the least overhang."""
        counts = [math.ceil(size / most) for size in grid.shape]
        sides = [math.ceil(n / count) for n, count in zip(grid.shape, counts, strict=True)]
        along = 1 if grid.ndim == 2 else 0
        first = grid.runs.starts.numpy()[:, grid.ndim - 1 :: -1].astype(np.int64)
        last = first.copy()
        last[:, along] += grid.runs.offsets.diff().numpy() - 1
        begins, ends = first // sides, last // sides + np.eye(grid.ndim, dtype=int)[along]
        changes = np.zeros(np.add(counts, 1), np.int64)
        np.add.at(changes, tuple(begins.T), 1)
        np.add.at(changes, tuple(ends.T), -1)
        used = changes.cumsum(along)[(slice(-1),) * grid.ndim] > 0
        return cls(tuple(sides), Runs.from_mask(used).to(device))

    def indices(self, tiles: Tensor, margin: int) -> list[Tensor]:
        """For `[count, 3]` tiles with a margin, each axis's `[count, side]` voxel indices."""
        return [
            corner[:, None] * side
            + torch.arange(-margin, side + margin, dtype=tiles.dtype, device=tiles.device)
            for corner, side in zip(tiles.T[: len(self.sides)].flip(0), self.sides, strict=True)
        ]


def voxels_of(indices: list[Tensor]) -> Tensor:
    """The `[count, *sides, 3]` voxels (x, y, z) of boxes."""
    parts = list(torch.broadcast_tensors(*spread(indices)))[::-1]
    return torch.stack(parts + [torch.zeros_like(parts[0])] * (3 - len(parts)), -1)
