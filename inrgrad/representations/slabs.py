"""Voxels on the disk, in a file for each slab."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.extent import slices_of
from ..io.output.atomic import atomic_write, check_destination
from ..io.output.encoding import Encoding
from ..io.output.volumes import Slabs, planes, writer_for
from ..problem.levels import resampled
from ..projectors.projector import Projector
from .base import Representation
from .voxels import Voxels

_VOXELS = 1 << 22  # that are read at once, or one slice


class StoredSlabs(Representation):
    """With a `window` in mm⁻¹, they are whole numbers over it."""

    name, scale, device = "voxels", 1.0, torch.device("cpu")

    def __init__(
        self,
        folder: Path,
        grid: Grid,
        bounds: Sequence[int],
        window: Sequence[float] | None = None,
    ) -> None:
        self.folder, self.grid, self.support, self.shape = folder, grid, grid, grid.shape
        self._bounds, self._encoding = bounds, Encoding(window=window)

    def path(self, index: int, ending: str = "npy") -> Path:
        return self.folder / f"slab-{index:04}.{ending}"

    def has(self, index: int) -> bool:
        """A file that another program has cut short does not count."""
        with suppress(OSError, ValueError):
            return bool(self.facts(index)) and self._start(index) > 0
        return False

    def missing_bytes(self) -> int:
        return sum(self._bytes(i) for i in range(len(self._bounds) - 1) if not self.has(i))

    def write(self, index: int, slabs: Slabs, facts: Mapping[str, Any]) -> None:
        core = slices_of(self.grid, *self._bounds[index : index + 2])
        check_destination(self.path(index), overwrite=True, size=self._bytes(index))
        with atomic_write(self.path(index, "json"), overwrite=True) as file:
            file.write(json.dumps(facts).encode())
        with atomic_write(self.path(index), overwrite=True) as file:
            slices = self._encoding.encoded(planes(core, slabs))
            writer_for(self.path(index))(file, core, slices, self._encoding.quantity())

    def facts(self, index: int) -> dict[str, Any]:
        return dict(json.loads(self.path(index, "json").read_bytes()))

    def slabs(self, grid: Grid) -> Iterator[tuple[int, Tensor]]:
        if grid != self.grid:
            yield from super().slabs(grid)
            return
        depth = max(1, _VOXELS // math.prod(grid.shape[1:]))
        for first in range(0, grid.shape[0], depth):
            yield first, self[torch.arange(first, min(first + depth, grid.shape[0]))]

    def project(self, projector: Projector) -> Tensor:
        total = torch.zeros(projector.projection_shape, dtype=torch.float32, device="cpu")
        for first, slab in self.slabs(self.grid):
            total += Projector(projector.geometry, slices_of(self.grid, first, first + len(slab)))(
                slab
            )
        return total

    def stored_state(self) -> dict[str, Tensor]:
        return {}

    def __getitem__(self, slices: Tensor) -> Tensor:
        held, size = self._encoding.quantity(), math.prod(self.shape[1:])
        values = np.empty((len(slices), size), np.float32)
        for plane, z in zip(values, slices.tolist(), strict=True):
            index = int(np.searchsorted(self._bounds, z, "right")) - 1
            place = self._start(index) + (z - self._bounds[index]) * size * self._itemsize()
            plane[:] = np.fromfile(self.path(index), held.dtype, size, offset=place)
        result = torch.from_numpy(values).view(-1, *self.shape[1:])
        return result.mul_(held.slope).add_(held.intercept) if self._encoding.whole else result

    def __reduce__(self) -> tuple[Any, ...]:
        return Voxels, (self.grid, self.grid, 1.0, self[torch.arange(self.shape[0])])

    def _sample(self, grid: Grid, slices: slice, samples: np.ndarray) -> Tensor:
        return resampled(self, self.grid, grid, samples, slices)  # type: ignore[arg-type]

    def _itemsize(self) -> int:
        return 2 if self._encoding.whole else 4

    def _bytes(self, index: int) -> int:
        slices = self._bounds[index + 1] - self._bounds[index]
        return slices * math.prod(self.shape[1:]) * self._itemsize()

    def _start(self, index: int) -> int:
        """Of the values, which follow the header."""
        with open(self.path(index), "rb") as file:
            np.lib.format.read_magic(file)
            np.lib.format.read_array_header_1_0(file)
            start = file.tell()
        if self.path(index).stat().st_size != start + self._bytes(index):
            raise ValueError(f"{self.path(index)} is truncated; resume the run to make it again")
        return start


def slab_folder(checkpoint: Path) -> Path:
    return checkpoint.with_name(checkpoint.name.removesuffix(".safetensors") + ".slabs")


def remove_slabs(folder: Path) -> None:
    """Any other file stays, and the folder with it."""
    for path in *folder.glob("slab-[0-9]*.*"), *folder.glob(".slab-[0-9]*.partial"):
        path.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()
