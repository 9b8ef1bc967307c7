"""v, the derivative of the loss by each voxel, worked out only where it is sampled."""

from collections.abc import Iterator

from torch import Tensor

from ..kernels.dispatch import kernels_for
from ..kernels.interface import Detector, Draw, Sample
from ..kernels.neighbours import locate, on_cpu_kernels
from ..kernels.pages import fresh_zeros
from ..kernels.twins.voxels import flat_indices
from .blocks import BlockPenalty
from .gradient import Gradient
from .penalty import VoxelPenalty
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
        self._kernels, channels = kernels_for(step.inr.axes), step.inr.usage.channels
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

    def samples(self, of_prior: Gradient | None = None) -> Iterator[Sample]:
        """This rank's share of the step's sample, each voxel weighted by v over its probability.

        The gradient by the prior's own tensors is added to `of_prior` on the way.
        """
        step = self._step
        if isinstance(step.penalty, BlockPenalty) and self._by_prior is not None:
            learner = (of_prior, self._by_prior) if of_prior and of_prior.wanted else None
            for sample, slopes in step.penalty.samples(
                self._values, step.sampler, step.ranks, learner
            ):
                yield self._weighted(sample, slopes, None)
        else:
            yield from step.sampler.samples(self._weigh, step.plan.block, step.ranks)

    def _weigh(self, draw: Draw, begin: int, size: int) -> Sample:
        """These members of the draw."""
        step, residual, detector = self._step, self._residual, self._step.detector
        members = step.placed.runs, draw, begin, size, step.inr.axes
        span = None if residual is None else self._worth_backprojecting(draw, begin, size)
        alone = self._volume is None and self._by_prior is None
        if residual is not None and len(residual) == 1 and alone and span is None:
            sample = self._kernels.sample(*members, detector, residual[0])
            return sample._replace(weights=sample.weights[None])

        sample, slopes = self._kernels.sample(*members), None
        if self._by_prior is not None and isinstance(step.penalty, VoxelPenalty):
            slopes = step.penalty.gradient(self._values, sample.voxels)
        return self._weighted(sample, slopes, span)

    def _weighted(self, sample: Sample, slopes: Tensor | None, span: range | None) -> Sample:
        """From weights of 1 / probability, and the prior's derivatives if it has any."""
        step, residual, detector = self._step, self._residual, self._step.detector
        voxels, coordinates, scales = sample
        v = scales.new_zeros((step.inr.usage.channels, len(voxels)))
        if residual is not None and detector is not None:
            for total, channel in zip(v, residual, strict=True):
                total += self._adjoint(detector, channel, voxels, span)
        if self._volume is not None:
            v += self._volume.index_select(1, flat_indices(step.placed.runs.shape, voxels))
        if self._by_prior is not None and slopes is not None:
            v.addcmul_(slopes, self._by_prior)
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
