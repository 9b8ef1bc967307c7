"""The faults as numbers, and a Gauss-Newton step on them.

Each view has a value for every one of `COLUMNS`. It is the sum of what all views share and of the
view's own part, which comes from a normal distribution whose spread is learned as well.
"""

import copy
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch

from ..checks import Array
from ..geometry import Geometry
from ..physics.alignment import Misalignment, Turntable
from ..problem.hardening import MOST_AIR, bounded_minimum
from .thresholds import Thresholds as T

# In mm, degrees, pixels and the unit of the measurements.
COEFFICIENTS = "b0", "b1", "b2"  # of the hardening curve
_OWN = "across", "along", "up", "angle", "air", "contrast"  # in which views can differ
COLUMNS = *_OWN, "center", "roll", "tilt", *COEFFICIENTS
# The object may move and turn while it is found, since an axis that is off mimics both.
SHARED = "x", "y", "z", "turn", "axis", "air", *COLUMNS[6:]
_PLACE, _ANGLE, _AIR = SHARED[:4], COLUMNS.index("angle"), COLUMNS.index("air")

# What each correction frees: shared values, and columns in which each view has its own.
_FREES: dict[str, tuple[set[str], set[str]]] = {
    "axis": ({"axis", "x", "y"}, set()),
    "center": ({"center", "x", "y"}, set()),
    "roll": ({"roll"}, set()),
    "tilt": ({"tilt"}, set()),
    "wobble": ({"x", "y", "z"}, {"across", "along", "up"}),
    "angles": (set(), {"angle"}),
    "air": ({"air"}, set()),
    "curve": (set(COEFFICIENTS), set()),
    "drift": (set(), {"air"}),
    "contrast": (set(), {"contrast"}),
}


class Normals(NamedTuple):
    """Of each view's residual r and its derivatives J by the columns."""

    gram: Array  # JᵀJ
    slope: Array  # Jᵀr
    squares: Array  # rᵀr


class Unknowns:
    """All start at 0, and fixed. A change replaces an array, so that copies can share them.

    `pixel` is in mm at the axis. `largest` and `air` are the extremes of the measurements: an
    offset below `air` would only let the object ripple about 0.
    """

    def __init__(self, turntable: Turntable, pixel: float, largest: float, air: float) -> None:
        self.turntable, self._pixel, self.largest = turntable, pixel, largest
        # What is plausible for a scanner that works at all.
        sizes = dict.fromkeys(("x", "y", "z", "axis"), 10 * pixel) | {"air": largest, "center": 10}
        bounds = dict.fromkeys(COEFFICIENTS, (0.0, 4.0))
        bounds["air"] = min(0, air), MOST_AIR * largest
        widest = dict.fromkeys(COLUMNS[:3], 5 * pixel) | {"air": largest / 10, "contrast": 0.1}
        self.spreads = np.array([sizes.get(name, 3.0) for name in SHARED])
        self.bounds = np.array([bounds.get(name, (-np.inf, np.inf)) for name in SHARED]).T
        self.variances = self.widest = np.array([widest.get(name, 1.0) for name in COLUMNS]) ** 2
        self.lacking = {"up", "z"} if turntable.geometry.ndim == 2 else set()
        self.lacking |= {"along", "center"} if turntable.parallel else set()
        self.lacking |= set() if "roll_deg" in turntable.freedoms else {"roll", "tilt"}
        self.sharing = _sharing(turntable)  # [views, COLUMNS, SHARED]
        self.shared, self.own = np.zeros(len(SHARED)), np.zeros(self.sharing.shape[:2])
        self.before = self.shared  # a step ago
        self.free_shared = self.free_own = np.zeros(0, int)  # indices

    def freeing(self, corrections: Collection[str]) -> "Unknowns":
        """A copy with all else put back to 0, but for the object's place."""
        frees, other = [_FREES[name] for name in corrections if name in _FREES], copy.copy(self)
        shared, own = ([*set().union(*(free[k] for free in frees)) - self.lacking] for k in (0, 1))
        other.before = other.shared = self.shared * np.isin(SHARED, [*shared, *_PLACE])
        other.own = self.own * np.isin(COLUMNS, own)
        other.free_own = np.flatnonzero(np.isin(COLUMNS, own))
        other.free_shared = np.flatnonzero(np.isin(SHARED, shared))
        return other

    def with_detector_moved(self) -> "Unknowns":
        """In place of the axis. The rays stay nearly the same if the scanner also turns."""
        other, axis = copy.copy(self), self.value("axis")
        turn = -np.degrees(axis / self.turntable.radius())
        changes = {"axis": -axis, "center": axis / self._pixel, "turn": turn}
        other.shared = self.shared + [changes.get(name, 0) for name in SHARED]
        return other

    def for_views(self, turntable: Turntable, own: Array) -> "Unknowns":
        """The same scanner in other views."""
        other = copy.copy(self)
        other.turntable, other.sharing, other.own = turntable, _sharing(turntable), own
        return other

    def value(self, name: str) -> float:
        return float(self.shared[SHARED.index(name)])

    def table(self) -> Array:
        """`[views, COLUMNS]`."""
        return self.sharing @ self.shared + self.own

    def moving(self) -> list[str]:
        """The columns that a step may change."""
        moved = {*np.nonzero(self.sharing[:, :, self.free_shared])[1], *self.free_own}
        return [name for k, name in enumerate(COLUMNS) if k in moved and name not in self.lacking]

    def geometry(self, change: Array | float = 0.0) -> Geometry:
        """After this change to every view's columns."""
        table = torch.from_numpy(self.table() + change)
        center, roll, tilt = table[0, len(_OWN) : -len(COEFFICIENTS)]
        parts = center, roll, tilt, table[:, : self.turntable.geometry.ndim], table[:, _ANGLE]
        return self.turntable.moved(Misalignment(None, *(x if x.any() else None for x in parts)))

    def step(self, normals: Normals, noise: float, training: np.ndarray) -> None:
        """`noise` is the variance of a residual. Only `training` views move what is shared."""
        gram, slope, _ = normals
        own, inverse = self.free_own, self._own_inverse(gram, noise)
        # The Schur complement: what is left to the shared values once each view has done its best.
        reduced = gram - gram[:, :, own] @ inverse @ gram[:, own]
        gradient = slope + _times(gram, self.own_step(normals, noise))
        change = self._shared_step(reduced, gradient, training, noise)
        after = normals._replace(slope=slope + _times(gram, self.sharing @ change))
        values, variances = self.own + self.own_step(after, noise), self.variances.copy()
        air = values[:, _AIR] - values[:, _AIR].mean()  # which no object can mimic
        values = self.turntable.jitter(torch.from_numpy(values)).numpy()
        values[:, _AIR] = air
        # MacKay's rule: the squares, over how many of the values the data decides.
        decided = np.einsum("vij,vji->i", inverse, gram[:, own][:, :, own])
        variances[own] = (values[:, own] ** 2).sum(0) / np.maximum(decided, 1e-12) + 1e-30
        self.own, self.variances = values, np.minimum(variances, self.widest)
        for slow in np.isin(SHARED, COEFFICIENTS), np.isin(SHARED, "roll"):
            last = (self.shared - self.before)[slow]
            change[slow] += T.momentum * last * (change[slow] @ last > 0)
        self.before, self.shared = self.shared, (self.shared + change).clip(*self.bounds)

    def own_step(self, normals: Normals, noise: float) -> Array:
        """The best change of `own` alone."""
        own, change = self.free_own, np.zeros_like(self.own)
        slope = (normals.slope + noise * self.own / self.variances)[:, own]
        change[:, own] = -_times(self._own_inverse(normals.gram, noise), slope)
        return change

    def _own_inverse(self, gram: Array, noise: float) -> Array:
        block = gram[:, self.free_own][:, :, self.free_own]
        damping = 1e-3 * np.einsum("vii->i", block) / len(gram) + 1e-30
        return np.linalg.inv(block + np.diag(noise / self.variances[self.free_own] + damping))

    def _shared_step(self, gram: Array, slope: Array, views: np.ndarray, noise: float) -> Array:
        free, change = self.free_shared, np.zeros(len(SHARED))
        if len(free):
            sharing, now = self.sharing[..., free] * views[:, None, None], self.shared[free]
            stiffness = noise / self.spreads[free] ** 2
            matrix = (sharing.transpose(0, 2, 1) @ gram @ sharing).sum(0) + np.diag(stiffness)
            vector = np.einsum("vcs,vc->s", sharing, slope) + stiffness * now
            change[free] = bounded_minimum(matrix, vector, self.bounds[:, free] - now)
        return change


def _sharing(turntable: Turntable) -> Array:
    views, ndim = turntable.frames.shape[:2]
    sharing = np.zeros((views, len(COLUMNS), len(SHARED)))
    sharing[:, :ndim, :ndim] = turntable.frames.numpy()
    for name in SHARED[3:]:
        column = {"turn": "angle", "axis": "across"}.get(name, name)
        sharing[:, COLUMNS.index(column), SHARED.index(name)] = 1
    return sharing


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
