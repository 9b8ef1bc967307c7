"""Total variation."""

from dataclasses import dataclass

from torch import Tensor

from .. import checks
from .interface import DifferencePrior


@dataclass(frozen=True)
class TotalVariation(DifferencePrior):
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

    def _potential(self, squares: Tensor) -> Tensor:
        g = (squares + self._floor).sqrt()
        return g if self.edge is None else self.edge * (g / self.edge).log1p()

    def _stiffness(self, squares: Tensor) -> Tensor:
        g = squares.add_(self._floor).sqrt_()
        if self.edge is not None:
            g.addcmul_(g, g, value=1 / self.edge)
        return g.reciprocal_()

    @property
    def _floor(self) -> float:
        # A smoothing whose square rounds to 0 in float32 would make a flat region 0 / 0.
        return self.smoothing**2 + 1e-37
