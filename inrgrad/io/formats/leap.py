"""LEAP's parameter files. They do not name their projections, which are looked for beside them."""

import math
import re
from pathlib import Path

import numpy as np

from ...checks import Array
from ...geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam
from ...projectors.leap_geometry import tilted_detector
from ..acquisition import Acquisition, Exposure, Notes
from ..containers.npz import npz_arrays
from ..containers.stored import Stack
from ..errors import ScanError, listed
from ..files import entries, first_gap, folded, images_in, in_order, series
from ..frames import Frames
from ..images import as_sinogram, open_images
from ..ini import Ini
from ..limits import check_claim
from ..text import opening_text, parse_number


def is_leap_file(path: Path) -> bool:
    return bool(re.search(r"(?im)^\s*(numAngles|numCols)\s*=", opening_text(path)))


def read_leap(path: Path, notes: Notes, data: Path | None = None) -> Acquisition:
    ini = Ini(path)
    shape = ini.count("", "numAngles"), ini.count("", "numRows"), ini.count("", "numCols")
    check_claim(path, shape[0], shape[1:])
    geometry = _geometry(ini, shape, notes)
    frames = _projections(path, shape, data)
    return Acquisition("LEAP", geometry, (Exposure(frames, "line_integrals"),))


def _geometry(ini: Ini, shape: tuple[int, int, int], notes: Notes) -> Geometry:
    views, rows, _ = shape
    kind = _word(ini, "geometry")
    if kind not in ("parallel", "fan", "cone", "modular") or (kind == "fan" and rows > 1):
        cause = "parallel, cone, modular, and fan with one row are read"
        raise ini.refusal("", "geometry", cause)
    for key in ("axisOfSymmetry", "muCoeff"):
        if ini.has("", key):
            raise ini.refusal("", key, "symmetric and attenuated models are not read")
    dv, du = ini.positive("", "pixelHeight"), ini.positive("", "pixelWidth")
    if kind == "modular":
        source, middle, u, v = (
            _numbers(ini, key, 3 * views).reshape(views, 3)
            for key in ("sourcePositions", "moduleCenters", "colVectors", "rowVectors")
        )
        u, v = (unit / np.linalg.norm(unit, axis=1, keepdims=True).clip(1e-30) for unit in (u, v))
        return VectorBeam(np.hstack([source, middle, du * u, dv * v]), shape[1:])

    if ini.has("", "phis"):
        angles = _numbers(ini, "phis", views)
    else:
        angles = np.arange(views) * ini.number("", "angularRange") / views
        notes.assumed.append("the first angle is 0°: LEAP saves only the range of even angles")
    center = ini.number("", "centerRow"), ini.number("", "centerCol")
    if kind == "parallel":
        axes = slice(rows == 1, 2)
        return ParallelBeam(angles, shape[1:][axes], (dv, du)[axes], center[axes])
    sod, sdd, tau = ini.positive("", "sod"), ini.positive("", "sdd"), ini.number("", "tau", 0.0)
    if kind == "fan":
        return FanBeam(angles, shape[2], du, sod, sdd, center[1], tau)
    curved = _word(ini, "detectorType", "flat") == "curved"
    if not curved and _word(ini, "detectorType", "flat") != "flat":
        raise ini.refusal("", "detectorType", "expected flat or curved")
    arc = sdd * math.atan(du / sdd) if curved else du  # the columns are atan(du / sdd) apart
    pitch = 2 * math.pi * ini.number("", "helicalPitch", 0.0)  # LEAP's is per radian
    cone = ConeBeam(angles, shape[1:], (dv, arc), sod, sdd, center, tau, pitch, curved)
    tilt = ini.number("", "tiltAngle", 0.0)
    return tilted_detector(cone, tilt) if tilt else cone


def _word(ini: Ini, key: str, default: str | None = None) -> str:
    return re.split("[#;]", ini.text("", key, default))[0].strip().lower()


def _numbers(ini: Ini, key: str, count: int) -> Array:
    text = ini.text("", key).strip("[], ")
    for separator in (r"[,;]\s+|;|\s+", r"\s*,\s*"):  # the first allows decimal commas
        values = [parse_number(word) for word in re.split(separator, text)]
        if len(values) == count and None not in values:
            return np.array(values)
    raise ini.refusal("", key, f"expected {count} numbers, to match numAngles")


def _projections(path: Path, shape: tuple[int, int, int], data: Path | None) -> Frames:
    """The only stack of this shape; or of several, the one named like the parameter file."""
    groups = series(in_order(images_in(path.parent)))
    stacks = [group for group in groups if len(group) == shape[0] > 1]
    stacks += [[file] for group in groups if len(group) < min(shape[0], 16) for file in group]
    stacks += [[file] for file in entries(path.parent) if file.suffix.lower() == ".npz"]
    if data:
        stacks = [files for files in stacks if data in files] or [[data]]
    stacks = [s for s in stacks if folded(s[0].stem) == folded(path.stem)] or stacks
    found = [frames for files in stacks for frames in _with_shape(files, shape, len(stacks) == 1)]
    if len(found) == 1:
        return found[0]
    if found:
        names = listed([frames.name(0).removeprefix("image 0 of ") for frames in found])
        raise ScanError(f"{path} fits several sets of projections ({names}); pass the one to read")
    gaps = [gap for group in groups if (gap := first_gap(group))]
    raise ScanError(
        f"{path} describes {shape[0]} views of {shape[1]} x {shape[2]} pixels, but no .npy, .npz, "
        f"TIFF stack or series of images beside it has that shape; "
        f"{gaps[0] if gaps else 'save the projections there'}"
    )


def _with_shape(files: list[Path], shape: tuple[int, int, int], only: bool) -> list[Frames]:
    try:
        if files[0].suffix.lower() == ".npz":
            return _archived(files[0], shape)
        frames = open_images(files)
    except ScanError:
        if only:
            raise
        return []
    if shape[1] == 1 and frames.shape == shape[::2]:
        frames = as_sinogram(frames)
    return [frames] if (len(frames), *frames.shape) == shape else []


def _archived(path: Path, shape: tuple[int, int, int]) -> list[Frames]:
    axes: dict[tuple[int, ...], tuple[str, ...]] = {shape: ("view", "row", "col")}
    if shape[1] == 1:
        axes[shape[::2]] = "view", "col"
    return [Stack(a, axes[a.shape]) for a in npz_arrays(path).values() if a.shape in axes]
