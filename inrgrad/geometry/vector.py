"""A cone beam with a free pose for every view."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .. import checks
from ..checks import Numbers, Views
from .beams import Geometry, Poses


@dataclass(frozen=True, init=False)
class VectorBeam(Geometry):
    """One source and one flat detector pose per view.

    A row of `vectors` is four (x, y, z) triples in mm: the source, the middle of the detector,
    the step from one column to the next, and the step from one row to the next.
    """

    vectors: tuple[tuple[float, ...], ...] = field(repr=False)

    def __init__(self, vectors: Numbers, det_shape: Sequence[int]) -> None:
        self._set_det_shape(det_shape, (2,))
        table = checks.finite_array("vectors", vectors)
        if table.ndim != 2 or table.shape[1] != 12 or len(table) == 0:
            raise ValueError(f"vectors must have shape (views, 12), got {table.shape}")
        source, middle, col_step, row_step = np.split(table, 4, axis=1)
        frame = np.stack([middle - source, col_step, row_step], 1)
        flat = np.abs(np.linalg.det(frame)) <= 1e-6 * np.linalg.norm(frame, axis=2).prod(1)
        if flat.any():
            raise ValueError(
                f"view {flat.argmax()} of vectors is degenerate: a pixel step is zero, the two "
                "steps are parallel, or the source lies in the detector's plane"
            )
        self._set(vectors=tuple(map(tuple, table.tolist())))

    @classmethod
    def from_astra(cls, vectors: Numbers, det_shape: Sequence[int]) -> "VectorBeam":
        """From ASTRA's `cone_vec` rows, in mm. `det_shape` is `(rows, cols)`."""
        return cls(vectors, det_shape)

    @classmethod
    def from_poses(cls, poses: Poses, det_shape: Sequence[int]) -> "VectorBeam":
        """The vector twin of a flat cone beam, given its `poses()`."""
        if poses.parallel:
            raise ValueError("a VectorBeam has a point source, so it cannot hold a parallel beam")
        rows, cols = det_shape
        middle = poses.corner + (cols - 1) / 2 * poses.col_step + (rows - 1) / 2 * poses.row_step
        return cls(np.hstack([poses.source, middle, poses.col_step, poses.row_step]), det_shape)

    @property
    def num_views(self) -> int:
        return len(self.vectors)

    def select(self, views: Views) -> "VectorBeam":
        picked = checks.view_indices(views, self.num_views).tolist()
        return VectorBeam([self.vectors[i] for i in picked], self.det_shape)

    def poses(self) -> Poses:
        source, middle, col_step, row_step = np.split(np.array(self.vectors), 4, axis=1)
        rows, cols = self.det_shape
        corner = middle - (cols - 1) / 2 * col_step - (rows - 1) / 2 * row_step
        return Poses(source, corner, col_step, row_step, parallel=False)
