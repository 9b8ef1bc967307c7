"""Scan geometries that turn about the z axis."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import torch

from .. import checks
from ..checks import Array, Numbers, Views
from .arrays import Values, beside, library, on_host
from .links import Field, Source, derived, frozen, kept, linked, numbers_of, values_of

_Self = TypeVar("_Self", bound="Geometry")
_Z = np.array([0.0, 0.0, 1.0])
_RADIAN = np.pi / 180


class Arc(NamedTuple):
    """A curved detector: the angle of a column in radians, and the pixel `det_center`."""

    step: float
    row: float
    col: float


@dataclass(frozen=True, eq=False)
class Poses:
    """Every view as (x, y, z) vectors in mm, each `[views, 3]`. A 2D scan lies in z = 0.

    A curved detector is given by the flat one that touches it at `det_center`.
    """

    source: Values  # for a parallel beam, the unit vector that points at the source
    corner: Values  # the centre of pixel (0, 0)
    col_step: Values  # from one column to the next
    row_step: Values  # from one row to the next
    parallel: bool


@dataclass(frozen=True, init=False)
class Geometry(ABC):
    """What every geometry offers. `det_shape` is `(cols,)` in 2D and `(rows, cols)` in 3D.

    An argument may hold tensors that require a gradient. The geometry then follows their updates,
    and its attributes read as their present numbers.
    """

    det_shape: tuple[int, ...]

    if not TYPE_CHECKING:  # or any misspelt attribute would pass

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            return value.attribute() if isinstance(value, Field) else value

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

    def poses(self) -> Poses:
        """The present poses, as arrays."""
        return self.poses_on(None)

    def poses_on(self, device: torch.device | None) -> Poses:
        """The present poses, as tensors with a graph on `device`, or with `None` as arrays."""
        for source in self.sources():
            source.require_current()
        return self._poses_from(lambda name: self.values(name, device))

    @abstractmethod
    def _poses_from(self, field: Callable[[str], Values]) -> Poses: ...

    def arc(self) -> Arc | None:
        """How the detector is curved, if it is."""
        return None

    def values(self, name: str, device: torch.device | None) -> Values:
        """A field, as a tensor with a graph on `device`, or with `None` as an array."""
        return values_of(self._held(name), device)

    def sources(self) -> list[Source]:
        """The tensors that the geometry follows."""
        links = [value for value in vars(self).values() if isinstance(value, Field)]
        return [source for link in links for source in link.sources()]

    def detach(self: _Self) -> _Self:
        """The geometry as it is now, which follows no tensor and gives none a gradient."""
        for source in self.sources():
            source.require_current()
        links = {name: value for name, value in vars(self).items() if isinstance(value, Field)}
        return self._with(**{name: frozen(link.values()) for name, link in links.items()})

    def _held(self, name: str) -> Any:
        """A field's link, or its numbers if it has none."""
        return object.__getattribute__(self, name)

    def _with(self: _Self, **fields: Any) -> _Self:
        other = copy.copy(self)
        other._set(**fields)
        return other

    def _picked(self, name: str, views: Views) -> Any:
        indices = on_host(lambda: checks.view_indices(views, self.num_views).tolist())
        held = self._held(name)
        return held.picked(indices) if isinstance(held, Field) else tuple(held[i] for i in indices)

    def _set_numbers(self, name: str, value: Any, axes: int = 0, *, positive: bool = False) -> None:
        """One number, or one for each of `axes`."""
        value = linked(name, value)
        numbers = numbers_of(name, value)
        checked = checks.per_axis(name, numbers, axes or 1, positive=positive)
        self._set(**{name: kept(value, checked if axes else checked[0])})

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


def require_geometry(geometry: Any) -> None:
    if not isinstance(geometry, Geometry):
        raise TypeError(f"geometry must be a beam such as ConeBeam, got {geometry!r}")


_Circular = TypeVar("_Circular", bound="CircularBeam")


@dataclass(frozen=True, init=False)
class CircularBeam(Geometry):
    """A geometry given by one angle per view.

    `shifts` are how far the object had moved in each view, as (x, y) or (x, y, z) in mm.
    """

    angles_deg: tuple[float, ...] = field(repr=False)
    det_spacing: tuple[float, ...]
    det_center: tuple[float, ...]
    shifts: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False, kw_only=True)

    def _set_views(
        self, angles_deg: Numbers, spacing: Numbers, center: Numbers | None, shifts: Numbers | None
    ) -> None:
        given = linked("angles_deg", angles_deg)
        angles = np.atleast_1d(numbers_of("angles_deg", given))
        if angles.ndim != 1 or angles.size == 0:
            raise ValueError(f"angles_deg must list one angle per view, got shape {angles.shape}")
        _warn_if_radians(angles)
        axes = len(self.det_shape)
        if center is None:
            center = [(size - 1) / 2 for size in self.det_shape]
        self._set(angles_deg=kept(given, angles))
        self._set_numbers("det_spacing", spacing, axes, positive=True)
        self._set_numbers("det_center", center, axes)
        if shifts is not None:
            given = linked("shifts", shifts)
            if (table := numbers_of("shifts", given)).shape != (len(angles), self.ndim):
                raise ValueError(
                    f"shifts must have shape {(len(angles), self.ndim)}, with {self.ndim} "
                    f"coordinates for each view, got {table.shape}"
                )
            self._set(shifts=kept(given, table))

    def _set_lean(self, tilt_deg: Numbers, roll_deg: Numbers) -> None:
        self._set_numbers("tilt_deg", tilt_deg)
        self._set_numbers("roll_deg", roll_deg)
        if abs(tilt := self.values("tilt_deg", None)) >= 90:
            raise ValueError(
                f"tilt_deg must be between -90 and 90, got {tilt:g}; it is 0 when the axis is "
                "square to the central ray"
            )
        if self.leans and self.ndim == 2:
            raise ValueError("a 2D beam cannot have tilt_deg or roll_deg; give it (rows, cols)")
        if self.leans and self.arc():
            raise ValueError(
                "a curved detector must be parallel to the rotation axis, so it cannot have "
                "tilt_deg or roll_deg"
            )

    @property
    def num_views(self) -> int:
        return len(self._held("angles_deg"))

    @property
    def leans(self) -> bool:
        """Whether the rows may be other than level."""
        return any(vars(self).get(name, 0) != 0 for name in ("tilt_deg", "roll_deg"))

    def select(self: _Circular, views: Views) -> _Circular:
        names = (name for name in ("angles_deg", "shifts") if self._held(name) is not None)
        return self._with(**{name: self._picked(name, views) for name in names})

    def _directions(self, field: Callable[[str], Values]) -> tuple[Values, Values, Values]:
        """Unit vectors: `t` towards the source, `u` along the columns and `v` along the rows."""
        phi = field("angles_deg") * _RADIAN
        xp = library(phi)
        sin, cos, zero = xp.sin(phi), xp.cos(phi), xp.zeros_like(phi)
        t, u = xp.stack([sin, -cos, zero], 1), xp.stack([cos, sin, zero], 1)
        v = xp.stack([zero, zero, zero + 1], 1)
        if self.leans:
            t, v = _turned(t, v, field("tilt_deg"))
            u, v = _turned(u, v, field("roll_deg"))
        return t, u, v

    def _shifted(self, field: Callable[[str], Values], points: Values) -> Values:
        """Points of the scanner, as the object sees them."""
        if self._held("shifts") is None:
            return points
        return points - field("shifts") @ beside(points, np.eye(3)[: self.ndim])

    def _detector(
        self, field: Callable[[str], Values], point: Values, u: Values, v: Values
    ) -> tuple[Values, Values, Values]:
        """The corner and the two steps of a detector whose pixel `det_center` is at `point`."""
        spacing, center = field("det_spacing"), field("det_center")
        col_step = spacing[-1] * u
        corner = point - center[-1] * col_step
        if self.ndim == 2:
            return corner, col_step, v
        row_step = spacing[0] * v
        return corner - center[0] * row_step, col_step, row_step


@dataclass(frozen=True, init=False)
class ParallelBeam(CircularBeam):
    """Parallel rays: 2D if `det_shape` is an int, 3D if it is `(rows, cols)`.

    `det_spacing` is in mm. `det_center` is the pixel that sees the origin, by default the middle.
    In 3D the axis may lean, as in `ConeBeam`.
    """

    tilt_deg: float = 0.0
    roll_deg: float = 0.0

    def __init__(
        self,
        angles_deg: Numbers,
        det_shape: int | Sequence[int],
        det_spacing: Numbers,
        det_center: Numbers | None = None,
        *,
        tilt_deg: Numbers = 0.0,
        roll_deg: Numbers = 0.0,
        shifts: Numbers | None = None,
    ) -> None:
        self._set_det_shape(det_shape, (1, 2))
        self._set_views(angles_deg, det_spacing, det_center, shifts)
        self._set_lean(tilt_deg, roll_deg)

    def _poses_from(self, field: Callable[[str], Values]) -> Poses:
        t, u, v = self._directions(field)
        origin = self._shifted(field, library(t).zeros_like(t))
        return Poses(t, *self._detector(field, origin, u, v), parallel=True)


@dataclass(frozen=True, init=False)
class DivergentBeam(CircularBeam):
    """Rays from a point source that circles the z axis."""

    sod: float
    sdd: float
    axis_offset: float

    def _set_distances(self, sod: Numbers, sdd: Numbers, axis_offset: Numbers) -> None:
        self._set_numbers("sod", sod, positive=True)
        self._set_numbers("sdd", sdd, positive=True)
        self._set_numbers("axis_offset", axis_offset)
        if self.sdd < self.sod:
            raise ValueError(
                f"sdd ({self.sdd:g}) is less than sod ({self.sod:g}); both are measured from the "
                "source: sod to the rotation axis, sdd to the detector"
            )

    def source_heights(self) -> Array:
        """The source's z at each view, in mm."""
        return self.poses().source[:, 2]

    def arc(self) -> Arc | None:
        if not self._held("curved"):
            return None
        return Arc(self.det_spacing[-1] / self.sdd, *(0.0, *self.det_center)[-2:])

    def _lifted(self, field: Callable[[str], Values], source: Values) -> Values:
        return source

    def _poses_from(self, field: Callable[[str], Values]) -> Poses:
        t, u, v = self._directions(field)
        source = self._lifted(field, field("sod") * t - field("axis_offset") * u)
        source = self._shifted(field, source)
        detector = self._detector(field, source - field("sdd") * t, u, v)
        return Poses(source, *detector, parallel=False)


@dataclass(frozen=True, init=False)
class FanBeam(DivergentBeam):
    """A 2D fan of rays on a detector of `det_shape` columns.

    Lengths are in mm. `sod` and `sdd` run from the source to the axis and to the detector.
    `det_center` is the column nearest the source, and `axis_offset` shifts the rotation axis
    from that ray, along the columns. A `curved` detector is an arc about the source, with the
    spacing measured along it.
    """

    curved: bool = False

    def __init__(
        self,
        angles_deg: Numbers,
        det_shape: int | Sequence[int],
        det_spacing: Numbers,
        sod: Numbers,
        sdd: Numbers,
        det_center: Numbers | None = None,
        axis_offset: Numbers = 0.0,
        curved: bool = False,
        *,
        shifts: Numbers | None = None,
    ) -> None:
        self._set_det_shape(det_shape, (1,))
        self._set_views(angles_deg, det_spacing, det_center, shifts)
        self._set_distances(sod, sdd, axis_offset)
        self._set(curved=bool(curved))
        arc = self.arc()
        if arc and (reach := max(arc.col, self.det_shape[0] - 1 - arc.col) * arc.step) > np.pi / 2:
            raise ValueError(
                f"the curved detector reaches {np.degrees(reach):.0f} degrees from its central "
                "ray, and 90 is the most; det_spacing is one pixel's length along the arc, in mm"
            )


@dataclass(frozen=True, init=False)
class ConeBeam(DivergentBeam):
    """A cone of rays on a `(rows, cols)` detector. The shared arguments are as in `FanBeam`.

    Source and detector rise by `pitch` mm per turn. `z_offset` is their height at angle 0; by
    default the helix is centred on z = 0. A `curved` detector is a cylinder about the source.

    The top of the rotation axis leans towards the source by `tilt_deg`, and on the detector
    towards the higher columns by `roll_deg`. The axis stays the grid's z axis.
    """

    pitch: float
    curved: bool
    z_offset: float
    tilt_deg: float = 0.0
    roll_deg: float = 0.0

    def __init__(
        self,
        angles_deg: Numbers,
        det_shape: Sequence[int],
        det_spacing: Numbers,
        sod: Numbers,
        sdd: Numbers,
        det_center: Numbers | None = None,
        axis_offset: Numbers = 0.0,
        pitch: Numbers = 0.0,
        curved: bool = False,
        *,
        z_offset: Numbers | None = None,
        tilt_deg: Numbers = 0.0,
        roll_deg: Numbers = 0.0,
        shifts: Numbers | None = None,
    ) -> None:
        self._set_det_shape(det_shape, (2,))
        self._set_views(angles_deg, det_spacing, det_center, shifts)
        self._set_distances(sod, sdd, axis_offset)
        self._set(curved=bool(curved))
        self._set_numbers("pitch", pitch)
        if z_offset is None and self._held("pitch") != 0:
            z_offset = derived(_centring_height, self._held("pitch"), self._held("angles_deg"))
        self._set_numbers("z_offset", 0.0 if z_offset is None else z_offset)
        self._set_lean(tilt_deg, roll_deg)

    def _lifted(self, field: Callable[[str], Values], source: Values) -> Values:
        heights = field("z_offset") + field("pitch") * field("angles_deg") / 360
        return source + heights[:, None] * beside(source, _Z)


def _warn_if_radians(angles: Array) -> None:
    """A whole number of half turns in radians, or an arc that only radians make usable."""
    if len(angles) < 6 or (span := float(np.ptp(angles))) < 1:
        return
    half_turns = np.array([span, span * len(angles) / (len(angles) - 1)]) / np.pi
    exact = half_turns[0] < 40 and (abs(half_turns - half_turns.round()) < 1e-5).any()
    if exact or (span > 2.5 and abs(angles).max() < 6.3 and len(angles) > 15):
        warnings.warn(
            f"angles_deg span only {span:.4g} degrees, as angles in radians would; "
            "if they are radians, pass np.degrees(angles)",
            stacklevel=4,
        )


def _turned(a: Values, b: Values, angle_deg: Values) -> tuple[Values, Values]:
    """Two unit vectors, turned in their plane from `a` towards `b`."""
    cos, sin = library(a).cos(angle_deg * _RADIAN), library(a).sin(angle_deg * _RADIAN)
    return cos * a + sin * b, cos * b - sin * a


def _centring_height(pitch: Values, angles_deg: Values) -> Values:
    return 0.0 - pitch * (angles_deg.min() + angles_deg.max()) / 720
