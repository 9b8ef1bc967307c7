"""The images that the [data] table of a scan.toml names."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ..acquisition import Exposure, Notes
from ..containers.choice import ARCHIVE_SUFFIXES, array_in, holds_arrays
from ..containers.dicom_file import is_dicom, open_series
from ..containers.hdf5_file import HDF5_SUFFIXES
from ..containers.raw import Layout, RawFrames, misreading
from ..containers.stored import Stack, gathered
from ..errors import ScanError, listed
from ..files import IMAGE_SUFFIXES, first_gap, main_series, matching
from ..frames import Frames, Transposed
from ..images import as_sinogram, open_image, open_images
from ..inputs import protect
from .description import Air, Data
from .dicom import dicom_angles, dicom_exposure, dicom_spacing
from .hdf5 import hdf5_images
from .zeiss import zeiss_images

_INSIDE = re.compile(rf"(?i)(.*?(?:{'|'.join(map(re.escape, ARCHIVE_SUFFIXES))}))\s*::?(.+)")


class Source(NamedTuple):
    path: Path
    array: str | None  # its name, in a file of several


def sources(description: Path, key: str, pattern: str, raw: bool = False) -> list[Source]:
    """What a pattern such as `proj_*.tif` or `scan.h5:/entry/data` finds."""
    inside = _INSIDE.fullmatch(pattern)
    if found := matching(description.parent, inside[1] if inside else pattern, raw):
        protect(*found)
        return [Source(path, inside[2] if inside else None) for path in found]
    hint = "" if pattern.isascii() else "; if the name looks wrong, save this file as UTF-8"
    raise ScanError(
        f"{description}: {key} is {pattern!r}, which finds no file; "
        f"paths start at {description.parent.absolute()}{hint}"
    )


class DescribedImages:
    """With `angles`, those that the files give are read too."""

    def __init__(
        self, path: Path, data: Data, notes: Notes, *, angles: bool, sinogram: bool
    ) -> None:
        self._path, self._data, self._notes = path, data, notes
        self.angles: Array | None = None
        self.views: np.ndarray | None = None  # which of a file's frames are projections
        self.spacing: tuple[float, ...] | None = None
        self.gap: str | None = None  # what is wrong with the files' numbering
        flats, darks = self._sources("flats"), self._sources("darks")
        masks = self._sources("mask")
        views = self._views({*flats, *darks, *masks})
        self.files = tuple(view.path for view in views)
        exposure = self._projections(views, angles)
        self._stored_shape = len(exposure.frames), *exposure.frames.shape
        # MATLAB's toolboxes put the views last, or in the middle.
        self._unordered = [f.suffix.lower() for f in self.files] == [".mat"] and not data.axes
        flat = self._references(flats) if flats else exposure.flat
        dark = self._references(darks) if darks else exposure.dark
        mask = self._references(masks) if masks else None
        exposure = self._arranged(replace(exposure, flat=flat, dark=dark, mask=mask), sinogram)
        self.exposure = self._corrected(exposure)

    def advice(self, views: int) -> str:
        """For a number of poses that is not that of the images."""
        if self._data.axes or views not in self._stored_shape[1:]:
            return self.gap or ""
        return self.gap or self._name_the_axes(views)

    def require_known_order(self, views: int | None) -> None:
        """`views` is how many the geometry has, if it says."""
        if self._unordered and (views is None or self._stored_shape.count(views) > 1):
            raise ScanError(
                f"{self._path} does not say which axis of {self.files[0].name} is the views; "
                f"{self._name_the_axes(self._stored_shape[-1])}"
            )

    def _name_the_axes(self, views: int) -> str:
        shape = self._stored_shape[self._stored_shape[0] == 1 :]
        axes = ["row", "col"][3 - len(shape) :]
        axes.insert(len(shape) - 1 - shape[::-1].index(views), "view")
        return f"the array is {shape}: name its axes under [data], as in axes = {axes}"

    def _sources(self, key: str, patterns: list[str] | None = None) -> list[Source]:
        patterns, raw = patterns or getattr(self._data, key) or [], self._data.raw is not None
        return [found for pattern in patterns for found in sources(self._path, key, pattern, raw)]

    def _views(self, references: set[Source]) -> list[Source]:
        views = []
        for pattern in self._data.projections:
            found = [s for s in self._sources("projections", [pattern]) if s not in references]
            if not found:
                raise ScanError(f"{self._path}: all that {pattern!r} finds is flats and darks")
            paths = [source.path for source in found]
            if not self._is_dicom(paths[0]):  # whose names mean nothing
                paths = main_series(paths, f"{self._path}: {pattern!r}", self._notes)
                self.gap = self.gap or first_gap(paths)
            views += [Source(path, found[0].array) for path in paths]
        return views

    def _is_dicom(self, path: Path) -> bool:
        return not self._data.raw and is_dicom(path)

    def _projections(self, views: list[Source], angles: bool) -> Exposure:
        (path, array), axes, single = views[0], self._data.axes, len(views) == 1
        if self._is_dicom(path):
            files = open_series([file for file in self.files if is_dicom(file)])
            self.angles, self.spacing = (
                dicom_angles(files) if angles else None,
                dicom_spacing(files),
            )
            numbers = [file.value(0, "InstanceNumber") for file in files]
            if None not in numbers and (skips := np.flatnonzero(np.diff(numbers) > 1)).size:
                self.gap = (
                    f"instance {numbers[skips[0]] + 1} is missing after {files[skips[0]].path}"
                )
            return dicom_exposure(files, self._notes)
        if single and path.suffix.lower() == ".txrm":
            exposure, stated = zeiss_images(path, self._notes)
            self.angles = stated if angles else None
            return exposure
        whole = single and path.suffix.lower() in HDF5_SUFFIXES and not axes
        if whole and (known := hdf5_images(path, self._notes, array, angles=angles)):
            exposure, self.angles, self.views = known
            return exposure
        if single and holds_arrays(path) and (axes or path.suffix.lower() != ".npy"):
            stack = Stack(array_in(path, array), axes)
            self.spacing = stack.spacing
            return Exposure(stack)
        frames = self._opened(views)
        if self._data.raw and (change := misreading(frames.read(0))):
            self._notes.warnings.append(
                f"{frames.name(0)} looks scrambled, and is far smoother with {change}; "
                f"correct raw in {self._path}"
            )
        return Exposure(Stack(gathered(frames), axes) if axes else frames)

    def _references(self, found: list[Source]) -> Frames:
        (path, array), axes = found[0], self._data.axes
        if not (axes and len(found) == 1 and holds_arrays(path)):
            on_its_side = axes and "row" in axes[axes.index("col") :]
            return Transposed(self._opened(found)) if on_its_side else self._opened(found)
        stored = array_in(path, array, (3, 2, 1))
        lacks_views = len(stored.shape) < len(axes) or stored.rank == 1
        return Stack(stored, [name for name in axes if name != "view"] if lacks_views else axes)

    def _opened(self, found: list[Source]) -> Frames:
        raw = self._data.raw

        def open_one(source: Source) -> Frames:
            path, suffix = source.path, source.path.suffix.lower()
            if suffix in IMAGE_SUFFIXES:
                return open_image(path)
            if holds_arrays(path):
                return Stack(array_in(path, source.array, (3, 2, 1)))
            if raw:
                shape = raw.shape[0], raw.shape[1]
                return RawFrames(path, Layout(shape, raw.numpy_type(), raw.header, raw.gap))
            if suffix in (".raw", ".bin"):
                raise ScanError(
                    f"{path} has no header; say how it is laid out under [data] in {self._path}, "
                    'as in raw = { shape = [1024, 768], dtype = "uint16" }'
                )
            if suffix in (".xrm", ".txrm"):
                return zeiss_images(path, self._notes)[0].frames
            return open_series([path])[0] if is_dicom(path) else open_image(path)

        return open_images([source.path for source in found], lambda at: open_one(found[at]))

    def _arranged(self, exposure: Exposure, sinogram: bool) -> Exposure:
        def each(turn: Callable[[Frames], Frames]) -> Exposure:
            flat, dark, mask = (
                x and turn(x) for x in (exposure.flat, exposure.dark, exposure.mask)
            )
            return replace(exposure, frames=turn(exposure.frames), flat=flat, dark=dark, mask=mask)

        if self._data.transpose:
            shifts = None if exposure.shifts is None else exposure.shifts[:, ::-1]
            exposure = replace(each(Transposed), shifts=shifts)
            self.spacing = self.spacing and self.spacing[::-1]
        if len(exposure.frames) == 1 and sinogram:
            exposure, self.spacing = each(as_sinogram), self.spacing and self.spacing[1:]
        return exposure

    def _corrected(self, exposure: Exposure) -> Exposure:
        data = self._data
        raw = [key for key in ("flats", "darks", "white", "air") if getattr(data, key) is not None]
        if raw and data.values == "line_integrals":
            raise ScanError(
                f"{self._path}: {listed(raw)} can only correct intensities, but values is "
                '"line_integrals"; remove one or the other'
            )
        if data.flats and data.white:
            raise ScanError(f"{self._path}: flats and white both give the open beam; keep one")
        return replace(
            exposure,
            values=data.values or ("intensity" if raw else exposure.values),
            flat=None if data.white else exposure.flat,
            white=data.white,
            air=self._patch(data.air, exposure.frames) if data.air else None,
        )

    def _patch(self, air: Air, frames: Frames) -> tuple[slice, slice]:
        if air.rows is None and air.cols is None:
            raise ScanError(f"{self._path}: air needs rows, cols or both, such as cols = [0, 10]")
        return (
            span_of(self._path, "air.rows", air.rows, frames.shape[0]),
            span_of(self._path, "air.cols", air.cols, frames.shape[1]),
        )


def span_of(description: Path, key: str, span: list[int] | None, size: int) -> slice:
    start, stop = span or (0, size)
    if not 0 <= start < stop <= size:
        raise ScanError(
            f"{description}: {key} is {span}; expected [first, one past the last] "
            f"within 0 to {size}"
        )
    return slice(start, stop)
