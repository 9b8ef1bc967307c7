"""The twin of csrc/cpu/neighbours.cpp: the forward differences in which a voxel takes part.

A voxel is in ndim + 1 terms of a prior: its own, then that of the voxel before it along x, y and z.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor


class Differences(NamedTuple):
    """Both are `[terms, ..., voxels]`."""

    squares: Tensor  # the sum of a term's squared differences
    slopes: Tensor  # half the derivative of that sum by the voxel's value


def neighbours_of(voxels: Tensor, ndim: int) -> Tensor:
    """The `[size, neighbours, 3]` voxels in the terms of `[size, 3]` voxels."""
    offsets = _stencil(ndim, voxels.device)[0]
    # Twice as fast as broadcasting, whose innermost loop would have three turns.
    columns = torch.arange(offsets.numel(), device=voxels.device) % 3
    repeated = voxels.gather(1, columns.expand(len(voxels), -1))
    return repeated.add_(offsets.flatten()).view(len(voxels), -1, 3)


def differences_of(values: Tensor, inside: Tensor, rates: Sequence[float]) -> Differences:
    """From the `[channels, size, neighbours]` values, and which are in the field of view.

    A difference is multiplied by its axis's rate, and is 0 unless both its ends are inside.
    """
    places = _stencil(len(rates), values.device)[1]
    values, inside = values.movedim(-1, 0)[places], inside.T[places][:, :, None]
    steps = (values[1:] - values[0]).where(inside[1:] & inside[0], 0)  # [axes, terms, ...]
    squares, slopes = torch.zeros_like(steps[0]), torch.zeros_like(steps[0])
    for axis, (step, rate) in enumerate(zip(steps, rates, strict=True)):
        squares.addcmul_(step, step, value=rate**2)
        slopes[0].sub_(step[0], alpha=rate**2)
        slopes[axis + 1].add_(step[axis + 1], alpha=rate**2)
    return Differences(squares, slopes)


@cache
def _stencil(ndim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The neighbours' offsets, and `[1 + axes, terms]`: which is a term's base, and which ahead."""
    steps = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)][: ndim + 1]
    wanted = [[(x - a, y - b, z - c) for a, b, c in steps] for x, y, z in steps]
    offsets = list(dict.fromkeys(offset for row in wanted for offset in row))
    places = [[offsets.index(offset) for offset in row] for row in wanted]
    with torch.inference_mode(False):
        return (
            torch.tensor(offsets, dtype=torch.int32, device=device),
            torch.tensor(places, device=device),
        )
