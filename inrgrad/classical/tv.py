"""Non-negative total variation on voxels.

The solver is the over-relaxed primal-dual method of Chambolle and Pock. Its dual step on the
projections is a ramp filter, which evens out the spectrum of AᵀA. Its primal step is TV denoising,
by a few steps of dual gradient projection that go on from where the last ended. Neither changes the
minimum, and together they reach it in about fifty projections.

What few views leave open is filled in at the pace of the primal step, so a sparse scan starts with
long ones. Short ones then remove the ripple that their rougher denoising leaves. View subsets would
save no projections: after the ramp, sparse views are already nearly orthogonal.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..geometry.grid import compact_mask
from ..kernels.denoising import denoise
from ..losses.ramp import Ramp, views_per_chunk
from ..preparation.noise import noise_level
from ..projectors.base import BaseProjector
from ..projectors.operator import as_projector
from .problem import dot, solve_each

TOLERANCE = 1e-4  # leaves x some tens of times this far from the minimum
_RELAXATION = 1.7
_DENOISING = 0.03  # the primal step times λ, as a share of the typical attenuation
_LONGEST_STRIDE = 5  # times that step; a longer one outruns the inner steps
_ROUGHLY = 4  # times the tolerance, where the long steps end
_INNER_STEPS = 8  # even: each flips the sign of the finest pattern's error, and a net flip grows
_FEWEST_STEPS = 10  # after a change of λ or step, the first are small before x is right
_MARGIN = 1.2  # on an estimate of the largest eigenvalue, which is always too low
_STRENGTH = 2.0  # near the least error on unseen views of real scans


def tv(
    y: Tensor | np.ndarray,
    projector: Any,
    steps: int = 1000,
    *,
    weight: float = 1.0,
    tolerance: float = TOLERANCE,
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
    some = y[:: 1 + y.numel() // 2**21].double()
    # Second differences count sharp detail as noise, which stands for the error of the voxels.
    noise = noise_level(some, some.abs() > some.abs().mean() / 2, order=2)
    return _STRENGTH * max(noise, 1e-4 * float(max(y.max(), -y.min()))) * column_norm


class Solver:
    """The estimate `x` and the dual variables. A second λ starts from where the first ended."""

    def __init__(self, y: Tensor, A: BaseProjector) -> None:
        self._y, self._A = y, A
        self._rates = [min(A.grid.spacing) / side for side in A.grid.spacing]
        self._axis, ramp = _dual_metric(y, A)
        self._ramp = ramp / _largest_eigenvalue(A, y, self._axis, ramp)
        self._smoothing = _DENOISING * _typical_value(y, A)
        gap = max(A.grid.shape[-2:]) / len(y)  # roughly, in voxels between two views
        self._stride = min(gap, _LONGEST_STRIDE) if gap > 2 else 1
        self._inside = compact_mask(A.grid).to(y).contiguous()

        # The anchor is the relaxed iterate. It may be negative; x is the feasible point it gives.
        self.x, self._anchor = y.new_zeros(A.grid.shape), y.new_zeros(A.grid.shape)
        self._residual, self._ray_dual = -y, torch.zeros_like(y)
        self._edge_dual = y.new_zeros((A.grid.ndim, *A.grid.shape))  # in units of λ
        self._relief: Tensor | None = None  # the part of TV's gradient that is taken back

    def improve(self, strength: float, tolerance: float) -> Iterator[float]:
        """Yield each step's data term, until one moves x by under `tolerance` of its norm."""
        if self._stride > 1:
            yield from self._iterate(strength, self._stride * self._smoothing, _ROUGHLY * tolerance)
        yield from self._iterate(strength, self._smoothing, tolerance)

    def step(self, strength: float, long: bool) -> None:
        """One step, which is `long` as the first of `improve` are."""
        next(self._iterate(strength, (self._stride if long else 1) * self._smoothing, 0))

    def copy(self) -> "Solver":
        """One that goes its own way from here."""
        return copy.deepcopy(self, {id(shared): shared for shared in (self._y, self._A)})

    def retarget(self, y: Tensor, A: BaseProjector, x: Tensor | None = None) -> None:
        """Go on with slightly other data and views, and from `x` if that is given."""
        if x is not None:
            self._anchor.copy_(self.x.copy_(x))
        self._y, self._A, self._residual = y, A, A(self._anchor).sub_(y)

    def spare_edges(self, jump: Tensor) -> None:
        """Let the edges that `x` now has, of well over `jump` a voxel, cost nothing.

        Repeated, this minimises a penalty that levels off, and so takes no contrast from them.
        """
        x, self._relief = self.x, torch.zeros_like(self.x)
        slopes = [
            x.diff(dim=axis, append=x.narrow(axis, -1, 1)).mul_(rate)
            for axis, rate in enumerate(self._rates)
        ]
        squares = torch.stack(slopes).square_().sum(0)
        share = squares.pow(1.5).div_(squares.square_().add_(jump**4))
        for axis, (slope, rate) in enumerate(zip(slopes, self._rates, strict=True)):
            self._relief.add_(slope.mul_(share).roll(1, axis).sub_(slope), alpha=rate)

    def state(self) -> dict[str, Tensor]:
        """All that steps change. The tensors are live."""
        names = "anchor", "residual", "ray_dual", "edge_dual", "ramp"
        return {"x": self.x} | {name: getattr(self, f"_{name}") for name in names}

    def _iterate(self, strength: float, smoothing: float, tolerance: float) -> Iterator[float]:
        step = smoothing / strength
        for count in itertools.count(1):
            ahead = self._A.T(self._ray_dual)
            torch.add(self._anchor, ahead, alpha=-step, out=ahead)
            if self._relief is not None:
                ahead.add_(self._relief, alpha=smoothing)
            denoise(
                ahead, self._inside, self._rates, smoothing, _INNER_STEPS, self._edge_dual, self.x
            )
            torch.sub(self.x, self._anchor, out=ahead)
            change, size = (float(torch.linalg.vector_norm(part)) for part in (ahead, self.x))
            self._anchor.add_(ahead, alpha=_RELAXATION)
            reached = self._A(ahead.add_(self.x)).sub_(self._y)
            del ahead
            if change > 100 * torch.finfo(self.x.dtype).eps * size:  # more than rounding
                self._keep_stable(reached, 2 * change)
            misfit = self._move_ray_dual(reached, step)
            del reached
            yield misfit
            if change <= tolerance * size and count >= _FEWEST_STEPS:
                return

    def _keep_stable(self, reached: Tensor, distance: float) -> None:
        """Shorten the dual step if this move shows an eigenvalue that power iteration missed."""
        gain = 0.0
        for new, old in self._in_chunks(reached, self._residual):
            moved = (new - old) / distance
            gain += dot(moved, _filter(moved, self._axis, self._ramp))
        if gain > 1:
            self._ramp /= _MARGIN * gain

    def _move_ray_dual(self, reached: Tensor, step: float) -> float:
        """From the residual at the extrapolated volume, 2 x − anchor. Returns the data term."""
        # By linearity the residual at x is halfway there, with no second projection.
        misfit = dot(self._residual.lerp_(reached, 0.5), self._residual) / 2
        self._residual.lerp_(reached, _RELAXATION - 1)
        response = self._ramp / (step + self._ramp)
        for dual, new in self._in_chunks(self._ray_dual, reached):
            dual.add_(_filter(new - dual, self._axis, response), alpha=_RELAXATION)
        return misfit

    def _in_chunks(self, *arrays: Tensor) -> Iterator[tuple[Tensor, ...]]:
        views = views_per_chunk(self._y[0].numel(), self._y.device)
        return zip(*(array.split(views) for array in arrays), strict=True)


def _dual_metric(y: Tensor, A: BaseProjector) -> tuple[int, Tensor]:
    """A detector axis and a ramp along it, level above the frequency at which the views part."""
    axis = int(np.median(Ramp(getattr(A, "geometry", None), 1).along))
    size = y.shape[axis]
    frequency = torch.arange(size // 2 + 1).to(y).clamp_(0.5, max(1, len(y) / math.pi))
    return axis, frequency if axis == -1 else frequency[:, None]


def _filter(data: Tensor, axis: int, response: Tensor) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(data, dim=axis).mul_(response), data.shape[axis], axis)


def _largest_eigenvalue(A: BaseProjector, like: Tensor, axis: int, response: Tensor) -> float:
    """Of Aᵀ F A, roughly, by power iteration."""
    x = _signs(A, like)
    for _ in range(4):
        x /= math.sqrt(dot(x, x))
        x = A.T(_filter(A(x), axis, response))
    return _MARGIN * math.sqrt(dot(x, x))


def _typical_value(y: Tensor, A: BaseProjector) -> float:
    """The attenuation of a uniform field of view whose projections are as large as `y`."""
    lengths = A(y.new_ones(A.grid.shape))
    return math.sqrt(dot(y, y) / dot(lengths, lengths))


def _signs(A: BaseProjector, like: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, A.grid.shape, generator=generator, dtype=torch.int8, device="cpu")
    return bits.to(like).mul_(2).sub_(1)
