"""A network with sine activations (Sitzmann et al., 2020)."""

import math
from dataclasses import replace

from torch import Tensor, nn

from .. import checks
from .evaluation import GridChunk
from .fused import FusedMlp
from .network import Network, Sine, without_autocast
from .waves import evaluate_waves


class Siren(Network):
    """A perceptron whose hidden layers end in `sin(omega * x)`."""

    _ARGUMENTS = ("omega",)
    _CLOSED = True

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

    def evaluate_grid(self, chunk: GridChunk) -> Tensor | None:
        """`forward` on consecutive voxels in one kernel, or None if there is none for this case."""
        mlp = FusedMlp.of(self.mlp, chunk.axes)
        if mlp is None or not mlp.omega or chunk.dim != self.dim:
            return None
        weight, bias, *rest = mlp.parameters  # the first layer's units are plane waves
        vectors, phases = mlp.omega * weight.double(), mlp.omega * bias.double()
        return evaluate_waves(chunk, replace(mlp, parameters=rest), vectors, phases)
