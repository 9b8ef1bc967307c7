"""The folders of R²-Gaussian, in the frame of TIGRE, which simulates them.

At angle 0 the source is on +x, and the stored rows run down.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import Array
from ...geometry import CircularBeam, ConeBeam, ParallelBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..errors import ScanError, decoding
from ..frames import require_stated_shape
from ..images import open_images
from ..limits import check_views
from ..text import parse_number, read_text


def is_r2_gaussian(path: Path) -> bool:
    return path.name.lower() == "meta_data.json"


def read_r2_gaussian(path: Path, notes: Notes) -> Acquisition:
    with decoding(path, "a JSON file"):
        content = json.loads(read_text(path))
    scanner, views = _entry(content, "scanner", path), _entry(content, "proj_train", path)
    check_views(path, len(views))
    files = [path.parent / str(_entry(v, "file_path", path)).replace("\\", "/") for v in views]
    if absent := next((file for file in files if not file.is_file()), None):
        raise ScanError(f"{absent} is missing: {path} lists it; copy the whole scan")
    angles = np.rad2deg([_numbers(view, "angle", 1, path)[0] for view in views]) + 90
    frames, (rows, cols) = open_images(files), _numbers(scanner, "nDetector", 2, path)
    require_stated_shape(frames, (int(rows), int(cols)), path)
    # Sizes are (rows, cols), but the offset is (along the columns, up).
    spacing = _numbers(scanner, "sDetector", 2, path) / (rows, cols)
    offset = _numbers(scanner, "offDetector", 2, path)[::-1] if "offDetector" in scanner else 0
    center = (np.array(frames.shape) - 1) / 2 - offset / spacing
    geometry: CircularBeam
    if (mode := str(_entry(scanner, "mode", path)).strip().lower()) == "cone":
        sod, sdd = (_numbers(scanner, key, 1, path)[0] for key in ("DSO", "DSD"))
        geometry = ConeBeam(angles, frames.shape, spacing, sod, sdd, center)
    elif mode == "parallel":
        geometry = ParallelBeam(angles, frames.shape, spacing, center)
    else:
        raise ScanError(f"{path}: mode is {mode!r:.40}; expected cone or parallel")
    notes.read.append("the training views; the test views and the volume are not used")
    notes.assumed.append("the scene's unit of length is called a millimetre")
    if np.any(scanner.get("offOrigin", 0)):
        notes.assumed.append("the grid is about the axis: offOrigin only places the true volume")
    exposure = Exposure(frames, "line_integrals")
    return Acquisition("R²-Gaussian", geometry, (exposure,), flip_rows=True)


def _entry(table: Any, key: str, path: Path) -> Any:
    if not isinstance(table, dict) or key not in table:
        raise ScanError(f"{path} has no entry {key!r}, which R²-Gaussian's meta_data.json has")
    return table[key]


def _numbers(table: Any, key: str, count: int, path: Path) -> Array:
    value = _entry(table, key, path)
    items = (value if isinstance(value, list) else [value])[:count]
    numbers = [parse_number(str(item)) for item in items]
    if len(numbers) < count or None in numbers:
        raise ScanError(
            f"{path}: {key} is {value!r:.60}; expected {count} number{'s' * (count > 1)}"
        )
    return np.array(numbers, float)
