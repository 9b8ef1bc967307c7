"""From a path to a `Scan`."""

import logging
import math
import os
import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import torch

from .. import checks
from ..geometry import CircularBeam, ConeBeam, DivergentBeam, Geometry
from ..preparation.alignment import (
    axis_column,
    covered_deg,
    fit_axis,
    has_opposed_rays,
    leaning,
    row_bands,
)
from ..preparation.rings import remove_stripes
from ..preparation.selection import Window, repeats_first, spread
from ..preparation.spots import spots
from ..preparation.warp import Warp
from ..scan import Scan, filled_scan, interpolate_
from ..stages import advance, stage
from .acquisition import Exposure, Notes
from .centering import Center, Centering
from .correction import BlankView, Correction
from .errors import ScanError
from .formats.choice import open_acquisition
from .frames import Joined
from .limits import check_memory
from .verification import Evidence, Verification, spelt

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
    checked: tuple[str, ...] = ()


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
    skip_views: Iterable[int] = (),
    roll: float | None = None,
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
        skip_views: leave out these views, counted from 0, before `views` picks.
        roll: the degrees by which the top of the rotation axis leans towards the higher columns,
            in place of the file's.
    """
    reading = Reading(
        path, views, rows, cols, binning, center, reverse, remove_rings, skip_views, roll
    )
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
        skip_views: Iterable[int] = (),
        roll: float | None = None,
    ) -> None:
        if isinstance(center, str):
            checks.choice("center", center, ("auto",))
        elif center is not None:
            center = checks.number("center", center)
        if roll is not None and abs(roll := checks.number("roll", roll)) > 45:
            raise ValueError(
                f"roll is {roll:g}, and may be -45 to 45 degrees; for an axis along the images' "
                "rows, set transpose in a scan.toml"
            )
        self._path, self._notes = Path(path).expanduser(), Notes()
        self._found = found = open_acquisition(self._path, self._notes)
        self._remove_rings = remove_rings
        first = found.exposures[0].frames
        flips = found.flip_rows, found.flip_cols
        self._window = Window.of(first.shape, rows, cols, binning, flips)
        self._centering = Centering(found, center, reverse, roll, self._path, self._notes)
        self._frames = Joined([exposure.frames for exposure in found.exposures])
        self._skipped = self._to_skip(skip_views)
        self._views = self._choose_views(views)
        self._whole = self._centering.stated(found.geometry.select(self._views))
        self._roll = found.lean_deg[0] if roll is None else roll
        if self._roll and self._whole.ndim < 3:
            raise ValueError(f"roll is {self._roll:g}, but {self._path} has only one row")
        # Only a flat cone can lean. For any other beam the images are turned instead.
        self._turns_images = not isinstance(self._whole, ConeBeam) or self._whole.curved
        drawn = 0.0 if self._turns_images else self._roll
        evidence = Evidence(self._views, flips, drawn_roll_deg=drawn)
        self._verification = Verification(self._path, self._notes, evidence)

    @property
    def evidence(self) -> Evidence:
        """What the checks saw while the scan was loaded."""
        return self._verification.evidence

    @property
    def geometry(self) -> Geometry:
        """Of the views and pixels that were asked for. Loading may move its axis."""
        return self._seen_through(self._window)

    @property
    def axis_found(self) -> bool:
        """Whether loading takes the axis from the data, and not from the files or the caller."""
        return not self._centering.axis_known

    def load(self, most_pixels: int | None = None) -> tuple[Scan, Report]:
        """With `most_pixels`, the scan is binned further, to at most that many along a side."""
        window = self._window if most_pixels is None else self._window.coarser(most_pixels)
        shape = len(self._views), *window.shape
        fix = "read fewer views, rows or columns, or bin the pixels"
        check_memory(self._path, 4 * math.prod(shape), fix)
        data, bands = np.empty(shape, np.float32), self._bands()
        sinograms = np.empty((len(data), self._whole.det_shape[-1], len(bands)), np.float32)
        start, converted = 0, False
        self._mask = np.ones(shape, bool) if any(e.mask for e in self._found.exposures) else None
        for exposure in self._found.exposures:
            stop = start + len(exposure.frames)
            part = slice(*np.searchsorted(self._views, [start, stop]))
            if part.start < part.stop:
                with stage("reading", "views", int(part.stop - part.start)):
                    converted = self._read(
                        exposure, part, start, window, data[part], sinograms[part]
                    )
                with stage("repairing", "views", int(part.stop - part.start)):
                    self._leave_out(data, part)
                    if self._remove_rings:
                        remove_stripes(data[part])
            start = stop
        if self._remove_rings:
            self._notes.repairs.append("removed the stripes that make rings")
        with stage("checking the scan"):
            self._verify(data, sinograms if bands else None, window, converted)
        geometry = self._seen_through(window)
        notes = (tuple(dict.fromkeys(lines)) for lines in vars(self._notes).values())
        report = Report(str(self._path), self._found.format, *notes)
        mask = None if self._mask is None else torch.from_numpy(self._mask).view(geometry.shape)
        projections = torch.from_numpy(data).view(geometry.shape)
        return filled_scan(projections, geometry, mask, self._found.of_patient), report

    def _leave_out(self, data: np.ndarray, part: slice) -> None:
        """Add the spots of these views to the mask, and interpolate all that is not in it."""
        if self._mask is not None and not self._mask[part].any():
            raise ScanError(f"the mask of {self._path} leaves no reading; 0 leaves one out")
        directions = self._whole.poses().col_step[part]
        cosines = (directions[1:] * directions[:-1]).sum(1) / (directions[1:] ** 2).sum(1)
        step = np.degrees(np.arccos(np.median(cosines).clip(-1, 1))) if len(cosines) else 0
        if count := len(found := spots(data[part], float(step))):
            self._mask = np.ones(data.shape, bool) if self._mask is None else self._mask
            self._mask[part][tuple(found.T)] = False
            self._notes.repairs.append(
                f"left out {count} reading{'s' * (count > 1)} that stood out as bright spots, "
                f"the first in {self._frames.name(self._views[part][found[0, 0]])}"
            )
        if self._mask is not None:
            interpolate_(torch.from_numpy(data[part]), torch.from_numpy(self._mask[part]))

    def _verify(
        self, data: np.ndarray, sinograms: np.ndarray | None, window: Window, converted: bool
    ) -> None:
        check, whole = self._verification, self._whole
        check.values(data, converted=converted, stated=bool(self._found.exposures[0].values))
        check.views(data, whole, self._frames.name, self._skipped)
        level = isinstance(self._seen_through(window), CircularBeam)
        if level and isinstance(whole, DivergentBeam) and whole.ndim == 3:
            level = round(whole.det_center[0]) in self._window.upright(0)
        self._whole = check.circle(whole, sinograms, self._centering, level=level)
        roll = self._roll if isinstance(whole, CircularBeam) else None
        check.poses(data, self._seen_through(window), roll)

    def _seen_through(self, window: Window) -> Geometry:
        lean = (0, 0) if self._turns_images else (self._roll, self._found.lean_deg[1])
        return window.geometry(leaning(self._whole, *lean))

    def _to_skip(self, views: Iterable[int]) -> list[int]:
        if isinstance(views, str) or not isinstance(views, Iterable):
            raise TypeError(f"skip_views must list views, such as [3, 17], got {views!r}")
        skipped, count = set(), len(self._frames)
        for view in views:
            if (number := checks.integer("skip_views", view, 0)) >= count:
                raise ValueError(f"skip_views has {number}, but {self._path} has 0 to {count - 1}")
            skipped.add(number)
        if skipped:
            self._notes.repairs.append(f"left out these views: {spelt(sorted(skipped))}")
        return sorted(skipped)

    def _choose_views(self, wanted: int | None) -> np.ndarray:
        runs, start, first = [], 0, self._frames
        for exposure in self._found.exposures:
            run = np.arange(start, start + len(exposure.frames))
            start += len(run)
            if run[0] not in self._skipped and repeats_first(self._found.geometry.select(run)):
                run = run[:-1]
                self._notes.repairs.append(
                    "dropped the last view of the turn: it repeats the first"
                )
            runs.append(run)
        views = np.setdiff1d(np.concatenate(runs), self._skipped)
        if not views.size:
            raise ValueError(f"skip_views leaves none of the {start} views of {self._path}")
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
        part: slice,
        start: int,
        window: Window,
        data: np.ndarray,
        sinograms: np.ndarray,
    ) -> bool:
        """Fill in the `part` of the views that is `exposure`'s. Returns whether they were raw."""
        views, bands = (self._views[part] - start).tolist(), self._bands()
        warp, wanted = self._warp(exposure), self._window.spans[0]
        rows = warp.needed(wanted)
        correction = Correction(exposure, views, slice(rows.start, rows.stop), self._notes)
        correction.find_outliers(lambda at, images: self._near_axis(at + part.start, images, rows))
        blanks: dict[int, BlankView] = {}

        def read_view(at: int) -> int:
            try:
                image, filled = correction.line_integrals(views[at])
            except BlankView as blank:
                blanks[start + views[at]] = blank.with_traceback(None)
                return 0
            image = warp.apply(image, views[at], wanted)
            if at == 0:
                self.evidence.image, self.evidence.first_row = image, wanted.start
            data[at] = window.apply(image)
            if self._mask is not None and (counted := correction.counted(views[at])) is not None:
                shares = warp.apply(counted.astype(np.float32), views[at], wanted)
                self._mask[part][at] = window.apply(shares) > 0.5
            # At full width and resolution, so that cropping and binning do not move the axis.
            image = window.flip(image)
            for index, band in enumerate(bands):
                sinograms[at, :, index] = image[band].mean(0)
            advance("views")
            return filled

        pool = ThreadPoolExecutor(min(torch.get_num_threads(), 8))
        try:
            filled = sum(pool.map(read_view, range(len(views))))
        finally:
            pool.shutdown(cancel_futures=True)
        if blanks:
            fix = f"pass --skip-views {spelt(sorted([*self._skipped, *blanks]))}"
            if 2 * len(blanks) > len(views):
                fix = 'if these are line integrals, say values = "line_integrals" in a scan.toml'
            more = f", and so are {len(blanks) - 1} more" * (len(blanks) > 1)
            raise ScanError(f"{blanks[min(blanks)]}{more}; {fix}")
        self.evidence.bad_pixels = np.argwhere(correction.dead) + np.array([rows.start, 0])
        correction.note_repairs(filled)
        return correction.raw

    def _warp(self, exposure: Exposure) -> Warp:
        whole, shape = self._whole, exposure.frames.shape
        if not (self._turns_images and self._roll and isinstance(whole, CircularBeam)):
            return Warp(shape, exposure.shifts, 0.0, (0, 0), (1, 1))
        self._notes.repairs.append(
            f"turned the images by {self._roll:g}°, so that the axis is upright"
        )
        # About a fixed column, so that repeating a found centre gives the same images.
        row, flips = whole.det_center[0], self._window.flips
        pivot = shape[0] - 1 - row if flips[0] else row, (shape[1] - 1) / 2
        return Warp(
            shape, exposure.shifts, self._roll * (-1) ** sum(flips), pivot, whole.det_spacing
        )

    def _near_axis(self, places: np.ndarray, images: np.ndarray, rows: range) -> np.ndarray:
        """The pixels of stored `rows` in which the object could stand still: all, if unsure."""
        beam, anywhere = self._whole.select(places), np.ones(images.shape[1:], bool)
        if not isinstance(beam, CircularBeam) or covered_deg(beam.angles_deg) < 150:
            return anywhere
        window = replace(self._window, spans=(rows, self._window.spans[1]))
        column, upright = axis_column(beam), window.upright(0)
        if not self._centering.axis_known:
            lines = [
                [window.flip(i)[band].mean(0) for i in images] for band in row_bands(beam, upright)
            ]
            fit = fit_axis(np.stack(lines, 2), beam) if has_opposed_rays(beam) else None
            if not fit or not fit.distinct:
                return anywhere
            column = fit.column
        heights = np.array(upright)[:, None] - (0, *beam.det_center)[-2]
        slack = 2 + np.tan(np.radians(abs(self._roll) + 2)) * np.abs(heights)  # it may lean
        return window.flip(np.abs(np.arange(images.shape[2]) - column) <= slack)
