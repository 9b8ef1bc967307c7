"""A scan that need not fit in memory, and is read a part at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..geometry import Geometry
from ..scan import Scan, filled_scan
from .selection import Window, spread

# From views and rows to their line integrals, `[views, rows, cols]` on the CPU, and any mask.
Fetch: TypeAlias = Callable[[np.ndarray, range], tuple[Tensor, Tensor | None]]

_CHUNK = 1 << 20  # readings that are fetched at once, or one view
_SKETCH, _SKETCH_SIDES = 1 << 23, (32, 256)  # readings, and the pixels along a side


def sketch_side(views: int) -> int:
    return int(np.clip(math.isqrt(_SKETCH // views), *_SKETCH_SIDES))


@dataclass(frozen=True, eq=False)
class Readings:
    """Only `rows` of the `geometry`'s detector can be read. A 2D scan has the one row 0.

    The `sketch` is those rows in few pixels, which show where the object is.
    """

    geometry: Geometry
    rows: range
    fetch: Fetch
    sketch: Scan
    masked: bool = False
    resident: int = 0  # bytes of the scan that stay in memory

    @classmethod
    def of(cls, scan: Scan) -> "Readings":
        views, rows, cols = scan.geometry.num_views, *(1, *scan.geometry.det_shape)[-2:]

        def fetch(some: np.ndarray, span: range) -> tuple[Tensor, Tensor | None]:
            data, mask = (
                x if x is None else x.reshape(views, rows, cols)[some, span.start : span.stop].cpu()
                for x in (scan.projections, scan.mask)
            )
            assert data is not None
            return data.float(), mask

        held = cls(scan.geometry, range(rows), fetch, scan, scan.mask is not None)
        sketch = held.read(held.window().coarser(sketch_side(views)))
        vars(sketch).update(mask=None, _of_patient=scan._of_patient)
        return cls(scan.geometry, held.rows, fetch, sketch, held.masked, scan.projections.nbytes)

    def window(
        self, rows: range | None = None, cols: range | None = None, bins: tuple[int, ...] = (1, 1)
    ) -> Window:
        """As much of these pixels as can be read, but at least one."""
        stored = (1, *self.geometry.det_shape)[-2:]
        spans = clipped(rows, self.rows), clipped(cols, range(stored[1]))
        sizes = tuple(min(size, len(span)) for size, span in zip(bins, spans, strict=True))
        return Window(stored, spans, sizes, (False, False))

    def read(self, window: Window, most_views: int | None = None) -> Scan:
        total, (rows, cols) = self.geometry.num_views, window.spans
        views = spread(min(total, most_views or total), total)
        data = torch.empty((len(views), *window.shape), dtype=torch.float32, device="cpu")
        mask = torch.ones_like(data, dtype=torch.bool) if self.masked else None

        def binned(images: Tensor) -> Tensor:
            images = images[:, None, :, cols.start : cols.stop].float()
            return (functional.avg_pool2d(images, window.bins) if window.is_binned else images)[
                :, 0
            ]

        size = max(1, _CHUNK // (len(rows) * window.stored[1]))
        for first in range(0, len(views), size):
            images, counted = self.fetch(views[first : first + size], rows)
            data[first : first + size] = binned(images)
            if mask is not None and counted is not None:
                mask[first : first + size] = binned(counted) > 0.5
        geometry = window.geometry(self.geometry)
        geometry = geometry.select(views) if len(views) < total else geometry
        mask = None if mask is None or mask.all() else mask.view(geometry.shape)
        return filled_scan(data.view(geometry.shape), geometry, mask, self.sketch._of_patient)


def clipped(span: range | None, within: range) -> range:
    """Never empty."""
    if span is None:
        return within
    start = min(max(span.start, within.start), within.stop - 1)
    return range(start, max(start + 1, min(span.stop, within.stop)))
