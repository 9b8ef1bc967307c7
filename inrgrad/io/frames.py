"""Stacks of detector images that are read one at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .limits import check_claim

ALL = slice(None)


class Frames(ABC):
    """Images of one `shape`, `(rows, cols)`, in the number type that they were stored in."""

    shape: tuple[int, int]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        """These consecutive rows of one image. Treat the result as read-only."""

    @abstractmethod
    def name(self, index: int) -> str:
        """Where the image is, for messages."""

    def mean(self, rows: slice = ALL) -> np.ndarray:
        total = self.read(0, rows).astype(np.float64)
        for index in range(1, len(self)):
            total += self.read(index, rows)
        return (total / len(self)).astype(np.float32)


class ArrayFrames(Frames):
    """An array, or an HDF5 dataset, with the axes that `order` names.

    `order` gives the array's axis for the view, the row and the column. A 2D array is a sinogram,
    `[view, col]`.
    """

    def __init__(self, array: Any, source: object, order: Sequence[int] = (0, 1, 2)) -> None:
        if array.ndim not in (2, 3) or array.dtype.kind not in "uif":
            raise ValueError(
                f"{source} holds {array.dtype} of shape {array.shape}; expected real numbers "
                "as [view, col] or [view, row, col]"
            )
        self._array, self._source, self._order = array, source, tuple(order)
        sizes = (len(array), 1, array.shape[1])
        if array.ndim == 3:
            sizes = tuple(array.shape[axis] for axis in order)
        self._count, self.shape = sizes[0], (sizes[1], sizes[2])
        check_claim(source, self._count, self.shape)

    def __len__(self) -> int:
        return self._count

    def name(self, index: int) -> str:
        return f"image {index} of {self._source}"

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        if self._array.ndim == 2:
            return np.asarray(self._array[index])[None][rows]
        view_axis, row_axis, col_axis = self._order
        where: list[int | slice] = [ALL] * 3
        where[view_axis], where[row_axis] = index, rows
        image = np.asarray(self._array[tuple(where)])
        return image if row_axis < col_axis else image.T


class Joined(Frames):
    """The images of several stacks, one stack after another."""

    def __init__(self, parts: Sequence[Frames]) -> None:
        self._parts, self.shape = parts, parts[0].shape
        self._ends = np.cumsum([len(part) for part in parts])
        for part in parts:
            require_same_shape(part, parts[0])

    def __len__(self) -> int:
        return int(self._ends[-1])

    def _locate(self, index: int) -> tuple[Frames, int]:
        part = int(np.searchsorted(self._ends, index, side="right"))
        return self._parts[part], index - int(self._ends[part]) + len(self._parts[part])

    def name(self, index: int) -> str:
        part, inner = self._locate(index)
        return part.name(inner)

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        part, inner = self._locate(index)
        return part.read(inner, rows)


class Picked(Frames):
    """Some images of a stack, in any order."""

    def __init__(self, frames: Frames, indices: Sequence[int] | np.ndarray) -> None:
        self._frames, self._indices, self.shape = frames, indices, frames.shape

    def __len__(self) -> int:
        return len(self._indices)

    def name(self, index: int) -> str:
        return self._frames.name(int(self._indices[index]))

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        return self._frames.read(int(self._indices[index]), rows)


class Turned(Frames):
    """A stack with each image transposed if asked, and after that flipped."""

    def __init__(
        self,
        frames: Frames,
        *,
        transpose: bool = False,
        flip_rows: bool = False,
        flip_cols: bool = False,
    ) -> None:
        self._frames, self._transpose = frames, transpose
        self._row_step, self._col_step = -1 if flip_rows else 1, -1 if flip_cols else 1
        self.shape = (frames.shape[1], frames.shape[0]) if transpose else frames.shape

    def __len__(self) -> int:
        return len(self._frames)

    def name(self, index: int) -> str:
        return self._frames.name(index)

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        if self._row_step < 0:
            start, stop, _ = rows.indices(self.shape[0])
            rows = slice(self.shape[0] - stop, self.shape[0] - start)
        if self._transpose:
            image = self._frames.read(index).T[rows]
        else:
            image = self._frames.read(index, rows)
        return image[:: self._row_step, :: self._col_step]


def require_same_shape(frames: Frames, reference: Frames) -> None:
    if frames.shape != reference.shape:
        raise ValueError(
            f"{frames.name(0)} has {frames.shape[0]} rows and {frames.shape[1]} columns, but "
            f"{reference.name(0)} has {reference.shape[0]} and {reference.shape[1]}; all images "
            "of a scan must have one size"
        )
