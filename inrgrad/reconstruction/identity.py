"""What a checkpoint keeps of a scan and the options, to tell its own run from another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..geometry import Geometry, Grid
from ..geometry.extent import default_grid
from ..io.output.tensor_file import TensorFile
from ..priors import Prior
from ..priors.probe import inner_terms, trial_blocks
from ..problem.settings import Settings
from ..representations.base import stored_grid
from ..scan import Scan

# Once the recipe is stored, these change the volume only by rounding.
_FREE_OPTIONS = "device", "memory_limit", "uncertainty"
_ADDED = {"region": None, "motion": False, "metal": False}  # which earlier checkpoints do not name

# A scan is compared within rounding, not by a hash: another processor or thread count prepares
# the same files to slightly different numbers, and must be able to resume.
_DATA_TOLERANCE = 1e-4  # of a view's norm
_PIXEL_TOLERANCE = 1e-3  # of a pixel


@dataclass(frozen=True)
class GridChoice:
    """A grid as it was asked for. A resumed run that asks in the same words keeps its own."""

    options: dict[str, Any]  # `shape` and `voxel_size`, as lists or None; and perhaps `region`
    make: Callable[[], Grid]
    explicit: bool = False  # the grid itself was given

    @classmethod
    def of(cls, grid: Grid | None, geometry: Geometry) -> "GridChoice":
        options = {"shape": grid and list(grid.shape), "voxel_size": grid and list(grid.spacing)}
        return cls(options, lambda: grid or default_grid(geometry), grid is not None)


class AnotherRun(ValueError):
    """Its arguments are the checkpoint, remarks, and the options that differ: (name, then, now)."""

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
        self._grid, geometry = grid, scan.geometry
        self._options = {k: v for k, v in settings.plain().items() if k not in _FREE_OPTIONS}
        self.content: dict[str, Any] = {
            "options": self._options | grid.options,
            "scan": {"shape": list(geometry.shape), "beam": _beam(geometry), "assumed": [*assumed]},
            "prior_mark": _prior_mark(settings, geometry.ndim),
        } | ({"of_patient": True} if scan._of_patient else {})
        marks = {"scan.poses": _poses(geometry), "scan.sketch": _sketch(scan)}
        if settings.motion:
            times = np.zeros(0) if scan.times is None else scan.times
            marks["scan.times"] = np.append(times, scan.period or 0)
        self.tensors = {name: torch.from_numpy(mark) for name, mark in marks.items()}

    def grid_of_same_run(self, path: Path, stored: TensorFile) -> Grid:
        """That of `stored`. Raises unless it comes from this scan and these options."""
        then, plan = _ADDED | stored.content["options"], stored.content["plan"]
        grid = stored_grid(**stored.content["image"]["grid"])
        # An option may be left out, or spelled out, where it only names what the plan came to.
        harmless = {"prior": {None, plan["prior"]} - {"none" if then["prior"] else ""}}
        if plan["representation"] == "network" or stored.version in (1, 2):
            harmless |= {"method": {"auto", "inr"}, "model": {None, "hash"}}
        now = {n: v for n, v in self._options.items() if not {then[n], v} <= harmless.get(n, set())}
        remarks = [*filter(None, [self._scan_difference(stored)])]
        # The same request may give another grid in a later release, and another the same grid.
        asked = {"region": None} | self._grid.options
        repeated = not self._grid.explicit and all(then[name] == asked[name] for name in asked)
        if not repeated and not remarks and (wanted := self._grid.make()) != grid:
            if self._grid.explicit:
                remarks.append(_grid_difference(grid, wanted))
            else:
                now |= asked
        options = [(name, then[name], now[name]) for name in now if then[name] != now[name]]
        mark, own = stored.content.get("prior_mark"), self.content["prior_mark"]
        if mark and own and not math.isclose(mark, own, rel_tol=1e-3):
            remarks.append("the prior gives other values")
        if remarks or options:
            raise AnotherRun(path, remarks, options)
        return grid

    def _scan_difference(self, stored: TensorFile) -> str | None:
        then, now = stored.content["scan"], self.content["scan"]
        if then["shape"][0] != now["shape"][0]:
            return f"the scan had {then['shape'][0]} views and has {now['shape'][0]}"
        if then["shape"] != now["shape"]:
            before, after = _shown(then["shape"][1:]), _shown(now["shape"][1:])
            return f"the detector had {before} pixels and has {after}"
        if then["beam"] != now["beam"]:
            return f"the beam was {then['beam']} and is {now['beam']}"
        marks = {name: tensor.numpy() for name, tensor in stored.under("scan.").items()}
        poses, sketch = (self.tensors[f"scan.{name}"].numpy() for name in ("poses", "sketch"))
        pixel = np.linalg.norm(poses[:, 2] - poses[:, 1], axis=1) / now["shape"][-1]
        moved = np.abs(marks["poses"] - poses).max((1, 2)) > _PIXEL_TOLERANCE * pixel
        if moved.any():
            lost = [note for note in then["assumed"] if note not in now["assumed"]]
            hint = f" (that run assumed: {'; '.join(lost)})" if lost else ""
            return f"the angle, centre or distances differ at view {moved.argmax()}{hint}"
        if (
            "times" in marks
            and (times := self.tensors.get("scan.times")) is not None
            and not np.array_equal(marks["times"], times)
        ):
            return "the times or the period differ"
        changed = np.abs(marks["sketch"] - sketch).max(1) > _DATA_TOLERANCE * sketch[:, 0]
        return f"the projections differ at view {changed.argmax()}" if changed.any() else None


def _grid_difference(then: Grid, now: Grid) -> str:
    for name in ("shape", "spacing", "center"):
        if (before := getattr(then, name)) != (after := getattr(now, name)):
            return f"the grid's {name} was {before} and is {after}"
    return "the grid's fov differs"


def _prior_mark(settings: Settings, ndim: int) -> float | None:
    """What a user's prior makes of some noise, or `None`."""
    if not isinstance(settings.prior, Prior) or isinstance(settings.model, torch.nn.Module):
        return None
    like = torch.empty(0, dtype=torch.float32, device=settings.torch_device())
    blocks = trial_blocks(settings.prior, like, 1, Grid((4,) * ndim, 1.0))
    with torch.no_grad():
        terms = inner_terms(settings.prior, replace(blocks, grid=None))
    return float(terms.abs().sum())


def _shown(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return "set" if value else "not set"
    return " x ".join(f"{item:.12g}" for item in value) if isinstance(value, list) else str(value)


def _beam(geometry: Geometry) -> str:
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
    for index, view in enumerate(scan.projections):
        view = view if scan.mask is None else view * scan.mask[index]
        values = view.flatten().to("cpu", torch.float64).numpy()
        rows.append([np.linalg.norm(values), *(noise @ values)])
    return np.array(rows)
