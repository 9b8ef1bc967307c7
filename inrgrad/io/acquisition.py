"""What a reader makes of a scanner's files, before any projection is read."""

from dataclasses import dataclass
from typing import Literal

from ..geometry import Geometry
from .frames import Frames


@dataclass(frozen=True)
class Exposure:
    """A run of views that share their flat and dark images.

    `values` says what the pixels hold. An intensity is divided by the flat image, or else by the
    `white` level. The `air` patch, `(rows, cols)`, rescales each view so that it transmits fully.
    """

    frames: Frames
    values: Literal["intensity", "line_integrals"]
    flat: Frames | None = None
    dark: Frames | None = None
    white: float | None = None
    air: tuple[slice, slice] | None = None


@dataclass(frozen=True)
class Acquisition:
    """Images and their geometry, in this package's frame."""

    format: str
    geometry: Geometry
    exposures: tuple[Exposure, ...]
    # Whether the files say where the rotation axis is. If not, `geometry` holds a first guess.
    center_known: bool = True
    # Whether the format fixes the direction of rotation. If not, the data may overrule `geometry`.
    direction_known: bool = True
    assumed: tuple[str, ...] = ()
