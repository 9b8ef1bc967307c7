"""Leaving out the flats and darks that were not taken as they should be."""

from dataclasses import replace

import numpy as np

from .acquisition import Exposure, Notes
from .errors import listed
from .frames import Frames, Picked

_LIT = 0.05  # of the beam, above the usual dark
_DIM = 0.4  # of the usual flat's beam; a source drifts by less


def sifted(exposure: Exposure, rows: slice, brightest: float, notes: Notes) -> Exposure:
    """Without darks that saw the beam, and flats that did not. `brightest` is the views' level."""
    dark, flat = exposure.dark, exposure.flat
    if max(len(dark or ()), len(flat or ())) < 2:
        return exposure
    darks, flats = (_levels(frames, rows) for frames in (dark, flat))
    # Of two, the darker dark and the brighter flat are the ones to trust.
    black = float(np.quantile(darks, 0.5, method="lower")) if dark else 0.0
    beam = (float(np.quantile(flats, 0.5, method="higher")) if flat else brightest) - black
    if not beam > max(0, _LIT * (brightest - black)):  # blank flats have an error of their own
        return exposure

    def without(frames: Frames | None, bad: np.ndarray, what: str) -> Frames | None:
        if frames is None or not bad.any():
            return frames
        names = listed([frames.name(index) for index in np.flatnonzero(bad).tolist()])
        notes.repairs.append(f"left out {what}: {names}")
        return Picked(frames, np.flatnonzero(~bad))

    dark = without(dark, darks - black > _LIT * beam, "darks that were taken with the beam on")
    flat = without(flat, flats - black < _DIM * beam, "flats that have too little of the beam")
    return replace(exposure, dark=dark, flat=flat)


def _levels(frames: Frames | None, rows: slice) -> np.ndarray:
    images = (frames.read(index, rows) for index in range(len(frames))) if frames else ()
    return np.array([np.median(np.nan_to_num(x[:: 1 + len(x) // 32].astype("f4"))) for x in images])
