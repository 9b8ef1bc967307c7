"""A ReLU network on random Fourier features (Tancik et al., 2020)."""

import math

import torch
from torch import Tensor

from .. import checks
from .evaluation import GridChunk
from .fused import FusedMlp
from .network import Network, relu, without_autocast
from .waves import evaluate_waves


class FourierMLP(Network):
    """The sines and cosines of `frequencies` fixed plane waves, then a ReLU perceptron.

    Each component of a wave's frequency, in cycles per unit of the coordinates, is drawn from a
    normal distribution of deviation `sigma`. The draw is part of the `state_dict`.
    """

    _ARGUMENTS = ("frequencies", "sigma")
    _CLOSED = True
    wave_vectors: Tensor  # [frequencies, dim], in radians per unit

    def __init__(
        self,
        dim: int,
        *,
        frequencies: int = 128,
        sigma: float = 10.0,
        width: int = 256,
        depth: int = 3,
        channels: int = 1,
    ) -> None:
        super().__init__(dim, width, depth, channels)
        self.frequencies = checks.integer("frequencies", frequencies)
        self.sigma = checks.number("sigma", sigma, positive=True)
        vectors = 2 * math.pi * self.sigma * torch.randn(self.frequencies, self.dim)
        self.register_buffer("wave_vectors", vectors)
        self.mlp = self._perceptron(2 * self.frequencies, relu)

    def forward(self, points: Tensor) -> Tensor:
        self._require_points(points)
        with without_autocast(points.device):
            phases = points.to(self.wave_vectors.dtype) @ self.wave_vectors.T
        return self.mlp(torch.cat([phases.sin(), phases.cos()], 1))

    def evaluate_grid(self, chunk: GridChunk) -> Tensor | None:
        """`forward` on consecutive voxels in one kernel, or None if there is none for this case."""
        mlp = FusedMlp.of(self.mlp, chunk.axes, self.wave_vectors)
        if mlp is None or mlp.omega or chunk.dim != self.dim:
            return None
        return evaluate_waves(chunk, mlp, self.wave_vectors)
