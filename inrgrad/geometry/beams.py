"""Scan geometries that turn about the z axis."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .. import checks
from ..checks import Array, Numbers, Views

_Self = TypeVar("_Self", bound="Geometry")
_Z = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Poses:
    """Every view as (x, y, z) vectors in mm, each `[views, 3]`. A 2D scan lies in z = 0.

    A curved detector is given by the flat one that touches it at `det_center`.
    """

    source: Array  # for a parallel beam, the unit vector that points at the source
    corner: Array  # the centre of pixel (0, 0)
    col_step: Array  # from one column to the next
    row_step: Array  # from one row to the next
    parallel: bool


@dataclass(frozen=True, init=False)
class Geometry(ABC):
    """What every geometry offers. `det_shape` is `(cols,)` in 2D and `(rows, cols)` in 3D."""

    det_shape: tuple[int, ...]

    @property
    def ndim(self) -> int:
        """The number of axes of the object: 2 or 3."""
        return len(self.det_shape) + 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the projections."""
        return (self.num_views, *self.det_shape)

    @property
    @abstractmethod
    def num_views(self) -> int: ...

    @abstractmethod
    def select(self: _Self, views: Views) -> _Self:
        """The geometry of these views alone."""

    @abstractmethod
    def poses(self) -> Poses: ...

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _set_det_shape(self, det_shape: int | Sequence[int], axes: tuple[int, ...]) -> None:
        shape = checks.sizes("det_shape", det_shape)
        if len(shape) not in axes:
            forms = " or ".join({1: "a number of columns", 2: "(rows, cols)"}[n] for n in axes)
            raise ValueError(
                f"det_shape of a {type(self).__name__} must be {forms}, got {det_shape}; "
                "FanBeam is 2D and ConeBeam is 3D"
            )
        self._set(det_shape=shape)


_Circular = TypeVar("_Circular", bound="CircularBeam")


@dataclass(frozen=True, init=False)
class CircularBeam(Geometry):
    """A geometry given by one angle per view."""

    angles_deg: tuple[float, ...] = field(repr=False)
    det_spacing: tuple[float, ...]
    det_center: tuple[float, ...]

    def _set_views(self, angles_deg: Numbers, spacing: Numbers, center: Numbers | None) -> None:
        angles = np.atleast_1d(checks.finite_array("angles_deg", angles_deg))
        if angles.ndim != 1 or angles.size == 0:
            raise ValueError(f"angles_deg must list one angle per view, got shape {angles.shape}")
        axes = len(self.det_shape)
        if center is None:
            center = [(size - 1) / 2 for size in self.det_shape]
        self._set(
            angles_deg=tuple(angles.tolist()),
            det_spacing=checks.per_axis("det_spacing", spacing, axes, positive=True),
            det_center=checks.per_axis("det_center", center, axes),
        )

    @property
    def num_views(self) -> int:
        return len(self.angles_deg)

    def select(self: _Circular, views: Views) -> _Circular:
        picked = checks.view_indices(views, self.num_views).tolist()
        return replace(self, angles_deg=tuple(self.angles_deg[i] for i in picked))

    def _directions(self) -> tuple[Array, Array]:
        """Unit vectors `t`, towards the source, and `u`, along the columns."""
        phi = np.deg2rad(self.angles_deg)
        sin, cos, zero = np.sin(phi), np.cos(phi), np.zeros_like(phi)
        return np.stack([sin, -cos, zero], 1), np.stack([cos, sin, zero], 1)

    def _poses(self, source: Array, det_point: Array, u: Array, *, parallel: bool) -> Poses:
        """Poses with the pixel `det_center` at `det_point`."""
        row_spacing, row_center = 1.0, 0.0
        if self.ndim == 3:
            row_spacing, row_center = self.det_spacing[0], self.det_center[0]
        col_step = self.det_spacing[-1] * u
        row_step = np.tile(row_spacing * _Z, (len(u), 1))
        corner = det_point - self.det_center[-1] * col_step - row_center * row_step
        return Poses(source, corner, col_step, row_step, parallel)


@dataclass(frozen=True, init=False)
class ParallelBeam(CircularBeam):
    """Parallel rays: 2D if `det_shape` is an int, 3D if it is `(rows, cols)`.

    `det_spacing` is in mm. `det_center` is the pixel that sees the origin, by default the middle.
    """

    def __init__(
        self,
        angles_deg: Numbers,
        det_shape: int | Sequence[int],
        det_spacing: Numbers,
        det_center: Numbers | None = None,
    ) -> None:
        self._set_det_shape(det_shape, (1, 2))
        self._set_views(angles_deg, det_spacing, det_center)

    def poses(self) -> Poses:
        t, u = self._directions()
        return self._poses(t, np.zeros_like(t), u, parallel=True)


@dataclass(frozen=True, init=False)
class DivergentBeam(CircularBeam):
    """Rays from a point source that circles the z axis."""

    sod: float
    sdd: float
    axis_offset: float

    def _set_distances(self, sod: float, sdd: float, axis_offset: float) -> None:
        self._set(
            sod=checks.number("sod", sod, positive=True),
            sdd=checks.number("sdd", sdd, positive=True),
            axis_offset=checks.number("axis_offset", axis_offset),
        )
        if self.sdd < self.sod:
            raise ValueError(
                f"sdd ({self.sdd:g}) is less than sod ({self.sod:g}); both are measured from the "
                "source: sod to the rotation axis, sdd to the detector"
            )

    def source_heights(self) -> Array:
        """The source's z at each view, in mm."""
        return np.zeros(self.num_views)

    def poses(self) -> Poses:
        t, u = self._directions()
        source = self.sod * t - self.axis_offset * u + self.source_heights()[:, None] * _Z
        return self._poses(source, source - self.sdd * t, u, parallel=False)


@dataclass(frozen=True, init=False)
class FanBeam(DivergentBeam):
    """A 2D fan of rays on a flat detector of `det_shape` columns.

    Lengths are in mm. `sod` and `sdd` run from the source to the axis and to the detector.
    `det_center` is the column nearest the source, and `axis_offset` shifts the rotation axis
    from that ray, along the columns.
    """

    def __init__(
        self,
        angles_deg: Numbers,
        det_shape: int | Sequence[int],
        det_spacing: Numbers,
        sod: float,
        sdd: float,
        det_center: Numbers | None = None,
        axis_offset: float = 0.0,
    ) -> None:
        self._set_det_shape(det_shape, (1,))
        self._set_views(angles_deg, det_spacing, det_center)
        self._set_distances(sod, sdd, axis_offset)


@dataclass(frozen=True, init=False)
class ConeBeam(DivergentBeam):
    """A cone of rays on a `(rows, cols)` detector. The shared arguments are as in `FanBeam`.

    Source and detector rise by `pitch` mm per turn. `z_offset` is their height at angle 0; by
    default the helix is centred on z = 0. A `curved` detector is a cylinder about the source,
    with the column spacing measured along the arc.
    """

    pitch: float
    curved: bool
    z_offset: float

    def __init__(
        self,
        angles_deg: Numbers,
        det_shape: Sequence[int],
        det_spacing: Numbers,
        sod: float,
        sdd: float,
        det_center: Numbers | None = None,
        axis_offset: float = 0.0,
        pitch: float = 0.0,
        curved: bool = False,
        *,
        z_offset: float | None = None,
    ) -> None:
        self._set_det_shape(det_shape, (2,))
        self._set_views(angles_deg, det_spacing, det_center)
        self._set_distances(sod, sdd, axis_offset)
        pitch = checks.number("pitch", pitch)
        if z_offset is None:
            z_offset = 0.0 - pitch * (min(self.angles_deg) + max(self.angles_deg)) / 720
        self._set(pitch=pitch, curved=bool(curved), z_offset=checks.number("z_offset", z_offset))

    def source_heights(self) -> Array:
        return self.z_offset + self.pitch * np.array(self.angles_deg) / 360
