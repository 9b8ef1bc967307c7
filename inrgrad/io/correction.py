"""From the images of one exposure to line integrals."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from ..preparation.dead_pixels import fill, stuck, unresponsive
from ..preparation.intensity import looks_raw, open_beam_level
from ..preparation.outliers import outliers
from .acquisition import Exposure, Notes
from .errors import ScanError
from .frames import Frames, require_same_shape
from .references import sifted

_SAMPLES = 6  # evenly spread views that are looked at beforehand
# And where as many more lie, at no even steps, in which a symmetric object could seem to rest.
_UNEVEN = np.arange(1, _SAMPLES + 1) * 0.618034 % 1


class BlankView(ScanError):
    """A view with no signal."""


class Correction:
    """Reads `rows` of the views and corrects them. `views` are those that will be asked for."""

    def __init__(self, exposure: Exposure, views: Sequence[int], rows: slice, notes: Notes) -> None:
        self._exposure, self._rows, self._frames = exposure, rows, exposure.frames
        self._notes, self._silent, self._mask = notes, 0, None
        for reference in filter(None, (exposure.flat, exposure.dark, exposure.mask)):
            require_same_shape(reference, self._frames)
        if exposure.mask and len(exposure.mask) not in (1, len(self._frames)):
            raise ScanError(
                f"the mask, from {exposure.mask.name(0)} on, has {len(exposure.mask)} images; give "
                f"one, or one for each of the {len(self._frames)} views"
            )
        self._mask = self.counted(0) if exposure.mask and len(exposure.mask) == 1 else None
        some = np.unique(np.linspace(0, len(views) - 1, _SAMPLES).round().astype(int))
        sample = np.stack([self._read(views[index]) for index in some])
        self._views, self._sample = views, dict(zip(some.tolist(), sample, strict=True))
        self.raw = self._holds_intensities(sample, notes)
        self.dead = np.zeros(sample.shape[1:], bool)  # in every view
        if not self.raw:
            return
        exposure = self._exposure = sifted(exposure, rows, float(np.nanmax(sample)), notes)
        self._dark, self._gain = self._references(rows)
        if exposure.flat:
            self.dead = unresponsive(self._gain) & (True if self._mask is None else self._mask)
            if self.dead.mean() > 0.5:
                raise ScanError(
                    f"the flat, {exposure.flat.name(0)}, is no brighter than the dark in "
                    f"{self.dead.mean():.0%} of its pixels; are they swapped, or is it blank?"
                )
        self.dead |= stuck(sample)
        if not (exposure.flat or exposure.white or exposure.air):
            self._gain = self._gain * self._guess_white(sample, notes)
            if exposure.dark:
                notes.warnings.append(
                    f"{self._frames.name(0)} comes with darks and no flat, so the beam is taken as "
                    "even, and values may be off; give flats in a scan.toml"
                )
        self._air = exposure.air and self._references(exposure.air[0])
        notes.read.append(f"the pixels hold intensities, corrected by {self._method()}")

    def find_outliers(self, near_axis: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        """Add to `dead` the pixels that the views show to be bad.

        `near_axis(places, images)` is given some of the views, without the suspects. It returns
        the pixels in which the object could stand still.
        """
        places = np.union1d(list(self._sample), (_UNEVEN * len(self._views)).astype(int))
        images: np.ndarray = np.empty((len(places), *self.dead.shape), np.float32)
        for image, at in zip(images, places.tolist(), strict=True):
            view, stored = self._views[at], self._sample.pop(at, None)
            image[:] = self._logged(self._read(view) if stored is None else stored)
            unread = ~np.isfinite(image)
            image[unread] = np.max(image, where=~unread, initial=0)
            fill(image, self.dead)

        def without(suspects: np.ndarray) -> np.ndarray:
            for image in images:
                fill(image, suspects)
            return near_axis(places, images)

        self._silent = int(self.dead.sum())  # outliers are thin, so filling them loses little
        self.dead |= outliers(images, self.raw, without)

    def within(self, rows: range) -> "Correction":
        """For some of its rows, with what all of them showed."""
        other, first = copy.copy(self), self._rows.start
        other._rows, own = (
            slice(rows.start, rows.stop),
            slice(rows.start - first, rows.stop - first),
        )
        for name in "dead", "_mask", "_dark", "_gain":
            if (image := getattr(self, name, None)) is not None and len(image) > 1:
                setattr(other, name, image[own])
        other._silent = min(self._silent, int(other.dead.sum()))
        return other

    def line_integrals(self, view: int) -> tuple[np.ndarray, int]:
        """The view as float32, and how many pixels that are not `dead` had to be filled in."""
        image, counted = self._frames.read(view, self._rows), self.counted(view)
        values = self._logged(image)
        if counted is not None:
            values[~counted] = 0
        if not self.raw:
            self._require_finite(values, view)
        bad = ~np.isfinite(values) | self.dead if self.raw else self.dead
        count = np.count_nonzero(bad) if self.raw else np.count_nonzero(self.dead)
        if count > 0.95 * bad.size:
            raise BlankView(
                f"{self._frames.name(view)} is blank: {count / bad.size:.0%} of its pixels are no "
                "brighter than the dark"
            )
        if self.raw and self._air and (counted is None or counted.any()):
            values += np.float32(np.log(self._air_level(view, image)))
        elif self.raw and self._exposure.beam is not None:
            values += np.float32(np.log(self._exposure.beam[view]))
        fill(values, bad if counted is None or not counted.any() else bad | ~counted)
        return values, int(count - np.count_nonzero(self.dead))

    def counted(self, view: int) -> np.ndarray | None:
        """The readings that the scan's mask keeps, if it has one."""
        if self._mask is not None or not (mask := self._exposure.mask):
            return self._mask
        return mask.read(view, self._rows) != 0

    def _read(self, view: int) -> np.ndarray:
        """As it is stored, but for what the mask leaves out."""
        image, counted = self._frames.read(view, self._rows), self.counted(view)
        if counted is not None and counted.any():
            fill(filled := np.where(counted, image, 0).astype(np.float32), ~counted)
            image = np.where(counted, image, filled.astype(image.dtype))
        return image

    def note_repairs(self, filled: int) -> None:
        """`filled` is the sum of what `line_integrals` counted."""
        notes, views = self._notes, len(self._views)
        if dead := int(self.dead.sum()):
            row, col = np.argwhere(self.dead)[0]
            notes.repairs.append(
                f"filled in {dead} dead pixel{'s' * (dead > 1)} in every view, "
                f"the first in row {row + self._rows.start}, column {col}"
            )
        else:
            notes.checked.append("pixels: none is dead")
        if filled:
            notes.repairs.append(
                f"filled in {filled} reading{'s' * (filled > 1)} that had no signal, "
                f"over {views} views"
            )
        share = (self._silent + filled / views) / self.dead.size
        if share > 0.02:
            notes.warnings.append(
                f"{share:.0%} of the readings from {self._frames.name(0)} on have no signal "
                "and were filled in; if that is a border, crop it, and if the object stops the "
                "beam, its values will be too low"
            )

    def _logged(self, image: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = image.astype(np.float32)
            if not self.raw:
                return values
            values -= self._dark
            values /= self._gain
            return np.negative(np.log(values, out=values), out=values)

    def _holds_intensities(self, sample: np.ndarray, notes: Notes) -> bool:
        stated, name = self._exposure.values, self._frames.name(0)
        raw = stated == "intensity" or looks_raw(sample)
        if stated is None and (raw or sample.dtype.kind != "f"):
            notes.warnings.append(
                f"{name} looks like raw intensity but has no flat image or air patch, so the "
                "brightest part is taken as air; give flats, air or white in a scan.toml, or "
                'values = "line_integrals" if that is what they are'
            )
            return True
        if stated is None:
            notes.assumed.append(
                "the pixels hold line integrals: floats, and not brightest in the air"
            )
        elif stated == "line_integrals":
            notes.read.append("the pixels hold line integrals")
            if raw:
                notes.warnings.append(
                    f"{name} looks like raw intensity, brightest where the air would be, "
                    'but is read as line integrals; if it is raw, say values = "intensity" '
                    "in a scan.toml"
                )
        return stated == "intensity"

    def _references(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """The dark image, and what the open beam adds to it."""
        exposure = self._exposure
        dark = exposure.dark.mean(rows) if exposure.dark else np.zeros((1, 1), np.float32)
        if exposure.flat:
            return dark, exposure.flat.mean(rows) - dark
        return dark, exposure.white - dark if exposure.white else np.ones((1, 1), np.float32)

    def _guess_white(self, sample: np.ndarray, notes: Notes) -> float:
        level = open_beam_level(sample - self._dark)
        notes.assumed.append(
            f"the open beam reads {level:.5g}, from the brightest part of the views"
        )
        return level

    def _air_level(self, view: int, image: np.ndarray) -> float:
        assert self._air and self._exposure.air
        (dark, gain), (rows, cols), start = self._air, self._exposure.air, self._rows.start
        if start <= rows.start and rows.stop <= self._rows.stop:
            strip = image[rows.start - start : rows.stop - start]
        else:
            strip = self._frames.read(view, rows)
        patch = ((strip - dark) / gain)[:, cols]
        patch = patch[np.isfinite(patch) & (patch > 0)]
        if not patch.size:
            raise ScanError(f"the air patch is dark in {self._frames.name(view)}; move it")
        # A mean, since the median of 8-bit values jumps; but without dead and hot pixels.
        typical = np.quantile(patch, 0.5, method="lower")
        return float(patch[np.abs(np.log(patch / typical)) < 0.4].mean(dtype=np.float64))

    def _method(self) -> str:
        exposure = self._exposure
        parts = [
            _counted(exposure.flat, "flat"),
            exposure.white and f"a white level of {exposure.white:g}",
            _counted(exposure.dark, "dark"),
            exposure.air and "an air patch in each view",
            exposure.beam is not None and not exposure.air and "the beam monitor",
        ]
        return " and ".join(str(part) for part in parts if part) or "the level of the open beam"

    def _require_finite(self, values: np.ndarray, view: int) -> None:
        bad = ~np.isfinite(values)
        if bad.any():
            row, col = np.argwhere(bad)[0]
            raise ScanError(
                f"{self._frames.name(view)} has {bad.sum()} line integrals that are NaN or "
                f"infinite, the first in row {row + self._rows.start}, column {col}; repair them, "
                "or give the raw intensities, whose dead pixels are repaired"
            )


def _counted(frames: Frames | None, kind: str) -> str:
    return f"{len(frames)} {kind}{'s' * (len(frames) > 1)}" if frames else ""
