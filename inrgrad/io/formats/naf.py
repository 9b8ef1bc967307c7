"""The pickles of NAF (Neural Attenuation Fields), in the frame of TIGRE, which simulates them."""

from pathlib import Path
from typing import Any

import numpy as np

from ...geometry import CircularBeam, ConeBeam, ParallelBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..angles import require_one_per_view
from ..errors import ScanError
from ..frames import ArrayFrames, Frames, Joined
from ..limits import check_views
from ..pickles import read_pickle


def read_naf(path: Path, notes: Notes) -> Acquisition:
    content = read_pickle(path)
    train = _entry(content, "train", path)
    frames = _frames(_entry(train, "projections", path), path)
    angles = np.rad2deg(_numbers(train, "angles", path)) + 90  # at 0, NAF's source is on +x
    require_one_per_view(len(angles), "angles", path, frames)
    mode = content.get("mode", "cone")
    if mode not in ("cone", "parallel") or content.get("tilt_angle"):
        raise ScanError(
            f"{path} is not an upright cone or parallel beam, which are all that is read"
        )

    # The pitch is (rows, cols), but the offset is (along the columns, up). Stored rows run down.
    (rows, cols), (dv, du) = frames.shape, _numbers(content, "dDetector", path)
    aside, up = _numbers(content, "offDetector", path)[:2] if "offDetector" in content else (0, 0)
    center = (rows - 1) / 2 - up / dv, (cols - 1) / 2 - aside / du
    geometry: CircularBeam
    if mode == "cone":
        sod, sdd = (_numbers(content, key, path)[0] for key in ("DSO", "DSD"))
        geometry = ConeBeam(angles, frames.shape, (dv, du), sod, sdd, center)
    else:
        geometry = ParallelBeam(angles, frames.shape, (dv, du), center)
    notes.read.append("the training views; the validation views and the image are not used")
    notes.assumed.append("NAF integrates over metres, so its image is 1000 times this volume")
    return Acquisition("NAF", geometry, (Exposure(frames, "line_integrals"),), flip_rows=True)


def _entry(table: Any, key: str, path: Path) -> Any:
    if not isinstance(table, dict) or key not in table:
        raise ScanError(f"{path} has no entry {key!r}, so it is not a NAF data set")
    return table[key]


def _numbers(table: Any, key: str, path: Path) -> np.ndarray:
    value = _entry(table, key, path)
    items = value if isinstance(value, list) else [value]
    flat = isinstance(value, np.ndarray) or all(isinstance(item, int | float) for item in items)
    if not flat or not np.size(value):
        raise ScanError(f"{path}: {key} is not a number or a list of numbers")
    return np.asarray(value, float).ravel()


def _frames(stored: Any, path: Path) -> Frames:
    if isinstance(stored, np.ndarray):
        return ArrayFrames(stored, path)
    if not isinstance(stored, list) or not all(isinstance(view, np.ndarray) for view in stored):
        raise ScanError(f"{path}: the projections are neither an array nor a list of arrays")
    check_views(path, len(stored))
    return Joined([ArrayFrames(view[None], f"view {i} in {path}") for i, view in enumerate(stored)])
