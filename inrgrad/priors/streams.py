"""A volume as a stream of slabs, so that a deep network holds a few planes of each layer.

A slab is `[batch, planes, *sides, channels]`, and slabs may have any number of planes.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import torch
from torch import Tensor

Stream = Iterator[Tensor]


def extended(stream: Stream, before: int, after: int, periodic: bool) -> Stream:
    """With a margin of 0 or 1 along every axis, which repeats the outermost cells.

    A periodic volume, which comes in one slab, wraps round instead.
    """
    for index, (slab, following) in enumerate(itertools.pairwise(itertools.chain(stream, [None]))):
        assert slab is not None
        margins = [(before * (index == 0), after * (following is None))]
        margins += [(before, after)] * (slab.ndim - 3)
        cells = _cells(slab.shape[:-1], ((0, 0), *margins), periodic, slab.device)
        rows = slab.reshape(-1, slab.shape[-1]).index_select(0, cells.flatten())
        yield rows.view(*cells.shape, -1)


def overlapped(stream: Stream) -> Stream:
    """Each slab after the last plane of the one before: what a kernel of two planes needs."""
    last = None
    for slab in stream:
        joined = slab if last is None else torch.cat([last, slab], 1)
        last = joined[:, -1:]
        if joined.shape[1] > 1:
            yield joined


def paired(stream: Stream) -> Stream:
    """In slabs of an even number of planes."""
    odd = None
    for slab in stream:
        joined = slab if odd is None else torch.cat([odd, slab], 1)
        count = joined.shape[1] // 2 * 2
        odd = joined[:, count:] if count < joined.shape[1] else None
        if count:
            yield joined if odd is None else joined[:, :count]


class Bypass:
    """Keeps the slabs that go into some layers, until they are added to those that come out."""

    def __init__(self) -> None:
        self._kept: list[Tensor] = []

    def enter(self, stream: Stream) -> Stream:
        for slab in stream:
            self._kept.append(slab)
            yield slab

    def leave(self, stream: Stream) -> Stream:
        for slab in stream:
            if slab.shape == self._kept[0].shape:
                yield slab + self._kept.pop(0)
                continue
            rest = slab
            while count := min(rest.shape[1], self._kept[0].shape[1] if self._kept else 0):
                kept = self._kept.pop(0)
                rest[:, :count] += kept[:, :count]
                rest = rest[:, count:]
                if count < kept.shape[1]:
                    self._kept.insert(0, kept[:, count:])
            yield slab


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


@lru_cache(maxsize=32)
def _cells(
    shape: tuple[int, ...],
    margins: tuple[tuple[int, int], ...],
    periodic: bool,
    device: torch.device,
) -> Tensor:
    """For each cell of the extended slab, the number of the one that it copies."""
    with torch.inference_mode(False):
        cells = torch.arange(math.prod(shape), dtype=torch.int32, device=device).view(shape)
        for axis, (size, (before, after)) in enumerate(zip(shape, margins, strict=True)):
            places = torch.arange(-before, size + after, device=device)
            cells = cells.index_select(
                axis, places % size if periodic else places.clamp(0, size - 1)
            )
        return cells.long()
