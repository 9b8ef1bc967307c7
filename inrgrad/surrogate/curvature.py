"""The spectrum of PᵀHP, where H is the loss's Hessian, found with no volume.

H P Pᵀ has the same eigenvalues, so Lanczos steps run on projections. For a user's loss H is a
secant over about half the way to the minimum, which suits a loss with kinks too.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..kernels.dispatch import kernels_for
from ..kernels.pages import fresh_zeros
from ..layer.step import Step
from ..problem.data_term import dot

_STEPS = 6  # as for `DataTerm.eigenvalues`


class Secant:
    """H at the projections `z`, where `derivative` gives `slope`."""

    def __init__(self, derivative: Callable[[Tensor], Tensor], z: Tensor, slope: Tensor) -> None:
        self._derivative, self._z, self._slope = derivative, z, slope
        self._length = 1e-2 * max(_norm(z), math.sqrt(z.numel()))
        longest, short, long, size = 1e12 * self._length, 0.0, math.inf, _norm(slope)
        for _ in range(20 if size else 0):  # down the slope, until about half of it is left
            fall = -float(dot(self(-slope), slope)) * self._length / size**3
            if 0.3 < fall < 0.7:
                break
            short, long = (self._length, long) if fall < 0.5 else (short, self._length)
            if short and long < math.inf:
                self._length = math.sqrt(short * long)
            else:
                self._length *= 0.5 / min(max(fall, 5e-3), 50) if math.isfinite(fall) else 1e-2
                self._length = min(self._length, longest)

    def mean(self) -> float:
        """Of H's eigenvalues."""
        return float(dot(self(noise := _unit_noise(self._z)), noise)) / noise.numel()

    def __call__(self, direction: Tensor) -> Tensor:
        size = self._length / max(_norm(direction), 1e-30)
        return self._derivative(self._z.add(direction, alpha=size)).sub_(self._slope).div_(size)


def spectrum(step: Step, H: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """As `DataTerm.spectrum`: the largest eigenvalue, their mean, and the noise gain."""
    voxels, rows = step.placed.runs.count, step.inr.usage.projected
    noise = ((begin, _signs(begin, n, like).expand(rows, n)) for begin, n in step.spans())
    q, before = _projected(step, noise).view_as(like), None
    matrix, mean = torch.zeros(_STEPS, _STEPS, dtype=torch.float64, device="cpu"), 0.0
    for i in range(_STEPS):
        weighted = H(q)
        squares = float(dot(q, weighted))
        if not squares > (1e-8 * matrix[i - 1, i - 1] ** 2 if i else 0):
            break
        q, following = q.div_(squares**0.5), _gram(step, weighted.div_(squares**0.5))
        matrix[i, i] = diagonal = float(dot(following, weighted))
        following.sub_(q, alpha=diagonal)
        if before is None:
            mean = squares / (voxels * rows)
        else:
            matrix[i, i - 1] = squares**0.5
            following.sub_(before, alpha=squares**0.5)
        before, q = q, following
        del weighted, following
    del q, before
    largest = float(torch.linalg.eigvalsh(matrix.nan_to_num())[-1])
    if not 0 < largest < math.inf or not mean > 0:
        raise ValueError(
            "the loss has no positive, finite curvature at these projections, so nothing bounds "
            "it; check the data for NaN and the loss's sign, or train by the layer itself"
        )
    weighted = H(_unit_noise(like))
    gain = math.sqrt(max(0.0, float(dot(weighted, _gram(step, weighted)))) / (voxels * rows))
    return like.new_tensor([largest, mean, gain])


def _gram(step: Step, data: Tensor) -> Tensor:
    """P Pᵀ."""
    rows, detector = data.view(-1, *step.projector._shape_of(step.views)), step.detector
    if detector is None:
        return step.projector(step.projector.T(data, step.views), step.views)

    def chunks() -> Iterator[tuple[int, Tensor]]:
        for begin, size in step.spans():
            values = fresh_zeros(data, (len(rows), size))
            for row, into in zip(rows, values, strict=True):
                kernels_for(data).backproject_chunk(step.placed.runs, begin, detector, row, into)
            yield begin, values

    return _projected(step, chunks()).view_as(data)


def _projected(step: Step, chunks: Iterator[tuple[int, Tensor]]) -> Tensor:
    if step.detector is not None:
        return step.stream(step.detector, chunks)
    values = step.inr.axes.new_zeros((step.inr.usage.projected, step.placed.runs.count))
    for begin, chunk in chunks:
        values[:, begin : begin + chunk.shape[1]] = chunk
    return step.projector(step.unpack(step.ranks.sum(values)), step.views)


def _unit_noise(like: Tensor) -> Tensor:
    return _signs(0, like.numel(), like).view_as(like)


def _signs(begin: int, size: int, like: Tensor) -> Tensor:
    """White noise of ±1 that depends on the index alone, so on no rank, chunk or device."""
    signs = like.new_empty(size)
    for at in range(0, size, 1 << 18):
        x = torch.arange(at, min(size, at + (1 << 18)), device=like.device).add_(begin + 1)
        for factor in 0x45D9F3B, 0x119DE1F3, 0x45D9F3B:
            x = x.bitwise_and_(0xFFFFFFFF).bitwise_xor_(x >> 16).mul_(factor)
        signs[at : at + len(x)] = (x >> 30 & 2) - 1
    return signs


def _norm(x: Tensor) -> float:
    return math.sqrt(float(dot(x, x)))
