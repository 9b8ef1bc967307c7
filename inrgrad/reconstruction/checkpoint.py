"""The state of an unfinished run, with enough about the run to tell it from another.

The file holds the recipe and the grid that the options led to, so a release whose defaults differ
still continues the run as it began.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..geometry import Geometry
from ..io.output.atomic import atomic_write
from ..io.output.tensor_file import TensorFile
from ..scan import Scan
from . import Field, Settings, Training
from .recipe import Recipe

_FREE_OPTIONS = ("device", "memory_limit")  # they change the result only by rounding

# A scan is compared within rounding, not by a hash: another processor or thread count prepares
# the same files to slightly different numbers, and must be able to resume.
_DATA_TOLERANCE = 1e-4  # of a view's norm
_PIXEL_TOLERANCE = 1e-3  # of a pixel


class Checkpoint:
    """The checkpoint file of one run.

    `options` are the command's that shape the result, as JSON values. `assumed` is what the
    reader supplied where the scan's files are silent.
    """

    def __init__(
        self, path: Path, scan: Scan, options: Mapping[str, Any], assumed: Sequence[str]
    ) -> None:
        self.path = path
        self._options = {name: options[name] for name in options if name not in _FREE_OPTIONS}
        self._scan: dict[str, Any] = {
            "shape": list(scan.geometry.shape),
            "beam": _beam_name(scan.geometry),
            "assumed": list(assumed),
        }
        self._marks = {"poses": _poses(scan.geometry), "sketch": _sketch(scan)}

    def save(self, training: Training) -> None:
        """Replace the file, unless the state is not finite: the earlier one is then worth more."""
        state = training.state()
        for name, tensor in state.items():
            if not tensor.isfinite().all():
                raise FloatingPointError(f"{name} holds NaN or infinity")
        content = {
            "steps_done": training.steps_done,
            "options": self._options,
            "recipe": asdict(training.recipe),
            "field": training.field.description(),
            "scan": self._scan,
        }
        tensors = {f"state.{name}": tensor for name, tensor in state.items()}
        tensors |= {f"scan.{name}": torch.from_numpy(mark) for name, mark in self._marks.items()}
        with atomic_write(self.path, overwrite=True) as file:
            TensorFile("checkpoint", content, tensors).write(file)

    def require_same_run(self, stored: TensorFile) -> None:
        """Raise unless `stored` comes from this scan and these options."""
        differences = [*filter(None, [self._scan_difference(stored)])]
        differences += self._option_differences(stored)
        if differences:
            raise ValueError(
                f"{self.path} belongs to another run: {'; '.join(differences)}. Repeat that run's "
                "scan and options, or start again with --overwrite instead of --resume"
            )

    def _option_differences(self, stored: TensorFile) -> Iterator[str]:
        for name, then in stored.content["options"].items():
            if then != (now := self._options[name]):
                yield f"--{name.replace('_', '-')} was {_shown(then)} and is {_shown(now)}"

    def _scan_difference(self, stored: TensorFile) -> str | None:
        then, now = stored.content["scan"], self._scan
        if then["shape"][0] != now["shape"][0]:
            return f"the scan had {then['shape'][0]} views and has {now['shape'][0]}"
        if then["shape"] != now["shape"]:
            before, after = _shown(then["shape"][1:]), _shown(now["shape"][1:])
            return f"the detector had {before} pixels and has {after}"
        if then["beam"] != now["beam"]:
            return f"the beam was {then['beam']} and is {now['beam']}"
        marks = {name: tensor.numpy() for name, tensor in stored.under("scan.").items()}
        poses, sketch = self._marks["poses"], self._marks["sketch"]
        pixel = np.linalg.norm(poses[:, 2] - poses[:, 1], axis=1) / now["shape"][-1]
        moved = np.abs(marks["poses"] - poses).max((1, 2)) > _PIXEL_TOLERANCE * pixel
        if moved.any():
            lost = [note for note in then["assumed"] if note not in now["assumed"]]
            hint = f" (that run assumed: {'; '.join(lost)})" if lost else ""
            return f"the angle, centre or distances differ at view {moved.argmax()}{hint}"
        changed = np.abs(marks["sketch"] - sketch).max(1) > _DATA_TOLERANCE * sketch[:, 0]
        return f"the projections differ at view {changed.argmax()}" if changed.any() else None


def resumed(stored: TensorFile, scan: Scan, settings: Settings, group: Any = None) -> Training:
    """The training in a checkpoint, ready for its next step."""
    field = Field.from_description(stored.content["field"])
    recipe = Recipe(**stored.content["recipe"])
    training = Training(scan, field.grid, settings, group, field=field, recipe=recipe)
    training.restore(stored.under("state."))
    return training


def _shown(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return "set" if value else "not set"
    return " x ".join(f"{item:.12g}" for item in value) if isinstance(value, list) else str(value)


def _beam_name(geometry: Geometry) -> str:
    """What `poses()` leaves unsaid."""
    if geometry.poses().parallel:
        return "parallel"
    return "divergent on a curved detector" if getattr(geometry, "curved", False) else "divergent"


def _poses(geometry: Geometry) -> np.ndarray:
    """The source and three corners of the detector, `[views, 4, 3]` in mm."""
    poses = geometry.poses()
    rows, cols = (1, *geometry.det_shape)[-2:]
    ends = [poses.corner + cols * poses.col_step, poses.corner + rows * poses.row_step]
    return np.stack([poses.source, poses.corner, *ends], 1)


def _sketch(scan: Scan) -> np.ndarray:
    """Each view's norm and its products with two noise images, `[views, 3]`.

    A change of the view by `d` moves each product by about the norm of `d`, whatever its pattern.
    """
    # RandomState, because NumPy promises that its stream never changes.
    noise = np.random.RandomState(0).standard_normal((2, scan.projections[0].numel()))
    rows = []
    for view in scan.projections:
        values = view.flatten().to("cpu", torch.float64).numpy()
        rows.append([np.linalg.norm(values), *(noise @ values)])
    return np.array(rows)
