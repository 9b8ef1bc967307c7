"""The twin of csrc/common/voxels.h: from ordinals to voxels and their coordinates."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...geometry import Runs

_BLOCK = 1 << 18


def voxels_of(runs: Runs, ordinals: Tensor) -> Tensor:
    """The `[size, 3]` int32 (x, y, z) indices of these voxels."""
    run = torch.searchsorted(runs.offsets, ordinals, right=True) - 1
    voxels = runs.starts[run]
    voxels[:, 0 if len(runs.shape) == 2 else 2] += (ordinals - runs.offsets[run]).int()
    return voxels


def voxel_blocks(runs: Runs, begin: int, size: int) -> Iterator[tuple[slice, Tensor]]:
    """Consecutive voxels in bounded blocks, each with its place among the `size`."""
    for at in range(0, size, _BLOCK):
        stop = min(at + _BLOCK, size)
        ordinals = torch.arange(begin + at, begin + stop, device=runs.offsets.device)
        yield slice(at, stop), voxels_of(runs, ordinals)


def flat_indices(shape: tuple[int, ...], voxels: Tensor) -> Tensor:
    """Where `[..., 3]` voxels are in a flattened volume."""
    x, y, z = voxels.long().unbind(-1)
    return (z * shape[-2] + y) * shape[-1] + x


def coordinates_of(shape: tuple[int, ...], voxels: Tensor, axes: Tensor) -> Tensor:
    tables = axes.split(shape[::-1])
    return torch.stack([table[voxels[..., k]] for k, table in enumerate(tables)], -1)


def coordinates(runs: Runs, begin: int, size: int, axes: Tensor) -> Tensor:
    out = axes.new_empty((size, len(runs.shape)))
    for place, voxels in voxel_blocks(runs, begin, size):
        out[place] = coordinates_of(runs.shape, voxels, axes)
    return out


def pack(runs: Runs, volume: Tensor, out: Tensor | None = None) -> Tensor:
    values = volume.new_empty(runs.count) if out is None else out
    for place, voxels in voxel_blocks(runs, 0, runs.count):
        values[place] = volume.view(-1)[flat_indices(runs.shape, voxels)]
    return values


def unpack(runs: Runs, values: Tensor, out: Tensor | None = None) -> Tensor:
    volume = values.new_zeros(runs.shape) if out is None else out
    for place, voxels in voxel_blocks(runs, 0, runs.count):
        volume.view(-1)[flat_indices(runs.shape, voxels)] = values[place]
    return volume
