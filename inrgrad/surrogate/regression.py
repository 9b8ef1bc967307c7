"""One sample's estimate of c/2 Σ (f − target)² + R(f), with the graph of its gradient."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..geometry.run_index import RunIndex
from ..kernels.dispatch import kernels_for
from ..kernels.interface import Sample
from ..kernels.neighbours import differences
from ..kernels.pages import Recycler
from ..layer.binding import Binding
from ..layer.blocks import BlockPenalty
from ..layer.ranks import Ranks
from ..layer.sampling import Sampler
from ..layer.step import Step
from ..memory import foreign_allocations
from ..models.evaluation import GridChunk, differentiates_lines
from ..priors.interface import DifferencePrior
from .lines import FEWEST, PATCH, Lines, LineSampler
from .targets import HeldTarget, StreamedTarget

_GRAPH_BYTES = 1 << 28  # beyond which the backward pass evaluates its batches again


class Regression:
    """The prior's part is linear in f, with the prior's derivatives there and no value."""

    def __init__(self, step: Step) -> None:
        self.step, self._lines, self._buffers = step, None, Recycler()
        runs, simple = step.placed.runs, isinstance(step.prior, DifferencePrior | None)
        if len(runs.shape) == 3 and simple and step.inr.axes.is_cpu:
            self._lines = LineSampler(runs, PATCH if step.prior else 1)

    def restart(self, step: Step) -> None:
        """For another target. It frees what the steps share."""
        self.step, self._buffers = step, Recycler()
        if self._lines:
            self._lines.restart()

    @foreign_allocations()
    def __call__(
        self, target: HeldTarget | StreamedTarget, sampler: Sampler, curvature: float, weight: float
    ) -> Tensor:
        step, total = self.step, self.step.inr.axes.new_zeros(())
        with _summed_over(step.ranks, step.inr.module):
            for values, wanted, scales, slopes in self._parts(target, sampler):
                residual = values[: len(wanted)].to(wanted) - wanted
                total = total + (residual.square() * scales).sum() * (curvature / 2)
                if slopes is not None:
                    change = values[: len(slopes)] - values[: len(slopes)].detach()
                    total = total + (change * slopes.mul_(scales)).sum() * weight
        if step.ranks.group is not None:
            total = total + (step.ranks.sum(total.detach().clone()) - total.detach())
        return total

    def _parts(self, target: Any, sampler: Sampler) -> Iterator[tuple]:
        """The INR's values, the target's, 1 / their probability, and the prior's derivatives."""
        step, inr = self.step, self.step.inr
        patches = (
            round(self._lines.count * sampler.count / sampler.population) if self._lines else 0
        )
        fused = (
            patches * (PATCH if step.prior else 1) >= FEWEST * step.ranks.size
            and inr.autocast is None
        )
        if self._lines and fused and differentiates_lines(inr.module, inr.axes.device):
            lines = self._lines.draw(patches, sampler.random[0], step.ranks.share(patches))
            chunk = GridChunk(lines.runs, 0, lines.runs.count, inr.axes, lines.runs.count)
            values = replace(chunk, gradients=self._buffers).evaluate(inr.module).T
            yield values, target.on(lines), lines.scale, self._slopes_on(lines, chunk)
            return
        call: Callable[..., Tensor] = inr
        if sampler.count * inr.usage.point_bytes > _GRAPH_BYTES:

            def call(points: Tensor) -> Tensor:
                return checkpoint(inr, points, use_reentrant=False)

        for sample, slopes in self._samples(sampler):
            wanted = target.at(sample)  # first, so that what the INR keeps is from the last call
            batches = sample.coordinates.split(max(inr.batch, 1 << 13))
            yield torch.cat([call(some) for some in batches]).T, wanted, sample.weights, slopes

    def _samples(self, sampler: Sampler) -> Iterator[tuple[Sample, Tensor | None]]:
        step, penalty = self.step, self.step.penalty
        if isinstance(penalty, BlockPenalty):
            yield from penalty.samples(None, sampler, step.ranks, step.inr.axes.new_ones(()), None)
            return
        share, axes = step.ranks.share(sampler.count), step.inr.axes
        for begin in share[:: step.plan.block]:
            size = min(step.plan.block, share.stop - begin)
            sample = kernels_for(axes).sample(step.placed.runs, sampler.draw, begin, size, axes)
            yield sample, None if penalty is None else penalty.gradient(None, sample.voxels)

    def _slopes_on(self, lines: Lines, chunk: GridChunk) -> Tensor | None:
        step, spacing = self.step, self.step.placed.grid.spacing
        if not isinstance(step.prior, DifferencePrior) or not self._lines:
            return None
        around = self._lines.around(lines)
        index, values = (
            RunIndex.of(around, chunk.axes.device),
            step.inr.on_grid(around, 0, around.count),
        )
        rates, pieces = (
            [min(spacing) / side for side in spacing[::-1]],
            chunk.voxels().split(1 << 16),
        )
        return torch.cat(
            [step.prior._gradient(differences(index, values, p, rates)) for p in pieces], 1
        )


def _summed_over(ranks: Ranks, inr: torch.nn.Module) -> AbstractContextManager[Any]:
    """Within it the INR reads stand-ins, whose gradients the ranks sum."""
    if ranks.group is None:
        return nullcontext()
    binding = Binding("the INR", inr, {})
    learned = [tensor for tensor in binding.tensors if tensor.requires_grad]
    return binding.replacing(learned, _SumGradients.apply(ranks, *learned))


class _SumGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, ranks: Ranks, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.ranks, ctx.tensors = ranks, tensors
        ctx.set_materialize_grads(False)
        return tuple(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        own = [None if g is None else g.clone() for g in gradients]
        return None, *ctx.ranks.sum_gradients(own, ctx.tensors)
