"""Fits an object and a scanner's faults to a scan, in turns.

The object is voxels under total variation, with its strong edges spared: the contrast that they
would lose looks like a fault. It is rough, and is thrown away.
"""

import copy
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ..geometry.extent import default_grid
from ..physics.alignment import Turntable
from ..problem.levels import Level, resampled
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..scan import Scan
from ..solvers.pdhg import Pdhg, PdhgRecipe
from .rings import false_edges, narrow, unmirrored
from .thresholds import Thresholds as T
from .unknowns import COLUMNS, Normals, Unknowns
from .views import Views, blurred

_LEAST = 1e-300  # error, so that two have a ratio


class Fit:
    """The `held` views shape neither the object nor what all views share."""

    _poses: dict[str, Tensor] | None  # the projections' derivatives

    def __init__(self, scan: Scan, turntable: Turntable, held: np.ndarray, level: Level) -> None:
        self._scan, self._held, data = scan, held, scan.projections
        air = float(blurred(level.binned(data.mean(0, keepdim=True)), 0.5).min())
        pixel = default_grid(turntable.geometry).spacing[-1]
        self.unknowns = Unknowns(turntable, pixel, float(data.max()), air)
        self.corrections: frozenset[str] = frozenset()
        self._start(level, None)

    def refine(self, level: Level, fineness: float = 1.0) -> "Fit":
        """Go on at a level whose voxels are `fineness` bins wide. The pixels' gains start anew."""
        x = resampled(self._solver.image.values, self.level.grid, level.grid)
        self._start(level, x.mul_(level.grid.mask().to(x.device)), fineness)
        return self

    def release(self) -> "Fit":
        """Go on with no view held out."""
        self._held = np.zeros_like(self._held)
        self._new_solver(self._solver.image.values)
        self._solve()
        return self

    def fork(self, corrections: Collection[str]) -> "Fit":
        """A copy in which these are free, and any other correction is undone."""
        other = copy.copy(self)
        other.corrections, other._solver = frozenset(corrections), self._solver.fork()
        other.unknowns, other._poses = self.unknowns.freeing(corrections), None
        other.pixels = self.pixels * ("rings" in corrections)
        other._solver.retarget(other._problem())
        return other

    def with_detector_moved(self) -> "Fit":
        """A copy in which the detector is off centre, and not the axis."""
        other = copy.copy(self)
        other.unknowns = self.unknowns.with_detector_moved()
        return other.fork(self.corrections - {"axis"} | {"center"})

    @property
    def volume(self) -> Tensor:
        """In 1/mm."""
        return self._solver.image.values / self._stretch

    def run(self, rounds: int) -> "Fit":
        for count in range(rounds):
            if count % T.refresh == 0:
                self._poses = None
            if self.corrections:
                self._correct()
            self._solve()
        return self

    def settle(self) -> "Fit":
        """Run until the two slowest, the curve and the roll, have all but stopped."""
        for _ in range(T.most_runs if self.corrections & {"curve", "roll"} else 0):
            before, roll = self._views.integrals, self.unknowns.value("roll")
            after = self.run(2 * T.refresh)._views.integrals
            rolled = abs(self.unknowns.value("roll") - roll) > T.settled_deg
            if (after - before).norm() < T.settled * after.norm() and not rolled:
                break
        return self

    def prepare_rings(self) -> "Fit":
        """Let the object take a true ring before the gains can."""
        self._faintest = false_edges(self._y, self.level, self._fineness)
        return self.reweighted(T.ring_weight, T.ring_rounds[0])

    def reweighted(self, weight: float, rounds: int) -> "Fit":
        """Go on with the object alone, under this factor on λ."""
        self._weight = weight
        for _ in range(rounds):
            self._solve()
        return self

    def error(self) -> float:
        """On the held-out views. Half of each predicts the view's own faults in its other half."""
        (*halves, _), noise = self._normals(self._residual(), weighed=True)
        total = 0.0
        for seen, (gram, slope, squares) in zip(halves, halves[::-1], strict=True):
            step = self.unknowns.own_step(seen, noise)
            rise = np.einsum("vi,vi->v", step, 2 * slope + np.einsum("vij,vj->vi", gram, step))
            total += (squares + rise)[self._held].sum()
        return max(float(total), _LEAST)

    def sharp_error(self) -> float:
        """The held-out error with no blur, which would hide rings."""
        return max(float((self._residual() / self._views.slope)[self._held].square().sum()), _LEAST)

    def ring_hint(self) -> float:
        """The ratio of the held-out error with and without what all views' residuals share."""
        residual = self._residual() / self._views.slope - self.pixels
        shared = narrow(residual[~self._held].mean(0), self.level.binning)
        errors = (float((residual[self._held] - x).square().sum()) for x in (shared, 0))
        return next(errors) / max(next(errors), _LEAST)

    def is_round(self) -> bool:
        """Whether all views see the same depths, so that any curve fits them, by some object."""
        y = self._views.integrals.flatten(1)
        depths = y.square().sum(1) / y.sum(1)
        return bool(depths.std() < T.round * depths.mean())

    def unevenness(self) -> float:
        """Least where the object is uniform."""
        x = self.volume.double()
        return float(x.square().sum() / x.sum().square().clamp(min=_LEAST))

    def prominent(self) -> set[str]:
        """Those of "air" and "curve" that are too large to come from the voxels' own errors."""
        sizes = {
            "air": abs(self.unknowns.value("air")) / self.unknowns.largest / T.faint_air,
            "curve": (float(self._views.slope.max()) - 1) / T.faint_curve,
        }
        return {name for name, size in sizes.items() if size > 1}

    def faint(self) -> set[str]:
        """What is too small to be worth keeping. A curve would rescale all values."""
        spreads = dict(zip(COLUMNS, self.unknowns.own.std(0), strict=True))
        sizes = {"contrast": spreads["contrast"] / T.faint_contrast}
        sizes["angles"] = spreads["angle"] / T.faint_angles
        return {name for name, size in sizes.items() if size < 1} | ({"curve"} - self.prominent())

    def _start(self, level: Level, x: Tensor | None, fineness: float = 1.0) -> None:
        self.level, self._y, self._fineness = level, level.binned(self._scan.projections), fineness
        self._mask = level.counted(self._scan.mask)
        self.unknowns = self.unknowns.freeing(self.corrections)  # with no momentum
        self.pixels = torch.zeros_like(self._y[0])  # what each adds to its readings
        self._faintest, self._ridge, self._weight = self._y.new_zeros(()), 1.0, T.weight
        self._new_solver(x)

    def _new_solver(self, x: Tensor | None) -> None:
        self._solver, self._poses = Pdhg(problem := self._problem(), PdhgRecipe(steps=0)), None
        # With the faults left in: a λ that fell with them would let the object take rings back.
        self._strength = self._solver.usual_strength(self._y[~self._held])
        if x is not None:
            self._solver.retarget(problem, x)
        self._step(3 * T.steps if x is None else 2 * T.steps)

    def _problem(self) -> Problem:
        """The training views, with their supposed faults taken out."""
        self._views = views = Views(
            y := self._y, self.unknowns, self.level, self.pixels, self._mask
        )
        # The object keeps its size while the curve bends, so that it need not follow.
        self._stretch = float((y * y).sum() / (views.integrals * y).sum())
        geometry = self.level.window.geometry(views.geometry.select(~self._held))
        data, settings = views.integrals * self._stretch, Settings(device=str(y.device))
        whole = Problem(geometry, data, self.level.grid, settings, mask=self._mask)
        return whole.part(~self._held, geometry)

    def _solve(self) -> None:
        """Edges of well over `jump` a voxel cost nothing. Repeated, this minimises a penalty that
        levels off, and so takes no contrast from them."""
        x = self._solver.image.values
        if mass := float(x.sum()):
            edge = T.edge * self._fineness * float(x.square().sum()) / mass
            jump = self._faintest.clamp(min=edge)
            self._solver.spared = self._solver.tv.gradient(x, lambda s: s**1.5 / (s**2 + jump**4))
        self._step(T.steps)

    def _step(self, count: int) -> None:
        self._solver.strength = self._weight * self._strength
        for _ in range(count):
            self._solver.commit(0)

    def _residual(self) -> Tensor:
        return self._views.residual(self.volume)

    def _normals(self, residual: Tensor, weighed: bool = False) -> tuple[list[Normals], float]:
        """If `weighed`, in the unit of the measurements, which no curve changes."""
        names = self.unknowns.moving()
        if self._poses is None:
            self._poses = self._views.pose_derivatives(self.volume, names)
        derivatives = self._poses | self._views.reading_derivatives(residual, names)
        if weighed:
            residual = residual / self._views.slope
            derivatives = {name: image / self._views.slope for name, image in derivatives.items()}
        return self._views.normals(residual, derivatives)

    def _correct(self) -> None:
        residual = self._residual()
        normals, noise = self._normals(residual)
        self.unknowns.step(normals[-1], noise, ~self._held)
        if "rings" in self.corrections:
            slope = self._views.slope[~self._held]
            change = (residual[~self._held] * slope).sum(0) / slope.square().sum(0)
            pixels = (self.pixels - change) / (1 + self._ridge)
            self._ridge = max(T.ring_ridge, 0.6 * self._ridge)
            geometry = self.level.window.geometry(self._views.geometry)
            self.pixels = unmirrored(narrow(pixels, self.level.binning), geometry)
        self._solver.retarget(self._problem())
