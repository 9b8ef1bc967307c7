"""Some views of a scan on one level, as they are once their supposed faults are taken out."""

import math

import numpy as np
import torch
from torch import Tensor

from ..checks import Array
from ..geometry import Geometry
from ..physics.alignment import Misalignment, Stage
from ..physics.hardening import fixed_curve
from .levels import Level, blurred
from .unknowns import BENDS, COLUMNS, Normals


def geometry_of(stage: Stage, table: Array) -> Geometry:
    columns = dict(zip(COLUMNS, torch.from_numpy(table).T, strict=True))
    shared = {"det_center": "center", "roll_deg": "roll", "tilt_deg": "tilt"}
    parts = {name: columns[column][0] for name, column in shared.items()}
    parts |= {"shifts": torch.from_numpy(table[:, : stage.geometry.ndim])}
    parts |= {"angles_deg": columns["angle"]}
    return stage.moved(Misalignment(**{k: v for k, v in parts.items() if v.any()}))


class Views:
    """`y` is binned, and `table` has `COLUMNS`. `pixels` is what each adds to its readings."""

    def __init__(
        self, y: Tensor, stage: Stage, level: Level, table: Array, pixels: Tensor, largest: float
    ) -> None:
        self._y, self._stage, self._level, self._table = y, stage, level, table
        self.geometry = geometry_of(stage, table)
        self._curve = fixed_curve(largest, 0.0, table[0, -3:])
        air, contrast = (
            y.new_tensor(table[:, COLUMNS.index(name)]).view(-1, *[1] * (y.ndim - 1))
            for name in ("air", "contrast")
        )
        self._above_air = (y - pixels - air) * (-contrast).exp()
        self.integrals = self._curve.linearised(self._above_air)
        self.slope = self._curve.slope(self._above_air)  # by the measurement

    def residual(self, x: Tensor) -> Tensor:
        return self._level.projector(self.geometry)(x).sub_(self.integrals)

    def pose_derivatives(self, x: Tensor, names: list[str]) -> dict[str, Tensor]:
        """Of the projections of `x`. Views do not depend on each other, so all move at once."""
        level, derivatives = self._level, {}
        mm, degrees = level.grid.spacing[-1], math.degrees(2 / level.grid.shape[-1])
        pixel = {"across": mm, "along": 2 * mm, "up": mm, "center": level.binning}
        pixel |= dict.fromkeys(("angle", "roll", "tilt"), degrees)
        for name in filter(pixel.__contains__, names):
            step = 0.4 * pixel[name] * (np.array(COLUMNS) == name)
            ahead, behind = (
                level.projector(geometry_of(self._stage, self._table + side))(x)
                for side in (step, -step)
            )
            derivatives[name] = blurred(ahead.sub_(behind).div_(2 * step.max()), level.blur)
        return derivatives

    def reading_derivatives(self, residual: Tensor, names: list[str]) -> dict[str, Tensor]:
        """Of the residual, at the expected readings: the measured ones share its errors.

        A bend keeps the size of the data, or the prior would have them shrink.
        """
        expected = self._above_air + residual / self.slope
        derivatives = {"air": self.slope} if "air" in names else {}
        if "contrast" in names:
            derivatives["contrast"] = self.slope * expected
        if BENDS[0] in names:
            whole = (self.integrals + residual) / (self.integrals * self._y).sum()
            for name, shape in zip(BENDS, self._curve.shapes(expected), strict=True):
                derivatives[name] = whole * (shape * self._y).sum() - shape
        return {name: blurred(image, self._level.blur) for name, image in derivatives.items()}


def normals_in_halves(
    residual: Tensor, derivatives: dict[str, Tensor], level: Level
) -> list[Normals]:
    """For the two colours of a chequerboard on the detector."""
    index = np.array([COLUMNS.index(name) for name in derivatives], int)
    images = torch.stack([*derivatives.values(), blurred(residual, level.blur)], 1).flatten(2)
    squares = (np.indices(residual.shape[1:]) // (4 * level.blur)).sum(0)
    black, halves = torch.from_numpy(squares.ravel() % 2 == 0), []
    for half in black, ~black:
        parts = (part[..., half].double() for part in images.split(8))
        products = torch.cat([part @ part.mT for part in parts]).numpy()
        gram = np.zeros((len(images), len(COLUMNS), len(COLUMNS)))
        slope = np.zeros((len(images), len(COLUMNS)))
        gram[:, index[:, None], index] = products[:, :-1, :-1]
        slope[:, index] = products[:, :-1, -1]
        halves.append(Normals(gram, slope, products[:, -1, -1]))
    return halves


def joined(halves: list[Normals], level: Level) -> tuple[Normals, float]:
    """With the variance of a residual. The blur leaves few that are independent."""
    normals = Normals(*(a + b for a, b in zip(*halves, strict=True)))
    pixels, alike = math.prod(level.window.shape), (4 * level.blur) ** (level.grid.ndim - 1)
    return normals, max(float(normals.squares.mean()) / pixels * alike, 1e-30)
