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
from ..preparation.readings import Readings, sketch_side
from ..preparation.rings import remove_stripes
from ..preparation.selection import Window, repeats_first, spread
from ..preparation.spots import spots
from ..preparation.warp import Warp
from ..scan import Scan, filled_scan, timed
from ..stages import advance, stage
from .acquisition import Exposure, Notes
from .centering import Center, Centering
from .correction import BlankView, Correction
from .errors import ScanError
from .formats.choice import open_acquisition
from .frames import Joined
from .limits import check_memory
from .stores import Held, Spool, Store
from .verification import Evidence, Verification, spelt

Span: TypeAlias = slice | tuple[int, int] | None

READER_BYTES = 20_000_000  # that the readers' libraries and threads keep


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
        held = Held(shape)
        report = self._load([(window, held)], held.data)
        geometry = self._seen_through(window)
        mask = None if held.mask is None else torch.from_numpy(held.mask).view(geometry.shape)
        projections = torch.from_numpy(held.data).view(geometry.shape)
        scan, found = filled_scan(projections, geometry, mask, self._found.of_patient), self._found
        return timed(
            scan, None if found.times is None else found.times[self._views], found.period
        ), report

    def spool(self, folder: Path, rows: range) -> tuple[Readings, Report]:
        """Only these `rows` of the `geometry` are read, into a temporary file in `folder`."""
        window = self._window.cropped(rows)
        small = window.coarser(sketch_side(len(self._views)))
        spool = Spool(folder, (len(self._views), *window.shape))
        sketch = Held((len(self._views), *small.shape))
        report = self._load([(window, spool), (small, sketch)], sketch.data)
        views = np.flatnonzero([spool.counts(view) for view in range(len(spool))])
        seen = self._seen_through(small).select(views)
        data = torch.from_numpy(sketch.data[views]).view(seen.shape)

        def fetch(some: np.ndarray, span: range) -> tuple[torch.Tensor, torch.Tensor | None]:
            return spool.fetch(views[some], range(span.start - rows.start, span.stop - rows.start))

        scan = filled_scan(data, seen, None, self._found.of_patient)
        geometry = self.geometry.select(views)
        return Readings(geometry, rows, fetch, scan, spool.masked, READER_BYTES), report

    def working_bytes(self) -> int:
        """What loading holds beside the scan: mostly a dozen views, which show the bad pixels."""
        images = 26 + 4 * _threads()
        return 4 * images * len(self._window.spans[0]) * self._window.stored[1]

    def _load(self, stores: list[tuple[Window, Store]], checked: np.ndarray) -> Report:
        """The first store is repaired, and the last is `checked`. All have the same rows."""
        bands, start, converted = self._bands(stores[0][0]), 0, False
        sinograms = np.empty((len(checked), self._whole.det_shape[-1], len(bands)), np.float32)
        for exposure in self._found.exposures:
            stop = start + len(exposure.frames)
            part = slice(*np.searchsorted(self._views, [start, stop]))
            if part.start < part.stop:
                own = [(window, store.part(part)) for window, store in stores]
                with stage("reading", "views", int(part.stop - part.start)):
                    converted, left_out = self._read(exposure, part, start, own, sinograms[part])
                with stage("repairing", "views", int(part.stop - part.start)):
                    self._repair(own[0][1], part, left_out)
            start = stop
        if self._remove_rings:
            self._notes.repairs.append("removed the stripes that make rings")
        with stage("checking the scan"):
            self._verify(checked, sinograms if bands else None, stores[-1][0], converted)
        notes = (tuple(dict.fromkeys(lines)) for lines in vars(self._notes).values())
        return Report(str(self._path), self._found.format, *notes)

    def _repair(self, store: Store, part: slice, left_out: dict[int, np.ndarray]) -> None:
        """Leave out what the mask does, as bits by view, and the spots. Then remove any stripes."""
        size = math.prod(store.shape[1:])

        def masked(view: int) -> np.ndarray:
            if view not in left_out:
                return np.zeros(store.shape[1:], bool)
            return np.unpackbits(left_out[view], count=size).view(bool).reshape(store.shape[1:])

        if all(masked(view).all() for view in range(len(store))):
            raise ScanError(f"the mask of {self._path} leaves no reading; 0 leaves one out")
        directions = self._whole.poses().col_step[part]
        cosines = (directions[1:] * directions[:-1]).sum(1) / (directions[1:] ** 2).sum(1)
        step = np.degrees(np.arccos(np.median(cosines).clip(-1, 1))) if len(cosines) else 0
        if count := len(found := spots(store, float(step))):
            self._notes.repairs.append(
                f"left out {count} reading{'s' * (count > 1)} that stood out as bright spots, "
                f"the first in {self._frames.name(self._views[part][found[0, 0]])}"
            )
        for view in sorted({*left_out, *found[:, 0].tolist()}):
            bad = masked(view)
            bad[tuple(found[slice(*np.searchsorted(found[:, 0], [view, view + 1])), 1:].T)] = True
            store.leave_out(view, bad)
        store.finish()
        if self._remove_rings:
            remove_stripes(store)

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

    def _bands(self, kept: Window) -> list[range]:
        """The stored rows from which the axis is found. Only level rays show it, and where the
        `kept` rows have none, others are read if the axis or the direction is still open."""
        whole, window, flipped = self._whole, self._window, self._window.flips[0]
        if not isinstance(whole, CircularBeam) or not has_opposed_rays(whole):
            return []
        if not isinstance(whole, DivergentBeam):
            window = kept
        upright, last = window.upright(0), window.stored[0]
        bands = [upright[band] for band in row_bands(whole, upright)]
        bands = [range(last - b.stop, last - b.start) if flipped else b for b in bands]
        if kept.spans[0] == window.spans[0] or not self._centering.is_settled:
            return bands
        return [b for b in bands if b.start in kept.spans[0] and b.stop - 1 in kept.spans[0]]

    def _read(
        self,
        exposure: Exposure,
        part: slice,
        start: int,
        stores: list[tuple[Window, Store]],
        sinograms: np.ndarray,
    ) -> tuple[bool, dict[int, np.ndarray]]:
        """Fill in the `part` of the views that is `exposure`'s. Returns whether they were raw, and
        for each view that has a mask, what that leaves out of the first store, as bits."""
        views, warp, kept = (self._views[part] - start).tolist(), self._warp(exposure), stores[0][0]
        rows, wanted, bands = warp.needed(self._window.spans[0]), kept.spans[0], self._bands(kept)
        whole = Correction(exposure, views, slice(rows.start, rows.stop), self._notes)
        whole.find_outliers(lambda at, images: self._near_axis(at + part.start, images, rows))
        ends = [end for band in bands for end in (band.start, band.stop - 1)]
        level = wanted if all(end in wanted for end in ends) else range(min(ends), max(ends) + 1)
        correction, for_axis = (whole.within(warp.needed(span)) for span in (wanted, level))
        blanks: dict[int, BlankView] = {}
        left_out: dict[int, np.ndarray] = {}

        def read_view(at: int) -> int:
            try:
                image, filled = correction.line_integrals(view := views[at])
                lines = image if level is wanted else for_axis.line_integrals(view)[0]
            except BlankView as blank:
                blanks[start + views[at]] = blank.with_traceback(None)
                return 0
            image = warp.apply(image, view, wanted)
            lines = image if level is wanted else warp.apply(lines, view, level)
            if at == 0:
                self.evidence.image, self.evidence.first_row = image, wanted.start
            for window, store in stores:
                store[at] = window.apply(image)
            if (counted := correction.counted(view)) is not None:
                shares = warp.apply(counted.astype(np.float32), view, wanted)
                left_out[at] = np.packbits(~(kept.apply(shares) > 0.5))
            # At full width and resolution, so that cropping and binning do not move the axis.
            for index, band in enumerate(bands):
                own = lines[band.start - level.start : band.stop - level.start]
                sinograms[at, :, index] = kept.flip(own).mean(0)
            advance("views")
            return filled

        pool = ThreadPoolExecutor(_threads())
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
        self.evidence.bad_pixels = np.argwhere(whole.dead) + np.array([rows.start, 0])
        correction.note_repairs(filled)
        return correction.raw, left_out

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


def _threads() -> int:
    return min(torch.get_num_threads(), 8)
