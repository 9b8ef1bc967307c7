"""An array in a file, and its images in any order of axes."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np

from ..errors import ScanError
from ..frames import ALL, Frames
from ..limits import check_claim, check_memory

AXES = "view", "row", "col"
Fetch: TypeAlias = Callable[[tuple[slice, ...]], np.ndarray]

_BLOCK_BYTES = 1 << 28


@dataclass(frozen=True)
class Stored:
    """Its header has been read. `fetch` reads a part of it. Tuples follow `shape`."""

    source: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Fetch
    chunks: tuple[int, ...] | None = None
    axes: tuple[str, ...] | None = None  # if the file names them
    spacing: tuple[float, ...] | None = None  # mm

    @property
    def rank(self) -> int:
        """How many of its axes are longer than 1."""
        return sum(size > 1 for size in self.shape)

    def __str__(self) -> str:
        return f"{self.source} ({' x '.join(map(str, self.shape))})"


def at_hand(source: object, array: np.ndarray) -> Stored:
    return Stored(str(source), array.shape, array.dtype, array.__getitem__)


def read_whole(
    source: str, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[], np.ndarray]
) -> Stored:
    """An array that cannot be read in parts. It is read when first needed, and kept."""

    @cache
    def array() -> np.ndarray:
        size = math.prod(shape) * dtype.itemsize
        check_memory(source, size, "it is read whole, so save it as .npy or HDF5")
        return read()

    return Stored(source, shape, dtype, lambda index: array()[index])


def gathered(frames: Frames) -> Stored:
    """The images as one array, for a stack whose first axis is not the views."""
    shape = (len(frames), *frames.shape)[len(frames) == 1 :]
    dtype = frames.read(0, slice(0, 1)).dtype

    def read() -> np.ndarray:
        array = np.empty((len(frames), *frames.shape), dtype)
        for index, image in enumerate(array):
            image[:] = frames.read(index)
        return array.reshape(shape)

    return read_whole(f"the stack from {frames.name(0)} on", shape, dtype, read)


class Stack(Frames):
    """Holds no open file. Views that share a chunk are read together, and the last block is kept.

    `axes` name those of the array, which may lack some. By default they are the last of `AXES`.
    """

    def __init__(self, stored: Stored, axes: Sequence[str] | None = None) -> None:
        shape, self._stored = stored.shape, stored
        axes = axes or stored.axes or AXES[-min(len(shape), 3) :]
        kept = list(range(len(shape)))
        for axis in [axis for axis in kept if shape[axis] == 1][: max(len(shape) - len(axes), 0)]:
            kept.remove(axis)
        if len(kept) != len(axes) or stored.dtype.kind not in "uifb":
            raise ScanError(
                f"{stored.source} holds {stored.dtype} of shape {shape}; expected real numbers "
                f"as [{', '.join(axes)}]"
            )
        # The array's axis for the view, the row and the column; None for one that it lacks.
        self._axes = [kept[axes.index(name)] if name in axes else None for name in AXES]
        self._count, rows, cols = (1 if axis is None else shape[axis] for axis in self._axes)
        self.shape = rows, cols
        check_claim(stored.source, self._count, self.shape)
        view, self._depth = self._axes[0], 1
        if view is not None and (stored.chunks or view == kept[-1]):
            self._depth = (stored.chunks or shape)[view]
        self._lock = threading.Lock()
        self._blocks: dict[tuple[int, int], tuple[int, np.ndarray]] = {}

    @property
    def spacing(self) -> tuple[float, float] | None:
        """Of the rows and the columns, if the file gives it."""
        given, (_, row, col) = self._stored.spacing, self._axes
        if given is None or col is None:
            return None
        pair = given[col if row is None else row], given[col]
        return pair if all(0 < size < math.inf for size in pair) else None

    def __len__(self) -> int:
        return self._count

    def name(self, index: int) -> str:
        return f"image {index} of " * (self._count > 1) + self._stored.source

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        size = (stop - start) * self.shape[1] * self._stored.dtype.itemsize
        depth = max(1, min(self._depth, _BLOCK_BYTES // size))
        first = index - index % depth
        with self._lock:  # one block for each range of rows, since an air patch has its own
            if self._blocks.get((start, stop), [None])[0] != first:
                block = self._read_block(slice(first, first + depth), rows)
                self._blocks[start, stop] = first, block
            return self._blocks[start, stop][1][index - first]

    def _read_block(self, views: slice, rows: slice) -> np.ndarray:
        parts = {a: p for a, p in zip(self._axes, (views, rows, ALL), strict=True) if a is not None}
        every = range(len(self._stored.shape))
        block = np.asarray(self._stored.fetch(tuple(parts.get(axis, ALL) for axis in every)))
        sizes = [1 if axis is None else block.shape[axis] for axis in self._axes]
        return np.moveaxis(block, list(parts), range(len(parts))).reshape(sizes)
