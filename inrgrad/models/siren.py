"""A network with sine activations (Sitzmann et al., 2020)."""

import math

from torch import Tensor, nn

from .. import checks
from .network import Network, without_autocast


class Sine(nn.Module):
    def __init__(self, omega: float) -> None:
        super().__init__()
        self.omega = omega

    def forward(self, x: Tensor) -> Tensor:
        return (self.omega * x).sin()


class Siren(Network):
    """A perceptron whose hidden layers end in `sin(omega * x)`."""

    _ARGUMENTS = ("omega",)

    def __init__(
        self, dim: int, *, omega: float = 30.0, width: int = 256, depth: int = 5, channels: int = 1
    ) -> None:
        super().__init__(dim, width, depth, channels)
        self.omega = checks.number("omega", omega, positive=True)
        self.mlp = self._perceptron(self.dim, lambda: Sine(self.omega))
        for index, layer in enumerate(m for m in self.mlp if isinstance(m, nn.Linear)):
            # After the first layer, this keeps the argument of every sine at unit variance.
            bound = math.sqrt(6 / layer.in_features) / self.omega if index else 1 / self.dim
            nn.init.uniform_(layer.weight, -bound, bound)

    def forward(self, points: Tensor) -> Tensor:
        self._require_points(points)
        first, *rest = self.mlp
        with without_autocast(points.device):
            values = first(points)
        for layer in rest:
            values = layer(values)
        return values
