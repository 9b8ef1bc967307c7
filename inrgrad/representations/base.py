"""What solvers and results know of a representation."""

import base64
import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..projectors.projector import Projector

_SLAB_VOXELS = 1 << 22


class Representation(ABC):
    """Attenuation over `scale`, solved for on the voxels of `support`.

    `grid` is what was asked for. `support` may reach further, in voxels a whole number of times
    smaller. It also has `to`, `stored_state` and `restore`.
    """

    name: ClassVar[str]  # in a plan
    _DESCRIBED: ClassVar[tuple[str, ...]] = ("scale",)  # its other arguments
    grid: Grid
    support: Grid
    scale: float

    @abstractmethod
    def project(self, projector: Projector) -> Tensor:
        """Its line integrals, on the CPU."""

    @abstractmethod
    def _sample(self, grid: Grid, slices: slice, samples: np.ndarray) -> Tensor:
        """A new tensor of these slices, each voxel the mean of `samples` along each axis."""

    def slabs(self, grid: Grid) -> Iterator[tuple[int, Tensor]]:
        """Attenuation in mm⁻¹ on any grid, on the CPU, as (first slice, slices); 0 if not solved.

        A voxel is the mean of as many sub-voxels as were solved for, or fewer on a finer grid.
        """
        if grid.ndim != self.support.ndim:
            raise ValueError(f"the model is {self.support.ndim}D but the grid is {grid.ndim}D")
        plane = max(math.prod(each.shape[1:]) for each in (grid, self.support))
        depth = max(1, _SLAB_VOXELS // plane) if grid.ndim == 3 else grid.shape[0]
        for first in range(0, grid.shape[0], depth):
            yield first, self.slices(grid, slice(first, min(first + depth, grid.shape[0])))

    def slices(self, grid: Grid, slices: slice) -> Tensor:
        ratios = np.minimum(grid.spacing, self.grid.spacing) / self.support.spacing
        values = self._sample(grid, slices, np.maximum(1, ratios.round()).astype(int))
        return values.cpu().mul_(self.scale).masked_fill_(~self._solved(grid, slices), 0)

    def _solved(self, grid: Grid, slices: slice) -> Tensor:
        """Whether each voxel of these slices counts, and lies in one that was solved for."""
        support, mask = self.support, self.support.mask()
        axes = zip(grid.positions(), support.positions(), support.spacing, strict=True)
        for axis, (wanted, known, step) in enumerate(axes):
            index = torch.from_numpy(np.floor((wanted - known[0]) / step + 0.5)).long()
            index = index[slices] if axis == 0 else index
            inside = ((index >= 0) & (index < len(known))).view(-1, *[1] * (grid.ndim - 1 - axis))
            mask = mask.index_select(axis, index.clamp(0, len(known) - 1)) & inside
        return mask & grid.mask()[slices]

    def description(self) -> dict[str, Any]:
        """Plain values that, with the `stored_state`, are all of it. Files store them."""
        grids = {"grid": described_grid(self.grid), "support": described_grid(self.support)}
        return {name: getattr(self, name) for name in self._DESCRIBED} | grids


def described_grid(grid: Grid) -> dict[str, Any]:
    fov: Any = grid.fov
    if isinstance(fov, Tensor):
        fov = {"bits": base64.b64encode(zlib.compress(np.packbits(fov.numpy()).data)).decode()}
    sizes = {name: list(getattr(grid, name)) for name in ("shape", "spacing", "center")}
    return sizes | {"fov": fov}


def stored_grid(shape: list[int], spacing: list[float], center: list[float], fov: Any) -> Grid:
    if isinstance(fov, dict):
        count = int(np.prod(shape))
        bits = zlib.decompressobj().decompress(base64.b64decode(fov["bits"]), count // 8 + 1)
        fov = np.unpackbits(np.frombuffer(bits, np.uint8))[:count].reshape(shape).astype(bool)
    return Grid(shape, spacing, center, fov)
