"""The faults as numbers, and a Gauss-Newton step on them.

Each view has a value for every one of `COLUMNS`. It is the sum of what all views share and of the
view's own part, which comes from a normal distribution whose spread is learned as well.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import lsq_linear

from ..checks import Array
from ..physics.alignment import Stage

# In mm, degrees, pixels and the unit of the measurements. The last three are `Hardening.bends`.
COLUMNS = (
    "across",
    "along",
    "up",
    "angle",
    "air",
    "contrast",
    "center",
    "roll",
    "tilt",
    "b0",
    "b1",
    "b2",
)
# The object may move and turn while it is found, since an axis that is off mimics both.
SHARED = "x", "y", "z", "turn", "axis", "air", *COLUMNS[6:]
BENDS = COLUMNS[-3:]
_PLACE, _AIR = SHARED[:4], COLUMNS.index("air")

# What each correction frees: shared values, and columns in which each view has its own.
_FREES: dict[str, tuple[set[str], set[str]]] = {
    "axis": ({"axis", "x", "y"}, set()),
    "center": ({"center", "x", "y"}, set()),
    "roll": ({"roll"}, set()),
    "tilt": ({"tilt"}, set()),
    "wobble": ({"x", "y", "z"}, {"across", "along", "up"}),
    "angles": (set(), {"angle"}),
    "air": ({"air"}, set()),
    "curve": (set(BENDS), set()),
    "drift": (set(), {"air"}),
    "contrast": (set(), {"contrast"}),
}
# The object takes up nearly all of a step on these, so they get momentum.
_SLOW, _MOMENTUM = (np.isin(SHARED, BENDS), np.isin(SHARED, "roll")), 0.6


class Normals(NamedTuple):
    """Of each view's residual r and its derivatives J by the columns."""

    gram: Array  # JᵀJ
    slope: Array  # Jᵀr
    squares: Array  # rᵀr


@dataclass(frozen=True, eq=False)
class Unknowns:
    stage: Stage
    sharing: Array  # [views, COLUMNS, SHARED]
    spreads: Array  # [SHARED]: what is plausible
    bounds: Array  # [2, SHARED]
    widest: Array  # [COLUMNS]: the most that `variances` can be
    lacking: frozenset[str]  # what this geometry does not have
    shared: Array  # [SHARED]
    own: Array  # [views, COLUMNS]
    variances: Array  # [COLUMNS], of `own`
    free_shared: np.ndarray  # indices
    free_own: np.ndarray
    fixed: tuple[str, ...] = ()  # shared values that no correction frees again
    velocity: Array | float = 0.0

    @classmethod
    def of(cls, stage: Stage, pixel: float, largest: float, air: float) -> "Unknowns":
        """All 0 and fixed. `pixel` is in mm at the axis. `largest` and `air` are the extremes of
        the measurements: an offset below `air` would only let the object ripple about 0."""
        views, ndim = stage.frames.shape[:2]
        sizes = dict.fromkeys(("x", "y", "z", "axis"), 10 * pixel) | {"air": largest, "center": 10}
        bounds = dict.fromkeys(BENDS, (0.0, 4.0)) | {"air": (min(0, air), 0.15 * largest)}
        widest = dict.fromkeys(COLUMNS[:3], 5 * pixel) | {"air": largest / 10, "contrast": 0.1}
        lacking = {"up", "z"} if ndim == 2 else set()
        lacking |= {"along", "center"} if stage.parallel else set()
        lacking |= set() if "roll_deg" in stage.freedoms else {"roll", "tilt"}
        variances = np.array([widest.get(name, 1.0) for name in COLUMNS]) ** 2
        return cls(
            stage,
            _sharing(stage),
            np.array([sizes.get(name, 3.0) for name in SHARED]),
            np.array([bounds.get(name, (-np.inf, np.inf)) for name in SHARED]).T,
            variances,
            frozenset(lacking),
            np.zeros(len(SHARED)),
            np.zeros((views, len(COLUMNS))),
            variances,
            free_shared=np.zeros(0, int),
            free_own=np.zeros(0, int),
        )

    def freeing(self, corrections: Collection[str]) -> "Unknowns":
        """With all else put back to 0, but for the object's place."""
        frees = [_FREES[name] for name in corrections if name in _FREES]
        shared, own = ([*set().union(*(free[k] for free in frees)) - self.lacking] for k in (0, 1))
        return replace(
            self,
            shared=self.shared * np.isin(SHARED, [*shared, *_PLACE]),
            own=self.own * np.isin(COLUMNS, own),
            free_shared=np.flatnonzero(np.isin(SHARED, shared) & ~np.isin(SHARED, self.fixed)),
            free_own=np.flatnonzero(np.isin(COLUMNS, own)),
            velocity=0.0,
        )

    def with_detector_moved(self, pixel: float, radius: float) -> "Unknowns":
        """In place of the axis. The rays stay nearly the same if the scanner also turns."""
        shared, axis = self.shared.copy(), self.value("axis")
        changes = {"axis": -axis, "center": axis / pixel, "turn": -np.degrees(axis / radius)}
        for name, change in changes.items():
            shared[SHARED.index(name)] += change
        return replace(self, shared=shared)

    def for_views(self, stage: Stage, own: Array) -> "Unknowns":
        """The same scanner in other views."""
        return replace(self, stage=stage, sharing=_sharing(stage), own=own)

    def reopened(self) -> "Unknowns":
        """For finer voxels, which may show a spread that has been learned as 0."""
        return replace(self, variances=self.widest, velocity=0.0)

    def with_bends_fixed(self) -> "Unknowns":
        free = self.free_shared[~np.isin(SHARED, BENDS)[self.free_shared]]
        return replace(self, free_shared=free, fixed=BENDS, velocity=0.0)

    def value(self, name: str) -> float:
        return float(self.shared[SHARED.index(name)])

    def table(self) -> Array:
        """`[views, COLUMNS]`."""
        return self.sharing @ self.shared + self.own

    def moving(self) -> list[str]:
        """The columns that a step may change."""
        moved = {*np.nonzero(self.sharing[:, :, self.free_shared])[1], *self.free_own}
        return [name for k, name in enumerate(COLUMNS) if k in moved and name not in self.lacking]

    def own_names(self) -> list[str]:
        return [COLUMNS[index] for index in self.free_own]

    def stepped(self, normals: Normals, noise: float, teaching: np.ndarray) -> "Unknowns":
        """`noise` is the variance of a residual. Only `teaching` views move what is shared."""
        gram, slope, _ = normals
        own, inverse = self.free_own, self._own_inverse(gram, noise)
        # The Schur complement: what is left to the shared values once each view has done its best.
        reduced = gram - gram[:, :, own] @ inverse @ gram[:, own]
        pull = slope + _times(gram, self.own_step(normals, noise))
        change = self._shared_step(reduced[teaching], pull[teaching], self.sharing[teaching], noise)
        after = normals._replace(slope=slope + _times(gram, self.sharing @ change))
        values, variances = self.own + self.own_step(after, noise), self.variances.copy()
        air = values[:, _AIR] - values[:, _AIR].mean()  # which no object can mimic
        values = self.stage.jitter(torch.from_numpy(values)).numpy()
        values[:, _AIR] = air
        # MacKay's rule: the squares, over how many of the values the data decides.
        decided = np.einsum("vij,vji->i", inverse, gram[:, own][:, :, own])
        variances[own] = (values[:, own] ** 2).sum(0) / np.maximum(decided, 1e-12) + 1e-30
        variances = np.minimum(variances, self.widest)
        velocity = np.zeros_like(change) + self.velocity
        for slow in _SLOW:
            change[slow] += _MOMENTUM * velocity[slow] * (change[slow] @ velocity[slow] > 0)
        shared = (self.shared + change).clip(*self.bounds)
        velocity = shared - self.shared
        return replace(self, shared=shared, own=values, variances=variances, velocity=velocity)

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

    def _shared_step(self, gram: Array, slope: Array, sharing: Array, noise: float) -> Array:
        free, change = self.free_shared, np.zeros(len(SHARED))
        if len(free):
            sharing, now = sharing[..., free], self.shared[free]
            stiffness = noise / self.spreads[free] ** 2
            matrix = (sharing.transpose(0, 2, 1) @ gram @ sharing).sum(0) + np.diag(stiffness)
            vector = np.einsum("vcs,vc->s", sharing, slope) + stiffness * now
            change[free] = _least(matrix, vector, self.bounds[:, free] - now)
        return change


def _sharing(stage: Stage) -> Array:
    views, ndim = stage.frames.shape[:2]
    sharing = np.zeros((views, len(COLUMNS), len(SHARED)))
    sharing[:, :ndim, :ndim] = stage.frames.numpy()
    for name in SHARED[3:]:
        column = {"turn": "angle", "axis": "across"}.get(name, name)
        sharing[:, COLUMNS.index(column), SHARED.index(name)] = 1
    return sharing


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _least(matrix: Array, vector: Array, bounds: Array) -> Array:
    """The x ≥ `least` that minimises ½ xᵀ `matrix` x + `vector`ᵀ x."""
    sizes = np.sqrt(matrix.diagonal().clip(0)) + 1e-30
    root = np.linalg.cholesky(matrix / np.outer(sizes, sizes) + 1e-7 * np.eye(len(sizes)))
    target = -np.linalg.solve(root, vector / sizes)
    return lsq_linear(root.T, target, bounds * sizes, method="bvls").x / sizes
