"""A perceptron on plane waves, evaluated on a grid.

A plane wave is a product of one factor per axis, so the kernel needs no sine for it. Waves that are
slow beside the voxels also lie in the span of a few functions along a line, whatever their number.
The first dense layer then costs that few inputs a voxel.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from .evaluation import GridChunk
from .fused import FusedMlp

_TILE = 48  # the kernel works on this many voxels, or basis functions, at once
_NEGLIGIBLE = 1e-7  # a singular value, for waves of amplitude 1: float32 rounds them by as much


def evaluate_waves(
    chunk: GridChunk, mlp: FusedMlp, vectors: Tensor, phases: Tensor | None = None
) -> Tensor:
    """`mlp` of sin(vectors . x + phases), or without phases of those sines and then the cosines."""
    sizes, cosines = chunk.runs.shape[::-1], phases is None
    along = 0 if len(sizes) == 2 else 2
    axes = [axis.double() for axis in chunk.positions()]
    angles = [torch.outer(v, axis) for v, axis in zip(vectors.double().T, axes, strict=False)]
    if chunk.time is not None:
        angles[0] += vectors.double()[:, -1:] * chunk.time
    if phases is not None:
        angles[0] += phases[:, None]
    factors = [torch.stack([angle.cos(), angle.sin()]) for angle in angles]

    basis = axes[along].new_empty(0, sizes[along])
    if len(mlp.parameters) > 2:
        run = chunk.runs.count / len(chunk.runs.starts)
        inputs = len(vectors) * (1 + cosines)
        basis = _cheaper_basis(axes[along], float(vectors[:, along].abs().max()), inputs, run)
    waves = torch.cat(factors, 2).float(), (factors[along] @ basis.T).float(), basis.float()
    place = chunk.runs, chunk.begin, chunk.size
    return mlp.kernels.evaluate_waves(*place, *waves, cosines, mlp.parameters, mlp.omega)[:, None]


def _cheaper_basis(line: Tensor, bandwidth: float, inputs: int, run: float) -> Tensor:
    """`[rank, voxels]`, or no rows unless that saves a layer of `inputs` work on runs this long."""

    def pays(rank: float) -> bool:
        return (rank + -rank % _TILE) / run + rank / inputs * (1 + _TILE / 2 / run) < 0.85

    if 0 < bandwidth < math.inf and pays(_half_cycles(line, bandwidth) + 8):
        # In steps of 9%, so that a network in training seldom needs a new basis.
        bandwidth = 2 ** (math.ceil(8 * math.log2(bandwidth)) / 8)
        basis = wave_basis(tuple(line.tolist()), bandwidth, torch.get_num_threads())
        if pays(len(basis)):
            return basis
    return line.new_empty(0, len(line))


@lru_cache(maxsize=8)
def wave_basis(positions: Sequence[float], bandwidth: float, threads: int) -> Tensor:
    """Orthonormal rows that span every wave of at most `bandwidth` radians a unit, at `positions`.

    `threads` only keys the cache: LAPACK's last bits depend on it, and a run must repeat exactly.
    """
    line = torch.tensor(positions, dtype=torch.float64, device="cpu")
    count = math.ceil(_half_cycles(line, bandwidth)) + 24
    # At Chebyshev's nodes, so that the waves between them are spanned as well as these.
    quarter = torch.linspace(0, math.pi / 2, count, dtype=line.dtype, device="cpu")
    angles = torch.outer(bandwidth * quarter.cos(), line - line.mean())
    _, sizes, rows = torch.linalg.svd(torch.cat([angles.cos(), angles.sin()]), full_matrices=False)
    return rows[sizes > _NEGLIGIBLE].contiguous()


def _half_cycles(line: Tensor, bandwidth: float) -> float:
    """Of the fastest wave. The rank is 10 to 25 more."""
    return bandwidth * float(line.max() - line.min()) / math.pi
