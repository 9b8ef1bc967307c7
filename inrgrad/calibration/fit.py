"""Fits an object and a scanner's faults to a scan, in turns.

The object is voxels under total variation, with its strong edges spared: the contrast that they
would lose looks like a fault. It is rough, and is thrown away.
"""

import copy
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ..classical.tv import Solver, default_strength
from ..geometry.extent import default_grid
from ..physics.alignment import Stage
from ..projectors.projector import Projector
from .levels import Level, blurred
from .rings import false_edges, narrow
from .unknowns import COLUMNS, Normals, Unknowns
from .views import Views, joined, normals_in_halves

_STEPS = 5  # of the object, in a round
_FAINT_AIR, _FAINT_CURVE = 3e-3, 0.1  # of the largest measurement, and of the slope
_WEIGHT, _RING_WEIGHT, _FIRM_WEIGHT = 3.0, 0.8, 20.0  # as for `tv`
_EDGE = 0.07  # of the typical attenuation: a larger jump is spared
_LEAST = 1e-300  # error, so that two have a ratio
_REFRESH = 4  # rounds that share the derivatives by the poses
_PILOT_ROUNDS, _MOST_RUNS = 6, 5
_SETTLED, _SETTLED_DEG = 3e-3, 0.03  # a run's change of the line integrals, and of the roll
_RING_DOUBT = 0.03  # the last weight of the gains' squares, beside the views' mean residual


class Fit:
    """The `held` views shape neither the object nor what all views share."""

    _poses: dict[str, Tensor] | None = None  # the projections' derivatives

    def __init__(self, data: Tensor, stage: Stage, held: np.ndarray, level: Level) -> None:
        self._data, self._held, self._kept = data, held, torch.from_numpy(np.flatnonzero(~held))
        self.stage, self.largest = stage, float(data.max())
        self._pixel = default_grid(stage.geometry).spacing[-1]
        air = float(blurred(level.binned(data.mean(0, keepdim=True)), 0.5).min())
        self.unknowns = Unknowns.of(stage, self._pixel, self.largest, air)
        self.corrections: frozenset[str] = frozenset()
        self._start(level, None)

    def refine(self, level: Level) -> "Fit":
        """Go on at another level, where the pixels' gains start anew."""
        self._start(level, level.resampled(self._solver.x, self.level.grid))
        return self

    def release(self) -> "Fit":
        """Go on with no view held out."""
        self._held = np.zeros_like(self._held)
        self._kept = torch.arange(len(self._held), device="cpu")
        self._new_solver(self._solver.x)
        self._solve()
        return self

    def fork(self, corrections: Collection[str]) -> "Fit":
        """A copy in which these are free, and any other correction is undone."""
        other = copy.copy(self)
        other.corrections, other._solver = frozenset(corrections), self._solver.copy()
        other.unknowns, other._poses = self.unknowns.freeing(corrections), None
        other.pixels = self.pixels * ("rings" in corrections)
        other._apply()
        return other

    def with_detector_moved(self) -> "Fit":
        """A copy in which the detector is off centre, and not the axis."""
        other = copy.copy(self)
        other.unknowns = self.unknowns.with_detector_moved(self._pixel, self.stage.radius())
        return other.fork(self.corrections - {"axis"} | {"center"})

    @property
    def volume(self) -> Tensor:
        """In 1/mm."""
        return self._solver.x / self._stretch

    def run(self, rounds: int) -> "Fit":
        for count in range(rounds):
            if count % _REFRESH == 0:
                self._poses = None
            if self.corrections:
                self._correct()
            self._solve()
        return self

    def settle(self) -> "Fit":
        """Run until the two slowest, the curve and the roll, have all but stopped."""
        for _ in range(_MOST_RUNS if self.corrections & {"curve", "roll"} else 0):
            before, roll = self._views.integrals, self.unknowns.value("roll")
            after = self.run(2 * _REFRESH)._views.integrals
            rolled = abs(self.unknowns.value("roll") - roll) > _SETTLED_DEG
            if (after - before).norm() < _SETTLED * after.norm() and not rolled:
                break
        return self

    def fix_curve(self) -> None:
        """It takes many rounds to settle, and every change of level would upset it."""
        self.unknowns = self.unknowns.with_bends_fixed()

    def prepare_rings(self) -> "Fit":
        """Let the object take a true ring before the gains can."""
        self._faintest = false_edges(self._y, self.level)
        self._weight = _RING_WEIGHT
        for _ in range(_PILOT_ROUNDS):
            self._solve()
        return self

    def error(self) -> float:
        """On the held-out views. Half of each predicts the view's own faults in its other half."""
        halves = self._normals(self._residual(), weighed=True)
        noise, total = joined(halves, self.level)[1], 0.0
        for seen, (gram, slope, squares) in zip(halves, halves[::-1], strict=True):
            step = self.unknowns.own_step(seen, noise)
            rise = np.einsum("vi,vi->v", step, 2 * slope + np.einsum("vij,vj->vi", gram, step))
            total += (squares + rise)[self._held].sum()
        return max(float(total), _LEAST)

    def firm_error(self) -> float:
        """The same after steps with a stronger prior, under which haze and cupping cost more."""
        other = self.fork(self.corrections)
        other._weight = _FIRM_WEIGHT
        for _ in range(_REFRESH):
            other._solve()
        return other.error()

    def sharp_error(self) -> float:
        """The held-out error with no blur, which would hide rings."""
        return max(float((self._residual() / self._views.slope)[self._held].square().sum()), _LEAST)

    def prominent(self) -> set[str]:
        """Those of "air" and "curve" that are too large to come from the voxels' own errors."""
        sizes = {
            "air": abs(self.unknowns.value("air")) / self.largest / _FAINT_AIR,
            "curve": (float(self._views.slope.max()) - 1) / _FAINT_CURVE,
        }
        return {name for name, size in sizes.items() if size > 1}

    def faint(self) -> set[str]:
        """What is too small to be worth keeping. A curve would rescale all values."""
        spreads = dict(zip(COLUMNS, self.unknowns.own.std(0), strict=True))
        sizes = {"contrast": spreads["contrast"] / 5e-4, "angles": spreads["angle"] / 2e-3}
        return {name for name, size in sizes.items() if size < 1} | ({"curve"} - self.prominent())

    def _start(self, level: Level, x: Tensor | None) -> None:
        self.level, self._y = level, level.binned(self._data)
        self.unknowns = self.unknowns.reopened()
        self.pixels = torch.zeros_like(self._y[0])  # what each adds to its readings
        self._faintest, self._doubt, self._weight = torch.zeros(()), 1.0, _WEIGHT
        self._new_solver(x)

    def _new_solver(self, x: Tensor | None) -> None:
        data, projector = self._update()
        self._solver, self._poses = Solver(data, projector), None
        self._strength = default_strength(self._y[self._kept], projector)
        if x is not None:
            self._solver.retarget(data, projector, x)
        for _ in range(3 * _STEPS if x is None else 2 * _STEPS):
            self._solver.step(self._weight * self._strength, long=False)

    def _update(self) -> tuple[Tensor, Projector]:
        table, y = self.unknowns.table(), self._y
        self._views = views = Views(y, self.stage, self.level, table, self.pixels, self.largest)
        # The object keeps its size while the curve bends, so that it need not follow.
        self._stretch = float((y * y).sum() / (views.integrals * y).sum())
        projector = self.level.projector(views.geometry.select(self._kept))
        return views.integrals[self._kept] * self._stretch, projector

    def _apply(self) -> None:
        self._solver.retarget(*self._update())

    def _solve(self) -> None:
        x = self._solver.x
        if mass := float(x.sum()):
            edge = _EDGE * self.level.fineness * float(x.square().sum()) / mass
            self._solver.spare_edges(self._faintest.clamp(min=edge))
        for _ in range(_STEPS):
            self._solver.step(self._weight * self._strength, long=False)

    def _residual(self) -> Tensor:
        return self._views.residual(self.volume)

    def _normals(self, residual: Tensor, weighed: bool = False) -> list[Normals]:
        """If `weighed`, in the unit of the measurements, which no curve changes."""
        names = self.unknowns.moving()
        if self._poses is None:
            self._poses = self._views.pose_derivatives(self.volume, names)
        derivatives = self._poses | self._views.reading_derivatives(residual, names)
        if weighed:
            residual = residual / self._views.slope
            derivatives = {name: image / self._views.slope for name, image in derivatives.items()}
        return normals_in_halves(residual, derivatives, self.level)

    def _correct(self) -> None:
        residual = self._residual()
        normals, noise = joined(self._normals(residual), self.level)
        self.unknowns = self.unknowns.stepped(normals, noise, ~self._held)
        if "rings" in self.corrections:
            slope = self._views.slope[self._kept]
            change = (residual[self._kept] * slope).sum(0) / slope.square().sum(0)
            pixels = (self.pixels - change) / (1 + self._doubt)
            self._doubt = max(_RING_DOUBT, 0.6 * self._doubt)
            self.pixels = narrow(pixels, self.level.binning)
        self._apply()
