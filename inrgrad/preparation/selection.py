"""Keeping some of a scan's views and pixels."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import checks
from ..geometry import CircularBeam, Geometry, VectorBeam


def spread(count: int, total: int) -> np.ndarray:
    """`count` evenly spread indices below `total`, from 0."""
    return np.arange(count) * total // count


def scattered(count: int, total: int, start: float = 0.0) -> np.ndarray:
    """At most `count` rising indices below `total`, of which one lies at the share `start`.

    Steps of the golden ratio keep them far apart, and never in step with a turn or an orbit.
    """
    return np.unique(((start + np.arange(count) * 0.618034) % 1 * total).astype(int))


def repeats_first(geometry: Geometry) -> bool:
    """Whether the last view closes the turn, in the pose of the first."""
    if geometry.num_views < 4:
        return False
    sources = geometry.select([0, 1, -2, -1]).poses().source
    first, last, closing = np.linalg.norm(sources[[0, 2, 3]] - sources[[1, 3, 0]], axis=1)
    return bool(closing < 0.25 * min(first, last))


@dataclass(frozen=True)
class Window:
    """A part of the stored images, binned and then flipped. Pairs are (rows, columns)."""

    stored: tuple[int, ...]
    spans: tuple[range, ...]
    bins: tuple[int, ...]
    flips: tuple[bool, ...]

    @classmethod
    def of(
        cls, stored: tuple[int, int], rows: Any, cols: Any, binning: int, flips: tuple[bool, bool]
    ) -> "Window":
        spans = _span("rows", rows, stored[0]), _span("cols", cols, stored[1])
        if checks.integer("binning", binning) > len(spans[1]):
            raise ValueError(f"binning is {binning}, but there are only {len(spans[1])} columns")
        return cls(stored, spans, (min(binning, len(spans[0])), binning), flips)

    @property
    def shape(self) -> tuple[int, ...]:
        """Pixels that do not fill a bin are left out."""
        return tuple(len(span) // size for span, size in zip(self.spans, self.bins, strict=True))

    @property
    def is_binned(self) -> bool:
        return max(self.bins) > 1

    def cropped(self, rows: range) -> "Window":
        """With these of its own rows."""
        first, size = self.shape[0] - rows.stop if self.flips[0] else rows.start, self.bins[0]
        span = self.spans[0][first * size : (first + len(rows)) * size]
        return replace(self, spans=(span, self.spans[1]))

    def coarser(self, most_pixels: int) -> "Window":
        factor = math.ceil(max(self.shape) / most_pixels)
        pairs = zip(self.spans, self.bins, strict=True)
        return replace(self, bins=tuple(min(size * factor, len(span)) for span, size in pairs))

    def upright(self, axis: int, length: int | None = None) -> range:
        """Where the span, or its first `length` pixels, lies in the flipped image."""
        span, size = self.spans[axis][:length], self.stored[axis]
        return range(size - span.stop, size - span.start) if self.flips[axis] else span

    def flip(self, image: np.ndarray) -> np.ndarray:
        return np.flip(image, tuple(axis for axis in (0, 1) if self.flips[axis]))

    def apply(self, image: np.ndarray) -> np.ndarray:
        """From an image that has the window's rows and all the stored columns."""
        (rows, cols), (high, wide), start = self.shape, self.bins, self.spans[1].start
        image = image[: rows * high, start : start + cols * wide]
        if high * wide > 1:
            image = image.reshape(rows, high, -1).mean(1).reshape(rows, cols, wide).mean(2)
        return self.flip(image)

    def geometry(self, whole: Geometry) -> Geometry:
        """That of the window, given that of the whole flipped image."""
        if self.shape == self.stored and not any(span.start for span in self.spans):
            return whole
        bins = np.array(self.bins)
        starts = [self.upright(axis, self.shape[axis] * self.bins[axis]).start for axis in (0, 1)]
        first = starts + (bins - 1) / 2  # the middle of the first bin
        if isinstance(whole, CircularBeam):
            axes = slice(-len(whole.det_shape), None)
            return replace(
                whole,
                det_shape=self.shape[axes],
                det_spacing=tuple(whole.det_spacing * bins[axes]),
                det_center=tuple((whole.det_center - first[axes]) / bins[axes]),
            )
        poses = whole.poses()
        moved = replace(
            poses,
            corner=poses.corner + first[0] * poses.row_step + first[1] * poses.col_step,
            row_step=bins[0] * poses.row_step,
            col_step=bins[1] * poses.col_step,
        )
        return VectorBeam.from_poses(moved, self.shape[-len(whole.det_shape) :])


def _span(name: str, value: Any, size: int) -> range:
    if isinstance(value, tuple | list) and len(value) == 2:
        value = slice(*value)
    value = slice(None) if value is None else value
    if not isinstance(value, slice | range) or value.step not in (None, 1):
        raise TypeError(f"{name} must be (start, stop) or a slice with no step, got {value!r}")
    ends = [checks.integer(name, end, -(2**62)) for end in (value.start or 0, value.stop or 0)]
    span = range(size)[value.start : value.stop]
    if not span or max(map(abs, ends)) > size:
        asked = ":".join("" if end is None else str(end) for end in (value.start, value.stop))
        raise ValueError(
            f"{name} is {asked}, but it must be a part of the images' {name}, 0:{size}"
        )
    return span
