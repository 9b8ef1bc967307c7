"""Non-negative total variation on voxels.

The solver is the over-relaxed primal-dual method of Chambolle and Pock. Its dual step on the
projections is a ramp filter, which evens out the spectrum of AᵀA and leaves the minimum unchanged.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..projectors.base import BaseProjector
from ..projectors.operator import as_projector
from ..ramp import Ramp, views_per_chunk
from .problem import dot, solve_each

_RELAXATION = 1.8
_EDGE = 0.05  # of the typical attenuation: the jump between voxels that the step sizes suit
_DATA_SHARE = 0.5  # of the bound on the step sizes; the differences get the rest
_FEWEST_STEPS = 20  # the first steps are small because the duals are, not because x is right
_KNEE = 1.0
_STRENGTH = 1.0


def tv(
    y: Tensor | np.ndarray,
    projector: Any,
    steps: int = 1000,
    *,
    weight: float = 1.0,
    tolerance: float = 1e-4,
    callback: Callable[[Tensor, float], object] | None = None,
) -> Tensor:
    """The x ≥ 0 that minimises ½ ‖A x − y‖² + λ Σ |∇x|, in mm⁻¹.

    λ is `weight` times `default_strength`, so it means the same at any scale of data or lengths.
    It stops after `steps` steps, or once a step changes x by less than `tolerance` of its norm.
    After each step, `callback` gets the volume, which later steps overwrite, and the data term.
    """
    operator, steps = as_projector(projector), checks.integer("steps", steps)
    weight = checks.number("weight", weight, positive=True)
    tolerance = checks.number("tolerance", tolerance)

    def solve(data: Tensor) -> Tensor:
        strength = weight * default_strength(data, operator)
        if not strength:  # no signal, or no ray meets the grid
            return data.new_zeros(operator.grid.shape)
        solver = Solver(data, operator)
        for misfit in itertools.islice(solver.improve(strength, tolerance), steps):
            if callback is not None:
                callback(solver.x, misfit)
        return solver.x

    return solve_each(solve, y, operator)


def default_strength(y: Tensor, A: BaseProjector) -> float:
    """λ from the data alone: in proportion to the noise that Aᵀ brings to one voxel."""
    response = A(_signs(A, y))
    column_norm = math.sqrt(dot(response, response) / A.grid.runs.count)
    return _STRENGTH * noise_level(y) * column_norm


def noise_level(y: Tensor) -> float:
    """The standard deviation of what is not smooth in the rays through the object."""
    lines = y.reshape(-1, y.shape[-1])
    lines = lines[:: 1 + lines.numel() // 2**20 | 1].double()
    size = lines.abs()
    bends = lines.diff(2)[size[:, 1:-1] > size.mean() / 2].abs()
    # A second difference has √6 times the noise, and the median of its size is 0.6745 of that.
    noise = float(bends.median()) / (0.6745 * math.sqrt(6)) if len(bends) else 0.0
    return max(noise, 1e-4 * float(y.abs().max()))


class Solver:
    """The estimate `x` and the dual variables. A second λ starts from where the first ended."""

    def __init__(self, y: Tensor, A: BaseProjector) -> None:
        self._y, self._A, self._differences = y, A, _Differences(A.grid.spacing)
        self._axis, ramp = _dual_metric(y, A)
        self._ramp = ramp / _largest_eigenvalue(A, y, self._axis, ramp)
        self._typical = _typical_value(y, A)
        inside = A.grid.mask()
        self._inside = (inside[:1] if inside.stride(0) == 0 else inside).to(y)

        # The relaxed iterate is the anchor, which may be negative; x is the feasible point it gives.
        self.x, self._anchor = y.new_zeros(A.grid.shape), y.new_zeros(A.grid.shape)
        self._residual, self._ray_dual = -y, torch.zeros_like(y)
        self._edge_dual = y.new_zeros((A.grid.ndim, *A.grid.shape))  # in units of λ

    def improve(self, strength: float, tolerance: float) -> Iterator[float]:
        """Yield the data term after each step, until one moves `x` by under `tolerance` of its norm."""
        edge_step = 1 / (_EDGE * self._typical)
        step = (1 - _DATA_SHARE) / (self._differences.norm_squared * edge_step * strength)
        ray_step = self._ramp * (_DATA_SHARE / step)
        response = ray_step / (1 + ray_step)
        ahead, scratch = torch.empty_like(self.x), torch.empty_like(self._edge_dual)
        for count in itertools.count(1):
            change = self._move_volume(step, strength, ahead)
            misfit = self._move_ray_dual(ahead, response)
            self._move_edge_dual(ahead, edge_step, scratch)
            yield misfit
            if change < tolerance and count >= _FEWEST_STEPS:
                return

    def _move_volume(self, step: float, strength: float, ahead: Tensor) -> float:
        """Return the relative size of the step, and put the extrapolated volume in `ahead`."""
        x, anchor = self.x, self._anchor
        torch.add(anchor, self._A.T(self._ray_dual), alpha=-step, out=x)
        self._differences.add_adjoint(self._edge_dual, x, -step * strength)
        x.clamp_(min=0).mul_(self._inside)
        torch.sub(x, anchor, out=ahead)
        change, size = (float(torch.linalg.vector_norm(part)) for part in (ahead, x))
        anchor.add_(ahead, alpha=_RELAXATION)
        ahead += x
        return change / size if size else 0.0

    def _move_ray_dual(self, ahead: Tensor, response: Tensor) -> float:
        reached = self._A(ahead).sub_(self._y)
        # By linearity, x being halfway from the anchor to `ahead`, with no second projection.
        misfit = dot(self._residual.lerp_(reached, 0.5), self._residual) / 2
        self._residual.lerp_(reached, _RELAXATION - 1)
        reached -= self._ray_dual
        step = views_per_chunk(reached[0].numel(), reached.device)
        for dual, gap in zip(self._ray_dual.split(step), reached.split(step), strict=True):
            dual.add_(_filter(gap, self._axis, response), alpha=_RELAXATION)
        return misfit

    def _move_edge_dual(self, ahead: Tensor, edge_step: float, target: Tensor) -> None:
        """Step towards the unit ball's nearest point to `target`. This overwrites `ahead`."""
        self._differences.add_to(self._edge_dual, ahead, edge_step, out=target)
        length = torch.mul(target[0], target[0], out=ahead)
        for component in target[1:]:
            length.addcmul_(component, component)
        self._edge_dual.lerp_(target.mul_(length.clamp_(min=1).rsqrt_()), _RELAXATION)


class _Differences:
    """Forward differences per smallest voxel side, with none across the faces of the grid."""

    def __init__(self, spacing: tuple[float, ...]) -> None:
        self._scales = [min(spacing) / side for side in spacing]
        self.norm_squared = 4 * sum(scale**2 for scale in self._scales)

    def add_to(self, field: Tensor, x: Tensor, factor: float, out: Tensor) -> None:
        """out = field + factor ∇x."""
        for axis, scale in enumerate(self._scales):
            (behind, ahead), inner = _pairs(x, axis), _pairs(out[axis], axis)[0]
            torch.add(_pairs(field[axis], axis)[0], ahead, alpha=factor * scale, out=inner)
            inner.sub_(behind, alpha=factor * scale)
            out[axis].select(axis, -1).zero_()

    def add_adjoint(self, field: Tensor, x: Tensor, factor: float) -> None:
        """x += factor ∇ᵀ field."""
        for axis, scale in enumerate(self._scales):
            (behind, ahead), inner = _pairs(x, axis), _pairs(field[axis], axis)[0]
            ahead.add_(inner, alpha=factor * scale)
            behind.sub_(inner, alpha=factor * scale)


def _pairs(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    return x.narrow(axis, 0, x.shape[axis] - 1), x.narrow(axis, 1, x.shape[axis] - 1)


def _dual_metric(y: Tensor, A: BaseProjector) -> tuple[int, Tensor]:
    """A detector axis and a ramp along it, level above the frequency at which the views part."""
    axis = int(np.median(Ramp(getattr(A, "geometry", None), 1).along))
    size = y.shape[axis]
    frequency = torch.arange(size // 2 + 1).to(y).clamp_(0.5, max(1, _KNEE * len(y) / math.pi))
    return axis, frequency if axis == -1 else frequency[:, None]


def _filter(data: Tensor, axis: int, response: Tensor) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(data, dim=axis).mul_(response), data.shape[axis], axis)


def _largest_eigenvalue(A: BaseProjector, like: Tensor, axis: int, response: Tensor) -> float:
    """Of Aᵀ F A, by power iteration, with a margin for what that leaves."""
    x = _signs(A, like)
    for _ in range(12):
        x /= math.sqrt(dot(x, x))
        x = A.T(_filter(A(x), axis, response))
    return 1.1 * math.sqrt(dot(x, x))


def _typical_value(y: Tensor, A: BaseProjector) -> float:
    """The attenuation of a uniform field of view whose projections are as large as `y`."""
    lengths = A(y.new_ones(A.grid.shape))
    return math.sqrt(dot(y, y) / dot(lengths, lengths))


def _signs(A: BaseProjector, like: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, A.grid.shape, generator=generator, dtype=torch.int8, device="cpu")
    return bits.to(like).mul_(2).sub_(1)
