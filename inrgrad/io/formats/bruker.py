"""Bruker SkyScan .log files."""

import re
from pathlib import Path

import numpy as np

from ...geometry import ConeBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..files import consecutive, entries, numbered
from ..frames import require_stated_shape
from ..images import open_images
from ..ini import Ini
from ..limits import check_claim
from ..text import opening_text

_SCAN = "Acquisition"
_SIGNS = {"CC": 1, "CCW": 1, "CW": -1}


def is_bruker_log(path: Path) -> bool:
    return bool(re.search(r"(?i)\[\s*acquisition\s*\]", opening_text(path)))


def bruker_scan_name(path: Path) -> str:
    """The log of a reconstruction repeats that of its scan; they share this."""
    return Ini(path).text(_SCAN, "Filename Prefix", path.stem)


def read_bruker(path: Path, notes: Notes) -> Acquisition:
    ini = Ini(path)
    count = ini.count(_SCAN, "Number of Files")
    shape = ini.count(_SCAN, "Number of Rows"), ini.count(_SCAN, "Number of Columns")
    check_claim(path, count, shape)
    if ini.text(_SCAN, "Scanning Trajectory", "ROUND").upper() != "ROUND":
        cause = "only ROUND is read; describe a helix in a scan.toml"
        raise ini.refusal(_SCAN, "Scanning Trajectory", cause)
    sign = _SIGNS.get(ini.text(_SCAN, "Rotation Direction", "CC").upper())
    if sign is None:
        raise ini.refusal(_SCAN, "Rotation Direction", "expected CC or CW")
    sod, sdd = (ini.positive(_SCAN, f"{part} to Source (mm)") for part in ("Object", "Camera"))
    # This size is calibrated, and square: it gives the cone angles that NRecon logs. The camera's
    # nominal pitch is about 1% off.
    pitch = ini.positive(_SCAN, "Image Pixel Size (um)") / 1000 * sdd / sod
    step = sign * ini.positive(_SCAN, "Rotation Step (deg)")

    prefix = bruker_scan_name(path)
    # NRecon names its slices after its own log.
    own = [] if re.search(r"(?i)_rec\w*$", path.stem) else [path.stem]
    images = numbered(path.parent, [prefix, *own], count, path)
    first = int(0 not in images and count in images)
    if count > 1 and sorted(images) == list(range(count - 1)):
        notes.warnings.append(
            f"{path} counts {count} files but the images end at {images[count - 2].name}; some "
            "scanners count one file more, or else the last image is missing"
        )
        count -= 1
    frames = open_images(consecutive(images, first, count, path))
    places = ini.number(_SCAN, "Number Of Horizontal Offset Positions", 1.0)
    places = max(places, 1 + ini.text(_SCAN, "Camera Offset", "OFF").upper().startswith("ON"))
    if shape[1] < frames.shape[1] <= places * shape[1]:  # the log has the columns of one position
        notes.read.append(f"each image joins {places:g} positions of the camera")
        shape = shape[0], frames.shape[1]
    require_stated_shape(frames, shape, path)
    center = ini.number(_SCAN, "Optical Axis (line)", (shape[0] - 1) / 2), (shape[1] - 1) / 2
    _note_what_is_left_out(ini, prefix, notes)
    white = ini.number(_SCAN, "Reference Intensity", 0.0)
    return Acquisition(
        "Bruker SkyScan",
        ConeBeam(np.arange(count) * step, shape, pitch, sod, sdd, center),
        (Exposure(frames, "intensity", white=white if white > 0 else None),),
        flip_rows=True,
        center_known=False,
        direction_known=False,
    )


def _note_what_is_left_out(ini: Ini, prefix: str, notes: Notes) -> None:
    notes.assumed.append("Optical Axis (line) counts from the bottom of the image")
    if rotation := ini.number(_SCAN, "Image Rotation", 0.0):
        notes.assumed.append(
            f"the images are upright: Image Rotation, {rotation:g}, is not applied"
        )
    if start := ini.number(_SCAN, "Scanning Start Angle", 0.0):
        notes.assumed.append(f"angles count from the first view, which is at {start:g}°")
    for key in ("Postalignment", "Beam Hardening Correction (%)", "CS Static Rotation (deg)"):
        if value := ini.number("Reconstruction", key, 0.0):
            notes.assumed.append(f"NRecon's {key}, {value:g}, is not applied")
    drifts = [e.name for e in entries(ini.path.parent) if e.name.lower().endswith("_ts.csv")]
    if drifts and not ini.has(_SCAN, "TS modified at"):  # or the images have been moved already
        notes.unused(ini.path.parent, f"a table of thermal shifts, {drifts[0]}")
    if ini.text(_SCAN, "Flat Field Correction", "ON").upper().startswith("OFF"):
        notes.warnings.append(
            f"{ini.path} says that the images are not flat-field corrected; expect rings, or "
            "give flats in a scan.toml"
        )
    parts = ini.number(_SCAN, "Number of connected scans", 1.0)
    if parts > 1:
        notes.warnings.append(
            f"{ini.path} is one of {parts:g} connected scans, and only the part {prefix} is read; "
            "pass each part's own log for the others"
        )
