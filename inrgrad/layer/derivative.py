"""v, the derivative of the loss by each voxel, worked out only where it is sampled."""

from collections.abc import Generator
from dataclasses import replace

from torch import Tensor

from ..kernels.dispatch import kernels_for
from ..kernels.interface import Detector, Draw, Sample
from ..kernels.neighbours import locate, on_cpu_kernels
from ..kernels.pages import fresh_zeros
from ..kernels.twins.voxels import flat_indices
from .blocks import BlockPenalty
from .gradient import Gradient
from .penalty import VoxelPenalty
from .replay import seeded
from .step import Step, stack

# What the CPU kernels spend in one view, where a voxel of a whole line costs 1: on a scattered
# voxel in 2D and in 3D, and on a pixel that is copied for the lines.
_SCATTERED_COST, _PIXEL_COST = {2: 7, 3: 18}, 3


class Derivative:
    """From the loss's derivatives by the projections, the volume and the prior, each optional."""

    def __init__(
        self,
        step: Step,
        values: Tensor | None,
        by_z: Tensor | None,
        by_x: Tensor | None,
        by_prior: Tensor | None,
    ) -> None:
        self._step, self._values, self._by_prior = step, values, by_prior
        self._kernels, channels = kernels_for(step.inr.axes), step.inr.usage.projected
        self._residual, self._volume = None, None
        if by_x is not None:
            self._volume = by_x.reshape(channels, -1)
        if by_z is not None:
            self._residual = (by_z[None] if channels == 1 else by_z).contiguous()
        if self._residual is not None and step.detector is None:
            adjoint = stack([step.projector._backproject(r, step.views) for r in self._residual])
            adjoint = adjoint.reshape(channels, -1)
            self._volume = adjoint if self._volume is None else adjoint.add_(self._volume)
            self._residual = None

    def samples(self, of_prior: Gradient | None = None) -> Generator[Sample, None, None]:
        """This rank's share of the step's sample, each voxel weighted by v over its probability.

        The gradient by the prior's own tensors is added to `of_prior` on the way.
        """
        step = self._step
        if isinstance(step.penalty, BlockPenalty) and self._by_prior is not None:
            arguments = self._values, step.sampler, step.ranks, self._by_prior, of_prior
            for sample, slopes in step.penalty.samples(*arguments):
                yield self._weighted(sample, slopes, None)
        else:
            yield from step.sampler.samples(self._weigh, step.plan.block, step.ranks)

    def replayed(self, of_prior: Gradient | None = None) -> Generator[Sample, None, None]:
        """The same for a random INR: batches of the forward pass, each yielded under its seed."""
        step, table = self._step, None
        if isinstance(step.penalty, BlockPenalty) and self._by_prior is not None:
            # The batches are not tiles, so every voxel's derivative is worked out.
            table = step.inr.axes.new_zeros((step.inr.usage.channels, step.placed.runs.count))
            every = replace(step.sampler, count=step.sampler.population)
            arguments = self._values, every, step.ranks, self._by_prior, of_prior
            for sample, found in step.penalty.samples(*arguments):
                table.index_add_(1, locate(step.placed.index, sample.voxels, table), found)
            step.ranks.sum(table)
        for span in step.spans():
            for sample, seed in step.replayed(*span).sample():
                slopes = self._slopes(sample.voxels)
                if table is not None:
                    slopes = table.index_select(1, locate(step.placed.index, sample.voxels, table))
                sample = self._weighted(sample, slopes, None)
                with seeded(seed, step.inr.axes.device):
                    yield sample

    def _weigh(self, draw: Draw, begin: int, size: int) -> Sample:
        """These members of the draw."""
        step, residual, detector = self._step, self._residual, self._step.detector
        members = step.placed.runs, draw, begin, size, step.inr.axes
        span = None if residual is None else self._worth_backprojecting(draw, begin, size)
        alone = self._volume is None and self._by_prior is None
        if residual is not None and step.inr.usage.channels == 1 and alone and span is None:
            sample = self._kernels.sample(*members, detector, residual[0])
            return sample._replace(weights=sample.weights[None])

        sample = self._kernels.sample(*members)
        return self._weighted(sample, self._slopes(sample.voxels), span)

    def _slopes(self, voxels: Tensor) -> Tensor | None:
        """The loss's derivatives through a prior on single voxels, if there is one."""
        if self._by_prior is None or not isinstance(self._step.penalty, VoxelPenalty):
            return None
        return self._step.penalty.gradient(self._values, voxels).mul_(self._by_prior)

    def _weighted(self, sample: Sample, slopes: Tensor | None, span: range | None) -> Sample:
        """From weights of 1 / probability, and any derivatives through the prior."""
        step, residual, detector = self._step, self._residual, self._step.detector
        voxels, coordinates, scales = sample
        v = scales.new_zeros((step.inr.usage.channels, len(voxels)))
        if residual is not None and detector is not None:
            for total, channel in zip(v[: len(residual)], residual, strict=True):
                total += self._adjoint(detector, channel, voxels, span)
        if self._volume is not None:
            places = flat_indices(step.placed.runs.shape, voxels)
            v[: len(self._volume)] += self._volume.index_select(1, places)
        if slopes is not None:
            v[: len(slopes)] += slopes
        return Sample(voxels, coordinates, v.mul_(scales))

    def _adjoint(
        self, detector: Detector, data: Tensor, voxels: Tensor, span: range | None
    ) -> Tensor:
        placed = self._step.placed
        if span is None:
            return self._kernels.backproject_voxels(placed.runs.shape, voxels, detector, data)
        adjoint = fresh_zeros(data, [len(span)])
        self._kernels.backproject_chunk(placed.runs, span.start, detector, data, adjoint)
        return adjoint.index_select(0, locate(placed.index, voxels, data).sub_(span.start))

    def _worth_backprojecting(self, draw: Draw, begin: int, size: int) -> range | None:
        """The ordinals among which these members lie, if it is quicker to backproject them all.

        There are then at most `_SCATTERED_COST` for each member, so memory stays bounded.
        """
        runs, detector = self._step.placed.runs, self._step.detector
        if detector is None or not on_cpu_kernels(detector.table):
            return None
        span = range(runs.count)
        if draw.stratified:
            small, larger = divmod(runs.count, draw.size)
            span = range(*(j * small + min(j, larger) for j in (begin, begin + size)))
        cost = len(span) + _PIXEL_COST * detector.rows * detector.cols
        return span if cost < _SCATTERED_COST[len(runs.shape)] * size else None
