"""What a checkpoint keeps of a scan and the options, to tell its own run from another."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry, Grid
from ..io.output.tensor_file import TensorFile
from ..priors import Prior
from ..priors.probe import inner_terms, trial_blocks
from ..scan import Scan
from .presets import Preset
from .settings import GridChoice, Settings

_FREE_OPTIONS = ("device", "memory_limit")  # once the recipe is stored, they change only rounding

# A scan is compared within rounding, not by a hash: another processor or thread count prepares
# the same files to slightly different numbers, and must be able to resume.
_DATA_TOLERANCE = 1e-4  # of a view's norm
_PIXEL_TOLERANCE = 1e-3  # of a pixel


class AnotherRun(ValueError):
    """A checkpoint differs in what `remarks` say, and in `options`: (name, then, now)."""

    def __init__(self, path: Path, remarks: list[str], options: list[tuple[str, Any, Any]]) -> None:
        super().__init__(path, remarks, options)

    def __str__(self) -> str:
        return self.worded(str, "name another checkpoint")

    def worded(self, spell: Callable[[str], str], advice: str) -> str:
        path, remarks, options = self.args
        changed = [f"{spell(name)} was {_shown(a)} and is {_shown(b)}" for name, a, b in options]
        return (
            f"{path} belongs to another run: {'; '.join(remarks + changed)}. Repeat that run's "
            f"scan and options, or {advice}"
        )


class Identity:
    """`assumed` is what the reader supplied where the scan's files are silent."""

    def __init__(
        self, scan: Scan, grid: GridChoice, settings: Settings, assumed: Sequence[str]
    ) -> None:
        self._grid, self._settings, self._geometry = grid, settings, scan.geometry
        self._options = {k: v for k, v in settings.plain().items() if k not in _FREE_OPTIONS}
        self._prior = _prior_mark(settings, scan.geometry.ndim)
        self._scan: dict[str, Any] = {
            "shape": list(scan.geometry.shape),
            "beam": _beam_name(scan.geometry),
            "assumed": list(assumed),
        }
        self._marks = {"poses": _poses(scan.geometry), "sketch": _sketch(scan)}

    def content(self) -> dict[str, Any]:
        options = self._options | self._grid.options
        return {"options": options, "scan": self._scan, "prior_mark": self._prior}

    def tensors(self) -> dict[str, Tensor]:
        return {f"scan.{name}": torch.from_numpy(mark) for name, mark in self._marks.items()}

    def require_same_run(self, path: Path, stored: TensorFile, grid: Grid) -> None:
        """Raise unless `stored`, whose model is on `grid`, comes from this scan and options."""
        then = (
            dict.fromkeys(("prior", "calibrate", "materials", "hann")) | stored.content["options"]
        )
        now = dict(self._options)
        named = Preset.of(self._settings, self._geometry, grid).prior  # a default may be named
        if named == stored.content["recipe"].get("prior", "tv") != "own":
            del now["prior"]
        remarks = [*filter(None, [self._scan_difference(stored)])]
        # The same request may give another grid in a later release, and another the same grid.
        asked = self._grid.options
        repeated = not self._grid.explicit and all(then[name] == asked[name] for name in asked)
        if not repeated and not remarks and (wanted := self._grid.make()) != grid:
            if self._grid.explicit:
                remarks.append(_grid_difference(grid, wanted))
            else:
                now |= asked
        options = [(name, then[name], now[name]) for name in now if then[name] != now[name]]
        mark = stored.content.get("prior_mark")
        if mark and self._prior and not math.isclose(mark, self._prior, rel_tol=1e-3):
            remarks.append("the prior gives other values")
        if remarks or options:
            raise AnotherRun(path, remarks, options)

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


def _grid_difference(then: Grid, now: Grid) -> str:
    for name in ("shape", "spacing", "center"):
        if (before := getattr(then, name)) != (after := getattr(now, name)):
            return f"the grid's {name} was {before} and is {after}"
    return "the grid's fov differs"


def _prior_mark(settings: Settings, ndim: int) -> float | None:
    """What a user's prior makes of some noise, or `None`."""
    if not isinstance(settings.prior, Prior):
        return None
    like = torch.empty(0, dtype=torch.float32, device=settings.torch_device())
    with torch.no_grad():
        terms = inner_terms(settings.prior, trial_blocks(settings.prior, like, 1, (1.0,) * ndim))
    return float(terms.abs().sum())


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
