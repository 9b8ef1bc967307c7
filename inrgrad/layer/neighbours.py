"""The values around sampled voxels, which a prior's gradient needs.

Both kinds map `[size, 3]` voxels to `[offsets, channels, size]` values, NaN outside the field of view.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from ..kernels.twins.voxels import coordinates_of, flat_indices
from .inr import BatchedINR

Offsets: TypeAlias = Sequence[tuple[int, int, int]]  # (x, y, z), each from -1 to 1
Neighbours: TypeAlias = Callable[[Tensor, Offsets], Tensor]


def from_volume(volume: Tensor, mask: Tensor) -> Neighbours:
    """Looked up in a `[channels, *grid.shape]` volume."""
    shape, ndim = tuple(size + 2 for size in volume.shape[1:]), volume.ndim - 1
    padded = volume.new_full((len(volume), *shape), torch.nan)
    inner = padded[(..., *[slice(1, -1)] * ndim)]
    torch.where(mask, volume, inner, out=inner)
    flat = padded.flatten(1)

    def neighbours(voxels: Tensor, offsets: Offsets) -> Tensor:
        corners = flat_indices(shape, voxels)
        values = flat.new_empty((len(offsets), len(flat), len(voxels)))
        for out, (x, y, z) in zip(values, offsets, strict=True):
            shift = ((z + ndim - 2) * shape[-2] + y + 1) * shape[-1] + x + 1
            for source, target in zip(flat, out, strict=True):
                torch.index_select(source[shift:], 0, corners, out=target)
        return values

    return neighbours


def from_inr(inr: BatchedINR, mask: Tensor) -> Neighbours:
    """Evaluated on the spot, so that no volume is held."""
    shape = tuple(mask.shape)

    def neighbours(voxels: Tensor, offsets: Offsets) -> Tensor:
        values = []
        for offset in offsets:
            moved, inside = voxels.clone(), torch.ones_like(voxels[:, 0], dtype=torch.bool)
            for index, step, size in zip(moved.T, offset, shape[::-1], strict=False):
                if step:
                    index += step
                    inside &= (index >= 0) & (index < size)
                    index.clamp_(0, size - 1)
            inside &= mask[moved.T.unbind()[: len(shape)][::-1]]
            values.append(inr.at(coordinates_of(shape, moved, inr.axes)).where(inside, torch.nan))
        return torch.stack(values)

    return neighbours
