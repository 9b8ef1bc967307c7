"""Scans that a scan.toml describes."""

from pathlib import Path
from typing import Any

import numpy as np

from ...checks import Array
from ...geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..angles import require_degrees, require_one_per_view
from ..errors import ScanError, listed
from ..files import first_gap, main_series, matching
from ..frames import Frames, Transposed
from ..images import as_sinogram, open_images
from ..tables import read_table, read_vectors
from .description import Air, Listing, Steps, checked_angles, read_description
from .hdf5 import HDF5_SUFFIXES, hdf5_images

_CIRCLE = {"angles_deg", "angles_rad", "det_spacing", "det_center"}
_SOURCE = {"sod", "sdd", "axis_offset"}
_KEYS = {
    "parallel": _CIRCLE | {"center_row"},
    "fan": _CIRCLE | _SOURCE | {"curved"},
    "cone": _CIRCLE | _SOURCE | {"center_row", "pitch", "curved"},
    "vector": {"vectors"},
}


def read_described(path: Path, notes: Notes) -> Acquisition:
    return _Reader(path, notes).acquisition()


class _Reader:
    def __init__(self, path: Path, notes: Notes) -> None:
        self.path, self.notes = path, notes
        description = read_description(path)
        self.beam, self.data = description.geometry, description.data
        self.gap: str | None = None
        self.stored_angles: Array | None = None  # of an HDF5 file
        kind = self.beam.beam
        if unused := sorted(self.beam.model_fields_set - _KEYS[kind] - {"beam"}):
            raise ScanError(
                f"{path}: a {kind} beam has no use for {listed(unused)}; remove it, or change beam"
            )

    def acquisition(self) -> Acquisition:
        beam, data = self.beam, self.data
        flats, darks = self._files("flats"), self._files("darks")
        files = self._projection_files({*flats, *darks})
        exposure = self._exposure(files, flats, darks)
        return Acquisition(
            "scan.toml",
            self._geometry(exposure.frames),
            (exposure,),
            flip_rows=data.flip_rows,
            flip_cols=data.flip_cols,
            center_known=(beam.det_center, beam.axis_offset, beam.vectors) != (None, None, None),
            files=tuple(files),
        )

    def _found(self, key: str, pattern: str) -> list[Path]:
        if found := matching(self.path.parent, pattern):
            return found
        hint = "" if pattern.isascii() else "; if the name looks wrong, save this file as UTF-8"
        raise ScanError(
            f"{self.path}: {key} is {pattern!r}, which finds no file; "
            f"paths start at {self.path.parent.absolute()}{hint}"
        )

    def _one_file(self, key: str, pattern: str) -> Path:
        first, *others = self._found(key, pattern)
        if others:
            raise ScanError(f"{self.path}: {key} is {pattern!r}, which is not one file")
        return first

    def _files(self, key: str) -> list[Path]:
        patterns = getattr(self.data, key) or []
        return [file for pattern in patterns for file in self._found(key, pattern)]

    def _projection_files(self, references: set[Path]) -> list[Path]:
        files = []
        for pattern in self.data.projections:
            found = [file for file in self._found("projections", pattern) if file not in references]
            if not found:
                raise ScanError(f"{self.path}: all that {pattern!r} finds is flats and darks")
            series = main_series(found, f"{self.path}: {pattern!r}", self.notes)
            self.gap = self.gap or first_gap(series)
            files += series
        return files

    def _exposure(self, files: list[Path], flats: list[Path], darks: list[Path]) -> Exposure:
        data = self.data
        if len(files) == 1 and files[0].suffix.lower() in HDF5_SUFFIXES:
            wanted = not self.beam.model_fields_set & {"angles_deg", "angles_rad", "vectors"}
            exposure, self.stored_angles = hdf5_images(files[0], self.notes, angles=wanted)
        else:
            exposure = Exposure(open_images(files))
        frames = exposure.frames
        flat = open_images(flats) if flats else exposure.flat
        dark = open_images(darks) if darks else exposure.dark
        if data.transpose:
            frames = Transposed(frames)
            flat, dark = flat and Transposed(flat), dark and Transposed(dark)
        if len(frames) == 1 and self.beam.beam in ("parallel", "fan"):
            frames = as_sinogram(frames)
            flat, dark = flat and as_sinogram(flat), dark and as_sinogram(dark)

        raw = [key for key in ("flats", "darks", "white", "air") if getattr(data, key) is not None]
        if raw and data.values == "line_integrals":
            raise ScanError(
                f"{self.path}: {listed(raw)} can only correct intensities, but values is "
                '"line_integrals"; remove one or the other'
            )
        if flats and data.white:
            raise ScanError(f"{self.path}: flats and white both give the open beam; keep one")
        values = data.values or ("intensity" if raw else exposure.values)
        air = self._patch(data.air, frames) if data.air else None
        return Exposure(frames, values, None if data.white else flat, dark, data.white, air)

    def _patch(self, air: Air, frames: Frames) -> tuple[slice, slice]:
        if air.rows is None and air.cols is None:
            raise ScanError(f"{self.path}: air needs rows, cols or both, such as cols = [0, 10]")
        return (
            self._span("air.rows", air.rows, frames.shape[0]),
            self._span("air.cols", air.cols, frames.shape[1]),
        )

    def _span(self, key: str, span: list[int] | None, size: int) -> slice:
        start, stop = span or (0, size)
        if not 0 <= start < stop <= size:
            raise ScanError(
                f"{self.path}: {key} is {span}; expected [first, one past the last] "
                f"within 0 to {size}"
            )
        return slice(start, stop)

    def _needed(self, key: str) -> Any:
        if (value := getattr(self.beam, key)) is None:
            raise ScanError(
                f"{self.path} lacks geometry.{key}, which a {self.beam.beam} beam needs"
            )
        return value

    def _geometry(self, frames: Frames) -> Geometry:
        beam, (rows, cols) = self.beam, frames.shape
        if beam.beam == "vector":
            return self._vectors(frames)
        if beam.beam == "fan" and rows > 1:
            raise ScanError(
                f"{self.path}: a fan beam has one detector row but {frames.name(0)} has {rows}; "
                'use beam = "cone"'
            )
        if beam.center_row is not None and len(beam.det_center or ()) == 2:
            raise ScanError(f"{self.path}: center_row and det_center both give the row; keep one")
        row = (rows - 1) / 2 if beam.center_row is None else beam.center_row
        row, col = [row, *(beam.det_center or [(cols - 1) / 2])][-2:]
        center = (
            rows - 1 - row if self.data.flip_rows else row,
            cols - 1 - col if self.data.flip_cols else col,
        )
        spacing, angles = (self._needed("det_spacing") * 2)[-2:], self._angles(frames)
        axes = slice(rows == 1 and beam.beam != "cone", 2)
        detector: tuple[Any, Any] = frames.shape[axes], spacing[axes]
        if beam.beam == "parallel":
            return ParallelBeam(angles, *detector, center[axes])
        offset = (beam.axis_offset or 0.0) * (-1 if self.data.flip_cols else 1)
        source = self._needed("sod"), self._needed("sdd"), center[axes], offset
        if beam.beam == "fan":
            return FanBeam(angles, *detector, *source, beam.curved)
        return ConeBeam(angles, *detector, *source, beam.pitch, beam.curved)

    def _vectors(self, frames: Frames) -> VectorBeam:
        vectors, source = self._needed("vectors"), self.path
        if isinstance(vectors, str):
            source = self._one_file("vectors", vectors)
            vectors = read_vectors(source)
        require_one_per_view(len(vectors), "rows of vectors", source, frames, self.gap or "")
        return VectorBeam(vectors, frames.shape)

    def _angles(self, frames: Frames) -> Array:
        given = [key for key in ("angles_deg", "angles_rad") if getattr(self.beam, key) is not None]
        if self.stored_angles is not None:
            return self.stored_angles
        if len(given) != 1:
            raise ScanError(f"{self.path} needs one of geometry.angles_deg and geometry.angles_rad")
        key, source = given[0], self.path
        form = checked_angles(getattr(self.beam, key), f"geometry.{key}", self.path)
        fix = self.gap or ""
        if isinstance(form, Steps):
            angles = self._steps(form, key, len(frames))
        elif isinstance(form, Listing):
            source = self._one_file(key, form.file)
            angles = read_table(source).angles(form.column)
            angles = angles[self._span(f"{key}.entries", form.entries, len(angles))]
            if len(angles) > len(frames) and not fix:
                fix = (
                    "restore the missing images, or pick the angles of those there are, as in "
                    f'{{ file = "{form.file}", entries = [0, {len(frames)}] }}'
                )
        else:
            angles = np.array(form)
        require_one_per_view(len(angles), "angles", source, frames, fix)
        if key == "angles_deg":
            require_degrees(angles, source, f"if they are, rename {key} to angles_rad")
            return angles
        if np.ptp(angles) > 40 and not self.beam.pitch:
            raise ScanError(
                f"the angles in {source} span {np.ptp(angles):.4g}, which looks like degrees "
                "where radians are expected; if they are, rename angles_rad to angles_deg"
            )
        return np.rad2deg(angles)

    def _steps(self, steps: Steps, key: str, views: int) -> Array:
        if (steps.step is None) == (steps.stop is None):
            raise ScanError(f"{self.path}: {key} needs one of step and stop")
        if steps.count is None and self.gap:
            raise ScanError(
                f"{self.gap}, so the steps in {self.path} would give later views the wrong "
                f"angles; if the images are as meant, add count = {views} to {key}"
            )
        if steps.count not in (None, views):
            raise ScanError(
                f"{self.path}: {key} has count = {steps.count} but there are {views} projections"
                + (f"; {self.gap}" if self.gap else "; each projection needs one angle")
            )
        if steps.step is not None:
            return steps.start + np.arange(views, dtype=np.float64) * steps.step
        assert steps.stop is not None
        return np.linspace(steps.start, steps.stop, views, endpoint=steps.endpoint)
