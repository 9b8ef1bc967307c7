"""Turns a geometry and a grid into the table of views that csrc/common/footprint.h reads.

A view is three affine forms (u, v, w) of a point: it lands on column u / w and row v / w, where
pixel i spans [i, i + 1). `forms` are `[views, 3, 4]`, acting on (x, y, z, 1) in mm.

A fixed geometry's table is worked out once, by NumPy. A learned one's is worked out at every use,
by torch, where its tensors are.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..checks import Array
from ..geometry import CircularBeam, FanBeam, Geometry, Grid, Poses
from ..geometry.arrays import Values, beside, cross, inverse, library


class ViewTable:
    """Makes the `[views, 25]` table, in float64 and in the order of the fields of `View`."""

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self._geometry, self._grid = geometry, grid
        self._rows, self._cols = (1, *geometry.det_shape)[-2:]
        self._curved = geometry.arc() is not None
        spacing = np.array((*grid.spacing[::-1], 1.0)[:3])
        self._volume = float(spacing.prod())
        self._to_mm = np.diag([*spacing, 1.0])
        self._to_mm[: grid.ndim, 3] = grid.center[::-1]
        self._hull = self._to_mm @ _hull(grid)

    def on(self, device: torch.device | None) -> Values:
        """The present table, as a tensor with a graph on `device`, or with `None` as an array."""
        geometry, poses = self._geometry, self._geometry.poses_on(device)
        xp, hull, refusals = library(poses.source), beside(poses.source, self._hull), _Refusals()
        zeros = xp.zeros_like(poses.source)
        if isinstance(geometry, CircularBeam):
            spacing = geometry.values("det_spacing", device)
            refusals.add(xp.amin(spacing, 0)[None] <= 0, _not_positive)
        if self._curved:
            forms, obliquity2, arc = self._curved_views(poses, device)
        else:
            forms, arc = _flat_forms(poses), zeros
        refusals.add(~xp.isfinite(forms.sum((1, 2))), _not_finite)
        refusals.add(xp.amin(forms[:, 2] @ hull, 1) <= 1e-4, self._behind)
        if isinstance(geometry, FanBeam) and not self._curved:
            refusals.add(spacing > self._widest(geometry.values("sdd", device)), self._too_wide)

        sizes = zeros[:, :2] + beside(zeros, [float(self._cols), self._rows])
        layout = zeros + beside(zeros, [2.0, 0, 0])
        upright = isinstance(geometry, CircularBeam) and not geometry.leans
        if not upright:
            forms, sizes, layout = _oriented(forms, sizes, hull, refusals)
        if not self._curved:
            obliquity2 = _obliquity2(forms, sizes)
        forms = forms @ beside(forms, self._to_mm)
        if not upright:
            forms = self._levelled(_along_lines(forms, layout[:, 0]))
        obliquity2 = refusals.marked(obliquity2 * self._volume**2)
        return xp.concatenate([forms.reshape(-1, 12), obliquity2, layout, arc, zeros[:, :1]], 1)

    def _curved_views(self, poses: Poses, device: torch.device | None) -> tuple[Values, ...]:
        """The forms (across the central ray, up, and along it), the obliquity and the arc."""
        spacing, center, sdd = (
            self._geometry.values(name, device) for name in ("det_spacing", "det_center", "sdd")
        )
        xp, zero = library(poses.source), 0 * sdd
        height, row = (spacing[0], center[0]) if len(spacing) == 2 else (zero + 1, zero)
        across, up = poses.col_step / spacing[-1] / sdd, poses.row_step / height
        forms = _affine(xp.stack([across, up / height, cross(up, across)], 1), poses.source)
        # The squared secant of the ray's elevation, over the pixel's area squared.
        slope, middle = height / sdd, (self._rows - 1) / 2 - row
        secant2 = [1 + (slope * middle) ** 2, zero, zero, 2 * slope**2 * middle, zero, slope**2]
        arc = xp.stack([sdd / spacing[-1], center[-1] + 0.5, row + 0.5])
        each = xp.zeros_like(poses.source[:, :1])
        return forms, each + xp.stack(secant2) / (height * spacing[-1]) ** 2, each + arc

    def _levelled(self, forms: Values) -> Values:
        """Rounding must not send an upright detector down the slower path for tilted ones."""
        fixed = _fixed(forms)
        drift = abs(fixed[:, 0, 2]) + abs(fixed[:, 2, 2]) * max(self._rows, self._cols)
        level = drift * max(self._grid.shape) < 1e-4
        # By subtraction, which keeps the gradient of a tilt that starts at 0.
        return forms - fixed * (level[:, None, None] & beside(forms, _TILTING))

    def _widest(self, sdd: Values) -> Values:
        """Both edges of a pixel must cross the lines of voxels that its middle crosses steepest."""
        return sdd / 2 * min(self._grid.spacing) / max(self._grid.spacing)

    def _too_wide(self, view: int) -> str:
        (pixel,), sdd = (self._geometry.values(name, None) for name in ("det_spacing", "sdd"))
        return (
            f"det_spacing is {pixel:g} mm, but at sdd {sdd:g} mm and voxels of "
            f"{self._grid.spacing} mm a pixel can be at most {self._widest(sdd):g} mm wide; "
            "det_spacing is the size of one pixel, not of the detector"
        )

    def _behind(self, view: int) -> str:
        geometry, extent = self._geometry, " x ".join(f"{side:g}" for side in self._grid.extent)
        sod = f" and sod is {geometry.sod:g} mm" if hasattr(geometry, "sod") else ""
        return (
            f"the source is inside the grid, or part of the grid is behind it, in view {view}: "
            f"the grid spans {extent} mm{sod}; make the grid smaller or check its spacing, its "
            "center and the distances"
        )


_TILTING = np.outer([1, 0, 1], [0, 0, 1, 0]) != 0  # how u and w change along a line


class _Refusals:
    """Views that cannot be modelled. Raising would wait for a GPU, so there they come out NaN."""

    def __init__(self) -> None:
        self._views: Values = None

    def add(self, views: Values, message: Callable[[int], str]) -> None:
        if isinstance(views, Tensor) and not views.is_cpu:
            self._views = views if self._views is None else self._views | views
        elif views.any():
            raise ValueError(message(views.tolist().index(True)))

    def marked(self, obliquity2: Values) -> Values:
        if self._views is None:
            return obliquity2
        return obliquity2.masked_fill(self._views[:, None], torch.nan)


def _not_positive(view: int) -> str:
    return "det_spacing must stay positive, but an update has taken it to 0 or below"


def _not_finite(view: int) -> str:
    return f"an update has made the pose of view {view} degenerate, NaN or infinite"


def _too_spread(view: int) -> str:
    return (
        f"in view {view} the rays through the grid spread too widely to be modelled; move the "
        "source away from the grid, or split the detector into parts"
    )


def fbp_table(table: Tensor) -> Tensor:
    """The table whose adjoint weights a voxel's mean pixel by its magnification squared."""
    weighted = table.clone()
    weighted[:, 13:18] = 0
    weighted[:, 12] = weighted[:, 24] = 1
    return weighted


def _fixed(values: Values) -> Values:
    return values.detach() if isinstance(values, Tensor) else values


def _affine(gradients: Values, origin: Values) -> Values:
    return library(origin).concatenate([gradients, -gradients @ origin[..., None]], 2)


def _flat_forms(poses: Poses) -> Values:
    edge = poses.corner - (poses.col_step + poses.row_step) / 2
    if not poses.parallel:
        return _affine(inverse(poses.col_step, poses.row_step, edge - poses.source), poses.source)
    forms = _affine(inverse(poses.col_step, poses.row_step, -poses.source), edge)
    xp = library(forms)
    w = xp.zeros_like(forms[:, 2:]) + beside(forms, [0.0, 0, 0, 1])
    return xp.concatenate([forms[:, :2], w], 1)


def _hull(grid: Grid, sides: int = 32) -> Array:
    """The `[4, points]` corners of a prism around the field of view, in centred voxel indices."""
    runs, size = grid.runs, np.array((*grid.shape[::-1], 1)[:3])
    first = runs.starts.numpy()
    last = first.copy()
    last[:, 0 if grid.ndim == 2 else 2] += runs.offsets.diff().numpy().astype(np.int32) - 1
    left, right = (np.full(size[1], end, first.dtype) for end in (size[0], -1))
    np.minimum.at(left, first[:, 1], first[:, 0])
    np.maximum.at(right, last[:, 1], last[:, 0])
    y = np.nonzero(right >= 0)[0]
    outline = np.stack([np.r_[left[y], right[y]], np.r_[y, y]]) - (size[:2, None] - 1) / 2

    angles = np.arange(sides) * 2 * np.pi / sides
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    reach = (normals @ outline).max(axis=1) + np.abs(normals).sum(axis=1) / 2
    pairs = np.stack([np.arange(sides), np.arange(1, sides + 1) % sides], axis=1)
    x, y = np.linalg.solve(normals[pairs], reach[pairs][..., None])[..., 0].T
    heights = np.array([first[:, 2].min(), last[:, 2].max() + 1]) - size[2] / 2
    return np.stack([np.tile(x, 2), np.tile(y, 2), heights.repeat(sides), np.ones(2 * sides)])


def _oriented(
    forms: Values, sizes: Values, hull: Values, refusals: _Refusals
) -> tuple[Values, Values, Values]:
    """Pick each view's line axis, and the detector axis that those lines climb most steeply.

    Returns `forms` and `sizes`, swapped and flipped to match, and (line axis, swapped, flipped).
    """
    xp, fixed = library(forms), _fixed(forms)
    shadow = (fixed[:, :2] @ hull) / (fixed[:, 2:] @ hull)
    ends = xp.stack([xp.amin(shadow, 2), xp.amax(shadow, 2)], 2).clip(0, None)
    ends = xp.minimum(ends, sizes[..., None]) + beside(forms, [-1.0, 1.0])
    # The normals of the planes of rays through those ends: [views, detector axis, end, xyz].
    normals = fixed[:, :2, None, :3] - ends[..., None] * fixed[:, 2, None, None, :3]
    normals = normals / xp.sqrt((normals**2).sum(3))[..., None]
    climb = xp.maximum(xp.amin(normals, 2), -xp.amax(normals, 2))
    refusals.add(xp.amax(climb, (1, 2)) < 0.05, _too_spread)
    # Only lines along z are vectorised, so they win whenever they are steep enough.
    score = climb + beside(forms, [0.0, 0, 1]) * (climb >= 0.5)
    best = score.reshape(-1, 6).argmax(1)
    chosen = best[:, None] == beside(forms, np.arange(6))
    flipped = (normals[:, :, 0].reshape(-1, 6) * chosen).sum(1)[:, None] < 0
    swapped = best[:, None] < 3

    u, v, w = (forms[:, k] for k in range(3))
    u, v = xp.where(swapped, v, u), xp.where(swapped, u, v)
    sizes = xp.where(swapped, xp.flip(sizes, (1,)), sizes)
    v = xp.where(flipped, sizes[:, 1:] * w - v, v)
    layout = xp.concatenate([best[:, None] % 3, swapped, flipped], 1) + xp.zeros_like(u[:, :3])
    return xp.stack([u, v, w], 1), sizes, layout


def _along_lines(forms: Values, line_axis: Values) -> Values:
    """The forms' coefficients in the order (a, b, along the line, 1)."""
    xp, axis = library(forms), line_axis[:, None, None]
    yzx, zxy = (xp.roll(forms[..., :3], shift, 2) for shift in (-1, 1))
    turned = xp.where(axis == 0, yzx, xp.where(axis == 1, zxy, forms[..., :3]))
    return xp.concatenate([turned, forms[..., 3:]], 2)


def _obliquity2(forms: Values, sizes: Values) -> Values:
    """|(U - c W) x (V - r W)|^2 as a polynomial in (c, r) from the middle of the detector."""
    w = forms[:, 2, :3]
    u, v = (forms[:, k, :3] - sizes[:, k, None] / 2 * w for k in (0, 1))
    one, c, r = cross(u, v), cross(v, w), cross(w, u)
    terms = [one * one, 2 * one * c, c * c, 2 * one * r, 2 * r * c, r * r]
    return library(forms).stack(terms, 1).sum(2)
