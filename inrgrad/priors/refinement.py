"""One step of the refiner on a whole volume, in place and a few planes at a time."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ..kernels.compact import Values
from ..kernels.neighbours import on_cpu_kernels
from .refiner import PERIOD, WIDTHS, Refiner, State, Tuning

_VOXELS = {"cpu": 1 << 19}  # in a slab, so that a layer stays in cache
_VOXELS_ELSEWHERE = 1 << 22  # fewer would leave a large GPU waiting for launches


def refine(
    refiner: Refiner, tuning: Tuning, state: Sequence[Values], shifts: list[int], outside: Tensor
) -> None:
    """Replace the volume and its update, among the four of a `State`.

    `shifts`, below `PERIOD`, place the network's boxes. Beyond its faces the volume repeats its
    outermost voxels. `outside` is set where it stays 0, and may have a single slice.
    """
    kernels, shape = on_cpu_kernels(tuning.level), state[0].shape
    if kernels is None:
        _by_torch(refiner, tuning, state, shifts, outside.expand(shape))
        return
    network = WIDTHS[len(shape)], refiner.packed(tuning)
    factors = [*tuning.factors.flatten()[:3].tolist(), float(tuning.level)]
    context = kernels.context(outside.device)
    kernels.table.refine(context, *network, factors, shape, shifts, outside, *state)


def bytes_by_torch(shape: Sequence[int], device: torch.device) -> int:
    """What `refine` holds where it has no kernel: some layers of a slab, and the planes that wait
    for the coarser scales."""
    layer = 4 * WIDTHS[len(shape)][0] // 2 ** len(shape) * math.prod(n + PERIOD for n in shape[1:])
    return layer * min(4 * (shape[0] + PERIOD), 4 * _depth(shape, device) + 130)


def _by_torch(
    refiner: Refiner, tuning: Tuning, state: Sequence[Values], shifts: list[int], outside: Tensor
) -> None:
    shape, device = state[0].shape, state[0].device
    sides = [
        -(-(size + shift) // PERIOD) * PERIOD for size, shift in zip(shape, shifts, strict=True)
    ]
    margins = [(at, side - size - at) for size, at, side in zip(shape, shifts, sides, strict=True)]
    lateral, depth = [n for margin in margins[:0:-1] for n in margin], _depth(shape, device)

    def inputs(first: int) -> Tensor:
        planes = torch.arange(first, min(first + depth, sides[0]), device=device) - shifts[0]
        part = State(*(x[planes.clamp(0, shape[0] - 1)][None] for x in state))
        volumes = tuning.start(part), part.momentum, part.update
        start, momentum, update = (functional.pad(x, lateral, "replicate") for x in volumes)
        return refiner.inputs(start, momentum, update, tuning)

    # A plane comes out only after all that read it have gone in, so it can be overwritten.
    first = -shifts[0]
    inner = [slice(at, at + size) for at, size in zip(shifts[1:], shape[1:], strict=True)]
    for change in refiner(map(inputs, range(0, sides[0], depth)), tuning, sides[0]):
        planes = slice(*(min(max(n, 0), shape[0]) for n in (first, first + change.shape[1])))
        if planes.stop > planes.start:
            part = State(*(x[planes][None] for x in state))
            change_inside = change[(0, slice(planes.start - first, planes.stop - first), *inner)]
            volume = tuning.start(part).add_(change_inside).relu_().masked_fill_(outside[planes], 0)
            state[3][planes] = (volume - part.volume)[0]
            state[0][planes] = volume[0]
            del part, change_inside, volume
        first += change.shape[1]
        del change


def _depth(shape: Sequence[int], device: torch.device) -> int:
    voxels = _VOXELS.get(device.type, _VOXELS_ELSEWHERE)
    return PERIOD * max(1, round(voxels / (PERIOD * math.prod(shape[1:]))))
