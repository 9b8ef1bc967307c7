"""How many photons the rays received, read from how the noise grows with depth.

With I₀ photons in the open beam and s of electronic noise, a line integral p has the variance
steady + eᵖ / I₀ + (s eᵖ / I₀)², where `steady` is whatever does not depend on the light.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from .noise import measured, noise_level

_BANDS, _FEWEST_RAYS = 12, 40  # of depth, and in one of them
_MOST_CLIPPED = 0.1  # of a band, above which it seems quieter than it is
_POOLED = 10.0  # photons, from which a logarithm's bias is its first-order term
_LEVELS = 4  # of pooling, each twice as wide as the last
_CHUNK = 1 << 17  # pixels, which stay in cache
_DEEPEST = 30.0  # no detector reads so little light, and float32 holds its square


@dataclass(frozen=True)
class Dose:
    """Checkpoints store it. Light is in units of the open beam."""

    steady: float
    photon: float  # the light of one photon, 1 / I₀
    electronic: float  # the variance of the light in the dark, (s / I₀)²
    ceiling: float | None  # the line integral at which the darkest readings were clipped

    @classmethod
    def of(cls, y: Tensor, mask: Tensor | None = None) -> "Dose | None":
        """Of line integrals `[views, ...]`. `None` if dark rays are no noisier than others."""
        top, bottom = float(y.max()), float(y.min())
        if not -_DEEPEST < bottom < top < _DEEPEST:
            return None
        light, ceiling = (-y).exp(), top if (y == top).sum() > 1 else None
        depth = -_blurred(light, 4).log()
        edges = torch.linspace(float(depth.min()), float(depth.max()), _BANDS + 1, device=y.device)
        bands, clipped, rows = torch.bucketize(depth, edges[1:-1]), (y == top) | (y == bottom), []
        for band in range(_BANDS):
            rays = bands == band if mask is None else (bands == band) & mask
            if (count := int(rays.sum())) < _FEWEST_RAYS:
                continue
            if clipped[rays].sum() > _MOST_CLIPPED * count:
                continue
            # Bright rays are smoother as line integrals, and dark ones more normal as light.
            level, variance = float(light[rays].mean()), _variance(measured(y, mask), rays)
            if variance > 1 / _POOLED:
                variance = _variance(measured(light, mask), rays) / level**2
            if variance > 0:
                rows.append([level**-power / variance for power in range(3)] + [count])
        if len(rows) < 2:
            return None
        steady, photon, electronic = _fitted(np.array(rows)[:, :3], np.array(rows)[:, 3])
        return cls(steady, photon, electronic, ceiling) if photon or electronic else None

    def variance(self, depth: Tensor) -> Tensor:
        """Of the line integrals whose true values are `depth`."""
        gain = depth.clamp(-_DEEPEST, _DEEPEST).exp_()
        return (gain * self.electronic).add_(self.photon).mul_(gain).add_(self.steady)

    def unbiased(self, y: Tensor) -> Tensor:
        """Line integrals whose mean is right even where a ray counts a photon or none.

        The logarithm of few photons is too high on average, and that of none was clipped. Light
        has no such bias, so the logarithm is replaced by its tangent at the light that a ray and
        its neighbours share. That blurs nothing to first order, and leaves bright rays as they are.
        """
        result, views = torch.empty_like(y), max(1, _CHUNK // y[0].numel())
        for part, target in zip(y.split(views), result.split(views), strict=True):
            light = part.clamp(-_DEEPEST, _DEEPEST).neg_().exp_()
            if self.ceiling is not None:
                light = self._unclipped(light, (part - self.ceiling).abs() < 1e-5)
            shared, bias = self._pooled(light)
            target.copy_(1 - shared.log() - light / shared - bias)
        return result

    def _scatter(self, light: Tensor) -> Tensor:
        """The variance of a reading of this much light."""
        return light * self.photon + self.electronic

    def _unclipped(self, light: Tensor, clipped: Tensor) -> Tensor:
        """Clipped readings become the mean of a normal variable's part below the clip."""
        assert self.ceiling is not None
        floor = math.exp(-self.ceiling)
        for _ in range(3 if clipped.any() else 0):
            mean = self._pooled(light)[0]
            deviation = self._scatter(mean).sqrt()
            score = (mean - floor) / (math.sqrt(2) * deviation)
            below = mean - deviation * math.sqrt(2 / math.pi) / torch.special.erfcx(score)
            light = torch.where(clipped, below, light)
        return light

    def _pooled(self, light: Tensor) -> tuple[Tensor, Tensor]:
        """The light over as few pixels as hold enough photons, and the bias of a tangent there."""
        axes = sum(size > 1 for size in light.shape[1:])
        least = 0.1 * max(self.photon, math.sqrt(self.electronic))
        shared = bias = None
        for passes in reversed([0] + [4**level for level in range(_LEVELS)]):
            # The share of a ray in its own pool, and the sum of the squares of all the shares.
            own, squares = ((math.comb(2 * n, n) / 4**n) ** axes for n in (passes, 2 * passes))
            pool = _blurred(light, passes).clamp(min=least)
            variance = self._scatter(pool) / pool.square()
            excess = ((own - squares / 2) * variance).clamp_(max=1 / _POOLED)
            if shared is None or bias is None:
                shared, bias = pool, excess
                continue
            # The wider pool judges, since a choice by a pool's own noise would bias it again,
            # unless this one is far brighter, as in a gap between dense parts.
            judge = shared.maximum(pool - 3 * (squares * self._scatter(pool)).sqrt())
            photons = judge.square() / (squares * self._scatter(judge))
            share = (2 * photons / _POOLED - 1).clamp_(0, 1)
            shared, bias = shared.lerp(pool, share), bias.lerp(excess, share)
        assert shared is not None and bias is not None
        return shared, bias


def _variance(y: Tensor, rays: Tensor) -> float:
    """Edges count as noise too, but less so in the differences of views that lie close."""
    levels = [noise_level(y, rays, order=4)]
    if len(y) > 2 and rays[1:-1].any():
        levels.append(noise_level(y.diff(2, 0), rays[1:-1], order=4) / math.sqrt(6))
    return min(levels) ** 2


def _fitted(terms: np.ndarray, counts: np.ndarray) -> list[float]:
    """The factors ≥ 0 that bring each row of `terms` near a sum of 1.

    The last is 0 unless the rows call for it, since a few edges in the darkest band mimic it.
    """
    errors = np.sqrt(10 / counts + 0.1**2)  # of a variance from a median, and from edges
    fits = []
    for used in 2, 3:
        rows = terms[:, :used] / errors[:, None]
        sizes = np.linalg.norm(rows, axis=0)
        factors, misfit = scipy.optimize.nnls(rows / sizes, 1 / errors)
        fits.append(([*(factors / sizes).tolist(), 0.0][:3], misfit**2))
    (plain, before), (full, after) = fits
    return full if before - after > 3**2 * max(1, after / len(terms)) else plain


def _blurred(y: Tensor, passes: int) -> Tensor:
    """By (1, 2, 1) / 4 along each axis of the detector, so many times."""
    if not passes:
        return y
    taps = [math.comb(2 * passes, k) / 4**passes for k in range(2 * passes + 1)]
    for axis, size in enumerate(y.shape[1:], 1):
        places = torch.arange(-passes, size + passes, device=y.device) % (2 * size)
        mirrored = y.index_select(axis, places.minimum(2 * size - 1 - places))
        y = torch.zeros_like(y)
        for k, tap in enumerate(taps):
            if tap > 1e-4:
                y.add_(mirrored.narrow(axis, k, size), alpha=tap)
    return y
