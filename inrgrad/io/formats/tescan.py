"""TESCAN (XRE) scans, as Acquila saves them.

The frame is that of the file's own points of interest. An image is stored from the top left as the
source sees it, places on it count from that corner's edge, and the object turns anticlockwise.
"""

from pathlib import Path

import numpy as np

from ...geometry import ConeBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..errors import ScanError
from ..files import consecutive, matching, named, numbered
from ..frames import Frames, require_stated_shape
from ..images import open_images
from ..ini import Ini
from ..limits import check_views
from ..text import opening_text

_SETTINGS, _SUMMARY = "data settings xre.txt", "scan settings.txt"
_CT, _SCAN, _CAMERA = "CT-parameters IN", "Acquisition settings", "Camera settings"
_DATA = "Data set settings"


def is_tescan_file(path: Path) -> bool:
    text = opening_text(path).lower()
    return path.name.lower() == _SETTINGS or f"[{_SCAN.lower()}]" in text


def is_tescan_summary(path: Path) -> bool:
    return path.name.lower() == _SUMMARY


def read_tescan(path: Path, notes: Notes) -> Acquisition:
    settings = named(path.parent, _SETTINGS) if is_tescan_summary(path) else path
    if settings is None:
        raise ScanError(f"{path} needs data settings XRE.txt beside it; copy the whole scan")
    ini = Ini(settings)
    if not ini.text(_SCAN, "Vertical mode", "cone").lower().startswith("cone"):
        cause = "only a circle is read; describe a helix or a stack in a scan.toml"
        raise ini.refusal(_SCAN, "Vertical mode", cause)
    brief = not ini.has(_SCAN, "total projections") and ini.has(_DATA, "number projections")
    count = (
        ini.count(_DATA, "number projections") if brief else ini.count(_SCAN, "total projections")
    )
    base = ini.text(_SCAN, "File base name", "") or ini.text(_DATA, "basename", "") or "scan_"
    images = numbered(path.parent, [base], check_views(settings, count), settings)
    frames = open_images(consecutive(images, 0, count, settings))
    rows, cols = frames.shape
    if ini.has(_CAMERA, "Rows"):
        stated = ini.count(_CAMERA, "Rows"), ini.count(_CAMERA, "Columns")
        require_stated_shape(frames, stated, settings)
    sod, sdd, pitch = (ini.positive(_CT, key) for key in ("SOD", "SDD", "Pixel size"))
    row, col = ini.number(_CT, "VC", rows / 2) - 0.5, ini.number(_CT, "HC", cols / 2) - 0.5
    axis = ini.number(_CT, "COR", 0.0)
    offset = (axis - 0.5 - col) * pitch * sod / sdd if axis else 0.0
    angles = 0.0 - ini.number(_CT, "Start angle", 0.0) - np.arange(count) * _step(ini, count, brief)
    for key in ("Tilt", "Direction", "bhc", "bhc2", "Scatter", "EFOV axis"):
        if value := ini.number(_CT, key, 0.0):
            notes.unused(settings, f"{key} = {value:g}")
    if ini.text(_DATA, "import use slope/offset", "false").lower() == "true":
        notes.unused(settings, "a slope and an offset for the grey values")
    if ini.number(_DATA, "import binning", 1.0) != 1:
        cause = "the geometry may then be that of binned images; describe the scan in a scan.toml"
        raise ini.refusal(_DATA, "import binning", cause)
    flat, dark = _references(path.parent, "io"), _references(path.parent, "di")
    if not (flat and dark):
        absent = "flat (io000000.tif)" if not flat else "dark (di000000.tif)"
        notes.warnings.append(f"{path.parent} has no {absent}, so values are off; copy it too")
    return Acquisition(
        "TESCAN",
        ConeBeam(angles, frames.shape, pitch, sod, sdd, (rows - 1 - row, col), offset),
        (Exposure(frames, "intensity", flat, dark),),
        flip_rows=True,
        center_known=bool(axis),
        detector_known=True,
        direction_known=False,
    )


def _step(ini: Ini, count: int, brief: bool) -> float:
    """The count may include a view at the last angle; the views to a turn show whether it does.

    A `brief` file, with no section on the acquisition, has that view.
    """
    span = ini.number(_CT, "Last angle") - ini.number(_CT, "Start angle", 0.0)
    steps = round(ini.number(_SCAN, "projs_per_360", 0.0) * abs(span) / 360)
    steps = count - 1 if brief else steps
    return span / (steps if steps == count - 1 > 0 else count)


def _references(folder: Path, prefix: str) -> Frames | None:
    files = matching(folder, f"{prefix}[0-9]*[0-9].tif*")
    return open_images(files) if files else None
