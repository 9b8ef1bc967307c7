"""Priors on the volume whose gradient at a voxel needs only the voxel's neighbours."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from . import checks
from .geometry import Grid

_Offset = tuple[int, int, int]


@dataclass(frozen=True)
class TotalVariation:
    """The sum over the field of view of g = sqrt(|forward differences|² + smoothing²).

    With an `edge`, each term is `edge * log(1 + g / edge)`, which spares jumps larger than that.
    Both numbers are in the volume's units. Differences are per step of the grid's finest spacing,
    and one that would leave the field of view is 0.
    """

    smoothing: float = 1e-6
    edge: float | None = None

    def __post_init__(self) -> None:
        checks.number("smoothing", self.smoothing, positive=True)
        if self.edge is not None:
            checks.number("edge", self.edge, positive=True)

    def _offsets(self, grid: Grid, *, gradient: bool) -> list[_Offset]:
        """The neighbours that `_terms`, or `_gradient`, takes."""
        return _stencil(grid.ndim)[0][: None if gradient else grid.ndim + 1]

    def _terms(self, grid: Grid, values: Tensor) -> Tensor:
        """Each voxel's term, from `[offsets, ...]` values that are NaN outside the field of view."""
        size = self._size(_differences(grid, values, 0))
        return size if self.edge is None else self.edge * (size / self.edge).log1p()

    def _gradient(self, grid: Grid, values: Tensor) -> Tensor:
        """The derivative of the sum by each voxel, which is in its own term and one per axis."""
        rates, total = _rates(grid), torch.zeros_like(values[0])
        for term in range(grid.ndim + 1):
            differences = _differences(grid, values, term)
            size = self._size(differences)
            if self.edge is not None:
                size *= 1 + size / self.edge
            for axis in range(grid.ndim) if term == 0 else [term - 1]:
                total.addcdiv_(differences[axis], size, value=rates[axis] * (1 if term else -1))
        return total

    def _size(self, differences: list[Tensor]) -> Tensor:
        squares = torch.full_like(differences[0], self.smoothing**2)
        for difference in differences:
            squares.addcmul_(difference, difference)
        return squares.sqrt_()


def _rates(grid: Grid) -> list[float]:
    return [min(grid.spacing) / step for step in grid.spacing[::-1]]


def _differences(grid: Grid, values: Tensor, term: int) -> list[Tensor]:
    base, *ahead = _stencil(grid.ndim)[1][term]
    differences = [(values[place] - values[base]).nan_to_num_(0.0) for place in ahead]
    return [d if rate == 1 else d * rate for d, rate in zip(differences, _rates(grid), strict=True)]


@cache
def _stencil(ndim: int) -> tuple[list[_Offset], list[list[int]]]:
    """The offsets, and for each term the places in them of its voxel and of the next on each axis."""
    steps: list[_Offset] = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)][: ndim + 1]
    terms = [[(x - a, y - b, z - c) for x, y, z in steps] for a, b, c in steps]
    offsets = list(dict.fromkeys(offset for term in terms for offset in term))
    return offsets, [[offsets.index(offset) for offset in term] for term in terms]
