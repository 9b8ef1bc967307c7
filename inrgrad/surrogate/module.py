"""Many optimiser steps for one pass over the grid: majorisation, then sampled regression.

With f₀ the INR at a pass, v = Pᵀ dL/dz, and c the largest eigenvalue of the loss's Hessian by the
voxels, the change of the loss is at most

    Σᵢ vᵢ (f(xᵢ) − f₀(xᵢ)) + c/2 Σᵢ (f(xᵢ) − f₀(xᵢ))²  =  c/2 Σᵢ (f(xᵢ) − tᵢ)² + constant

for the target t = f₀ − v / c. That is a sum over voxels again, which a sample estimates.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..checks import Views
from ..kernels.compact import Compact, Values
from ..kernels.pages import release_freed
from ..layer import INRProjection
from ..layer.blocks import TiledPrior
from ..layer.probe import ModelProbe, prior_check
from ..layer.step import Step
from ..layer.traits import cause_of_noise, warn_of_noise
from ..priors.choice import sorted_priors
from ..priors.learned import LearnedIteration, LearnedPrior
from ..problem.data_term import MARGIN, DataTerm
from .curvature import Secant, spectrum
from .loss import LossTerm, warn_of_no_gradient
from .regression import Regression
from .targets import HeldTarget, StreamedTarget

# Of what the INR missed of its last target. It learns fine detail slowly, and would fall behind.
_CARRIED = 0.6
_STALE = 1.2  # a factor on the loss's mean curvature, after which c is found again


class Surrogate:
    """A bound on the loss of a layer's projections, which any number of steps can then lower.

    Args:
        layer: an `INRProjection`, whose sample size, sampling, seed and ranks it takes.
        y: the data of all the views.
        loss: a function `loss(z, y)`, which also gets `views` if it has an argument of that name.
            By default it is filtered least squares.
        prior: a `Prior`, weighted as `0.1 * prior`; `LearnedPrior()`; a function from a volume to
            a cleaner one; or a list, with at most one of the last two kinds.
        momentum: the share of the last pass's step that the next keeps, without a denoiser.
    """

    curvature: float | None = None  # c, from the first `update` on

    def __init__(
        self,
        layer: INRProjection,
        y: Any,
        *,
        loss: Callable[..., Any] | None = None,
        prior: Any = None,
        momentum: float = 0.0,
    ) -> None:
        if not isinstance(layer, INRProjection):
            raise TypeError(f"layer must be an INRProjection, got {type(layer).__name__}")
        self.layer, self._momentum = layer, checks.number("momentum", momentum)
        self._penalty, self._weight, self._denoiser = sorted_priors(prior)
        if not 0 <= momentum < 1 or (momentum and self._denoiser):
            raise ValueError(
                f"momentum must be from 0 to under 1, and 0 with a denoiser: {momentum}"
            )
        self._term: Any = loss
        if not isinstance(loss, DataTerm):  # the solvers' own, which has its data
            self._term = LossTerm(layer.projector, y, loss, levelled=bool(self._denoiser))
        self._spectra: dict[object, tuple[Tensor, float]] = {}
        self._held = HeldTarget()
        self._target: HeldTarget | StreamedTarget | None = None
        self._regression: Regression | None = None
        self._iteration: LearnedIteration | None = None
        self._velocity: Tensor | None = None  # the fading sum of dL/dz
        self._passes, self._terms = 0, 0.0  # the second is the sum of the weights in that sum

    def update(self, views: Views | None = None) -> Tensor:
        """Pass over the grid, and bound the loss of all views or of these. Returns that loss."""
        with torch.no_grad():
            step, repeatable = self._begin(views)
            if isinstance(self._denoiser, LearnedPrior):
                return self._refine(step)
            if isinstance(self._term, DataTerm) and not self._spectra:  # while memory is free
                found = spectrum(step, self._term.hessian, self._term.data[:])
                self._spectra[None, step.placed] = found, 0.0
            held = step.detector is None or self._denoiser is not None
            z, volume = replace(step, prior=None, return_volume=held).project(held)[:2]
            value, slope = self._derivative(z, step)
            largest, _, self._noise_gain = self._spectrum(step, z, slope).tolist()
            self.curvature = MARGIN * largest
            del z
            if self._momentum:
                if self._velocity is not None:
                    slope.add_(self._velocity, alpha=self._momentum)
                self._velocity, self._terms = slope, 1 + self._momentum * self._terms
            descent = slope * (-1 / self.curvature)
            if volume is None:
                self._target = StreamedTarget(step, descent, repeatable)
            else:
                self._hold(self._denoised(volume.add_(step.projector.T(descent, step.views))))
            return value

    def __call__(self) -> Tensor:
        """An estimate of the bound from a new sample, less a constant, to call `backward()` on."""
        if self._target is None or self._regression is None or self.curvature is None:
            raise RuntimeError("the Surrogate has no target yet; call update() first")
        layer, step = self.layer, self._regression.step
        if not step.placed.suits(layer.inr, layer.projector.grid):
            raise RuntimeError("the INR's device, sizes or mode have changed; call update() again")
        sampler = layer._sampler()
        random = torch.randint(2**62, (3,), generator=layer.generator, device="cpu").tolist()
        if step.ranks.group is not None:
            random = step.ranks.agree(random, sampler, step.inr.axes.device)
        if sampler.sampling == "importance":
            sampler = replace(sampler, sampling="stratified")
        sampler = replace(sampler, random=tuple(random))
        weight = self._weight * max(self._terms, 1)
        return self._regression(self._target, sampler, self.curvature, weight)

    def _begin(self, views: Views | None) -> tuple[Step, bool]:
        if views is not None and self._momentum:
            raise ValueError("momentum sums the residuals of passes, so each needs all the views")
        self._target = None
        with torch.enable_grad():
            step, repeatable = self.layer._still(views, self._penalty)
            if cause := cause_of_noise(self.layer.inr, repeatable):
                warn_of_noise(cause)
            self._check_tensors(step)
        if self._regression is None or self._regression.step.placed is not step.placed:
            self._regression = Regression(step)
        self._regression.restart(step)
        self._held.step = step
        return step, cause is None

    def _check_tensors(self, step: Step) -> None:
        if any(tensor.requires_grad for tensor in self.layer._pose()):
            warn_of_no_gradient("the geometry")
        read = (
            prior_check(step.prior, True).binding.tensors
            if isinstance(step.prior, TiledPrior)
            else []
        )
        if any(tensor.requires_grad for tensor in read):
            warn_of_no_gradient("the prior")
        if step.ranks.group is not None:
            views = None if step.views is None else step.views.tolist()
            step.ranks.agree([], views, step.inr.axes.device)
            ModelProbe(step.inr, step.placed.few_points, step.placed.order, True)
            if step.inr.binding.foreign:
                raise ValueError(
                    "the INR reads a tensor that requires a gradient and that it does not own, "
                    "which a Surrogate cannot sum over ranks; make it a parameter of the INR"
                )

    def _derivative(self, z: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        return self._term.derivative(z, step.views)

    def _spectrum(self, step: Step, z: Tensor, slope: Tensor) -> Tensor:
        key = None if step.views is None else tuple(step.views.tolist()), step.placed
        known = self._spectra.get(key)
        if known and self._term.quadratic:
            return known[0]
        H = Secant(lambda moved: self._derivative(moved, step)[1], z, slope)
        mean = 0.0 if self._term.quadratic else H.mean()
        if not known or not known[1] / _STALE < mean < known[1] * _STALE**0.5:
            known = self._spectra[key] = spectrum(step, H, z), mean
        return known[0]

    def _denoised(self, volume: Tensor) -> Tensor:
        if self._denoiser is None:
            return volume
        clean = checks.float_tensor("the denoiser's result", self._denoiser(volume))
        if clean.shape != volume.shape:
            raise ValueError(
                f"the denoiser returned shape {tuple(clean.shape)} for a volume of shape "
                f"{tuple(volume.shape)}; take off any batch and channel axes that it adds"
            )
        checks.require_finite("the denoiser's result", clean)
        return clean

    def _hold(self, volume: Values) -> None:
        self._held.hold(volume)
        self._target = self._held

    @torch.no_grad()
    def _refine(
        self, step: Step, last: bool = False, start: Callable[[Values], None] | None = None
    ) -> Tensor:
        """A step of the learned iteration, from where the INR is or from what `start` writes.

        The `last` only fits the data.
        """
        term, like, shared = self._term, step.inr.axes, isinstance(self._term, DataTerm)
        if step.inr.usage.projected > 1 or like.dtype != torch.float32:
            raise ValueError("the learned prior needs an INR of one channel, in float32")
        grid = step.placed.grid
        if self._iteration is None:
            self._iteration = LearnedIteration(
                grid, like.device, term.noise(), self._denoiser.strength
            )
        iteration = self._iteration
        if shared and iteration.spectrum is None:
            iteration.spectrum = term.spectrum()
        if iteration.momentum is None:
            zeros = term.zeros if shared else lambda: like.new_zeros(grid.shape)
            iteration.momentum, iteration.update = zeros(), zeros()
        volume = term.zeros(torch.int16) if shared else like.new_zeros(grid.shape)
        missed = self._held.read(volume, iteration.update)
        if start:
            start(volume)
        if shared:
            value, gradient = term(volume)
            lipschitz = iteration.lipschitz(value, gradient)
        else:
            z = step.projector(volume, step.views)
            value, slope = self._derivative(z, step)
            iteration.spectrum = self._spectrum(step, z, slope)
            gradient, lipschitz = step.projector.T(slope, step.views), iteration.spectrum[0]
            del z, slope
        iteration.advance(volume, gradient, lipschitz, 0, None if last else self._passes)
        del gradient
        for lines, part in missed:
            for x in volume, iteration.update:
                x[lines] = x[lines].add_(part, alpha=_CARRIED)
            release_freed(part.nbytes * isinstance(volume, Compact))
        del missed
        self._passes, self.curvature = self._passes + 1, float(lipschitz)
        self._hold(volume)
        return value
