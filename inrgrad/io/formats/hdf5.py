"""Data Exchange and NXtomo files."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import Array
from ...geometry import CircularBeam, ConeBeam, ParallelBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..angles import look_like_radians, require_degrees, require_one_per_view
from ..errors import ScanError, decoding, listed
from ..frames import ALL, Frames, Picked, require_real_stack
from ..limits import check_claim, check_views
from ..text import millimetres

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")

_BLOCK_BYTES = 1 << 28
_OWN_VALUES = "give your own in a scan.toml that names this file as its projections"
_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image_key
# Where Data Exchange keeps the pixel's size, under measurement/instrument; at the sample first.
_PIXEL_SIZES = (
    "detection_system/objective/resolution",
    "detector/actual_pixel_size_{}",
    "detector/{}_actual_pixel_size",
    "detector/pixel_size_{}",
    "detector/{}_pixel_size",
)


@dataclass(frozen=True)
class _Content:
    format: str
    exposure: Exposure
    angles: Any  # a dataset, if there is one
    views: np.ndarray | slice  # the entries of `angles` that belong to projections
    detector: Any  # the group, in NXtomo


def read_hdf5(path: Path, notes: Notes) -> Acquisition:
    with _opened(path) as file:
        content = _content(file, path, notes)
        angles, shape = _angles(content, path, notes), content.exposure.frames.shape
        if content.detector is None:
            group = file.get("measurement/instrument", {})
            sizes = [[group.get(name.format(axis)) for axis in "yx"] for name in _PIXEL_SIZES]
            column = before = behind = None
        else:
            group = content.detector
            sizes = [[group.get(f"{axis}_pixel_size") for axis in "yx"]]
            column = _scalar(group.get("x_rotation_axis_pixel_position"))
            places = group.parent.get("source/distance"), group.get("distance")
            before, behind = (_length(place, path, notes) for place in places)
        spacing = _spacing(sizes, path, notes)

    center = (shape[0] - 1) / 2, column or (shape[1] - 1) / 2
    geometry: CircularBeam
    if before and behind and behind > 0.01 * before:
        notes.assumed.append("a cone beam, from the distances of the source and the detector")
        geometry = ConeBeam(angles, shape, spacing, before, before + behind, center)
    else:
        notes.assumed.append("a parallel beam")
        axes = slice(shape[0] == 1, 2)
        geometry = ParallelBeam(angles, shape[axes], spacing[axes], center[axes])
    return Acquisition(
        content.format,
        geometry,
        (content.exposure,),
        center_known=bool(column),  # writers leave 0 for an axis that was not measured
        direction_known=False,
    )


def hdf5_images(path: Path, notes: Notes, *, angles: bool) -> tuple[Exposure, Array | None]:
    """The file's images, and its angles if they are wanted, for a geometry given elsewhere."""
    with _opened(path) as file:
        content = _content(file, path, notes)
        return content.exposure, _angles(content, path, notes) if angles else None


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    with decoding(path, "an HDF5 file"), h5py.File(path, "r") as file:
        yield file


def _content(file: Any, path: Path, notes: Notes) -> _Content:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  # registers the filters that beamlines compress with

    if "exchange" in file:
        frames = _Dataset(file, "exchange/data", path)
        flat, dark = (
            _Dataset(file, name, path, frames.shape) if getattr(file.get(name), "size", 0) else None
            for name in ("exchange/data_white", "exchange/data_dark")
        )
        exposure = Exposure(frames, "intensity" if flat or dark else None, flat, dark)
        return _Content("Data Exchange", exposure, file.get("exchange/theta"), ALL, None)

    groups = [group for entry in _groups(file) for group in (entry, *_groups(entry))]
    entries = [group for group in groups if "instrument/detector/image_key" in group]
    if not entries:
        raise ScanError(
            f"{path} is neither Data Exchange, with /exchange/data, nor NXtomo, with "
            f"instrument/detector/image_key in an entry; it holds {listed(list(file))}"
        )
    entry = next((e for e in entries if _text(e.get("definition")) == "NXtomo"), entries[0])
    if others := [e.name for e in entries if e.name.split("/")[1] != entry.name.split("/")[1]]:
        notes.warnings.append(
            f"{path} holds several scans: read {entry.name}, not {listed(others)}"
        )
    stack = _Dataset(file, f"{entry.name}/instrument/detector/data", path)
    detector = entry["instrument/detector"]
    # The control key tells apart the alignment images, which image_key counts as projections.
    keys = _vector(detector.get("image_key_control", detector["image_key"]), path)
    require_one_per_view(len(keys), "image keys", path, stack)
    views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    if not views.size:
        raise ScanError(f"{path} has no projections: no image_key is 0")
    white, black = (Picked(stack, picked) if picked.size else None for picked in (flats, darks))
    exposure = Exposure(Picked(stack, views), "intensity" if white or black else None, white, black)
    angles = entry.get("sample/rotation_angle", entry.get("data/rotation_angle"))
    if angles is not None and angles.size == len(keys):
        return _Content("NXtomo", exposure, angles, views, detector)
    return _Content("NXtomo", exposure, angles, ALL, detector)


def _angles(content: _Content, path: Path, notes: Notes) -> Array:
    frames = content.exposure.frames
    if content.angles is None:
        if content.detector is not None:
            raise ScanError(f"{path} has no sample/rotation_angle; {_OWN_VALUES}")
        notes.assumed.append("angles evenly from 0° to 180°, since the file has no theta")
        return np.linspace(0, 180, len(frames))
    angles, unit = _vector(content.angles, path)[content.views], _unit(content.angles).lower()
    require_one_per_view(len(angles), "angles", path, frames, _OWN_VALUES)
    if unit.startswith("rad"):
        return np.rad2deg(angles)
    if not unit and look_like_radians(angles):
        notes.warnings.append(f"the angles in {path} have no unit and look like radians; read so")
        return np.rad2deg(angles)
    require_degrees(angles, path, _OWN_VALUES)
    return angles


def _spacing(sizes: list[list[Any]], path: Path, notes: Notes) -> tuple[float, float]:
    for height, width in sizes:
        if across := _length(width, path, notes):
            notes.read.append(f"the pixel size is from {width.name}")
            return (_length(height, path, notes) or across), across
    notes.assumed.append(
        f"pixels of 1 mm, so values are per pixel: the file gives no size; {_OWN_VALUES}"
    )
    return 1.0, 1.0


def _length(dataset: Any, path: Path, notes: Notes) -> float | None:
    """In mm. A length without a unit is not guessed at: writers use m, mm and µm."""
    value = _scalar(dataset)
    if not value:
        return None
    if not _unit(dataset):
        notes.assumed.append(f"{dataset.name} is {value:g} but has no unit, so it is not used")
        return None
    return abs(value) * millimetres(_unit(dataset), f"{dataset.name} in {path}")


def _scalar(dataset: Any) -> float | None:
    if not getattr(dataset, "size", 0) or dataset.dtype.kind not in "uif":
        return None
    value = float(str(dataset[(0,) * dataset.ndim]))  # 0.65, not float32's 0.6499999762
    return value if math.isfinite(value) else None


def _vector(dataset: Any, path: Path) -> Array:
    check_views(f"{dataset.name} in {path}", dataset.size)
    return np.asarray(dataset[()], float).ravel()


def _unit(dataset: Any) -> str:
    return _text(dataset.attrs.get("units", dataset.attrs.get("unit")))


def _text(value: Any) -> str:
    if getattr(value, "size", 1) != 1:
        return ""
    value = np.ravel(value[()] if hasattr(value, "attrs") else value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")


def _groups(parent: Any) -> list[Any]:
    return [child for name in parent if hasattr(child := parent.get(name), "keys")]


class _Dataset(Frames):
    """Holds no open file. Views that share a chunk are read together, and the last block is kept.

    A 2D dataset is a sinogram, unless it has the shape of an `image`.
    """

    def __init__(
        self, file: Any, name: str, path: Path, image: tuple[int, int] | None = None
    ) -> None:
        self._path, self._name, self._source = path, name, f"{name} in {path}"
        dataset = file.get(name)
        if not hasattr(dataset, "dtype"):
            target = getattr(file.get(name, getlink=True), "filename", None)
            cause = f"links to {target}, which is missing" if target else "is missing"
            raise ScanError(f"{self._source} {cause}; copy the whole scan")
        require_real_stack(dataset, self._source)
        self._require_filters(dataset)
        # The dataset's axis for the view, the row and the column; None for one that it lacks.
        self._axes: list[int | None] = [None, 0, 1] if dataset.shape == image else [0, None, 1]
        if dataset.ndim == 3:
            names = _text(dataset.attrs.get("axes")).lower().replace(",", ":").split(":")
            row, col = (names.index("y"), names.index("x")) if {"x", "y"} < {*names[:3]} else (1, 2)
            self._axes = [3 - row - col, row, col]
        self._count, *shape = (1 if axis is None else dataset.shape[axis] for axis in self._axes)
        self.shape = shape[0], shape[1]
        check_claim(self._source, self._count, self.shape)
        self._depth = dataset.chunks[self._axes[0] or 0] if dataset.chunks else 1
        self._itemsize, self._lock = dataset.dtype.itemsize, threading.Lock()
        self._blocks: dict[tuple[int, int], tuple[int, np.ndarray]] = {}

    def __len__(self) -> int:
        return self._count

    def name(self, index: int) -> str:
        return f"image {index} of {self._source}"

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        size = (stop - start) * self.shape[1] * self._itemsize
        depth = max(1, min(self._depth, _BLOCK_BYTES // size))
        first = index - index % depth
        with self._lock:  # one block for each range of rows, since an air patch has its own
            if self._blocks.get((start, stop), [None])[0] != first:
                self._blocks[start, stop] = (
                    first,
                    self._read_block(slice(first, first + depth), rows),
                )
            return self._blocks[start, stop][1][index - first]

    def _read_block(self, views: slice, rows: slice) -> np.ndarray:
        parts = {a: p for a, p in zip(self._axes, (views, rows, ALL), strict=True) if a is not None}
        with _opened(self._path) as file:
            block = file[self._name][tuple(parts[axis] for axis in sorted(parts))]
        absent = [at for at, axis in enumerate(self._axes) if axis is None]
        return np.expand_dims(block.transpose(list(parts)), absent)

    def _require_filters(self, dataset: Any) -> None:
        import h5py

        layout = dataset.id.get_create_plist()
        for code, *_ in map(layout.get_filter, range(layout.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise ScanError(
                    f"{self._source} is compressed with filter {code}, which h5py lacks; "
                    "pip install hdf5plugin"
                )
