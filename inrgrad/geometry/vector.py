"""A cone or fan beam with a free pose for every view."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .. import checks
from ..checks import Array, Numbers, Views
from .arrays import Values, beside, inverse, library
from .beams import Geometry, Poses
from .links import derived, kept, linked, numbers_of
from .orbits import crossing

IN_PLANE = [0, 1, 3, 4, 6, 7]  # a fan's six numbers, among a cone's twelve


@dataclass(frozen=True, init=False)
class VectorBeam(Geometry):
    """One source and one flat detector pose per view.

    A row of `vectors` is four (x, y, z) triples in mm: the source, the middle of the detector,
    the step from one column to the next, and the step from one row to the next. A 2D fan
    has a number of columns for `det_shape`, and three (x, y) pairs: it has no rows.
    """

    vectors: tuple[tuple[float, ...], ...] = field(repr=False)

    def __init__(self, vectors: Numbers, det_shape: int | Sequence[int]) -> None:
        self._set_det_shape(det_shape, (1, 2))
        given, width = linked("vectors", vectors), 6 * len(self.det_shape)
        table = numbers_of("vectors", given)
        if table.ndim != 2 or table.shape[1] != width or len(table) == 0:
            raise ValueError(
                f"vectors must have shape (views, 12) with a det_shape of (rows, cols), or "
                f"(views, 6) with a number of columns; got {table.shape} with {det_shape}"
            )
        source, middle, col_step, row_step = np.split(in_space(table), 4, axis=1)
        flat = _is_flat(np.stack([middle - source, col_step, row_step], 1))
        if flat.any():
            raise ValueError(
                f"view {flat.argmax()} of vectors is degenerate: a pixel step is zero, the two "
                "steps are parallel, or the source lies in the detector's plane"
            )
        self._set(vectors=kept(given, table))

    @classmethod
    def from_astra(cls, vectors: Numbers, det_shape: int | Sequence[int]) -> "VectorBeam":
        """From ASTRA's rows in mm: `cone_vec` with `(rows, cols)`, or `fanflat_vec` with `cols`."""
        return cls(vectors, det_shape)

    @classmethod
    def from_matrices(
        cls, matrices: Numbers, det_shape: Sequence[int], det_spacing: Numbers
    ) -> "VectorBeam":
        """From one 3 × 4 matrix a view, which maps (x, y, z, 1) in mm to (col, row, 1).

        Whole numbers are the centres of pixels, and a matrix may have any scale and sign.
        `det_spacing` only places the detector along the rays, which changes no projection.
        """
        sizes = checks.sizes("det_shape", det_shape)
        if len(sizes) != 2:
            raise ValueError(f"det_shape of a VectorBeam must be (rows, cols), got {det_shape}")
        given, spacing = linked("matrices", matrices), linked("det_spacing", det_spacing)
        table = numbers_of("matrices", given)
        if table.shape[1:] != (3, 4) or len(table) == 0:
            raise ValueError(f"matrices must have shape (views, 3, 4), got {table.shape}")
        if (flat := _is_flat(table[..., :3], 1e-12)).any():
            raise ValueError(
                f"the matrix of view {flat.argmax()} has no source, since its first three columns "
                "are singular; for parallel rays use a ParallelBeam"
            )
        pixel = checks.per_axis("det_spacing", numbers_of("det_spacing", spacing), 2, positive=True)
        middle = (sizes[1] - 1) / 2, (sizes[0] - 1) / 2
        inputs = kept(given, table), kept(spacing, pixel)
        seen = _point_in_front(table, middle)
        return cls(derived(_vectors_of, *inputs, middle=middle, seen=seen), sizes)

    @classmethod
    def from_poses(cls, poses: Poses, det_shape: Sequence[int]) -> "VectorBeam":
        """The vector twin of a flat cone beam, given its `poses()`."""
        if poses.parallel:
            raise ValueError("a VectorBeam has a point source, so it cannot hold a parallel beam")
        rows, cols = (1, *det_shape)[-2:]
        middle = poses.corner + (cols - 1) / 2 * poses.col_step + (rows - 1) / 2 * poses.row_step
        table = np.hstack([poses.source, middle, poses.col_step, poses.row_step])
        return cls(table if len(det_shape) == 2 else table[:, IN_PLANE], det_shape)

    @property
    def num_views(self) -> int:
        return len(self._held("vectors"))

    def select(self, views: Views) -> "VectorBeam":
        return self._with(vectors=self._picked("vectors", views))

    def _poses_from(self, field: Callable[[str], Values]) -> Poses:
        vectors = in_space(field("vectors"))
        source, middle, col_step, row_step = (vectors[:, k : k + 3] for k in (0, 3, 6, 9))
        rows, cols = (1, *self.det_shape)[-2:]
        corner = middle - (cols - 1) / 2 * col_step - (rows - 1) / 2 * row_step
        return Poses(source, corner, col_step, row_step, parallel=False)


def in_space(vectors: Values) -> Values:
    """A fan's, as those of one row in z = 0."""
    if vectors.shape[1] == 12:
        return vectors
    return vectors @ beside(vectors, np.eye(12)[IN_PLANE]) + beside(vectors, np.eye(12)[-1])


def _is_flat(frames: Array, tolerance: float = 1e-6) -> np.ndarray:
    """Whether the rows of each `[3, 3]` matrix lie in a plane."""
    return np.abs(np.linalg.det(frames)) <= tolerance * np.linalg.norm(frames, axis=2).prod(1)


def _rays_of(matrices: Values, middle: tuple[float, float]) -> tuple[Values, ...]:
    """The source, then up to a factor its ray to the `middle` (col, row), and the two steps."""
    back = inverse(matrices[..., 0], matrices[..., 1], matrices[..., 2])
    col_step, row_step = back[..., 0], back[..., 1]
    ray = middle[0] * col_step + middle[1] * row_step + back[..., 2]
    return -(back * matrices[:, None, :, 3]).sum(2), ray, col_step, row_step


def _point_in_front(matrices: Array, middle: tuple[float, float]) -> Array:
    """A matrix does not say on which side of the source the object is.

    It is where the views' central rays meet, or if they are nearly parallel, by the origin.
    """
    source, ray, _, _ = _rays_of(matrices, middle)
    point = crossing(source, source + ray / np.linalg.norm(ray, axis=1, keepdims=True), 1e-3)
    normals = matrices[:, 2, :3] / np.linalg.norm(matrices[:, 2, :3], axis=1, keepdims=True)
    level = np.abs(((point - source) * normals).sum(1)) <= 1e-6 * np.abs(source).max()
    if level.any():
        raise ValueError(
            f"the matrices do not show on which side of the source of view {level.argmax()} the "
            "object lies; give them in a frame whose origin is in the object"
        )
    return np.append(point, 1)


def _vectors_of(
    matrices: Values, det_spacing: Values, middle: tuple[float, float], seen: Array
) -> Values:
    xp = library(matrices)
    source, ray, col_step, row_step = _rays_of(matrices, middle)
    area = xp.sqrt((col_step**2).sum(1) * (row_step**2).sum(1))
    side = xp.sign((matrices[:, 2] * beside(matrices, seen)).sum(1))
    scale = (side * xp.sqrt(det_spacing[0] * det_spacing[1] / area))[:, None]
    return xp.concatenate([source, source + scale * ray, scale * col_step, scale * row_step], 1)
