"""Priors on the volume that sum a potential of the size of its gradient."""

from dataclasses import dataclass

from torch import Tensor

from .. import checks
from ..kernels.twins.differences import Differences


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

    def _potential(self, g: Tensor) -> Tensor:
        return g if self.edge is None else self.edge * (g / self.edge).log1p()

    def _stiffness(self, g: Tensor) -> Tensor:
        """The potential's derivative over g. It may overwrite `g`."""
        if self.edge is not None:
            g.addcmul_(g, g, value=1 / self.edge)
        return g.reciprocal_()

    def _terms(self, differences: Differences) -> Tensor:
        """Each voxel's own term."""
        return self._potential(self._size(differences.squares[0]))

    def _gradient(self, differences: Differences) -> Tensor:
        """The derivative of the whole sum by each voxel."""
        return self._stiffness(self._size(differences.squares)).mul_(differences.slopes).sum(0)

    def _size(self, squares: Tensor) -> Tensor:
        # A smoothing whose square rounds to 0 in float32 would make a flat region 0 / 0.
        return squares.add_(max(self.smoothing**2, 1e-37)).sqrt_()
