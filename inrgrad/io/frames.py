"""Stacks of detector images that are read one at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .errors import ScanError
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
    """An array as `[view, row, col]`, or a sinogram as `[view, col]`."""

    def __init__(self, array: np.ndarray, source: object) -> None:
        require_real_stack(array, source)
        self._array, self._source = array[:, None] if array.ndim == 2 else array, source
        self.shape = self._array.shape[1], self._array.shape[2]
        check_claim(source, len(array), self.shape)

    def __len__(self) -> int:
        return len(self._array)

    def name(self, index: int) -> str:
        return f"image {index} of {self._source}"

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        return np.asarray(self._array[index, rows])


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


class Transposed(Frames):
    """A stack with rows and columns exchanged, and then the columns reversed if asked."""

    def __init__(self, frames: Frames, *, mirrored: bool = False) -> None:
        self._frames, self._step = frames, -1 if mirrored else 1
        self.shape = frames.shape[1], frames.shape[0]

    def __len__(self) -> int:
        return len(self._frames)

    def name(self, index: int) -> str:
        return self._frames.name(index)

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        return self._frames.read(index).T[rows, :: self._step]


def read_rows(
    path: Path, start: int, dtype: np.dtype, shape: tuple[int, int], rows: slice
) -> np.ndarray:
    """Consecutive rows of an uncompressed image that begins at byte `start` of a file."""
    wanted, cols = range(shape[0])[rows], shape[1]
    offset = start + wanted.start * cols * dtype.itemsize
    return np.fromfile(path, dtype, len(wanted) * cols, offset=offset).reshape(len(wanted), cols)


def require_real_stack(array: Any, source: object) -> None:
    if array.ndim not in (2, 3) or array.dtype.kind not in "uifb":
        raise ScanError(
            f"{source} holds {array.dtype} of shape {array.shape}; expected real numbers "
            "as [view, col] or [view, row, col]"
        )


def require_stated_shape(frames: Frames, shape: tuple[int, int], source: object) -> None:
    if frames.shape != shape:
        raise ScanError(
            f"{frames.name(0)} has {frames.shape[0]} rows and {frames.shape[1]} columns, but "
            f"{source} states {shape[0]} and {shape[1]}; use the images as the scanner wrote "
            "them, or describe these in a scan.toml"
        )


def require_same_shape(frames: Frames, reference: Frames) -> None:
    if frames.shape != reference.shape:
        raise ScanError(
            f"{frames.name(0)} has {frames.shape[0]} rows and {frames.shape[1]} columns, but "
            f"{reference.name(0)} has {reference.shape[0]} and {reference.shape[1]}; all images "
            "of a scan must have one size"
        )
