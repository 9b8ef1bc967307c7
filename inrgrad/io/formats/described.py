"""Scans that a scan.toml describes."""

from pathlib import Path
from typing import Any

import numpy as np

from ...checks import Array
from ...geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam
from ..acquisition import Acquisition, Notes
from ..angles import require_degrees, require_one_per_view
from ..errors import ScanError, listed
from ..frames import Frames
from ..tables import read_matrices, read_table, read_vectors
from .described_images import DescribedImages, Source, sources, span_of
from .description import Listing, Steps, checked_angles, read_description

_CIRCLE = {"angles_deg", "angles_rad", "det_spacing", "det_center"}
_SOURCE = {"sod", "sdd", "axis_offset"}
_KEYS = {
    "parallel": _CIRCLE | {"center_row", "roll_deg"},
    "fan": _CIRCLE | _SOURCE | {"curved"},
    "cone": _CIRCLE | _SOURCE | {"center_row", "pitch", "curved", "roll_deg"},
    "vector": {"vectors", "matrices", "det_spacing"},
}


def read_described(path: Path, notes: Notes) -> Acquisition:
    return _Reader(path, notes).acquisition()


class _Reader:
    def __init__(self, path: Path, notes: Notes) -> None:
        self.path, self.notes = path, notes
        description = read_description(path)
        self.beam, self.data = description.geometry, description.data
        kind = self.beam.beam
        if unused := sorted(self.beam.model_fields_set - _KEYS[kind] - {"beam"}):
            raise ScanError(
                f"{path}: a {kind} beam has no use for {listed(unused)}; remove it, or change beam"
            )
        posed = kind == "vector" or self.beam.model_fields_set & {"angles_deg", "angles_rad"}
        self.images = DescribedImages(
            path, self.data, notes, angles=not posed, sinogram=kind in ("parallel", "fan")
        )

    def acquisition(self) -> Acquisition:
        beam, data, exposure = self.beam, self.data, self.images.exposure
        return Acquisition(
            "scan.toml",
            self._geometry(exposure.frames),
            (exposure,),
            flip_rows=data.flip_rows,
            flip_cols=data.flip_cols,
            center_known=beam.beam == "vector"
            or (beam.det_center, beam.axis_offset) != (None, None),
            lean_deg=(beam.roll_deg, 0.0),
            times=self._times(exposure.frames),
            period=1.0 if data.phases is not None else data.period,
            files=self.images.files,
        )

    def _times(self, frames: Frames) -> Array | None:
        data, key = self.data, "times" if self.data.phases is None else "phases"
        if data.phases is not None and (data.times is not None or data.period):
            raise ScanError(f"{self.path}: phases are times with a period of 1; keep either alone")
        if (given := getattr(data, key)) is None:
            if data.period:
                raise ScanError(f"{self.path}: period is in the unit of times, so give those too")
            return None
        form, source = checked_angles(given, f"data.{key}", self.path), self.path
        if isinstance(form, Steps):
            times = self._steps(form, key, len(frames))
        elif isinstance(form, Listing):
            source, array = self._one_file(key, form.file)
            times = read_table(source, array=array).times(form.column)
            times = times[span_of(self.path, f"{key}.entries", form.entries, len(times))]
        else:
            times = np.array(form)
        self._require_one_each(len(times), key, source)
        if key == "phases" and np.ptp(times) > 1 and (np.diff(times) < 0).any():
            raise ScanError(
                f"the phases in {source} run up to {times.max():g}, and are shares of a cycle, "
                "from 0 to 1; give them as times, with the period in their unit, such as 100 or 360"
            )
        return times

    def _one_file(self, key: str, pattern: str) -> Source:
        first, *others = sources(self.path, key, pattern)
        if others:
            raise ScanError(f"{self.path}: {key} is {pattern!r}, which is not one file")
        return first

    def _spacing(self) -> list[float]:
        if self.beam.det_spacing is None and self.images.spacing:
            self.notes.read.append(f"the pixel size is from {self.images.files[0].name}")
            return list(self.images.spacing * 2)[-2:]
        return (self._needed("det_spacing") * 2)[-2:]

    def _require_one_each(self, count: int, what: str, source: object, fix: str = "") -> None:
        frames = self.images.exposure.frames
        require_one_per_view(count, what, source, frames, self.images.advice(count) or fix)
        self.images.require_known_order(count)

    def _needed(self, key: str) -> Any:
        if (value := getattr(self.beam, key)) is None:
            raise ScanError(
                f"{self.path} lacks geometry.{key}, which a {self.beam.beam} beam needs"
            )
        return value

    def _geometry(self, frames: Frames) -> Geometry:
        beam, (rows, cols) = self.beam, frames.shape
        if beam.beam == "vector":
            return self._vectors(frames) if beam.matrices is None else self._matrices(frames)
        angles = self._angles(frames)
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
        spacing, axes = self._spacing(), slice(rows == 1 and beam.beam != "cone", 2)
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
        if self.beam.det_spacing:
            raise ScanError(f"{self.path}: vectors have no use for det_spacing; remove it")
        if isinstance(vectors, str):
            source, array = self._one_file("vectors", vectors)
            vectors = read_vectors(source, array)
        self._require_one_each(len(vectors), "rows of vectors", source)
        return VectorBeam(vectors, frames.shape)

    def _matrices(self, frames: Frames) -> VectorBeam:
        given = self._needed("matrices")
        if self.beam.vectors is not None:
            raise ScanError(f"{self.path}: vectors and matrices both give the poses; keep one")
        if isinstance(given, str):
            files = sources(self.path, "matrices", given)
            matrices = np.concatenate([read_matrices(*file) for file in files])
        elif all(np.array(matrix, object).shape in ((12,), (3, 4)) for matrix in given):
            matrices = np.array([np.reshape(matrix, (3, 4)) for matrix in given], float)
        else:
            raise ScanError(f"{self.path}: each of matrices must be 3 rows of 4 numbers, or 12")
        self._require_one_each(len(matrices), "matrices", self.path)
        return VectorBeam.from_matrices(matrices, frames.shape, self._spacing())

    def _angles(self, frames: Frames) -> Array:
        given = [key for key in ("angles_deg", "angles_rad") if getattr(self.beam, key) is not None]
        if self.images.angles is not None:
            return self.images.angles
        if len(given) != 1:
            raise ScanError(f"{self.path} needs one of geometry.angles_deg and geometry.angles_rad")
        key, source = given[0], self.path
        form = checked_angles(getattr(self.beam, key), f"geometry.{key}", self.path)
        fix = ""
        if isinstance(form, Steps):
            angles = self._steps(form, key, len(frames))
        elif isinstance(form, Listing):
            source, array = self._one_file(key, form.file)
            angles = (table := read_table(source, array=array)).angles(form.column)
            if not form.entries and (views := self.images.views) is not None:
                angles = angles[views] if len(angles) == len(views) else angles
            if 0 < len(frames) - len(angles) <= len(table.header):
                fix = f"{table.header[-1][:60]!r} is taken for a title; if it is an angle, mend it"
            angles = angles[span_of(self.path, f"{key}.entries", form.entries, len(angles))]
            if len(angles) > len(frames):
                fix = (
                    "restore the missing images, or pick the angles of those there are, as in "
                    f'{{ file = "{form.file}", entries = [0, {len(frames)}] }}'
                )
        else:
            angles = np.array(form)
        self._require_one_each(len(angles), "angles", source, fix)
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
        if steps.count is None and self.images.gap:
            raise ScanError(
                f"{self.images.gap}, so the steps in {self.path} would give later views the wrong "
                f"angles; if the images are as meant, add count = {views} to {key}"
            )
        if steps.count not in (None, views):
            raise ScanError(
                f"{self.path}: {key} has count = {steps.count} but there are {views} projections; "
                + (self.images.advice(steps.count or 0) or "each projection needs one angle")
            )
        self.images.require_known_order(steps.count)
        if steps.step is not None:
            return steps.start + np.arange(views, dtype=np.float64) * steps.step
        assert steps.stop is not None
        return np.linspace(steps.start, steps.stop, views, endpoint=steps.endpoint)
