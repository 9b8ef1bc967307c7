"""What one run learned about its scanner, for the other scans of a study."""

import json
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ..calibration.findings import Calibration, no_findings
from ..calibration.storage import NUMBERS, stored_calibration
from ..geometry import Geometry
from ..io.errors import decoding
from ..io.inputs import protect
from ..io.output.tensor_file import TensorFile
from ..physics.hardening import fixed_curve
from .migration import upgraded

_MODEL = ".model.safetensors"
_BEYOND = 1.2  # times the darkest ray that the curve was fitted to


@dataclass(frozen=True)
class SharedCalibration:
    """The fields of a `Calibration` that belong to the scanner, and not to one scan's views."""

    path: Path
    fields: dict[str, Any]
    det_shape: tuple[int, ...] | None  # only a record has it

    @classmethod
    def read(cls, path: Path) -> "SharedCalibration":
        """From a record or a model. Each may need the other, which lies beside it."""
        if not path.is_file():
            raise FileNotFoundError(
                f"there is no file {path}; give an earlier run's record or model"
            )
        from_record = path.suffix.lower() == ".json"
        stem = path.name[: -len(".json")] if from_record else path.name.removesuffix(_MODEL)
        record, model = (path.with_name(stem + ending) for ending in (".json", _MODEL))
        protect(path)
        content: dict[str, Any] = {}
        if record.is_file():
            with decoding(record, "a record of inrgrad"):
                content = dict(json.loads(record.read_bytes()))
        shape = tuple(content["scan"]["shape"][1:]) if "scan" in content else None
        stated = content.get("calibration")
        if not from_record:
            fields = _of_model(path)
        elif stated and stated["pixel_gains"] and len(shape or "yx") == 2:  # it has only one row
            if not model.is_file():
                raise FileNotFoundError(
                    f"{path} has the gains of one detector row only, and {model.name} is not "
                    "beside it; calibrate with a method that keeps a model"
                )
            fields = _of_model(model)
        else:
            fields = stated and _of_record(stated)
        if fields is None:
            raise ValueError(f"{path} holds no calibration; make one with --calibrate")
        return cls(path, fields, shape)

    def suiting(self, geometry: Geometry, darkest: float, axis_found: bool) -> Calibration:
        """An axis that was found from this scan's own data needs no other's correction."""
        fields, shape = dict(self.fields), geometry.det_shape
        if axis_found:
            del fields["axis_offset"], fields["det_center"]
        gains = fields["pixel_gains"]
        known = self.det_shape if gains is None else tuple(gains.shape)
        if (gains is not None or fields.get("det_center")) and known not in (None, shape):
            raise ValueError(
                f"{self.path} is of a detector of {known} pixels, and this scan has {shape}; read "
                "both with the same rows, columns and binning"
            )
        curve = fields["hardening"]
        if curve and curve.bends.any() and darkest > _BEYOND * curve.largest:
            warnings.warn(
                f"the curve in {self.path} was fitted up to a reading of {curve.largest:.3g}, and "
                f"this scan has {darkest:.3g}, so values may be off; calibrate the densest one",
                stacklevel=2,
            )
        return replace(no_findings(geometry), **fields)


def _of_model(path: Path) -> dict[str, Any] | None:
    found = stored_calibration(upgraded(TensorFile.read(path, "model", "checkpoint")))
    names = *NUMBERS, "hardening", "pixel_gains"
    return None if found is None else {name: getattr(found, name) for name in names}


def _of_record(stated: dict[str, Any]) -> dict[str, Any]:
    curve, gains = stated["hardening"], stated["pixel_gains"]
    return {name: stated[name] for name in NUMBERS} | {
        "hardening": curve and fixed_curve(curve["largest"], curve["offset"], curve["bends"]),
        "pixel_gains": gains and torch.tensor(gains, dtype=torch.float32, device="cpu"),
    }
