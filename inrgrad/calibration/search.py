"""Which faults a scan has, and how large they are.

All are first fitted together on coarse voxels, which is cheap. If that predicts held-out views no
better than no correction does, the search ends. Otherwise each is left out in turn, and those that
are missed go on to finer voxels, where they are tried again.
"""

import math
from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..geometry import Geometry, Grid
from ..physics.alignment import Stage
from ..physics.hardening import fixed_curve
from ..preparation.coverage import support_grid
from ..preparation.selection import spread
from ..scan import Scan
from .all_views import own_values, pixel_offsets
from .findings import Calibration, no_findings
from .fit import Fit
from .levels import Level, binning_for
from .rings import has_rings
from .unknowns import BENDS, COLUMNS

CORRECTIONS = {
    "hardening": {"air", "curve"},
    "geometry": {"axis", "roll", "tilt", "wobble", "angles"},
    "detector": {"air", "drift", "contrast", "rings"},
}
# Those that can mimic others are tried first.
_ORDER = "contrast", "tilt", "angles", "wobble", "drift", "roll", "axis", "air", "curve"
_BROAD = {"air", "curve"}  # which the object can nearly hold, as haze and cupping
_FEWEST_VIEWS, _MOST_VIEWS = 8, 64
_NARROWEST = 24  # pixels, of the coarsest level
# By the number of axes. Fewer voxels hide a fault behind their own errors.
_FEW_VOXELS, _DECIDING_VOXELS = {2: 1 << 13, 3: 1 << 16}, {2: 1 << 17, 3: 1 << 19}
_MOST_VOXELS = {2: 1 << 20, 3: 1 << 22}
_ROUNDS, _RING_ROUNDS = 8, 12
# Held-out error with a correction, over that without.
_SURE, _KEPT, _POSSIBLE = 0.4, 0.8, 0.96


def calibrate(scan: Scan, grid: Grid, groups: Collection[str]) -> Calibration:
    """`groups` are keys of `CORRECTIONS`. `grid` only sets how much work is worth while."""
    total = scan.geometry.num_views
    if total < _FEWEST_VIEWS:
        raise ValueError(
            f"calibrate holds some views out, so it needs at least {_FEWEST_VIEWS}, and the scan "
            f"has {total}; leave it out"
        )
    elsewhere = torch.get_default_device().type != "cpu"  # a mode costs time on every call
    with torch.autocast("cpu", enabled=False), torch.device("cpu") if elsewhere else nullcontext():
        return replace(no_findings(scan.geometry), **_found(scan, grid, groups))


def _found(scan: Scan, grid: Grid, groups: Collection[str]) -> dict[str, Any]:
    total = scan.geometry.num_views
    asked = set().union(*(CORRECTIONS[group] for group in groups))
    if "rings" in asked and not has_rings(scan.projections):
        asked.remove("rings")
    stage, views = Stage(scan.geometry), spread(min(total, _MOST_VIEWS), total)
    some = Scan(scan.projections[views].to("cpu", torch.float32), scan.geometry.select(views))
    found: dict[str, Any] = {}
    if some.projections.max() > 0:
        search = _Search(some, stage.select(views), support_grid(some, grid))
        if (fit := search.run(asked)) and fit.corrections:
            found |= _values_of(fit, scan, stage, views, "hardening" in groups)
            found["held_out"] = {name: search.ratios[name] for name in sorted(fit.corrections)}
    return found


def working_bytes(geometry: Geometry, grid: Grid) -> tuple[int, int]:
    """The most that `calibrate` holds, in projections and in volumes."""
    views, pixels = min(geometry.num_views, _MOST_VIEWS), math.prod(geometry.det_shape)
    voxels = min(_MOST_VOXELS[grid.ndim], math.prod(grid.shape) << grid.ndim)
    binned = pixels // binning_for(geometry, voxels) ** (grid.ndim - 1)
    # A residual with a dozen derivatives, twice; three solvers with their spared edges.
    return 4 * views * (pixels + 40 * binned), 4 * 36 * voxels


class _Search:
    def __init__(self, scan: Scan, stage: Stage, support: Grid) -> None:
        geometry, voxels, halved = scan.geometry, math.prod(support.shape), 2**support.ndim
        most, width = _MOST_VOXELS[support.ndim], max(geometry.det_shape)
        self._scan, self._finest = scan, binning_for(geometry, min(most, halved * voxels))
        few = max(min(most, voxels) // halved, _FEW_VOXELS[support.ndim])
        first = max(self._finest, binning_for(geometry, few))
        self._deciding = max(self._finest, binning_for(geometry, _DECIDING_VOXELS[support.ndim]))
        coarser = max(0, int(math.log2(width / first / _NARROWEST)))
        self._levels = [Level.of(scan, first << k) for k in range(coarser, -1, -1)]
        held = np.zeros(geometry.num_views, bool)
        count = max(len(held) // 8, min(5, len(held) // 4))
        held[spread(count, len(held)) + len(held) // (2 * count)] = True
        self._start = Fit(scan.projections, stage, held, self._levels[0])
        self.ratios: dict[str, float] = {}

    def run(self, asked: set[str]) -> Fit | None:
        fit, plain = self._fitted(asked), self._fitted(asked & {"rings"})
        faulty = fit.error() < _KEPT * plain.error()
        if not faulty and fit.prominent():  # the freedom of the others blurs the comparison
            broad = self._fitted(plain.corrections | (asked & _BROAD))
            faulty = broad.error() < _POSSIBLE * plain.error()
        fit = self._pruned(fit) if faulty else plain
        if not fit.corrections:
            return None
        # Beside other faults, coarse voxels can miss these.
        missed = asked & (_BROAD | {"axis", "roll", "drift"}) - fit.corrections
        fit = self._refined(fit.fork(fit.corrections | missed).run(_ROUNDS), self._deciding)
        fit = self._confirmed(fit.settle())
        # Only a slight keystone tells an axis that is off from a detector that is.
        if fit.corrections & {"axis", "wobble", "angles"} == {"axis"} and not fit.stage.parallel:
            other, self.ratios["center"] = fit.with_detector_moved(), self.ratios["axis"]
            fit = min(fit.run(_ROUNDS), other.run(_ROUNDS), key=Fit.error)
        fit.fix_curve()
        if fit.corrections - CORRECTIONS["hardening"] - {"drift", "contrast"}:
            fit = self._refined(fit, self._finest)
        fit = self._with_rings(fit) if "rings" in fit.corrections else fit
        fit = fit.release().run(_ROUNDS) if fit.corrections - {"curve"} else fit
        return fit.fork(fit.corrections - fit.faint())

    def _fitted(self, corrections: Collection[str]) -> Fit:
        """Always from the start, since more steps alone would lower the error."""
        fit = self._start.fork(corrections).run(_ROUNDS)
        for level in self._levels[1:]:
            fit.refine(level).run(_ROUNDS)
        return fit

    def _pruned(self, fit: Fit) -> Fit:
        for name in filter((fit.corrections - fit.prominent()).__contains__, _ORDER):
            error, other = fit.error(), fit.fork(fit.corrections - {name})
            if error < _POSSIBLE * other.error():  # or else the fit made no use of it
                other = self._fitted(other.corrections)
            self.ratios[name] = error / other.error()
            fit = fit if self.ratios[name] < _POSSIBLE else other
        return fit

    def _refined(self, fit: Fit, binning: int) -> Fit:
        while fit.level.binning > binning:
            fit.refine(Level.of(self._scan, max(binning, fit.level.binning // 2))).run(_ROUNDS)
        return fit

    def _with_rings(self, fit: Fit) -> Fit:
        level = fit.level
        # What voxels miss of an outline is much alike in all views, and would pass for gains.
        if math.prod(level.grid.shape) << level.grid.ndim <= _MOST_VOXELS[level.grid.ndim]:
            level = level.subdivided()
        fit.refine(level)
        plain = fit.prepare_rings().fork(fit.corrections - {"rings"}).run(_ROUNDS)
        self.ratios["rings"] = fit.run(_RING_ROUNDS).sharp_error() / plain.sharp_error()
        return fit if self.ratios["rings"] < _POSSIBLE else plain

    def _confirmed(self, fit: Fit) -> Fit:
        """Coarse voxels have errors of their own, for which a false correction may make up."""
        # These can deform the object in ways that other views do not see.
        strict = CORRECTIONS["geometry"] if fit.stage.is_narrow() else {"wobble"}
        for name in filter(fit.corrections.__contains__, _ORDER):
            if name not in _BROAD | fit.faint() and self.ratios.get(name, 1) < _SURE:
                continue
            error = Fit.firm_error if name in _BROAD else Fit.error
            bar = _POSSIBLE if name in fit.prominent() else _SURE if name in strict else _KEPT
            other, self.ratios[name] = fit.fork(fit.corrections - {name}), 1.0
            if name not in fit.faint() and fit.error() < _POSSIBLE * other.error():
                self.ratios[name] = error(fit.run(_ROUNDS)) / error(other.run(_ROUNDS))
            fit = fit if self.ratios[name] < bar else other
        return fit


def _values_of(
    fit: Fit, scan: Scan, stage: Stage, fitted: np.ndarray, hardening: bool
) -> dict[str, Any]:
    """The fields of `Calibration`. Without `hardening`, what air reads goes to the views' gains."""
    kept, value, own = fit.corrections, fit.unknowns.value, own_values(fit, scan, stage, fitted)
    columns = dict(zip(COLUMNS, torch.from_numpy(own).T.contiguous(), strict=True))
    names = {"axis_offset": "axis", "det_center": "center", "roll_deg": "roll", "tilt_deg": "tilt"}
    found: dict[str, Any] = {field: value(name) for field, name in names.items()}
    if "wobble" in kept:
        found["shifts"] = stage.plain_shifts(torch.from_numpy(own[:, : scan.geometry.ndim].copy()))
    if "angles" in kept:
        found["angles_deg"] = stage.jitter(columns["angle"])
    if hardening and kept & {"air", "curve"}:
        found["hardening"] = fixed_curve(fit.largest, value("air"), map(value, BENDS))
    if kept & ({"drift"} if hardening else {"drift", "air"}):
        found["view_gains"] = (-columns["air"] - (0 if hardening else value("air"))).exp()
    if "contrast" in kept:
        found["view_contrasts"] = columns["contrast"].exp()
    if "rings" in kept:
        found["pixel_gains"] = (-pixel_offsets(fit, scan, stage, own)).exp()
    return found
