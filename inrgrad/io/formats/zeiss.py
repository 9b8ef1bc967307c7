"""Zeiss Xradia .txrm files, in the frame that CIL's ZEISSDataReader gives them.

An image is stored from the bottom left as the source sees it, and the object turns anticlockwise.
"""

import mmap
import struct
import threading
from pathlib import Path

import numpy as np

from ...checks import Array
from ...geometry import CircularBeam, ConeBeam, ParallelBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..errors import ScanError, damaged, decoding, reconstructed
from ..frames import ALL, Frames
from ..limits import check_claim

_KIND = "a Zeiss .txrm file"
_TYPES = {2: "i1", 3: "u1", 4: "<i2", 5: "<u2", 6: "<i4", 7: "<u4", 10: "<f4", 11: "<f8"}


def read_zeiss(path: Path, notes: Notes) -> Acquisition:
    if path.suffix.lower() == ".txm":
        raise reconstructed(path, "a .txm is a volume; pass the scan's .txrm")
    file = _File(path)
    if mode := file.integer("ImageInfo/AcquisitionMode", 0):
        raise ScanError(f"{path} is not a tomography: its AcquisitionMode is {mode}, not 0")
    exposure, angles = _images(file, notes)
    count, (rows, cols) = len(exposure.frames), exposure.frames.shape
    if angles is None:
        raise file.lacks("ImageInfo/Angles")
    if (voxel := file.number("ImageInfo/PixelSize") / 1000) <= 0:  # at the axis
        raise file.lacks("ImageInfo/PixelSize")
    # It is the shift that would bring the axis to the middle.
    shift = file.number("AutoRecon/CenterShift") or file.number("ReconSettings/CenterShift")
    center = (rows - 1) / 2, (cols - 1) / 2 - shift
    before, behind = (_distance(file, name, count, notes) for name in ("StoRA", "DtoRA"))
    geometry: CircularBeam
    if file.integer("ImageInfo/XrayGeometry", int(before > 0 and behind > 0)) == 1:
        if not before:
            raise file.lacks("ImageInfo/StoRADistance")
        pitch = voxel * (before + behind) / before
        geometry = ConeBeam(angles, (rows, cols), pitch, before, before + behind, center)
    else:
        geometry = ParallelBeam(angles, (rows, cols), voxel, center)
    if exposure.flat is None:
        notes.warnings.append(
            f"{path} has no reference image, so the beam is taken as even, and values may be off; "
            "give the reference's .xrm as flats in a scan.toml"
        )
    if offset := file.number("ImageInfo/CameraOffset"):
        notes.assumed.append(f"CameraOffset, {offset:g}, is not applied")
    if hardening := file.number("ReconSettings/BeamHardening"):
        notes.assumed.append(f"BeamHardening, {hardening:g}, is not applied")
    return Acquisition(
        "Zeiss", geometry, (exposure,), center_known=bool(shift), direction_known=False
    )


def zeiss_images(path: Path, notes: Notes) -> tuple[Exposure, Array | None]:
    """The file's images and angles, for a geometry given elsewhere."""
    return _images(_File(path), notes)


class _File:
    """An OLE compound file of named streams. It is mapped, so its index is read only once."""

    def __init__(self, path: Path) -> None:
        import olefile

        self.path, self._lock = path, threading.Lock()
        with decoding(path, _KIND), open(path, "rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            # olefile would go round a looped index as often as the header says.
            power, sectors = struct.unpack_from("<H12xI", mapped, 30)
            if mapped[:8] == olefile.MAGIC and sectors << power > len(mapped):
                raise ValueError(f"it claims an index of {sectors:,} sectors")
            self._ole = olefile.OleFileIO(mapped)

    def has(self, name: str) -> bool:
        return bool(self._ole.exists(name))

    def array(self, name: str, dtype: str, count: int | None = None) -> np.ndarray:
        """Empty if there is no such stream. With a `count`, exactly that many."""
        with decoding(self.path, _KIND), self._lock:
            data = self._ole.openstream(name).read() if self.has(name) else b""
        size = np.dtype(dtype).itemsize
        if count is not None and len(data) != count * size:
            raise damaged(self.path, _KIND, f"{name} has {len(data):,} bytes of {count * size:,}")
        return np.frombuffer(data, dtype, len(data) // size)

    def per_view(self, name: str, count: int) -> Array | None:
        values = self.array(name, "<f4")[:count].astype(float)
        if values.size and (values.size < count or not np.isfinite(values).all()):
            raise damaged(self.path, _KIND, f"{name} lacks a number for some of {count} views")
        return values if values.size else None

    def number(self, name: str) -> float:
        """0 if it is not set."""
        values = np.nan_to_num(self.array(name, "<f4"), posinf=0, neginf=0)
        return float(str(values[0])) if values.size else 0.0  # 0.65, not 0.6499999762

    def integer(self, name: str, default: int | None = None) -> int:
        values = [*self.array(name, "<u4")[:1].tolist(), default]
        if values[0] is None:
            raise self.lacks(name)
        return values[0]

    def lacks(self, name: str) -> ScanError:
        return damaged(self.path, _KIND, f"it has no {name}")


class _Streams(Frames):
    """Images that are each multiplied by their gain, if there are any."""

    def __init__(
        self, file: _File, names: list[str], kind: int, gains: Array | None = None
    ) -> None:
        self._file, self._names, self._gains = file, names, gains
        self.shape = file.integer("ImageInfo/ImageHeight"), file.integer("ImageInfo/ImageWidth")
        check_claim(file.path, len(names), self.shape)
        if kind not in _TYPES:
            raise ScanError(f"{file.path} has images of DataType {kind}, which is not read")
        if absent := next((name for name in names if not file.has(name)), None):
            raise file.lacks(absent)
        self._dtype = _TYPES[kind]
        self.read(0, slice(0, 1))  # a false size shows here, before room is made for it

    def __len__(self) -> int:
        return len(self._names)

    def name(self, index: int) -> str:
        return f"{self._names[index]} in {self._file.path}"

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        values = self._file.array(self._names[index], self._dtype, self.shape[0] * self.shape[1])
        image = values.reshape(self.shape)[rows]
        return image if self._gains is None else image * np.float32(self._gains[index])


def _images(file: _File, notes: Notes) -> tuple[Exposure, Array | None]:
    count = planned = file.integer("ImageInfo/NoOfImages")
    check_claim(file.path, count, (1, 1))
    if 0 < (taken := file.integer("ImageInfo/ImagesTaken", count)) < planned:
        notes.warnings.append(f"the scan in {file.path} stopped after {taken} of {planned} views")
        count = taken
    kind = file.integer("ImageInfo/DataType")
    flat, seconds = _reference(file, kind)
    names = [f"ImageData{1 + view // 100}/Image{1 + view}" for view in range(count)]
    frames = _Streams(file, names, kind, _gains(file, count, seconds, notes))
    moves = [file.per_view(f"Alignment/{axis}-Shifts", count) for axis in "YX"]
    shifts = np.stack([np.zeros(count) if move is None else move for move in moves], 1)
    if (most := np.abs(shifts).max()) > max(frames.shape):
        raise damaged(file.path, _KIND, f"it shifts a view by {most:.3g} pixels")
    if most:
        notes.repairs.append(f"moved each view by the file's shift, of up to {most:.3g} pixels")
    angles = file.per_view("ImageInfo/Angles", count)
    exposure = Exposure(frames, "intensity", flat, shifts=shifts if most else None)
    return exposure, None if angles is None else 0.0 - angles


def _reference(file: _File, kind: int) -> tuple[Frames | None, float]:
    """The flat images, and the seconds for which each was exposed, or 0."""
    group, names = "ReferenceData", ["ReferenceData/Image"]
    if not file.has(names[0]):
        group, names = "MultiReferenceData", []
        while file.has(name := f"{group}/Image{len(names) + 1}"):
            names.append(name)
    if not names:
        return None, 0.0
    flat = _Streams(file, names, file.integer(f"{group}/DataType", kind))
    return flat, file.number(f"{group}/ExpTime") or file.number(f"{group}/ImageInfo/ExpTimes")


def _gains(file: _File, count: int, reference: float, notes: Notes) -> Array | None:
    """What brings each view to the exposure of the reference, or else of the first view."""
    seconds = file.array("ImageInfo/ExpTimes", "<f4")[:count].astype(float)
    if len(seconds) < count or not (seconds > 0).all():
        return None
    gains = (reference or seconds[0]) / seconds
    if np.allclose(gains, 1, atol=1e-3):
        return None
    notes.repairs.append(f"scaled each view to an exposure of {reference or seconds[0]:g} s")
    return gains


def _distance(file: _File, name: str, count: int, notes: Notes) -> float:
    values = np.abs(file.array(f"ImageInfo/{name}Distance", "<f4")[:count])
    if values.size and np.ptp(values) > 0.002 * values[0]:
        change = f"a {name}Distance that changes from {values.min():g} to {values.max():g}"
        notes.unused(file.path, change, "the first is")
    return abs(file.number(f"ImageInfo/{name}Distance"))
