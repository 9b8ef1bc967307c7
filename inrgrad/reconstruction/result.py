"""What a reconstruction returns."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..geometry import Grid
from .field import Field


class Reconstruction:
    """A `volume` in mm⁻¹ on `grid`, and the `losses` of the steps that led to it.

    An INR's volume is made when it is first asked for, and `slabs()` never holds it whole.
    """

    def __init__(self, grid: Grid, source: Field | Tensor, losses: Sequence[float]) -> None:
        self.grid = grid
        self.losses = list(losses)
        self._source = source

    @property
    def field(self) -> Field | None:
        """The trained network, or `None` for a method on voxels."""
        return self._source if isinstance(self._source, Field) else None

    @cached_property
    def volume(self) -> Tensor:
        """On the CPU, `[y, x]` or `[z, y, x]`."""
        if isinstance(self._source, Tensor):
            return self._source
        volume = torch.empty(self.grid.shape, dtype=torch.float32, device="cpu")
        for first, slab in self.slabs():
            volume[first : first + len(slab)] = slab
        return volume

    def slabs(self) -> Iterator[tuple[int, Tensor]]:
        """The volume as (first slice, slices), in order. A 2D image is one slab."""
        if isinstance(self._source, Tensor):
            return iter([(0, self._source)])
        return self._source.slabs(self.grid)
