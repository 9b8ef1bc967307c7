"""Checking what a scan's files say against its data. Every format passes through here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from ..checks import Array
from ..geometry import CircularBeam, ConeBeam, Geometry
from ..preparation.alignment import (
    Fit,
    axis_column,
    covered_deg,
    fit_axis,
    fits_better,
    has_opposed_rays,
    reversed_rotation,
    row_bands,
    shows_direction,
    unwrapped,
)
from ..preparation.bad_views import Views, check_views
from ..preparation.intensity import OPAQUE, sides_and_middle
from ..preparation.lean import find_lean
from ..preparation.selection import spread
from ..preparation.span import Span, check_span, stretched
from ..preparation.upright import Upright, upright_copies
from .acquisition import Notes
from .centering import Centering
from .errors import listed


@dataclass
class Evidence:
    """What the checks saw, to be drawn."""

    numbers: np.ndarray  # of the views, as --skip-views counts them
    flips: tuple[bool, ...]  # from the stored rows and columns to the geometry's
    views: Views | None = None
    image: np.ndarray | None = None  # one view's line integrals, as stored
    first_row: int = 0  # of `image`
    drawn_roll_deg: float = 0.0  # by which the geometry's axis leans in `image`
    bad_pixels: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))  # as stored
    sinograms: np.ndarray | None = None  # [view, col, band], of the views that are sound
    beam: CircularBeam | None = None  # of the sinograms, with the axis that is used
    resampled: bool = False  # whether the sinograms are those of an upright copy
    fit: Fit | None = None
    roll_deg: float | None = None  # by which the data's axis leans from the geometry's


def spelt(views: Sequence[int]) -> str:
    """Rising numbers as --skip-views takes them."""
    runs = [
        [view for _, view in run] for _, run in groupby(enumerate(views), lambda p: p[1] - p[0])
    ]
    return ",".join(
        f"{run[0]}:{run[-1] + 1}" if len(run) > 2 else ",".join(map(str, run)) for run in runs
    )


class Verification:
    """The checks of one loaded scan, in the order in which they are to be made."""

    def __init__(self, source: object, notes: Notes, evidence: Evidence) -> None:
        self._source, self._notes, self.evidence = source, notes, evidence
        self._sound = np.arange(len(evidence.numbers))
        self._contradicted = False  # after which the finer checks would only mislead

    def values(self, data: np.ndarray, *, converted: bool, stated: bool) -> None:
        """`converted` from intensities; `stated` if the files say what the pixels hold."""
        sample = data[spread(min(len(data), 8), len(data)), :: 1 + data.shape[1] // 128]
        least, low, high = np.quantile(sample, [0.01, 0.25, 0.99])
        sides, middle = sides_and_middle(np.median(sample, axis=(0, 1)))
        if not converted and least < -4 * max(high, 0.02):
            fault = f"reach down to {least:.3g} and up to only {high:.3g}"
            fix = "if they are logarithms of the transmission, negate them"
        elif low < -0.25 * max(high, 0.2):
            fault = f"are below {low:.3g} in a quarter of the pixels, where air should read 0"
            fix = "check that the flat, white level or air patch is the open beam"
        elif converted and min(sides) > middle + 1:
            fault = "are far higher at both sides than in the middle"
            fix = (
                'if the images were line integrals already, say values = "line_integrals" in a '
                "scan.toml, and if that is a dark border, crop it with --cols"
            )
        elif not (converted or stated) and least > OPAQUE and max(sides) > middle:
            fault = f"are all above {least:.3g}, which no ray would pass"
            fix = 'if they are intensities, say values = "intensity" in a scan.toml'
        else:
            self._notes.checked.append("values: as line integrals should be")
            return
        self._warn(f"the line integrals of {self._source} {fault}; {fix}")

    def views(
        self, data: np.ndarray, geometry: Geometry, name: Callable[[int], str], skipped: list[int]
    ) -> None:
        self.evidence.views = found = check_views(data, geometry)
        numbers = self.evidence.numbers
        self._sound = np.delete(self._sound, found.faulty)
        fix = spelt(sorted([*skipped, *numbers[found.faulty]]))
        for kind, views in found.faults.items():
            names = listed([f"{number} ({name(number)})" for number in numbers[views]], 3)
            subject = f"views {names} are" if len(views) > 1 else f"view {names} is"
            self._notes.warnings.append(f"{subject} {kind}; pass --skip-views {fix}")
        if found.closes:
            self._notes.warnings.append(
                f"the last view of {self._source} repeats the first, but its angle is a step short "
                "of the full turn; in a scan.toml, add endpoint = true to the angles"
            )
        if not found.faults and not found.closes:
            self._notes.checked.append("views: none is blank, saturated or repeated")

    def circle(
        self,
        geometry: Geometry,
        sinograms: np.ndarray | None,
        centering: Centering,
        *,
        level: bool,
    ) -> Geometry:
        """`geometry` with the axis and the direction that the data give it.

        `level` says that the sinograms lie in the plane of the source, so that they must agree.
        """
        if not isinstance(geometry, CircularBeam):
            return geometry
        angles = np.array(geometry.angles_deg)
        if len(angles) > 2 and np.ptp(angles) < 20:
            self._warn(
                f"the angles of {self._source} span only {np.ptp(angles):.3g}°; are they radians?"
            )
        tried = geometry.select(self._sound)
        sinograms = None if sinograms is None else sinograms[self._sound]
        stretch, warned = None, len(self._notes.warnings)
        if sinograms is not None and level:
            stretch = self._span(sinograms, tried, centering.acquisition.geometry).stretch
        # The axis is found at the true angles, so that it stays right once they are mended.
        fitted, turned, self.evidence.fit = centering.fitted(
            stretched(tried, stretch) if stretch else tried, sinograms
        )
        geometry = replace(fitted, angles_deg=tuple(0.0 - angles if turned else angles))
        self.evidence.sinograms, self.evidence.beam = sinograms, geometry.select(self._sound)
        fit = self.evidence.fit  # a lean may be why there is none
        self._contradicted |= len(self._notes.warnings) > warned and bool(fit and fit.distinct)
        return geometry

    def poses(self, data: np.ndarray, geometry: Geometry, roll_deg: float | None) -> None:
        """What is left to check of the final geometry.

        `roll_deg` is the lean that it was given, or `None` if it came as a pose for each view.
        """
        if self._contradicted or len(self._sound) < len(data) or geometry.ndim < 3:
            return
        if has_opposed_rays(geometry) and not _seen_askew(geometry):
            assert isinstance(geometry, CircularBeam)
            self._lean(data, geometry, roll_deg)
            return
        copies = upright_copies(data, geometry)
        if not copies:
            self._notes.checked.append("geometry: not checked, since no rays lie in one plane")
        for copy in copies:
            if not has_opposed_rays(geometry):
                self._circle_of_poses(copy, settled=roll_deg is not None)
            if not self._contradicted:
                self._lean(copy.data, copy.geometry, roll_deg)

    def _span(self, sinograms: np.ndarray, beam: CircularBeam, whole: Geometry) -> Span:
        """`whole` has all the scan's views, of which `beam` may have few."""
        span = check_span(sinograms, beam)
        angles = unwrapped(getattr(whole, "angles_deg", beam.angles_deg))
        if span.stretch:
            self._warn(_wrong_span(self._source, angles, span.stretch))
        elif span.fits is False:
            self._warn(
                f"opposed rays of {self._source} do not agree, at any axis or span; check the "
                "angles and the order of the images, the distances, and transpose and axes in a "
                "scan.toml, unless the object moved"
            )
        elif span.fits:
            self._notes.checked.append("span: opposed rays agree with the angles")
        else:
            self._notes.checked.append("span: these views cannot show it")
        return span

    def _circle_of_poses(self, copy: Upright, settled: bool) -> None:
        """`settled` if the axis and the direction have been seen to."""
        beam = copy.geometry
        bands = row_bands(beam, range(beam.det_shape[0]))
        sinograms = np.stack([copy.data[:, band].mean(1) for band in bands], 2)
        fits = self._span(sinograms, beam, beam).fits
        if settled or self._contradicted:
            return
        fit = fit_axis(sinograms, beam)
        self.evidence.sinograms, self.evidence.beam, self.evidence.fit = sinograms, beam, fit
        self.evidence.resampled = True
        telling = fits and shows_direction(beam) and covered_deg(beam.angles_deg) > 195
        turned = fit_axis(sinograms, reversed_rotation(beam)) if telling else None
        if fits_better(turned, fit):
            self._warn(
                f"the poses of {self._source} seem to turn the wrong way, so edges will come out "
                "doubled; reverse their order, or set flip_cols in a scan.toml"
            )
        elif fit and fit.distinct:
            off = abs(fit.column - axis_column(beam))
            if off * copy.pixels > 1 and fit.disputes(axis_column(beam), 0.3):
                self._warn(
                    f"the data put the rotation axis {off * copy.pixels:.1f} pixels from where the "
                    f"poses of {self._source} do; correct the detector's offset in the poses, or "
                    "flip_cols in a scan.toml"
                )
            else:
                self._notes.checked.append("axis: where the poses put it")

    def _lean(self, data: np.ndarray, beam: CircularBeam, given: float | None) -> None:
        lean = find_lean(data, beam)
        if lean is None:
            self._notes.checked.append("lean: these views cannot show it")
        elif not lean.distinct:
            self._notes.checked.append("lean: none is seen")
        elif given is None:
            self._warn(
                f"the rotation axis leans by {abs(lean.roll_deg):.2f}° from where the poses of "
                f"{self._source} put it; turn the detector in its plane in the poses"
            )
        else:
            self.evidence.roll_deg = lean.roll_deg
            self._warn(
                f"the rotation axis of {self._source} leans by {given + lean.roll_deg:.2f}° on the "
                f"detector, not {given:.2f}°, which blurs the top and the bottom; pass --roll "
                f"{given + lean.roll_deg:.2f}, or give it as roll_deg in a scan.toml"
            )

    def _warn(self, message: str) -> None:
        self._notes.warnings.append(message)
        self._contradicted = True


def _seen_askew(geometry: Geometry) -> bool:
    """Whether the axis is so far aside that mirrored rays do not land on mirrored pixels."""
    if not isinstance(geometry, ConeBeam) or geometry.curved:
        return False
    half = geometry.det_shape[1] / 2
    slope = half * geometry.det_spacing[1] / geometry.sdd
    return half * slope * abs(geometry.axis_offset) / geometry.sod > 0.25  # pixels


def _wrong_span(source: object, angles: Array, stretch: float) -> str:
    stated = covered_deg(angles)
    covered, reached = stretch * stated, stretch * float(np.ptp(angles))
    step, turns = covered - reached, 180 * max(round(covered / 180), 1)
    if abs(covered - turns) < 1.5 * step + 0.015 * turns:  # as near as the data can tell
        fix = (
            f"{{ start = 0, stop = {turns} }}, with endpoint = true if the last view is at {turns}°"
        )
        covered = turns
    else:
        fix = f"{{ start = 0, step = {step:.3g} }}"
    return (
        f"the views of {source} seem to cover {covered:.0f}°, not {stated:.0f}°: opposed rays "
        f"agree far better so; correct the angles, in a scan.toml to angles_deg = {fix}"
    )
