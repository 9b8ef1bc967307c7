"""Checks on a list of angles."""

import numpy as np

from ..checks import Array
from .errors import ScanError
from .frames import Frames


def look_like_radians(angles: Array) -> bool:
    """Whether the angles span at most a turn in radians, which in degrees would be no scan."""
    return len(angles) > 2 and 0 < float(np.ptp(angles)) < 6.6


def require_degrees(angles: Array, source: object, fix: str) -> None:
    if look_like_radians(angles):
        raise ScanError(
            f"the angles in {source} run from {angles.min():.4g} to {angles.max():.4g}, which "
            f"looks like radians where degrees are expected; {fix}"
        )


def require_one_per_view(
    count: int, what: str, source: object, frames: Frames, fix: str = ""
) -> None:
    if count != len(frames):
        raise ScanError(
            f"{source} has {count} {what} but there are {len(frames)} projections, from "
            f"{frames.name(0)} to {frames.name(len(frames) - 1)}; "
            f"{fix or 'each projection needs one'}"
        )
