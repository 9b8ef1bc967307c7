"""The coordinates that an INR gets for the voxels of a grid."""

from typing import Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from . import Grid

Coordinates: TypeAlias = Literal["unit", "centered", "mm"]


def axis_coordinates(grid: Grid, kind: Coordinates, frame: Grid | None = None) -> Tensor:
    """The coordinate of every x index, then of every y index, then of every z index, in float64.

    One scale serves all axes: the longest side of `frame`, by default the grid itself, spans
    [0, 1] for "unit" and [-1, 1] for "centered".
    """
    frame, positions = frame or grid, grid.positions()
    if kind != "mm":
        side = max(frame.extent)
        shares = [(p - middle) / side for p, middle in zip(positions, frame.center, strict=True)]
        positions = tuple(share + 0.5 if kind == "unit" else 2 * share for share in shares)
    return torch.from_numpy(np.concatenate(positions[::-1]))
