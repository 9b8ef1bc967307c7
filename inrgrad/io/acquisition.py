"""What a reader makes of a scanner's files, before any projection is read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ..checks import Array
from ..geometry import Geometry
from .frames import Frames


@dataclass
class Notes:
    """Sentences for the user, collected while a scan is read."""

    read: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    repairs: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    checked: list[str] = field(default_factory=list)

    def unused(self, source: object, setting: str, advice: str = "") -> None:
        """Warn of a setting that bears on the geometry or the values."""
        self.warnings.append(
            f"{source} has {setting}, which is not applied{advice and '; '}{advice}"
        )


@dataclass(frozen=True)
class Exposure:
    """A run of views that share their flat and dark images.

    `values` says what the pixels hold, if the files do. An intensity is divided by the flat image,
    or else by the `white` level. The `air` patch, `(rows, cols)`, rescales each view so that it
    transmits fully. `shifts` move each view's line integrals, by `[view, (rows, cols)]` pixels.
    The `mask`, one image or one for each view, is 0 for the readings that do not count.
    `beam` is each view's open beam over the flat's, as a monitor measured it.
    """

    frames: Frames
    values: Literal["intensity", "line_integrals"] | None = None
    flat: Frames | None = None
    dark: Frames | None = None
    white: float | None = None
    air: tuple[slice, slice] | None = None
    shifts: Array | None = None
    mask: Frames | None = None
    beam: Array | None = None


@dataclass(frozen=True)
class Acquisition:
    """Images as they are stored, and the geometry that holds once they are flipped as stated."""

    format: str
    geometry: Geometry
    exposures: tuple[Exposure, ...]
    flip_rows: bool = False
    flip_cols: bool = False
    # Whether the files say where the rotation axis is. If not, `geometry` holds a first guess.
    center_known: bool = True
    # The columns of `geometry` that the files may mean for it, among which the data choose.
    center_hints: tuple[float, ...] = ()
    # Whether the detector's place is known, so that a new centre moves the axis instead.
    detector_known: bool = False
    # Whether the files fix the direction of rotation. If not, the data may overrule `geometry`.
    direction_known: bool = True
    # How the axis leans, applied last: towards rising columns, and towards the detector.
    lean_deg: tuple[float, float] = (0.0, 0.0)
    # Whether x, y and z point to a patient's left, back and head.
    of_patient: bool = False
    # Of each image, in any unit; and the period of a motion that repeats.
    times: Array | None = None
    period: float | None = None
    # The projection files, where a description may name any.
    files: tuple[Path, ...] = ()
