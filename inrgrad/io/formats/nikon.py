"""Nikon .xtekct files, in the frame that CIL's NikonDataReader gives them.

An image is stored from the top right as the source sees it, so both of its axes are flipped.
Lengths along X in the file count along the stored columns.
"""

import math
from pathlib import Path

import numpy as np

from ...checks import Array
from ...geometry import ConeBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..errors import ScanError, listed, reconstructed
from ..files import consecutive, entries, images_in, matching, named, numbered, series
from ..frames import require_stated_shape
from ..images import open_images
from ..ini import Ini
from ..limits import check_claim
from ..tables import read_table
from ..text import millimetres

_CT = "XTekCT"
_CALIBRATION = (
    "ObjectOffsetX",
    "ObjectRoll",
    "ObjectTilt",
    "CentreOfRotationTop",
    "CentreOfRotationBottom",
    "DetectorOffsetX",
    "DetectorOffsetY",
)
# With the values at which they do nothing. Most correct for hardening and scatter.
_UNUSED = dict.fromkeys(
    ["ObjectOffsetY", "Scattering", "CoefX0", "CoefX2", "CoefX3", "CoefX4"], 0.0
)
_UNUSED |= dict.fromkeys(["CoefX1", "Scale", "Normalisation"], 1.0)


def nikon_scan_name(path: Path) -> str:
    """The scanner writes a file for each reconstruction of a scan; they share this."""
    return _image_name(Ini(path))


def best_calibrated(paths: list[Path], notes: Notes) -> Path:
    """Of one scan's files. The first is written before the axis is searched for."""
    values = {path: _calibration(path) for path in paths}
    best = max(paths, key=lambda path: np.count_nonzero(values[path]))
    if rivals := [p.name for p in paths if any(values[p][:5]) and values[p] != values[best]]:
        notes.warnings.append(
            f"the calibration is from {best}, and {listed(rivals)} has another; "
            "to use that, pass its file"
        )
    return best


def read_nikon(path: Path, notes: Notes) -> Acquisition:
    ini = Ini(path)
    count = ini.count(_CT, "Projections")
    rows, cols = shape = ini.count(_CT, "DetectorPixelsY"), ini.count(_CT, "DetectorPixelsX")
    check_claim(path, count, shape)
    unit = millimetres(ini.text(_CT, "Units", "mm"), path)
    dv, du, sod, sdd = (
        unit * ini.positive(_CT, key)
        for key in ("DetectorPixelSizeY", "DetectorPixelSizeX", "SrcToObject", "SrcToDetector")
    )
    up, aside, top, bottom = (
        unit * ini.number(_CT, key, 0.0)
        for key in (
            "DetectorOffsetY",
            "DetectorOffsetX",
            "CentreOfRotationTop",  # older files give the axis by its shadow on the detector
            "CentreOfRotationBottom",
        )
    )
    offset = unit * ini.number(_CT, "ObjectOffsetX", (top + bottom) / 2 * sod / sdd / unit)
    roll = ini.number(_CT, "ObjectRoll", math.degrees(math.atan2(bottom - top, rows * dv)))
    center = (rows - 1) / 2 - up / dv, (cols - 1) / 2 + aside / du

    inner = matching(path.parent, ini.text(_CT, "InputFolderName", "."))
    name = _image_name(ini)
    prefixes = [name + ini.text(_CT, "InputSeparator", ""), name, path.stem]
    folder = inner[0].parent if inner else path.parent
    _refuse_slices(ini, folder, count)
    images = numbered(folder, prefixes, count, path)
    frames = open_images(consecutive(images, min(1, *images), count, path))
    require_stated_shape(frames, shape, path)
    turns, times = _turns(ini, count, notes)
    angles = ini.number(_CT, "InitialAngle", 0.0) - 180 + turns
    for key, idle in _UNUSED.items():
        if (value := ini.number(_CT, key, idle)) != idle:
            notes.unused(path, f"{key} = {value:g}")
    if table := ini.text(_CT, "BeamHardeningLUTFile", ""):
        notes.unused(path, f"BeamHardeningLUTFile = {table}")
    return Acquisition(
        "Nikon",
        ConeBeam(angles, shape, (dv, du), sod, sdd, center, 0.0 - offset),
        (Exposure(frames, "intensity", white=ini.positive(_CT, "WhiteLevel")),),
        flip_rows=True,
        flip_cols=True,
        center_known=offset != 0,  # it stays 0 until Nikon's software has searched for it
        detector_known=True,
        direction_known=False,
        lean_deg=(roll, ini.number(_CT, "ObjectTilt", 0.0)),
        times=times,
    )


def _refuse_slices(ini: Ini, folder: Path, count: int) -> None:
    """A reconstruction's folder gets a copy of the file, and slices that may have the same name."""
    depth, *shape = (ini.number(_CT, f"Voxels{axis}", 0.0) for axis in "ZYX")
    groups = series(images_in(folder))
    if not groups or len(groups[0]) != depth or any(abs(len(g) - count) <= 1 for g in groups):
        return
    if list(open_images(groups[0]).shape) == shape:
        raise reconstructed(
            folder, f"their number and size are those of the volume in {ini.path.name}"
        )


def _calibration(path: Path) -> list[float]:
    ini = Ini(path)
    return [ini.number(_CT, key, 0.0) for key in _CALIBRATION]


def _image_name(ini: Ini) -> str:
    return ini.text(_CT, "InputName", "") or ini.text(_CT, "Name", ini.path.stem)


def _turns(ini: Ini, count: int, notes: Notes) -> tuple[Array, Array | None]:
    """Each view's angle from the first, as logged or else in even steps; and any logged times."""
    folder, name = ini.path.parent, _image_name(ini)
    file = named(folder, f"{name}.ang", f"{name}_ctdata.txt", "_ctdata.txt")
    others = [e for e in entries(folder) if e.name.lower().endswith((".ang", "_ctdata.txt"))]
    if file is None and len(others) == 1:
        file = others[0]
    if file is None:
        found = f"none of {listed([e.name for e in others])} is this scan's" if others else ""
        notes.assumed.append(f"even steps of AngularStep: {found or 'there is no angle file'}")
        return np.arange(count, dtype=np.float64) * ini.number(_CT, "AngularStep"), None
    angles = (table := read_table(file, header=r"(?i)angle")).angles()
    if len(angles) not in (count, count + 1):  # the last may close the turn
        raise ScanError(
            f"{file} has {len(angles)} angles but {ini.path} describes {count} projections; "
            "restore the file, or move it away to use AngularStep"
        )
    notes.read.append(f"the angles are from {file.name}")
    turns = np.unwrap(angles[:count], period=360) - angles[0]
    step = ini.number(_CT, "AngularStep", 0.0)
    if step and abs(abs(turns[-1]) / abs(step) - (count - 1)) > 0.1 * count:
        raise ScanError(
            f"the angles in {file} span {abs(turns[-1]):.4g} but {ini.path} has {count} steps of "
            f"{step:g} degrees; if the first are radians or another scan's, move the file away"
        )
    return -turns if turns[-1] * step < 0 else turns, table.logged_times(count)
