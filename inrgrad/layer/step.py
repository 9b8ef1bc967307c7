"""A forward pass at one time, and all that its backward pass needs to know.

Inside, everything has a leading axis of channels.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..kernels.dispatch import kernels_for
from ..kernels.interface import Detector
from ..kernels.pages import fresh_zeros
from ..priors.interface import DifferencePrior
from ..projectors.base import BaseProjector
from .blocks import BlockPenalty, TiledPrior
from .inr import BatchedINR
from .penalty import VoxelPenalty
from .placement import Placement
from .plan import Plan
from .ranks import Ranks
from .sampling import Sampler


@dataclass(frozen=True, eq=False)
class Step:
    inr: BatchedINR
    placed: Placement
    projector: BaseProjector
    views: Tensor | None
    detector: Detector | None  # if the projector works on chunks; otherwise the path is dense
    plan: Plan
    sampler: Sampler
    prior: DifferencePrior | TiledPrior | None
    return_volume: bool
    ranks: Ranks
    learns_geometry: bool = False

    @cached_property
    def penalty(self) -> VoxelPenalty | BlockPenalty | None:
        if isinstance(self.prior, TiledPrior):
            return BlockPenalty(self.prior, self.inr, self.placed, self.plan)
        if self.prior is None:
            return None
        return VoxelPenalty(self.prior, self.inr, self.placed, self.plan.piece)

    def project(self) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
        """The projections, then if they are needed the volume, the prior, and packed values."""
        values = self._new_values() if self.plan.holds else None
        z = None if self.detector is None else self._stream(self.detector, values)
        volume = None
        if values is not None:
            if z is None:
                self._fill(values)
            self.ranks.sum(values)
            volume = self._unpack(values) if z is None or self.return_volume else None
        values = values if self.penalty or self.learns_geometry else None
        if z is None:
            assert volume is not None
            z = stack([self.projector._project(x, self.views) for x in volume])
        penalty = self.penalty.value(values, self.sampler, self.ranks) if self.penalty else None
        returned = _outward(volume) if volume is not None and self.return_volume else None
        return _outward(z), returned, penalty, values

    def volume(self) -> Tensor:
        values = self._new_values()
        self._fill(values)
        return _outward(self._unpack(self.ranks.sum(values)))

    def _stream(self, detector: Detector, values: Tensor | None) -> Tensor:
        kernels, runs, ndim = kernels_for(self.inr.axes), self.placed.runs, self.projector.grid.ndim
        sums = [kernels.start_projection(detector, ndim) for _ in range(self.inr.usage.channels)]
        for begin, chunk in self._chunks():
            if values is not None:
                values[:, begin : begin + chunk.shape[1]] = chunk
            for channel, accumulator in zip(chunk, sums, strict=True):
                kernels.project_chunk(runs, begin, channel, detector, accumulator)
        return self.ranks.sum(stack([kernels.finish_projection(detector, ndim, s) for s in sums]))

    def _fill(self, values: Tensor) -> None:
        for begin, chunk in self._chunks():
            values[:, begin : begin + chunk.shape[1]] = chunk

    def _chunks(self) -> Iterator[tuple[int, Tensor]]:
        """This rank's voxels: the first ordinal and the values of each chunk."""
        runs, size = self.placed.runs, self.plan.chunk
        share = self.ranks.share(runs.count)
        for begin in share[::size]:
            yield begin, self.inr.on_grid(runs, begin, min(size, share.stop - begin))

    def _new_values(self) -> Tensor:
        return fresh_zeros(self.inr.axes, (self.inr.usage.channels, self.placed.runs.count))

    def _unpack(self, values: Tensor) -> Tensor:
        return stack([kernels_for(values).unpack(self.placed.runs, row) for row in values])


def stack(channels: list[Tensor]) -> Tensor:
    return channels[0][None] if len(channels) == 1 else torch.stack(channels)


def _outward(tensor: Tensor) -> Tensor:
    """Without the axis of a single channel. Not a view, which could not be changed in place."""
    return tensor[0].detach() if len(tensor) == 1 else tensor
