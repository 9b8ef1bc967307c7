"""How a scanner differs from its stated geometry.

A view's frame is (across the rays, towards the source, up the axis).
"""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..geometry import CircularBeam, DivergentBeam, Geometry, VectorBeam
from ..geometry.beams import require_geometry
from ..geometry.extent import seen_region
from ..geometry.orbits import find_orbits
from ..geometry.vector import IN_PLANE, in_space


class Misalignment(NamedTuple):
    """What is added to a geometry. `None` leaves that part as it is."""

    axis_offset: Tensor | None = None  # mm, across the rays
    det_center: Tensor | None = None  # pixels, in the same direction
    roll_deg: Tensor | None = None
    tilt_deg: Tensor | None = None
    shifts: Tensor | None = None  # [views, ndim], of the object in each view's frame, in mm
    angles_deg: Tensor | None = None  # [views]


class Alignment(nn.Module):
    """`alignment()` is `geometry` with learnable corrections, which start at 0.

    The parameters are those of `Misalignment` that the geometry can have. Whatever in `shifts` and
    `angles_deg` only moves, turns or scales the object, or repeats `axis_offset`, is left out.
    """

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        require_geometry(geometry)
        self._stage = Turntable(geometry.detach())
        views = geometry.num_views
        shapes = {"shifts": (views, geometry.ndim), "angles_deg": (views,)}
        for name in self._stage.freedoms:
            self.register_parameter(name, nn.Parameter(torch.zeros(shapes.get(name, ()))))

    def forward(self) -> Geometry:
        """Build a projector on it anew in each step."""
        parts = {name: getattr(self, name).double() for name in self._stage.freedoms}
        parts["shifts"] = self._stage.plain_shifts(self._stage.jitter(parts["shifts"]))
        parts["angles_deg"] = self._stage.jitter(parts["angles_deg"])
        return self._stage.moved(Misalignment(**parts))


class Turntable:
    """The rotation stage of a geometry. `frames` is `[views, ndim, ndim]`, a vector a row."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.parallel = geometry, geometry.poses().parallel
        self.freedoms = ["axis_offset", "shifts", "angles_deg"]
        self.freedoms += ["det_center"] * (not self.parallel)
        self.freedoms += ["roll_deg", "tilt_deg"] * (geometry.ndim == 3 and not geometry.arc())
        self._pivot, up = np.zeros(3), np.array([0.0, 0, 1])
        if isinstance(geometry, CircularBeam):
            phi = np.radians(geometry.angles_deg)
            towards = np.stack([np.sin(phi), -np.cos(phi), 0 * phi], 1)
        else:
            self._pivot = seen_region(geometry).center[::-1].copy()
            up = orbits[0].axis if (orbits := find_orbits(geometry)) else up
            towards = geometry.poses().source - self._pivot
            towards -= np.outer(towards @ up, up)
            towards[~towards.any(1)] = np.cross(up, [1.0, 0, 0])  # a view along the axis
            towards /= np.linalg.norm(towards, axis=1, keepdims=True)
        frames = np.stack([np.cross(up, towards), towards, up + 0 * towards], 1)
        self.frames = torch.from_numpy(frames[:, : geometry.ndim, : geometry.ndim].copy())

    def select(self, views: np.ndarray) -> "Turntable":
        other = copy.copy(self)
        other.geometry, other.frames = self.geometry.select(views), self.frames[views]
        return other

    def radius(self) -> float:
        """Of the source's path, in mm."""
        offsets = torch.from_numpy(self.geometry.poses().source - self._pivot)
        return float((offsets[:, : self.geometry.ndim] * self.frames[:, 1]).sum(1).mean())

    def is_narrow(self) -> bool:
        """Whether the views look from under about 145°, and so leave the object's shape open."""
        return float(self._harmonics()[:, 3:].mean(0).norm()) > 0.25

    def plain_shifts(self, shifts: Tensor) -> Tensor:
        """Less what only moves or scales the object."""
        frames = self.frames.to(shifts)
        along = torch.eye(shifts.shape[1]).to(shifts)[:, 1:2].expand(len(shifts), -1, -1)
        if self.parallel:  # a shift along the rays does nothing
            shifts, frames = shifts * (1 - along[..., 0]), frames * (1 - along)
        return _beside(torch.cat([along, frames], 2).flatten(0, 1), shifts.flatten()).view_as(
            shifts
        )

    def jitter(self, values: Tensor) -> Tensor:
        """`[views, ...]` less their mean, and on a narrow arc less all that is smooth in the angle:
        a deformed object would explain that as well."""
        basis = self._harmonics().to(values)
        return _beside(basis if self.is_narrow() else basis[:, :1], values)

    def _harmonics(self) -> Tensor:
        """1, and the cosine and sine of each view's angle and of its double."""
        cos, sin = (self.frames[:, 1] @ self.frames[0, :2].T).T
        return torch.stack([torch.ones_like(cos), cos, sin, cos**2 - sin**2, 2 * cos * sin], 1)

    def moved(self, by: Misalignment) -> Geometry:
        """It follows those of the tensors that carry a gradient."""
        given = {name: value for name, value in by._asdict().items() if value is not None}
        if not given:
            return self.geometry
        if by.shifts is not None:  # into the grid's frame
            given["shifts"] = (by.shifts[:, None] @ self.frames.to(by.shifts))[:, 0]
        if isinstance(self.geometry, CircularBeam):
            return _moved_circle(self.geometry, given)
        return self._moved_vectors(given)

    def _moved_vectors(self, given: dict[str, Tensor]) -> VectorBeam:
        like = next(iter(given.values()))
        frames = torch.eye(3).to(like).repeat(len(self.frames), 1, 1)
        frames[:, : self.geometry.ndim, : self.geometry.ndim] = self.frames.to(like)
        across, towards, up = frames.unbind(1)
        pivot = torch.from_numpy(self._pivot).to(like)
        source, middle, *steps = in_space(self.geometry.values("vectors", like.device)).split(3, 1)
        zero = like.new_zeros(())
        parts = {name: given.get(name, zero) for name in Misalignment._fields}
        along = [(step * across).sum(1, keepdim=True) / step.norm(dim=1)[:, None] for step in steps]
        slide = parts["det_center"] * (along[0] * steps[0] + along[1] * steps[1])
        offset = parts["axis_offset"] * across + pivot
        turn = parts["angles_deg"][..., None] * up
        turn = turn + parts["roll_deg"] * towards - parts["tilt_deg"] * across
        axes = torch.eye(3).to(like).expand(len(turn), 3, 3)
        turn = torch.linalg.matrix_exp(torch.linalg.cross(math.radians(1) * turn[:, None], axes))
        vectors = torch.stack([source - offset, middle - slide - offset, *steps], 1) @ turn
        shifts = given.get("shifts", like.new_zeros(3))
        shifts = torch.nn.functional.pad(shifts, (0, 3 - shifts.shape[-1]))
        points = vectors[:, :2] + (pivot - shifts)[..., None, :]
        table, shape = torch.cat([points, vectors[:, 2:]], 1).flatten(1), self.geometry.det_shape
        return VectorBeam(table if len(shape) == 2 else table[:, IN_PLANE], shape)


Stage = Turntable  # the name that an `Alignment` pickled earlier asks for


def _moved_circle(geometry: CircularBeam, given: dict[str, Tensor]) -> CircularBeam:
    if not isinstance(geometry, DivergentBeam) and "axis_offset" in given:
        given["det_center"] = given.pop("axis_offset") / geometry.det_spacing[-1]
    changes: dict[str, Any] = {}
    for name, change in given.items():
        if name == "det_center":
            change = torch.stack([0 * change, change])[1 - geometry.ndim :]
        absent = getattr(geometry, name) is None
        changes[name] = change if absent else geometry.values(name, change.device) + change
    return replace(geometry, **changes)


def _beside(basis: Tensor, values: Tensor) -> Tensor:
    """What is left of `values` after their best fit by the columns of `basis`."""
    return values - basis @ (torch.linalg.pinv(basis) @ values)
