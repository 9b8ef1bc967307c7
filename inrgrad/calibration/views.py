"""Some views of a scan on one level, as they are once their supposed faults are taken out."""

import copy
import math
from functools import lru_cache

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from ..physics.hardening import fixed_curve
from ..problem.hardening import at_equal_contrast
from ..problem.levels import Level
from .unknowns import COEFFICIENTS, COLUMNS, Normals, Unknowns


class Views:
    """`y` and its `mask` are binned. `pixels` is what each adds to its readings."""

    def __init__(
        self, y: Tensor, unknowns: Unknowns, level: Level, pixels: Tensor, mask: Tensor | None
    ) -> None:
        self.mask = mask
        self._y, self._unknowns, self._level = y, copy.copy(unknowns), level
        self.geometry, table = unknowns.geometry(), unknowns.table()
        self._curve = fixed_curve(unknowns.largest, 0.0, table[0, -len(COEFFICIENTS) :])
        columns = y.new_tensor(table.T).view(*table.T.shape, *[1] * (y.ndim - 1))
        air, contrast = (columns[COLUMNS.index(name)] for name in ("air", "contrast"))
        # Of a residual, in bins. Voxels cannot follow an edge, and no fault may make up for it.
        self._blur = min(max(1.25, max(level.window.shape) / 40), 4.0)
        self._above_air = (y - pixels - air) * (-contrast).exp()
        self.integrals = self._curve.linearised(self._above_air)
        self.slope = self._curve.slope(self._above_air)  # by the measurement

    def residual(self, x: Tensor) -> Tensor:
        return self.masked(self._level.projector(self.geometry)(x).sub_(self.integrals))

    def masked(self, images: Tensor) -> Tensor:
        return images if self.mask is None else images * self.mask

    def pose_derivatives(self, x: Tensor, names: list[str]) -> dict[str, Tensor]:
        """Of the projections of `x`. Views do not depend on each other, so all move at once."""
        level, derivatives = self._level, {}
        mm, degrees = level.grid.spacing[-1], math.degrees(2 / level.grid.shape[-1])
        pixel = {"across": mm, "along": 2 * mm, "up": mm, "center": level.binning}
        pixel |= dict.fromkeys(("angle", "roll", "tilt"), degrees)
        for name in filter(pixel.__contains__, names):
            step = 0.4 * pixel[name] * (np.array(COLUMNS) == name)
            ahead, behind = (level.projector(self._unknowns.geometry(s))(x) for s in (step, -step))
            derivatives[name] = blurred(
                self.masked(ahead.sub_(behind).div_(2 * step.max())), self._blur
            )
        return derivatives

    def reading_derivatives(self, residual: Tensor, names: list[str]) -> dict[str, Tensor]:
        """Of the residual, at the expected readings: the measured ones share its errors."""
        expected = self._above_air + residual / self.slope
        derivatives = {"air": self.slope} if "air" in names else {}
        if "contrast" in names:
            derivatives["contrast"] = self.slope * expected
        if COEFFICIENTS[0] in names:
            shapes, whole = self._curve.shapes(expected), self.integrals + residual
            changes = at_equal_contrast(shapes, self.integrals, whole, self._y)[0]
            derivatives |= zip(COEFFICIENTS, changes.neg_(), strict=True)
        return {
            name: blurred(self.masked(image), self._blur) for name, image in derivatives.items()
        }

    def normals(self, residual: Tensor, slopes: dict[str, Tensor]) -> tuple[list[Normals], float]:
        """For the two colours of a chequerboard on the detector, and then for both; with the
        variance of a residual. The blur leaves few of those independent."""
        index = np.array([COLUMNS.index(name) for name in slopes], int)
        images = torch.stack([*slopes.values(), blurred(residual, self._blur)], 1).flatten(2)
        squares = (np.indices(residual.shape[1:]) // (4 * self._blur)).sum(0)
        black, halves = squares.ravel() % 2 == 0, []
        for colour in black, ~black:
            half = torch.from_numpy(np.flatnonzero(colour)).to(images.device)
            parts = (part[..., half].double() for part in images.split(8))
            products = torch.cat([part @ part.mT for part in parts]).cpu().numpy()
            gram = np.zeros((len(images), len(COLUMNS), len(COLUMNS)))
            slope = np.zeros((len(images), len(COLUMNS)))
            gram[:, index[:, None], index] = products[:, :-1, :-1]
            slope[:, index] = products[:, :-1, -1]
            halves.append(Normals(gram, slope, products[:, -1, -1]))
        both = Normals(*(a + b for a, b in zip(*halves, strict=True)))
        alike = (4 * self._blur) ** (residual.ndim - 1)
        return [*halves, both], max(float(both.squares.mean()) / len(black) * alike, 1e-30)


def blurred(images: Tensor, deviation: float) -> Tensor:
    """`[views, *det_shape]` under a Gaussian of so many pixels."""
    for size in images.shape[1:]:  # each axis goes from first to last
        images = images.movedim(1, -1) @ _blur_matrix(size, deviation, images.device)
    return images


@lru_cache(8)
def _blur_matrix(size: int, deviation: float, device: torch.device) -> Tensor:
    return torch.from_numpy(gaussian_filter1d(np.eye(size, dtype=np.float32), deviation)).to(device)
