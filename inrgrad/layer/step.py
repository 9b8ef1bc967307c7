"""One forward pass and its backward pass, on the streamed or the dense path.

Inside, everything has a leading axis of channels.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry import Runs
from ..kernels.dispatch import kernels_for
from ..kernels.interface import Detector, Draw, Sample
from ..kernels.twins.voxels import flat_indices
from ..priors import TotalVariation
from ..projectors.base import BaseProjector
from . import neighbours
from .inr import BatchedINR
from .ranks import Ranks
from .sampling import Sampler

_PRIOR_VOXELS = 2048  # in the sample that estimates a prior's value


@dataclass(frozen=True, eq=False)
class Step:
    inr: BatchedINR
    projector: BaseProjector
    views: Tensor | None
    runs: Runs
    mask: Tensor | None  # the field of view, if there is a prior
    detector: Detector | None  # for the package's own projector, which works on chunks
    dense: bool
    chunk: int  # voxels held at once
    sampler: Sampler
    prior: TotalVariation | None
    ranks: Ranks

    def project(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The projections, the volume on the dense path, and the prior's value if there is one."""
        axes, channels, ndim = self.inr.axes, self.inr.appetite.channels, self.projector.grid.ndim
        volume = None
        if self.detector is None:
            volume = self.volume()
            z = _stack([self.projector._project(x, self.views) for x in volume])
        else:
            kernels = kernels_for(axes)
            sums = [kernels.start_projection(self.detector, ndim) for _ in range(channels)]
            packed = axes.new_zeros((channels, self.runs.count)) if self.dense else None
            for begin, values in self._chunks(packed):
                for channel, accumulator in zip(values, sums, strict=True):
                    kernels.project_chunk(self.runs, begin, channel, self.detector, accumulator)
            z = _stack([kernels.finish_projection(self.detector, ndim, s) for s in sums])
            self.ranks.sum(z)
            volume = None if packed is None else self._unpack(packed)
        penalty = self._penalty(self.prior) if self.prior else None
        return _outward(z), None if volume is None else _outward(volume), penalty

    def volume(self) -> Tensor:
        packed = self.inr.axes.new_zeros((self.inr.appetite.channels, self.runs.count))
        for _ in self._chunks(packed):
            pass
        return self._unpack(packed)

    def samples(
        self,
        volume: Tensor | None,
        by_z: Tensor | None,
        by_x: Tensor | None,
        by_prior: Tensor | None,
    ) -> Iterator[Sample]:
        """Sampled voxels, weighted by the loss's derivative there over their probability."""
        axes, grid = self.inr.axes, self.projector.grid
        kernels, channels = kernels_for(axes), self.inr.appetite.channels
        residual = None if by_z is None else self._inward(by_z).contiguous()
        v = None if by_x is None else self._inward(by_x)
        # A whole backprojection costs less per voxel than a sampled one.
        whole = self.detector is None or (
            self.dense and self.sampler.draw.size > self.runs.count / 8
        )
        if residual is not None and whole:
            adjoint = _stack([self.projector._backproject(r, self.views) for r in residual])
            residual, v = None, adjoint if v is None else adjoint.add_(v)
        flat = None if v is None else v.reshape(channels, -1)
        around = None if by_prior is None else self._neighbours(volume)

        def weigh(draw: Draw, begin: int, size: int) -> Sample:
            if residual is not None and channels == 1 and flat is None and around is None:
                sample = kernels.sample(
                    self.runs, draw, begin, size, axes, self.detector, residual[0]
                )
                return sample._replace(weights=sample.weights[None])
            voxels, coordinates, scales = kernels.sample(self.runs, draw, begin, size, axes)
            weights = axes.new_zeros((channels, size))
            if residual is not None and self.detector is not None:
                for weight, r in zip(weights, residual, strict=True):
                    weight += kernels.backproject_voxels(grid.shape, voxels, self.detector, r)
            if flat is not None:
                weights += flat[:, flat_indices(grid.shape, voxels)]
            if around is not None and self.prior and by_prior is not None:
                values = around(voxels, self.prior._offsets(grid, gradient=True))
                weights += by_prior * self.prior._gradient(grid, values)
            return Sample(voxels, coordinates, weights * scales)

        return self.sampler.samples(weigh, max(1, self.chunk // 8), self.ranks)

    def _chunks(self, packed: Tensor | None) -> Iterator[tuple[int, Tensor]]:
        """This rank's voxels: the first ordinal and the values of each chunk, copied to `packed`."""
        share = self.ranks.share(self.runs.count)
        for begin in share[:: self.chunk]:
            values = self.inr.on_grid(self.runs, begin, min(self.chunk, share.stop - begin))
            if packed is not None:
                packed[:, begin : begin + values.shape[1]] = values
            yield begin, values

    def _unpack(self, packed: Tensor) -> Tensor:
        kernels = kernels_for(packed)
        return _stack([kernels.unpack(self.runs, values) for values in self.ranks.sum(packed)])

    def _penalty(self, prior: TotalVariation) -> Tensor:
        draw = self.sampler.draw._replace(size=min(_PRIOR_VOXELS, self.runs.count), stratified=True)
        axes, grid = self.inr.axes, self.projector.grid
        voxels, _, scales = kernels_for(axes).sample(self.runs, draw, 0, draw.size, axes)
        values = self._neighbours(None)(voxels, prior._offsets(grid, gradient=False))
        return (prior._terms(grid, values) * scales).sum()

    def _neighbours(self, volume: Tensor | None) -> neighbours.Neighbours:
        assert self.mask is not None
        if volume is None:
            return neighbours.from_inr(self.inr, self.mask)
        return neighbours.from_volume(self._inward(volume), self.mask)

    def _inward(self, tensor: Tensor) -> Tensor:
        return tensor[None] if self.inr.appetite.channels == 1 else tensor


def _outward(tensor: Tensor) -> Tensor:
    """Without the axis of a single channel. Not a view, which could not be changed in place."""
    return tensor[0].detach() if len(tensor) == 1 else tensor


def _stack(tensors: list[Tensor]) -> Tensor:
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)
