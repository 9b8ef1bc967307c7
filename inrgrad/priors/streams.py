"""A volume as a stream of slabs, so that a deep network holds a few planes of each layer.

A slab is `[batch, planes, *sides, channels]`, and slabs may have any number of planes. Streams are
made by `map`, since a waiting generator would hold its last slab, in every layer at once.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

Stream = Iterator[Tensor]


def windows(stream: Stream, before: int, after: int, planes: int | None) -> Stream:
    """Each slab with a margin of 0 or 1 along every axis, so that their insides tile the volume.

    Beyond its faces, a volume of so many `planes` repeats its outermost cells. `None` is for a
    periodic volume, which comes in one slab.
    """
    if planes is None:
        return map(lambda slab: _Wrapped.apply(slab, before, after), stream)
    left, overlap, carried = planes, before + after, None

    def window(slab: Tensor) -> Tensor:
        nonlocal left, carried
        left -= slab.shape[1]
        ends = before if carried is None else carried.shape[1], after * (left == 0)
        out = _extended(slab, [ends, *[(before, after)] * (slab.ndim - 3)], periodic=False)
        if carried is not None:
            out[:, : ends[0]] = carried
        carried = out[:, -overlap:].clone() if left else None
        return out

    return _longer_than(overlap, window, stream)


def paired(stream: Stream) -> Stream:
    """In slabs of an even number of planes."""
    odd = None

    def pairs(slab: Tensor) -> Tensor:
        nonlocal odd
        joined = slab if odd is None else torch.cat([odd, slab], 1)
        odd = joined[:, -1:].clone() if joined.shape[1] % 2 else None
        return joined if odd is None else joined[:, :-1]

    return _longer_than(0, pairs, stream)


class Bypass:
    """Keeps the slabs that go into some layers, until they are added to those that come out."""

    def __init__(self) -> None:
        self._kept: list[Tensor] = []

    def enter(self, slab: Tensor) -> Tensor:
        self._kept.append(slab)
        return slab

    def leave(self, slab: Tensor) -> Tensor:
        if slab.shape == self._kept[0].shape:
            return slab + self._kept.pop(0)
        rest = slab
        while rest.shape[1]:
            kept = self._kept.pop(0)
            count = min(rest.shape[1], kept.shape[1])
            rest[:, :count] += kept[:, :count]
            rest = rest[:, count:]
            if count < kept.shape[1]:
                self._kept.insert(0, kept[:, count:].clone())
        return slab


def boxed(slab: Tensor) -> Tensor:
    """With the cells of each box of two a side as channels."""
    halves = [n for side in slab.shape[1:-1] for n in (side // 2, 2)]
    end = len(halves) + 1
    order = 0, *range(1, end, 2), *range(2, end, 2), end
    return slab.reshape(len(slab), *halves, -1).permute(order).flatten(slab.ndim - 1)


def unboxed(slab: Tensor) -> Tensor:
    """The inverse of `boxed`."""
    ndim = slab.ndim - 2
    order = 0, *(axis + half for axis in range(1, ndim + 1) for half in (0, ndim)), -1
    boxes = slab.unflatten(-1, [*[2] * ndim, -1]).permute(order)
    return boxes.reshape(len(slab), *(2 * side for side in slab.shape[1:-1]), -1)


def _longer_than(planes: int, change: Callable[[Tensor], Tensor], stream: Stream) -> Stream:
    return filter(lambda slab: slab.shape[1] > planes, map(change, stream))


def _extended(slab: Tensor, margins: list[tuple[int, int]], periodic: bool) -> Tensor:
    sides = list(zip(slab.shape[1:-1], margins, strict=True))
    out = slab.new_empty(len(slab), *(size + sum(ends) for size, ends in sides), slab.shape[-1])
    out[(slice(None), *(slice(before, before + size) for size, (before, _) in sides))] = slab
    for axis, (size, (before, after)) in enumerate(sides, 1):
        first, last = (before + size - 1, before) if periodic else (before, before + size - 1)
        for at, count, source in (0, before, first), (before + size, after, last):
            if count:
                out.narrow(axis, at, count).copy_(out.narrow(axis, source, 1))
    return out


class _Wrapped(torch.autograd.Function):
    """Autograd would copy the whole gradient for each face."""

    @staticmethod
    def forward(ctx: Any, slab: Tensor, before: int, after: int) -> Tensor:
        ctx.ends = before, after
        return _extended(slab, [ctx.ends] * (slab.ndim - 2), periodic=True)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (before, after), grad = ctx.ends, grad.clone()
        for axis in range(1, grad.ndim - 1):
            first, grad, last = grad.tensor_split([before, grad.shape[axis] - after], axis)
            grad.narrow(axis, grad.shape[axis] - before, before).add_(first)
            grad.narrow(axis, 0, after).add_(last)
        return grad, None, None
