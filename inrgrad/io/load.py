"""From a path to a `Scan`."""

import logging
import math
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import torch

from .. import checks
from ..geometry import CircularBeam, Geometry
from ..preparation.alignment import has_opposed_rays, leaning, row_bands
from ..preparation.rings import remove_stripes
from ..preparation.selection import Window, repeats_first, spread
from ..scan import Scan
from .acquisition import Exposure, Notes
from .centering import Center, Centering
from .correction import Correction
from .formats.choice import open_acquisition
from .frames import require_same_shape
from .limits import check_memory

Span: TypeAlias = slice | tuple[int, int] | None


@dataclass(frozen=True)
class Report:
    """How a scan was read, in plain values: `dataclasses.asdict` of it is JSON."""

    path: str
    format: str
    read: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    repairs: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def load_scan(
    path: str | os.PathLike[str],
    *,
    views: int | None = None,
    rows: Span = None,
    cols: Span = None,
    binning: int = 1,
    center: Center = None,
    reverse: bool | None = None,
    remove_rings: bool = False,
) -> Scan:
    """Read a scan from its folder or the file that describes it, as line integrals.

    Rows and columns count from 0 in the images as they are stored. What was assumed or repaired is
    logged to the "inrgrad" logger at level INFO, and what looks wrong is a warning.

    Args:
        views: keep this many evenly spread views, from the first. The others are not read.
        rows, cols: the part of the detector to keep, as a slice or (start, stop).
        binning: average this many pixels along each axis into one.
        center: the column that sees the rotation axis, or "auto" to find it from the data.
            By default it is the file's, or else found.
        reverse: True to turn the other way than the file says; False to turn as it says,
            whatever the data suggest.
        remove_rings: remove the stripes that detector pixels leave in every view.
    """
    reading = Reading(path, views, rows, cols, binning, center, reverse, remove_rings)
    scan, report = reading.load()
    for note in (*report.assumed, *report.repairs):
        logging.getLogger("inrgrad").info("%s: %s", report.path, note)
    for note in report.warnings:
        warnings.warn(note, stacklevel=2)
    return scan


class Reading:
    """A scan whose description has been read, and whose images will be. Load it once."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        views: int | None = None,
        rows: Span = None,
        cols: Span = None,
        binning: int = 1,
        center: Center = None,
        reverse: bool | None = None,
        remove_rings: bool = False,
    ) -> None:
        if isinstance(center, str):
            checks.choice("center", center, ("auto",))
        elif center is not None:
            center = checks.number("center", center)
        self._path, self._notes = Path(path).expanduser(), Notes()
        self._found = found = open_acquisition(self._path, self._notes)
        self._remove_rings = remove_rings
        first = found.exposures[0].frames
        flips = found.flip_rows, found.flip_cols
        self._window = Window.of(first.shape, rows, cols, binning, flips)
        self._centering = Centering(found, center, reverse, self._path, self._notes)
        self._views = self._choose_views(views)
        self._whole = self._centering.stated(found.geometry.select(self._views))

    @property
    def geometry(self) -> Geometry:
        """Of the views and pixels that were asked for. Loading may move its axis."""
        return self._seen_through(self._window)

    def load(self, most_pixels: int | None = None) -> tuple[Scan, Report]:
        """With `most_pixels`, the scan is binned further, to at most that many along a side."""
        window = self._window if most_pixels is None else self._window.coarser(most_pixels)
        shape = len(self._views), *window.shape
        fix = "read fewer views, rows or columns, or bin the pixels"
        check_memory(self._path, 4 * math.prod(shape), fix)
        data, bands = np.empty(shape, np.float32), self._bands()
        sinograms = np.empty((len(data), self._whole.det_shape[-1], len(bands)), np.float32)
        start = 0
        for exposure in self._found.exposures:
            stop = start + len(exposure.frames)
            part = slice(*np.searchsorted(self._views, [start, stop]))
            if views := (self._views[part] - start).tolist():
                self._read(exposure, views, window, data[part], bands, sinograms[part])
                if self._remove_rings:
                    remove_stripes(data[part])
            start = stop
        if self._remove_rings:
            self._notes.repairs.append("removed the stripes that make rings")
        self._check_plausible(data)
        self._whole = self._centering.fitted(self._whole, sinograms if bands else None)
        geometry = self._seen_through(window)
        notes = (tuple(dict.fromkeys(lines)) for lines in vars(self._notes).values())
        report = Report(str(self._path), self._found.format, *notes)
        return Scan(data.reshape(geometry.shape), geometry), report

    def _seen_through(self, window: Window) -> Geometry:
        return window.geometry(leaning(self._whole, *self._found.lean_deg))

    def _choose_views(self, wanted: int | None) -> np.ndarray:
        runs, start, first = [], 0, self._found.exposures[0].frames
        for exposure in self._found.exposures:
            require_same_shape(exposure.frames, first)
            run = np.arange(start, start + len(exposure.frames))
            start += len(run)
            if repeats_first(self._found.geometry.select(run)):
                run = run[:-1]
                self._notes.repairs.append(
                    "dropped the last view of the turn: it repeats the first"
                )
            runs.append(run)
        views = np.concatenate(runs)
        self._notes.read.append(
            f"{start} images of {first.shape[0]} x {first.shape[1]} pixels, from {first.name(0)}"
        )
        if wanted is not None and checks.integer("views", wanted) > len(views):
            raise ValueError(f"views is {wanted}, but {self._path} has only {len(views)}")
        return views[spread(wanted or len(views), len(views))]

    def _bands(self) -> list[slice]:
        """The rows, counted in the window as the geometry sees it, from which the axis is found."""
        if not isinstance(self._whole, CircularBeam) or not has_opposed_rays(self._whole):
            return []
        return row_bands(self._whole, self._window.upright(0))

    def _read(
        self,
        exposure: Exposure,
        views: list[int],
        window: Window,
        data: np.ndarray,
        bands: list[slice],
        sinograms: np.ndarray,
    ) -> None:
        rows = self._window.spans[0]
        correction = Correction(exposure, views, slice(rows.start, rows.stop), self._notes)

        def read_view(at: int) -> int:
            image, filled = correction.line_integrals(views[at])
            data[at] = window.apply(image)
            # At full width and resolution, so that cropping and binning do not move the axis.
            image = window.flip(image)
            for index, band in enumerate(bands):
                sinograms[at, :, index] = image[band].mean(0)
            return filled

        pool = ThreadPoolExecutor(min(torch.get_num_threads(), 8))
        try:
            filled = sum(pool.map(read_view, range(len(views))))
        finally:
            pool.shutdown(cancel_futures=True)
        if dead := int(correction.dead.sum()):
            row, col = np.argwhere(correction.dead)[0]
            self._notes.repairs.append(
                f"filled in {dead} dead pixel{'s' * (dead > 1)} in every view, "
                f"the first in row {row + rows.start}, column {col}"
            )
        if filled:
            self._notes.repairs.append(
                f"filled in {filled} reading{'s' * (filled > 1)} that had no signal, "
                f"over {len(views)} views"
            )
        share = (dead + filled / len(views)) / correction.dead.size
        if share > 0.02:
            self._notes.warnings.append(
                f"{share:.0%} of the readings from {exposure.frames.name(0)} on have no signal "
                "and were filled in; if that is a border, crop it, and if the object stops the "
                "beam, its values will be too low"
            )

    def _check_plausible(self, data: np.ndarray) -> None:
        sample = data[spread(min(len(data), 8), len(data))]
        low, high = np.quantile(sample[..., :: 1 + sample.size // 2**18], [0.25, 0.99])
        if low < -0.25 * max(high, 0.2):
            self._notes.warnings.append(
                f"a quarter of the line integrals of {self._path} are below {low:.3g}, where air "
                "should read 0; check that the flat, white level or air patch is the open beam"
            )
        angles = getattr(self._whole, "angles_deg", ())
        if len(angles) > 2 and np.ptp(angles) < 20:
            self._notes.warnings.append(
                f"the angles of {self._path} span only {np.ptp(angles):.3g}°; are they radians?"
            )
