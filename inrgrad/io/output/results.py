"""A volume and the files beside it, which are written as one."""

import json
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ... import __version__
from ...geometry import Grid
from ..inputs import is_protected
from .atomic import Staging, check_destination
from .tensor_file import TensorFile
from .volumes import ATTENUATION, LABELS, Slabs, check_format, ending_of, planes, writer_for

RECORD_VERSION = 1
EXTRA_BYTES = {"labels": 1, "uncertainty": 4}  # the volumes that may lie beside one, by a voxel
_SMALL_FILES = 2_000_000  # bytes: headers, the preview and the record


@dataclass(frozen=True)
class Outputs:
    """Where a run writes. Each name extends the volume's, so `a.tif` and `a.nii` share nothing."""

    volume: Path
    overwrite: bool
    of_patient: bool = False  # whether x, y and z point to the left, the back and the head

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
        return self._beside(f"{name}{ending_of(self.volume)}")

    @property
    def checkpoint(self) -> Path:
        return self._beside("checkpoint.safetensors")

    def check_names(self, source: Path | None, *, model: bool, extras: Iterable[str] = ()) -> None:
        """Raise unless every file can be made. `source` is the input, which is never replaced."""
        writer_for(self.volume)
        for path in (
            self.volume,
            self.preview,
            self.record,
            *[self.model] * model,
            *map(self.extra, extras),
        ):
            check_destination(path, overwrite=self.overwrite)
            if _is_same(path, source):
                raise ValueError(f"{path} is the input; choose another output")

    def were_begun_by(self, losses: Sequence[float]) -> bool:
        """Whether the record, which takes its name first, is of the run that had these losses."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            return bool(losses) and json.loads(self.record.read_bytes())["losses"] == list(losses)
        return False

    def check_room(self, grid: Grid, extra: int = 0) -> None:
        """Raise unless the format and the disk can hold a volume on `grid` and `extra` bytes."""
        check_format(self.volume, grid)
        size = 4 * math.prod(grid.shape) + _SMALL_FILES + extra
        check_destination(self.volume, overwrite=self.overwrite, size=size)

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
    ) -> list[Path]:
        """Write the files, with `facts` in the record, and return their paths.

        An earlier run's model and extra volumes go with its volume, except for the file `keep`.
        """
        from .preview import CentralSlices  # matplotlib takes a second and 30 MB to load

        files = {"volume": self.volume, "preview": self.preview}
        central, write = CentralSlices(grid), writer_for(self.volume)
        values, labels = (
            held._replace(of_patient=self.of_patient) for held in (ATTENUATION, LABELS)
        )
        unwritten = [self.model] * (model is None) + [
            self.extra(n) for n in EXTRA_BYTES if n not in extras
        ]
        stale = [p for p in unwritten if p.is_file() and not (_is_same(p, keep) or is_protected(p))]
        with Staging(overwrite=self.overwrite, obsolete=stale if self.overwrite else ()) as staging:
            with staging.open(self.volume) as file:
                write(file, grid, central.watch(planes(grid, slabs)), values)
            with staging.open(self.preview) as file:
                central.draw(file, self.volume.name, losses, facts=facts, residual=residual)
            for name, extra in extras.items():
                files[name], slices = self.extra(name), planes(grid, extra)
                with staging.open(files[name]) as file:
                    if name == "labels":
                        slices = (plane.astype(LABELS.dtype) for plane in slices)
                    write(file, grid, slices, labels if name == "labels" else values)
            if model is not None:
                files["model"] = self.model
                with staging.open(self.model) as file:
                    model.write(file)
            record = {**_heading(grid, files), **facts, "losses": list(losses)}
            with staging.open(self.record) as file:
                file.write(json.dumps(record, indent=2).encode() + b"\n")
        for path in () if self.overwrite else stale:
            warnings.warn(
                f"{path} is left from another run, and is not this volume's", stacklevel=3
            )
        return [*files.values(), self.record]

    def _beside(self, ending: str) -> Path:
        return self.volume.with_name(f"{self.volume.name}.{ending}")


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
            "unit": "1/mm",
            "axes": "zyx"[-grid.ndim :],
            "shape": grid.shape,
            "spacing_mm": grid.spacing,
            "origin_mm": [float(positions[0]) for positions in grid.positions()],
        },
    }
