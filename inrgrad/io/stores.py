"""Where a scan's line integrals go as they are read: to memory, or to the disk."""

import copy
import os
import tempfile
import weakref
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..scan import interpolate_
from .output.atomic import naming


class Store:
    """A sequence of images, each with a mask."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._views, self._image = range(shape[0]), (shape[1], shape[2])

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self._views), *self._image

    def __len__(self) -> int:
        return len(self._views)

    def part(self, views: slice) -> "Store":
        """It shares this one's images, and must not outlive it."""
        other = copy.copy(self)
        other._views = self._views[views]
        return other

    def __getitem__(self, view: int) -> np.ndarray:
        raise NotImplementedError

    def __setitem__(self, view: int, image: np.ndarray) -> None:
        raise NotImplementedError

    def leave_out(self, view: int, bad: np.ndarray) -> None:
        """Once for a view. The readings are interpolated by the time that `finish` returns."""
        raise NotImplementedError

    def finish(self) -> None:
        pass


class Held(Store):
    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self.data, self._masks = np.empty(shape, np.float32), list[np.ndarray]()

    @property
    def mask(self) -> np.ndarray | None:
        return self._masks[0] if self._masks else None

    def __getitem__(self, view: int) -> np.ndarray:
        return self.data[self._views[view]]

    def __setitem__(self, view: int, image: np.ndarray) -> None:
        self.data[self._views[view]] = image

    def leave_out(self, view: int, bad: np.ndarray) -> None:
        if not self._masks:  # a list, so that the parts share it
            self._masks.append(np.ones(self.data.shape, bool))
        self._masks[0][self._views[view]] = ~bad

    def finish(self) -> None:
        if self.mask is not None:
            own = slice(self._views.start, self._views.stop)
            interpolate_(torch.from_numpy(self.data[own]), torch.from_numpy(self.mask[own]))


class Spool(Store):
    """Its file has no name, so no kill leaves it behind.

    It is read and written, and not mapped: mapped pages would count as the process's memory.
    """

    def __init__(self, folder: Path, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self._folder = folder
        with naming(folder):
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._line = 4 * shape[2], -(-shape[2] // 8)  # bytes of a row, and of its mask
        self._masked: set[int] = set()

    @staticmethod
    def bytes_for(shape: tuple[int, ...]) -> int:
        return shape[0] * shape[1] * (4 * shape[2] + -(-shape[2] // 8))

    @property
    def masked(self) -> bool:
        return bool(self._masked)

    def __getitem__(self, view: int) -> np.ndarray:
        return self._fill(np.empty(self._image, np.float32), self._place(self._views[view], 0))

    def __setitem__(self, view: int, image: np.ndarray) -> None:
        self._write(np.ascontiguousarray(image, np.float32), self._place(self._views[view], 0))

    def counts(self, view: int) -> bool:
        """Whether any of its readings does."""
        counted = self._counted(self._views[view], range(self._image[0]))
        return counted is None or bool(counted.any())

    def leave_out(self, view: int, bad: np.ndarray) -> None:
        if not bad.any():
            return
        if not bad.all():
            image = self[view]
            interpolate_(torch.from_numpy(image[None]), torch.from_numpy(~bad[None]))
            self[view] = image
        self._write(np.packbits(~bad, 1), self._place(self._views[view], 0, mask=True))
        self._masked.add(self._views[view])

    def fetch(self, views: np.ndarray, rows: range) -> tuple[Tensor, Tensor | None]:
        data = np.empty((len(views), len(rows), self._image[1]), np.float32)
        mask = np.ones(data.shape, bool) if self._masked.intersection(views.tolist()) else None
        for at, view in enumerate(views.tolist()):
            self._fill(data[at], self._place(view, rows.start))
            if mask is not None and (counted := self._counted(view, rows)) is not None:
                mask[at] = counted
        return torch.from_numpy(data), None if mask is None else torch.from_numpy(mask)

    def _counted(self, view: int, rows: range) -> np.ndarray | None:
        if view not in self._masked:
            return None
        bits = np.empty((len(rows), self._line[1]), np.uint8)
        self._fill(bits, self._place(view, rows.start, mask=True))
        return np.unpackbits(bits, 1, self._image[1]).view(bool)

    def _place(self, view: int, row: int, mask: bool = False) -> int:
        rows = self._image[0]
        return view * rows * sum(self._line) + mask * rows * self._line[0] + row * self._line[mask]

    def _fill(self, array: np.ndarray, place: int) -> np.ndarray:
        left = array.data.cast("B")
        while left:
            if not (count := os.preadv(self._file.fileno(), [left], place)):
                raise OSError(f"the scan's temporary copy in {self._folder} has been cut short")
            left, place = left[count:], place + count
        return array

    def _write(self, array: np.ndarray, place: int) -> None:
        left = array.data.cast("B")
        with naming(f"the scan's temporary copy in {self._folder}"):
            while left:
                count = os.pwrite(self._file.fileno(), left, place)
                left, place = left[count:], place + count
