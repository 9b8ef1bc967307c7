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
from ..geometry.extent import default_grid
from ..physics.alignment import Turntable
from ..physics.hardening import fixed_curve
from ..preparation.coverage import support_grid
from ..preparation.selection import spread
from ..problem.holdout import held_out
from ..problem.levels import Level, resized
from ..scan import Scan, copied_views
from .all_views import own_values, pixel_offsets
from .findings import Calibration, no_findings
from .fit import Fit
from .rings import has_rings
from .thresholds import Thresholds as T
from .unknowns import COEFFICIENTS, COLUMNS

CORRECTIONS = {
    "hardening": {"air", "curve"},
    "geometry": {"axis", "roll", "tilt", "wobble", "angles"},
    "detector": {"air", "drift", "contrast", "rings"},
}
# Those that can mimic others are tried first.
_ORDER = "contrast", "tilt", "angles", "wobble", "drift", "roll", "axis", "air", "curve"
_BROAD = {"air", "curve"}  # which the object can nearly hold, as a background and cupping


def calibrate(
    scan: Scan, grid: Grid, groups: Collection[str], device: torch.device | str = "cpu"
) -> Calibration:
    """`groups` are keys of `CORRECTIONS`. `grid` only sets how much work is worth while.

    The fits run on `device`, and the findings are on the CPU.
    """
    total = scan.geometry.num_views
    if total < T.fewest_views:
        raise ValueError(
            f"calibrate holds some views out, so it needs at least {T.fewest_views}, and the scan "
            f"has {total}; leave it out"
        )
    elsewhere = torch.get_default_device().type != "cpu"  # a mode costs time on every call
    with torch.autocast("cpu", enabled=False), torch.device("cpu") if elsewhere else nullcontext():
        asked = set().union(*(CORRECTIONS[group] for group in groups))
        if "rings" in asked and not has_rings(scan.projections):
            asked.remove("rings")
        turntable, views = Turntable(scan.geometry), spread(_fitted_views(scan.geometry), total)
        some = copied_views(scan, views, torch.device(device))
        if some.projections.max() > 0:
            search = _Search(some, turntable.select(views), support_grid(some, grid))
            if (fit := search.run(asked)) and fit.corrections:
                found = _values_of(fit, scan, turntable, views, "hardening" in groups)
                ratios = {name: search.ratios[name] for name in sorted(fit.corrections)}
                return replace(no_findings(scan.geometry), held_out=ratios, **found)
        return no_findings(scan.geometry)


def working_bytes(geometry: Geometry, grid: Grid) -> tuple[int, ...]:
    """The most that `calibrate` holds with the scan, in the parts of `Solver.memory`."""
    views, pixels = _fitted_views(geometry), math.prod(geometry.det_shape)
    voxels = min(T.most_voxels[grid.ndim - 2], math.prod(grid.shape) << grid.ndim)
    binned = pixels // _binning_for(geometry, voxels) ** (grid.ndim - 1)
    # A residual with a dozen derivatives, twice; three solvers with their spared edges.
    return 4 * (math.prod(geometry.shape) + views * (pixels + 40 * binned)), 0, 4 * 36 * voxels, 0


class _Search:
    def __init__(self, scan: Scan, turntable: Turntable, support: Grid) -> None:
        geometry, halved, axes = scan.geometry, 2**support.ndim, support.ndim - 2
        most, voxels, width = T.most_voxels[axes], math.prod(support.shape), max(geometry.det_shape)
        few = max(min(most, voxels) // halved // (1 + axes), T.first_voxels[axes])
        counts = min(most, halved * voxels), T.deciding_voxels[axes], few
        binnings = np.array([_binning_for(geometry, count) for count in counts])
        self._finest, self._deciding, first = binnings.clip(binnings[0]).tolist()
        self._scan, self._turntable = scan, turntable
        coarser = max(0, int(math.log2(width / first / T.narrowest)))
        self._levels = [self._level(first << k) for k in range(coarser, -1, -1)]
        # More than usual, since half of each is spent on its own faults.
        held = held_out(views := geometry.num_views, max(views // 8, min(5, views // 4)))
        self._start = Fit(scan, turntable, held, self._levels[0])
        self.ratios: dict[str, float] = {}

    def run(self, asked: set[str]) -> Fit | None:
        fit, plain = self._fitted(asked), self._fitted(asked & {"rings"})
        faulty = fit.error() < T.kept * plain.error()
        if not faulty and fit.prominent():  # the freedom of the others blurs the comparison
            broad = self._fitted(plain.corrections | (asked & _BROAD))
            faulty = broad.error() < T.possible * plain.error()
        fit = self._pruned(fit) if faulty else plain
        if not fit.corrections:
            return None
        # Beside other faults, coarse voxels can miss these.
        missed = asked & (_BROAD | {"axis", "roll", "drift"}) - fit.corrections
        fit = self._refined(fit.fork(fit.corrections | missed).run(T.rounds), self._deciding)
        fit, parallel = self._confirmed(fit.settle()), self._turntable.parallel
        # Only a slight keystone tells an axis that is off from a detector that is.
        if fit.corrections & {"axis", "wobble", "angles"} == {"axis"} and not parallel:
            other, self.ratios["center"] = fit.with_detector_moved(), self.ratios["axis"]
            fit = min(fit.run(T.rounds), other.run(T.rounds), key=Fit.error)
        if fit.corrections - CORRECTIONS["hardening"] - {"drift", "contrast"}:
            fit = self._refined(fit, self._finest)
        fit = self._with_rings(fit) if "rings" in fit.corrections else fit
        fit = fit.release().run(T.rounds) if fit.corrections else fit
        return fit.fork(fit.corrections - fit.faint())

    def _level(self, binning: int) -> Level:
        """With voxels the size of its bins."""
        level = Level.of(self._scan.geometry, binning, default_grid(self._scan.geometry))
        seen = default_grid(level.window.geometry(self._scan.geometry))
        return replace(level, grid=support_grid(self._scan, seen))

    def _fitted(self, corrections: Collection[str]) -> Fit:
        """Always from the start, since more steps alone would lower the error."""
        fit = self._start.fork(corrections).run(T.rounds)
        for level in self._levels[1:]:
            fit.refine(level).run(T.rounds)
        return fit

    def _pruned(self, fit: Fit) -> Fit:
        for name in filter((fit.corrections - fit.prominent()).__contains__, _ORDER):
            error, other = fit.error(), fit.fork(fit.corrections - {name})
            if error < T.possible * other.error():  # or else the fit made no use of it
                other = self._fitted(other.corrections)
            self.ratios[name] = error / other.error()
            fit = fit if self.ratios[name] < T.possible else other
        return fit

    def _refined(self, fit: Fit, binning: int) -> Fit:
        while fit.level.binning > binning:
            fit.refine(self._level(max(binning, fit.level.binning // 2))).run(T.rounds)
        return fit

    def _with_rings(self, fit: Fit) -> Fit:
        if fit.ring_hint() > T.possible:  # which costs a projection, where their fit costs hundreds
            return fit.fork(fit.corrections - {"rings"})
        # What voxels miss of an outline is much alike in all views, and would pass for gains.
        level, grid = fit.level, fit.level.grid
        parts = 1 + (math.prod(grid.shape) << grid.ndim <= T.most_voxels[grid.ndim - 2])
        fit.refine(replace(level, grid=resized(grid, np.multiply(grid.shape, parts))), 1 / parts)
        plain = fit.prepare_rings().fork(fit.corrections - {"rings"}).run(T.rounds)
        self.ratios["rings"] = fit.run(T.ring_rounds[1]).sharp_error() / plain.sharp_error()
        return fit if self.ratios["rings"] < T.possible else plain

    def _confirmed(self, fit: Fit) -> Fit:
        """Coarse voxels have errors of their own, for which a false correction may make up."""
        # These can deform the object in ways that other views do not see.
        strict = CORRECTIONS["geometry"] if self._turntable.is_narrow() else {"wobble"}
        for name in filter(fit.corrections.__contains__, _ORDER):
            if name not in _BROAD | fit.faint() and self.ratios.get(name, 1) < T.sure:
                continue
            bar = T.possible if name in fit.prominent() else T.sure if name in strict else T.kept
            other, self.ratios[name] = fit.fork(fit.corrections - {name}), 1.0
            if name not in fit.faint() and fit.error() < T.possible * other.error():
                pair = [fit.run(T.rounds), other.run(T.rounds)]
                if name == "curve" and fit.is_round() and fit.unevenness() > other.unevenness():
                    bar = T.sure  # layers can pass for a curve, but holes make a true one uneven
                if name in _BROAD:
                    pair = [f.fork(f.corrections).reweighted(T.firm_weight, 4) for f in pair]
                self.ratios[name] = pair[0].error() / pair[1].error()
            fit = fit if self.ratios[name] < bar else other
        return fit


def _fitted_views(geometry: Geometry) -> int:
    enough = int(np.clip(T.readings // math.prod(geometry.det_shape), *T.views))
    return min(geometry.num_views, enough)


def _binning_for(geometry: Geometry, voxels: int) -> int:
    """The least that leaves about so many voxels, or fewer."""
    shape, binning = np.array(default_grid(geometry).shape), 1
    while math.prod(np.maximum(1, shape // binning).tolist()) > max(1, voxels):
        binning += 1
    return binning


def _values_of(
    fit: Fit, scan: Scan, turntable: Turntable, fitted: np.ndarray, hardening: bool
) -> dict[str, Any]:
    """The fields of `Calibration`. Without `hardening`, what air reads goes to the views' gains."""
    whole = fit.unknowns.for_views(turntable, np.zeros((len(scan.projections), len(COLUMNS))))
    own_values(fit, scan, whole, fitted)
    kept, value, own = fit.corrections, whole.value, torch.from_numpy(whole.own)
    columns = dict(zip(COLUMNS, own.T.contiguous(), strict=True))
    names = {"axis_offset": "axis", "det_center": "center", "roll_deg": "roll", "tilt_deg": "tilt"}
    found: dict[str, Any] = {field: value(name) for field, name in names.items()}
    if "wobble" in kept:
        found["shifts"] = turntable.plain_shifts(own[:, : scan.geometry.ndim].contiguous())
    if "angles" in kept:
        found["angles_deg"] = turntable.jitter(columns["angle"])
    if hardening and kept & {"air", "curve"}:
        found["hardening"] = fixed_curve(whole.largest, value("air"), map(value, COEFFICIENTS))
    if kept & ({"drift"} if hardening else {"drift", "air"}):
        found["view_gains"] = (-columns["air"] - (0 if hardening else value("air"))).exp()
    if "contrast" in kept:
        found["view_contrasts"] = columns["contrast"].exp()
    if "rings" in kept:
        found["pixel_gains"] = (-pixel_offsets(fit, scan, whole)).exp()
    return found
