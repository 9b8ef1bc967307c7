"""Turns a geometry and a grid into the table of views that csrc/common/footprint.h reads.

A view is three affine forms (u, v, w) of a point: it lands on column u / w and row v / w, where
pixel i spans [i, i + 1). `forms` arrays are `[views, 3, 4]`, acting on (x, y, z, 1) in mm.
"""

import numpy as np

from ..checks import Array
from ..geometry import CircularBeam, ConeBeam, FanBeam, Geometry, Grid

_AXIS_ORDERS = np.array([[1, 2, 0, 3], [2, 0, 1, 3], [0, 1, 2, 3]])  # (a, b, along, 1) by line axis


def view_table(geometry: Geometry, grid: Grid) -> Array:
    """The `[views, 25]` table, in the order of the fields of `View`."""
    rows, cols = (1, *geometry.det_shape)[-2:]
    spacing = np.array((*grid.spacing[::-1], 1.0)[:3])
    to_mm = np.diag([*spacing, 1.0])
    to_mm[: grid.ndim, 3] = grid.center[::-1]
    hull = to_mm @ _hull(grid)

    arc = geometry if isinstance(geometry, ConeBeam) and geometry.curved else None
    forms = _arc_forms(arc) if arc else _flat_forms(geometry)
    _require_in_front(forms[:, 2] @ hull, geometry, grid)
    if isinstance(geometry, FanBeam):
        _require_narrow_pixels(geometry, grid)

    table = np.zeros((geometry.num_views, 25))
    table[:, 18] = 2
    sizes = np.tile([cols, rows], (geometry.num_views, 1))
    if not isinstance(geometry, CircularBeam):
        table[:, 18:21] = _orient(forms, sizes, hull)
    if arc:
        (row, col), (height, width) = arc.det_center, arc.det_spacing
        table[:, 21:24] = arc.sdd / width, col + 0.5, row + 0.5
        # The squared secant of the ray's elevation, over the pixel's area squared.
        slope, middle = height / arc.sdd, (rows - 1) / 2 - row
        secant2 = [1 + (slope * middle) ** 2, 0, 0, 2 * slope**2 * middle, 0, slope**2]
        table[:, 12:18] = np.array(secant2) * (spacing.prod() / (height * width)) ** 2
    else:
        table[:, 12:18] = _obliquity2(forms, sizes) * spacing.prod() ** 2

    order = _AXIS_ORDERS[table[:, 18].astype(int)]
    forms = np.take_along_axis(forms @ to_mm, order[:, None, :], axis=2)
    # Rounding must not send an upright detector down the slower path for tilted ones.
    drift = (np.abs(forms[:, 0, 2]) + np.abs(forms[:, 2, 2]) * max(rows, cols)) * max(grid.shape)
    forms[drift < 1e-4, ::2, 2] = 0
    table[:, :12] = forms.reshape(-1, 12)
    return table


def fbp_table(table: Array) -> Array:
    """The table whose adjoint weights a voxel's mean pixel by its magnification squared."""
    weighted = table.copy()
    weighted[:, 12:18] = 1, 0, 0, 0, 0, 0
    weighted[:, 24] = 1
    return weighted


def _affine(gradients: Array, origin: Array) -> Array:
    return np.concatenate([gradients, -gradients @ origin[..., None]], axis=2)


def _flat_forms(geometry: Geometry) -> Array:
    poses = geometry.poses()
    edge = poses.corner - (poses.col_step + poses.row_step) / 2
    ahead = -poses.source if poses.parallel else edge - poses.source
    gradients = np.linalg.inv(np.stack([poses.col_step, poses.row_step, ahead], axis=2))
    forms = _affine(gradients, edge if poses.parallel else poses.source)
    if poses.parallel:
        forms[:, 2] = 0, 0, 0, 1
    return forms


def _arc_forms(geometry: ConeBeam) -> Array:
    """On a curved detector: across the central ray, up, and along it."""
    poses = geometry.poses()
    across = poses.col_step / geometry.det_spacing[1] / geometry.sdd
    up = poses.row_step / geometry.det_spacing[0] ** 2
    return _affine(np.stack([across, up, np.cross([0, 0, 1], across)], axis=1), poses.source)


def _hull(grid: Grid, sides: int = 32) -> Array:
    """The `[4, points]` corners of a prism around the field of view, in centred voxel indices."""
    runs, size = grid.runs, np.array((*grid.shape[::-1], 1)[:3])
    first = runs.starts.numpy()
    last = first.copy()
    last[:, 0 if grid.ndim == 2 else 2] += runs.offsets.diff().numpy().astype(np.int32) - 1
    left, right = np.full(size[1], size[0]), np.full(size[1], -1)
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


def _require_in_front(depths: Array, geometry: Geometry, grid: Grid) -> None:
    behind = depths.min(axis=1) <= 1e-4
    if behind.any():
        extent = " x ".join(f"{side:g}" for side in grid.extent)
        sod = f" and sod is {geometry.sod:g} mm" if hasattr(geometry, "sod") else ""
        raise ValueError(
            f"the source is inside the grid, or part of the grid is behind it, in view "
            f"{behind.argmax()}: the grid spans {extent} mm{sod}; make the grid smaller or "
            "check its spacing, its center and the distances"
        )


def _require_narrow_pixels(geometry: FanBeam, grid: Grid) -> None:
    """Both edges of a pixel must cross the lines of voxels that its middle crosses most steeply."""
    (pixel,), widest = (
        geometry.det_spacing,
        geometry.sdd / 2 * min(grid.spacing) / max(grid.spacing),
    )
    if pixel > widest:
        raise ValueError(
            f"det_spacing is {pixel:g} mm, but at sdd {geometry.sdd:g} mm and voxels of "
            f"{grid.spacing} mm a pixel can be at most {widest:g} mm wide; det_spacing is the size "
            "of one pixel, not of the detector"
        )


def _orient(forms: Array, sizes: Array, hull: Array) -> Array:
    """Pick each view's line axis, and the detector axis that those lines climb most steeply.

    Swaps and flips `forms` and `sizes` to match, and returns (line axis, swapped, flipped).
    """
    shadow = (forms[:, :2] @ hull) / (forms[:, 2:] @ hull)
    ends = np.stack([shadow.min(axis=2), shadow.max(axis=2)], axis=2).clip(0, sizes[..., None])
    ends += [-1, 1]
    # The normals of the planes of rays through those ends: [views, detector axis, end, xyz].
    normals = forms[:, :2, None, :3] - ends[..., None] * forms[:, 2, None, None, :3]
    normals /= np.linalg.norm(normals, axis=3, keepdims=True)
    climb = np.maximum(normals.min(axis=2), -normals.max(axis=2))
    if (hopeless := climb.max(axis=(1, 2)) < 0.05).any():
        raise ValueError(
            f"in view {hopeless.argmax()} the rays through the grid spread too widely to be "
            "modelled; move the source away from the grid, or split the detector into parts"
        )
    # Only lines along z are vectorised, so they win whenever they are steep enough.
    score = climb + np.array([0, 0, 1]) * (climb >= 0.5)
    detector_axis, line_axis = np.divmod(score.reshape(-1, 6).argmax(axis=1), 3)
    swapped = detector_axis == 0
    flipped = normals[np.arange(len(forms)), detector_axis, 0, line_axis] < 0
    forms[swapped, :2] = forms[swapped, 1::-1]
    sizes[swapped] = sizes[swapped, ::-1]
    forms[flipped, 1] = sizes[flipped, 1, None] * forms[flipped, 2] - forms[flipped, 1]
    return np.stack([line_axis, swapped, flipped], axis=1)


def _obliquity2(forms: Array, sizes: Array) -> Array:
    """|(U - c W) x (V - r W)|^2 as a polynomial in (c, r) from the middle of the detector."""
    w = forms[:, 2, :3]
    u, v = (forms[:, k, :3] - sizes[:, k, None] / 2 * w for k in (0, 1))
    one, c, r = np.cross(u, v), np.cross(v, w), np.cross(w, u)
    terms = [one * one, 2 * one * c, c * c, 2 * one * r, 2 * r * c, r * r]
    return np.stack(terms, axis=1).sum(axis=2)
