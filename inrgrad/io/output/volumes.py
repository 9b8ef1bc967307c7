"""Volume files, written a slice at a time with their spacing and position.

Every format is little-endian with x fastest, which is the memory order of `[z, y, x]`.
"""

import gzip
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol, TypeAlias

import numpy as np
import torch

from ...geometry import Grid

Slabs: TypeAlias = Iterable[tuple[int, torch.Tensor]]  # (first slice, values); one slab in 2D
Planes: TypeAlias = Iterator[np.ndarray]


class Quantity(NamedTuple):
    dtype: str  # NumPy's
    nrrd_type: str
    unit: str
    words: str
    slope: float = 1.0  # a stored number times this, plus the intercept, is in the unit
    intercept: float = 0.0
    of_patient: bool = False  # whether x, y and z point to the left, the back and the head
    times: tuple[float, ...] | None = None  # evenly spaced, of volumes that follow one another

    def shape(self, grid: Grid) -> tuple[int, ...]:
        return (len(self.times), *grid.shape) if self.times else grid.shape

    @property
    def interval(self) -> float:
        return self.times[1] - self.times[0] if self.times and len(self.times) > 1 else 1.0


ATTENUATION = Quantity("<f4", "float", "1/mm", "attenuation in 1/mm")
LABELS = Quantity("|u1", "uint8", "label", "materials, with 0 for air")


class Writer(Protocol):
    def __call__(
        self, file: BinaryIO, grid: Grid, slices: Planes, held: Quantity = ...
    ) -> None: ...


_TIFF_LIMIT = 2**32  # offsets in a TIFF have 32 bits
_TIFF_PAGE_BYTES = 256  # more than the tags of one page take
_NIFTI1_SIDE = 2**15 - 1


def planes(grid: Grid, slabs: Slabs, times: int = 1) -> Planes:
    """The `[y, x]` slices of `slabs`, which must be finite and fill `grid` in order, so often."""
    depth, done = times * math.prod(grid.shape[:-2]), 0
    for first, slab in slabs:
        values = slab.detach().to("cpu", torch.float32).numpy()
        values = values[None] if values.ndim == 2 else values
        if first != done or values.shape[1:] != grid.shape[-2:] or done + len(values) > depth:
            raise ValueError(
                f"a slab of shape {tuple(slab.shape)} at slice {first} does not continue "
                f"a volume of shape {grid.shape} from slice {done}"
            )
        for plane in values:
            if not np.isfinite(plane).all():
                raise FloatingPointError(f"slice {done} of the volume holds NaN or infinity")
            yield np.ascontiguousarray(plane, "<f4")
            done += 1
    if done != depth:
        raise ValueError(f"the slabs end after {done} of {depth} slices")


def writer_for(path: Path) -> Writer:
    return _WRITERS[ending_of(path)]


def ending_of(path: Path) -> str:
    """That which names the format."""
    for ending in _WRITERS:
        if path.name.lower().endswith(ending):
            return ending
    *others, last = _WRITERS
    raise ValueError(
        f"cannot tell which format {path} should have; end its name with "
        f"{', '.join(others)}, {last} or .ome.zarr, "
        "or for a file a slice like _%04d.tif or _%04d.dcm"
    )


def check_format(path: Path, grid: Grid) -> None:
    """Raise if the format of `path` cannot hold a volume on `grid`."""
    rows, cols = grid.shape[-2:]
    if writer_for(path) is _write_tiff and 4 * rows * cols >= _TIFF_LIMIT:
        raise ValueError(
            f"cannot write {path}: a slice of {rows} x {cols} exceeds the 4 GB of a TIFF page; "
            "write .nrrd or .npy"
        )


def _write_raw(file: BinaryIO | gzip.GzipFile, slices: Planes) -> None:
    for plane in slices:
        file.write(plane.data)


def _write_npy(file: BinaryIO, grid: Grid, slices: Planes, held: Quantity = ATTENUATION) -> None:
    header = {"descr": held.dtype, "fortran_order": False, "shape": held.shape(grid)}
    np.lib.format.write_array_header_1_0(file, header)
    _write_raw(file, slices)


def _affine(grid: Grid) -> np.ndarray:
    """From the indices (i, j, k, 1) along x, y and z to (x, y, z, 1) in mm."""
    matrix = np.eye(4)
    for axis, positions in enumerate(reversed(grid.positions())):
        matrix[axis, axis], matrix[axis, 3] = grid.spacing[-1 - axis], positions[0]
    return matrix


def _write_nrrd(file: BinaryIO, grid: Grid, slices: Planes, held: Quantity = ATTENUATION) -> None:
    # pynrrd writes only whole arrays.
    columns = _affine(grid)[: grid.ndim].T.tolist()
    vectors = [f"({','.join(map(repr, column))})" for column in columns]
    top = held.intercept + 65535 * held.slope
    # An object gets NIfTI's space, so that a viewer puts the two formats in the same place.
    space = "left-posterior-superior" if held.of_patient else "right-anterior-superior"
    lines = [
        "NRRD0004",
        f"type: {held.nrrd_type}",
        f"dimension: {grid.ndim}",
        f"space: {space}" if grid.ndim == 3 else "space dimension: 2",
        f"sizes: {' '.join(map(str, reversed(grid.shape)))}",
        f"space directions: {' '.join(vectors[: grid.ndim])}",
        f"space origin: {vectors[3]}",
        "space units:" + ' "mm"' * grid.ndim,
        "kinds:" + " domain" * grid.ndim,
        f"content: {held.words}",
        *[f"old min: {held.intercept!r}", f"old max: {top!r}"] * (held.nrrd_type == "uint16"),
        "endian: little",
        "encoding: raw",
    ]
    file.write(("\n".join(lines) + "\n\n").encode())
    _write_raw(file, slices)


def _write_nifti(
    file: BinaryIO | gzip.GzipFile, grid: Grid, slices: Planes, held: Quantity = ATTENUATION
) -> None:
    import nibabel

    kind = nibabel.Nifti1Header if max(grid.shape) <= _NIFTI1_SIDE else nibabel.Nifti2Header
    header = kind(endianness="<")
    header.set_data_dtype(held.dtype)
    sides = (*grid.shape[::-1], 1)[:3]
    header.set_data_shape((*sides, len(held.times)) if held.times else grid.shape[::-1])
    affine = np.diag([-1, -1, 1, 1] if held.of_patient else [1] * 4) @ _affine(grid)  # it is RAS
    header.set_qform(affine, code="scanner")
    header.set_sform(affine, code="scanner")
    if held.times:
        header["pixdim"][4], header["toffset"] = held.interval, held.times[0]
    header.set_xyzt_units("mm")
    header.set_slope_inter(held.slope, held.intercept)
    header["descrip"] = held.words.encode()
    header.write_to(file)
    _write_raw(file, slices)


def _write_nifti_gz(
    file: BinaryIO, grid: Grid, slices: Planes, held: Quantity = ATTENUATION
) -> None:
    # Higher levels gain little on floats. With no name or time, equal volumes give equal files.
    with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
        _write_nifti(packed, grid, slices, held)


def _write_tiff(file: BinaryIO, grid: Grid, slices: Planes, held: Quantity = ATTENUATION) -> None:
    """An ImageJ stack. Past 4 GB only the first page has tags, as in ImageJ's own files.

    Lengths are in centimetres: TIFF's own tags have no millimetre, and other programs read those.
    """
    import tifffile

    low, high = math.inf, -math.inf

    def pages() -> Iterator[bytes]:
        nonlocal low, high
        for plane in slices:
            low, high = min(low, float(plane.min())), max(high, float(plane.max()))
            yield plane.tobytes()

    # Without a display range ImageJ takes the first slice's, which is usually air. The range is
    # known only at the end, so the description holds a blank of its width until then.
    blank = "0" * 14
    metadata: dict[str, object] = {"unit": "cm", "vunit": held.unit, "min": blank, "max": blank}
    if (held.slope, held.intercept) != (1, 0):  # ImageJ's straight line
        metadata |= {"cf": 0, "c0": held.intercept, "c1": held.slope}
    metadata["axes"] = "T" * bool(held.times) + "ZYX"[-grid.ndim :]
    metadata |= {"finterval": held.interval} if held.times else {}
    for name, positions, step in zip(
        "xyz", grid.positions()[::-1], grid.spacing[::-1], strict=False
    ):
        metadata[f"{name}origin"] = float(-positions[0] / step)  # the index at 0 mm
    if grid.ndim == 3:
        metadata["spacing"] = grid.spacing[0] / 10
    shape = held.shape(grid)
    size = np.dtype(held.dtype).itemsize * math.prod(shape)
    size += _TIFF_PAGE_BYTES * (math.prod(shape[:-2]) + 16)
    stream = pages()
    with tifffile.TiffWriter(file, byteorder="<", imagej=True) as tiff:
        tiff.write(
            stream,
            shape=shape,
            dtype=held.dtype,
            photometric="minisblack",
            resolution=(10 / grid.spacing[-1], 10 / grid.spacing[-2]),
            resolutionunit="centimeter",
            metadata=metadata,
            truncate=size >= _TIFF_LIMIT,
        )
    next(stream, None)  # lets `planes` check that nothing follows the last slice
    file.seek(0)
    head = file.read(4096)
    for name, value in (("min", low), ("max", high)):
        file.seek(head.index(f"{name}={blank}".encode()))
        file.write(f"{name}={value:+.7e}".encode())


_WRITERS: dict[str, Writer] = {
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".nrrd": _write_nrrd,
    ".nii": _write_nifti,
    ".nii.gz": _write_nifti_gz,
    ".npy": _write_npy,
}
