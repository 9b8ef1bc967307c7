"""Images that follow one another in a file that does not describe them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import ScanError, decoding
from ..frames import ALL, Frames, read_rows
from ..limits import check_claim

_CLEARLY = 3.0  # times as rough


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, int]
    dtype: np.dtype
    header: int = 0  # bytes before the first image
    gap: int = 0  # bytes between images


class RawFrames(Frames):
    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout, self.shape = path, layout, layout.shape
        check_claim(path, 1, self.shape)
        (rows, cols), size = layout.shape, path.stat().st_size
        self._stride = rows * cols * layout.dtype.itemsize + layout.gap
        self._count, over = divmod(size - layout.header + layout.gap, self._stride)
        if self._count < 1 or over not in (0, layout.gap):
            raise ScanError(
                f"{path} has {size:,} bytes, which is not a header of {layout.header:,} and whole "
                f"images of {self._stride:,} ({rows} x {cols} of {layout.dtype.name}); check "
                "shape, dtype, header and gap in raw, or copy the file again if it is truncated"
            )
        check_claim(path, self._count, self.shape)

    def __len__(self) -> int:
        return self._count

    def name(self, index: int) -> str:
        return f"image {index} of " * (self._count > 1) + str(self._path)

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        start = self._layout.header + index * self._stride
        with decoding(self._path, "raw images"):
            return read_rows(self._path, start, self._layout.dtype, self.shape, rows)


def misreading(image: np.ndarray) -> str | None:
    """What to change in the layout, if the same bytes would make a far smoother image."""
    rows, cols = image.shape
    others = {"the other byte_order": image.byteswap()}
    if min(rows, cols) > 1:
        others[f"shape = [{cols}, {rows}]"] = image.reshape(cols, rows)
    best = min(others, key=lambda change: _roughness(others[change]))
    return best if _CLEARLY * _roughness(others[best]) < _roughness(image) else None


def _roughness(image: np.ndarray) -> float:
    """How far neighbours differ, beside how far any two pixels do."""
    with np.errstate(all="ignore"):
        values = np.nan_to_num(image.astype(np.float64), posinf=0, neginf=0)
        values = values.clip(*np.quantile(values, [0.01, 0.99]))
        steps = [np.square(np.diff(values, axis=a)).mean() for a in (0, 1) if values.shape[a] > 1]
        return float(np.nan_to_num(max(steps, default=np.nan) / values.var(), nan=np.inf))
