"""Data Exchange and NeXus files."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...checks import Array
from ...geometry import CircularBeam, ConeBeam, ParallelBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..angles import look_like_radians, require_degrees, require_one_per_view
from ..containers.hdf5_file import dataset_at, opened, scalar, text, unit
from ..containers.stored import Stack
from ..errors import ScanError, listed
from ..text import millimetres, parse_number
from .nexus import Entry, find_entry, flips, note_what_is_unused, vector

_OWN_VALUES = "give your own in a scan.toml that names this file as its projections"
# Where Data Exchange keeps these, under measurement/instrument.
_AT_SAMPLE = (
    "detection_system/objective/resolution",
    "objective/resolution",
    "detector/actual_pixel_size_{}",
    "detector/{}_actual_pixel_size",
)
_AT_CAMERA = "detector/pixel_size_{}", "detector/{}_pixel_size", "detector/pixel_size"
_OPTICS = "detection_system/objective/magnification", "objective/magnification"


def read_hdf5(path: Path, notes: Notes) -> Acquisition:
    with opened(path) as file:
        if "exchange" in file:
            return _exchange(file, path, notes)
        if entry := find_entry(file, path, notes):
            return _nexus(entry, path, notes)
        raise ScanError(
            f"{path} is neither Data Exchange, with /exchange/data, nor NeXus, with an NXdetector; "
            f"it holds {listed(list(file))}; write a scan.toml that gives the geometry, and "
            f'projections = "{path.name}:/name/of/the/dataset"'
        )


class Images(NamedTuple):
    exposure: Exposure
    angles: Array | None
    views: np.ndarray | None = None  # which of the file's frames are projections


def hdf5_images(path: Path, notes: Notes, data: str | None, *, angles: bool) -> Images | None:
    """With the angles if they are wanted. `None` if the file has no known layout, or if `data`
    names a dataset that is not a NeXus detector's."""
    with opened(path) as file:
        if "exchange" in file and data is None:
            exposure = _exchange_images(file, path)
            return Images(
                exposure, _exchange_angles(file, exposure, path, notes) if angles else None
            )
        if entry := find_entry(file, path, notes, data):
            stated = _nexus_angles(entry, path, notes) if angles else None
            return Images(entry.exposure, stated, entry.keys == 0)
    return None


def _exchange(file: Any, path: Path, notes: Notes) -> Acquisition:
    exposure, group = _exchange_images(file, path), file.get("measurement/instrument", {})
    angles = _exchange_angles(file, exposure, path, notes)
    spacing = _spacing([(group, name) for name in _AT_SAMPLE], path, notes)
    if not spacing and (camera := _spacing([(group, name) for name in _AT_CAMERA], path, notes)):
        bins = [scalar(group.get(f"detector/binning_{axis}")) or 1 for axis in "yx"]
        optics = next(filter(None, (_magnification(group.get(name)) for name in _OPTICS)), 1)
        spacing = camera[0] * bins[0] / optics, camera[1] * bins[1] / optics
        if spacing != camera:
            notes.read.append(f"it is binned by {bins[1]:g}, and the optics magnify by {optics:g}")
    for name in ("sample_image_shift_x", "sample_image_shift_y", "data_shift_x", "data_shift_y"):
        shifts = file.get(f"exchange/{name}")
        if scalar(shifts) is not None and vector(shifts, path).any():
            notes.unused(path, shifts.name)
    beam = _parallel(angles, exposure.frames.shape, spacing, None, notes)
    return Acquisition(
        "Data Exchange", beam, (exposure,), center_known=False, direction_known=False
    )


def _exchange_images(file: Any, path: Path) -> Exposure:
    def stack(name: str, image: tuple[int, int] | None = None) -> Stack:
        stored = dataset_at(file, f"exchange/{name}", path)
        sinogram = len(stored.shape) == 2 and stored.shape != image
        return Stack(stored, ("view", "col") if sinogram else None)

    frames = stack("data")
    flat, dark = (
        stack(name, frames.shape) if getattr(file.get(f"exchange/{name}"), "size", 0) else None
        for name in ("data_white", "data_dark")
    )
    return Exposure(frames, "intensity" if flat or dark else None, flat, dark)


def _exchange_angles(file: Any, exposure: Exposure, path: Path, notes: Notes) -> Array:
    if (theta := file.get("exchange/theta")) is None:
        notes.assumed.append("angles evenly from 0° to 180°, since the file has no theta")
        return np.linspace(0, 180, len(exposure.frames))
    return _degrees(vector(theta, path), unit(theta), exposure, path, notes)


def _nexus(entry: Entry, path: Path, notes: Notes) -> Acquisition:
    detector, shape = entry.detector, entry.exposure.frames.shape
    angles, (flip_rows, flip_cols) = _nexus_angles(entry, path, notes), flips(entry, path, notes)
    # Behind optics, the detector's own pitch is that of the camera's chip.
    places = [(entry.sample, "{}_pixel_size"), (detector, "{}_magnified_pixel_size")]
    at_sample = _spacing(places, path, notes)
    spacing = at_sample or _spacing([(detector, "{}_pixel_size")], path, notes)
    if not at_sample and (optics := _magnification(detector.get("magnification"))) not in (None, 1):
        notes.unused(
            path, f"a magnification of {optics:g}", f"if the pixels are smaller, {_OWN_VALUES}"
        )
    hints = _axis_columns(detector, shape[1], flip_cols)
    column = hints[0] if hints else None
    before, behind = (_length(g.get("distance"), path, notes) for g in (entry.source, detector))
    geometry: CircularBeam
    if before and behind and behind > 0.01 * before:
        notes.assumed.append("a cone beam, from the distances of the source and the detector")
        scale = 1 + behind / before
        pitch = np.multiply(spacing or _unknown_size(notes), scale if at_sample else 1)
        center = (shape[0] - 1) / 2, (shape[1] - 1) / 2 if column is None else column
        geometry = ConeBeam(angles, shape, pitch, before, before + behind, center)
        if scalar(detector.get("beam_center_y")):
            notes.unused(path, "a beam_center_y", "give center_row in a scan.toml")
    else:
        geometry, scale = _parallel(angles, shape, spacing, column, notes), 1
    note_what_is_unused(entry, geometry.det_spacing[-1] / scale, path, notes)
    return Acquisition(
        "NXtomo",
        geometry,
        (entry.exposure,),
        flip_rows,
        flip_cols,
        center_known=False,
        center_hints=hints,
        direction_known=False,
    )


def _axis_columns(detector: Any, cols: int, flipped: bool) -> tuple[float, ...]:
    """The standard counts the axis from the edge, and ESRF from the middle. The likelier leads."""
    stated, middle = scalar(detector.get("x_rotation_axis_pixel_position")), (cols - 1) / 2
    readings = [stated, stated + middle] if stated else []  # 0 if it was not measured
    columns = (cols - 1 - x if flipped else x for x in readings if 0 <= x < cols)
    return tuple(sorted(columns, key=lambda column: abs(column - middle)))


def _nexus_angles(entry: Entry, path: Path, notes: Notes) -> Array:
    if entry.angles is None:
        raise ScanError(f"{path} has no sample/rotation_angle; {_OWN_VALUES}")
    angles = entry.of_views(entry.angles, path)
    return _degrees(angles, unit(entry.angles), entry.exposure, path, notes)


def _parallel(
    angles: Array,
    shape: tuple[int, int],
    spacing: tuple[float, float] | None,
    column: float | None,
    notes: Notes,
) -> ParallelBeam:
    spacing, axes = spacing or _unknown_size(notes), slice(shape[0] == 1, 2)
    center = (shape[0] - 1) / 2, (shape[1] - 1) / 2 if column is None else column
    notes.assumed.append("a parallel beam")
    return ParallelBeam(angles, shape[axes], spacing[axes], center[axes])


def _degrees(angles: Array, stated: str, exposure: Exposure, path: Path, notes: Notes) -> Array:
    require_one_per_view(len(angles), "angles", path, exposure.frames, _OWN_VALUES)
    if stated.lower().startswith("rad"):
        return np.rad2deg(angles)
    if not stated and look_like_radians(angles):
        notes.warnings.append(f"the angles in {path} have no unit and look like radians; read so")
        return np.rad2deg(angles)
    require_degrees(angles, path, _OWN_VALUES)
    return angles


def _spacing(places: list[tuple[Any, str]], path: Path, notes: Notes) -> tuple[float, float] | None:
    """From the first group that has its name, with x or y filled in."""
    for group, name in places:
        height, width = (group.get(name.format(axis)) for axis in "yx")
        if across := _length(width, path, notes):
            notes.read.append(f"the pixel size is from {width.name}")
            return (_length(height, path, notes) or across), across
    return None


def _unknown_size(notes: Notes) -> tuple[float, float]:
    notes.assumed.append(
        f"pixels of 1 mm, so values are per pixel: the file gives no size; {_OWN_VALUES}"
    )
    return 1.0, 1.0


def _magnification(dataset: Any) -> float | None:
    """A number, or text such as 10x."""
    value = scalar(dataset) or parse_number(text(dataset).lower().strip(" x"))
    return value if value and value > 0 else None


def _length(dataset: Any, path: Path, notes: Notes) -> float | None:
    """In mm. A length without a unit is not guessed at: writers use m, mm and µm."""
    value = scalar(dataset)
    if not value:
        return None
    if not unit(dataset):
        notes.assumed.append(f"{dataset.name} is {value:g} but has no unit, so it is not used")
        return None
    return abs(value) * millimetres(unit(dataset), f"{dataset.name} in {path}")
