"""A calibration in a model, a checkpoint and a record."""

from typing import Any

import torch
from torch import Tensor

from ..io.output.tensor_file import TensorFile
from ..physics.hardening import fixed_curve
from .findings import Calibration

PREFIX = "calibration."
NUMBERS = "axis_offset", "det_center", "roll_deg", "tilt_deg"
_ARRAYS = "shifts", "angles_deg", "view_gains", "view_contrasts", "pixel_gains"


def with_calibration(file: TensorFile, found: Calibration | None) -> TensorFile:
    if found is None:
        return file
    tensors = {"sources": found._sources} | _arrays(found)
    tensors = {**file.tensors, **{PREFIX + name: value for name, value in tensors.items()}}
    return TensorFile(file.kind, file.content | {"calibration": _plain(found)}, tensors)


def stored_calibration(file: TensorFile) -> Calibration | None:
    if (content := file.content.get("calibration")) is None:
        return None
    tensors, stored = file.under(PREFIX), content["hardening"]
    curve = fixed_curve(**stored) if stored else None
    values = content | {"hardening": curve, "attenuations": tuple(content["attenuations"])}
    return Calibration(_sources=tensors.pop("sources"), **(values | tensors))


def record_of(found: Calibration) -> dict[str, Any]:
    """As JSON values. Of a detector of many rows it has the gains of the middle one."""
    record: dict[str, Any] = _plain(found) | dict.fromkeys(_ARRAYS)
    record["summary"] = str(found).splitlines()
    for name, values in _arrays(found).items():
        middle = name == "pixel_gains" and values.ndim == 2
        record[name] = (values[len(values) // 2] if middle else values).tolist()
    if curve := found.hardening:
        readings = torch.linspace(float(curve.offset), curve.largest, 33, device="cpu")
        points = {"readings": readings, "line_integrals": curve.linearised(readings)}
        record["hardening"] |= {name: values.tolist() for name, values in points.items()}
    return record


def _plain(found: Calibration) -> dict[str, Any]:
    plain: dict[str, Any] = {name: getattr(found, name) for name in NUMBERS}
    plain |= {"attenuations": list(found.attenuations), "held_out": dict(found.held_out)}
    if not (curve := found.hardening):
        return plain | {"hardening": None}
    state = {name: value.tolist() for name, value in curve.state_dict().items()}
    return plain | {"hardening": {"largest": curve.largest, **state}}


def _arrays(found: Calibration) -> dict[str, Tensor]:
    return {name: value for name in _ARRAYS if (value := getattr(found, name)) is not None}
