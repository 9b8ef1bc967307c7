"""A volume and the files beside it, which are written as one."""

import json
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ... import __version__, checks
from ...geometry import Grid
from ..inputs import is_protected
from .atomic import Staging, check_destination, check_replaceable
from .encoding import Encoding
from .ome_zarr import is_zarr, require_zarr, write_zarr
from .series import Series
from .tensor_file import TensorFile
from .volumes import ATTENUATION, LABELS, Planes, Slabs, check_format, ending_of, planes, writer_for

RECORD_VERSION = 1
EXTRA_BYTES = {"labels": 1, "uncertainty": 4}  # the volumes that may lie beside one, by a voxel
_SMALL_FILES = 2_000_000  # bytes: headers, the preview and the record


class Moved(NamedTuple):
    """An upright section at some time, and how far its points have moved, `[rows, cols, 2]`."""

    time: float
    image: np.ndarray
    displacement: np.ndarray


def even_times(given: Any) -> tuple[float, ...]:
    times = tuple(checks.number("time", time) for time in given)
    steps = np.diff(times)
    if not times or (steps <= 0).any() or not np.allclose(steps, steps[:1], rtol=1e-3, atol=0):
        raise ValueError(f"the times of one file must rise in even steps, got {list(times)}")
    return times


@dataclass(frozen=True)
class Outputs:
    """Where a run writes. Each name extends the volume's, so `a.tif` and `a.nii` share nothing."""

    volume: Path
    overwrite: bool
    of_patient: bool = False  # whether x, y and z point to the left, the back and the head
    encoding: Encoding = Encoding()  # noqa: RUF009
    times: tuple[float, ...] | None = None  # of several volumes in one file

    def __post_init__(self) -> None:
        if self.times and (Series.of(self.volume) or self.volume.suffix.lower() == ".nrrd"):
            raise ValueError(
                f"{self.volume} can hold one time only; "
                "for several write .ome.zarr, .nii, .tif or .npy"
            )
        if (series := Series.of(self.volume)) and series.is_dicom:
            if self.encoding.dtype == "float32":
                raise ValueError("DICOM holds whole numbers; leave the dtype out")
            object.__setattr__(self, "encoding", replace(self.encoding, dtype="uint16"))

    @property
    def _is_one_file(self) -> bool:
        return not Series.of(self.volume) and not is_zarr(self.volume)

    @property
    def preview(self) -> Path:
        return self._beside("preview.png")

    @property
    def record(self) -> Path:
        return self._beside("json")

    @property
    def model(self) -> Path:
        return self._beside("model.safetensors")

    def extra(self, name: str) -> Path:
        """Of another volume, among `EXTRA_BYTES`."""
        return self._beside(name + (ending_of(self.volume) if self._is_one_file else ".nrrd"))

    @property
    def checkpoint(self) -> Path:
        return self._beside("checkpoint.safetensors")

    def check_names(self, source: Path | None, *, model: bool, extras: Iterable[str] = ()) -> None:
        """Raise unless every file can be made. `source` is the input, which is never replaced."""
        self._check_volume()
        if _is_same(self.volume, source):
            raise ValueError(f"{self.volume} is the input; choose another output")
        for path in (
            self.preview,
            self.record,
            *[self.model] * model,
            *map(self.extra, extras),
        ):
            check_destination(path, overwrite=self.overwrite)
            if _is_same(path, source):
                raise ValueError(f"{path} is the input; choose another output")

    def exists(self) -> bool:
        """Whether the file that a run writes last does."""
        series = Series.of(self.volume)
        return (series.slice(0) if series else self.volume).exists()

    def were_begun_by(self, key: str, mark: Any) -> bool:
        """Whether the record, which takes its name first, has this mark of a run."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            return bool(mark) and json.loads(self.record.read_bytes())[key] == mark
        return False

    def check_room(self, grid: Grid, extra: int = 0) -> None:
        """Raise unless the format and the disk can hold a volume on `grid` and `extra` bytes."""
        size = np.dtype("u2" if self.encoding.whole else "f4").itemsize * math.prod(grid.shape)
        size *= len(self.times or [0])
        size += size // 3 * is_zarr(self.volume)  # the pyramid, at most
        self._check_volume(grid, size + _SMALL_FILES + extra)

    def settled(self, grid: Grid, slabs: Callable[[], Slabs]) -> "Outputs":
        """With the window that `write` needs for whole numbers. It may pass over the volume."""
        return replace(self, encoding=self.encoding.settled(lambda: self._planes(grid, slabs())))

    def _planes(self, grid: Grid, slabs: Slabs) -> Planes:
        return planes(grid, slabs, len(self.times or [0]))

    def _check_volume(self, grid: Grid | None = None, size: int = 0) -> None:
        path = self.volume
        if series := Series.of(path):
            series.check(grid)
            for earlier in series.existing():
                check_replaceable(earlier, self.overwrite)
            path = series.slice(0)
        elif is_zarr(path):
            require_zarr(path)
        else:
            check_format(path, grid) if grid else writer_for(path)
        check_destination(path, overwrite=self.overwrite, size=size, store=is_zarr(path))

    def _write_volume(self, staging: Staging, grid: Grid, slices: Planes) -> None:
        held = self.encoding.quantity()._replace(of_patient=self.of_patient, times=self.times)
        slices = self.encoding.encoded(slices)
        if series := Series.of(self.volume):
            with staging.folder(series.slice(0), spread=True) as folder:
                series.write(folder, grid, slices, held)
        elif is_zarr(self.volume):
            with staging.folder(self.volume, spread=False) as folder:
                write_zarr(folder, grid, slices, held)
        else:
            with staging.open(self.volume) as file:
                writer_for(self.volume)(file, grid, slices, held)

    def write(
        self,
        grid: Grid,
        slabs: Slabs,
        facts: Mapping[str, Any],
        losses: Sequence[float] = (),
        model: TensorFile | None = None,
        extras: Mapping[str, Slabs] = {},
        keep: Path | None = None,
        residual: np.ndarray | None = None,
        moved: Moved | None = None,
    ) -> list[Path]:
        """Write the files, with `facts` in the record, and return their paths.

        An earlier run's model and extra volumes go with its volume, except for the file `keep`.
        """
        from .preview import CentralSlices  # matplotlib takes a second and 30 MB to load

        files = {"volume": self.volume, "preview": self.preview}
        central, series = CentralSlices(grid), Series.of(self.volume)
        values, labels = (
            held._replace(of_patient=self.of_patient) for held in (ATTENUATION, LABELS)
        )
        unwritten = [self.model] * (model is None) + [
            self.extra(n) for n in EXTRA_BYTES if n not in extras
        ]
        stale = [p for p in unwritten if p.is_file() and not (_is_same(p, keep) or is_protected(p))]
        obsolete = [*stale, *(series.existing() if series else ())] if self.overwrite else []
        with Staging(overwrite=self.overwrite, obsolete=obsolete) as staging:
            self._write_volume(staging, grid, central.watch(self._planes(grid, slabs)))
            with staging.open(self.preview) as file:
                central.draw(
                    file, self.volume.name, losses, facts=facts, residual=residual, moved=moved
                )
            for name, extra in extras.items():
                files[name], slices = self.extra(name), planes(grid, extra)
                with staging.open(files[name]) as file:
                    if name == "labels":
                        slices = (plane.astype(LABELS.dtype) for plane in slices)
                    writer_for(files[name])(
                        file, grid, slices, labels if name == "labels" else values
                    )
            if model is not None:
                files["model"] = self.model
                with staging.open(self.model) as file:
                    model.write(file)
            record = {**_heading(grid, files), **facts, "losses": list(losses)}
            record["volume"] |= self.encoding.record()
            record["volume"] |= {"of_patient": True} if self.of_patient else {}
            with staging.open(self.record) as file:
                file.write(json.dumps(record, indent=2).encode() + b"\n")
        for path in () if self.overwrite else stale:
            warnings.warn(
                f"{path} is left from another run, and is not this volume's", stacklevel=3
            )
        return [*files.values(), self.record]

    def _beside(self, ending: str) -> Path:
        series = Series.of(self.volume)
        return self.volume.with_name(f"{(series or self.volume).name}.{ending}")


def reported(slabs: Slabs, depth: int, progress: Callable[[int, int], object]) -> Slabs:
    """`progress` gets (slices done, slices in all)."""
    for first, slab in slabs:
        yield first, slab
        progress(first + len(slab), depth)


def _is_same(path: Path, other: Path | None) -> bool:
    return other is not None and path.exists() and other.exists() and path.samefile(other)


def _heading(grid: Grid, files: Mapping[str, Path]) -> dict[str, Any]:
    return {
        "format": "inrgrad record",
        "version": RECORD_VERSION,
        "inrgrad": __version__,
        "torch": str(torch.__version__),
        "written": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "files": {role: path.name for role, path in files.items()},
        "volume": {
            "axes": "zyx"[-grid.ndim :],
            "shape": grid.shape,
            "spacing_mm": grid.spacing,
            "origin_mm": [float(positions[0]) for positions in grid.positions()],
        },
    }
