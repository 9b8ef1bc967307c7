"""Moving images on the detector, for what the geometry cannot hold."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import affine_transform

from ..checks import Array


@dataclass(frozen=True, eq=False)
class Warp:
    """A shift for each view, and then one turn. Pairs are (rows, columns) of the stored images."""

    shape: tuple[int, int]
    shifts: Array | None  # [view, 2], in pixels
    roll_deg: float  # of a line that is to stand upright, as it leans towards the higher columns
    pivot: tuple[float, float]
    spacing: tuple[float, ...]

    def needed(self, rows: range) -> range:
        """The rows from which these are made."""
        if self.shifts is None and not self.roll_deg:
            return rows
        reach = 0.0 if self.shifts is None else float(np.abs(self.shifts[:, 0]).max())
        reach += float(np.abs(self._turn() - np.eye(2))[0] @ self.shape)
        margin = math.ceil(reach) + 1
        return range(max(rows.start - margin, 0), min(rows.stop + margin, self.shape[0]))

    def apply(self, image: np.ndarray, view: int, rows: range) -> np.ndarray:
        """`rows` of the moved view, from an `image` of the `needed` ones. Borders are extended."""
        if self.shifts is None and not self.roll_deg:
            return image
        turn = self._turn()
        offset = turn @ np.subtract((rows.start, 0), self.pivot) + self.pivot
        offset -= (self.needed(rows).start, 0)
        offset -= 0 if self.shifts is None else self.shifts[view]
        shape = len(rows), self.shape[1]
        return affine_transform(image, turn, offset, shape, order=1, mode="nearest")

    def _turn(self) -> Array:
        cos, sin = math.cos(math.radians(self.roll_deg)), math.sin(math.radians(self.roll_deg))
        aspect = self.spacing[-1] / self.spacing[0]
        return np.array([[cos, -sin * aspect], [sin / aspect, cos]])
