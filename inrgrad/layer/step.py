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
from .replay import Replay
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
    random: bool = False  # whether the INR draws numbers, which backward must draw again
    span: range | None = None  # the ordinals of `values`, if not all

    @cached_property
    def penalty(self) -> VoxelPenalty | BlockPenalty | None:
        if isinstance(self.prior, TiledPrior):
            return BlockPenalty(self.prior, self.inr, self.placed, self.plan)
        if self.prior is None:
            return None
        return VoxelPenalty(self.prior, self.inr, self.placed, self.plan.piece)

    def project(
        self, hold: bool = False
    ) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
        """The projections, then if they are needed the volume, the prior, and packed values."""
        values, z, volume = None, None, None
        if self.detector is None:
            values = self.values()
        else:
            values = self._new_values() if self.plan.holds or hold else None
            z = self.stream(self.detector, self._chunks(), values)
            values = None if values is None else self.ranks.sum(values)
        if values is not None and (z is None or self.return_volume):
            volume = self.unpack(values)
        values = values if self.penalty or self.learns_geometry else None
        if z is None:
            assert volume is not None
            z = stack([self.projector._project(x, self.views) for x in volume])
        penalty = self.penalty.value(values, self.sampler, self.ranks) if self.penalty else None
        returned = _outward(volume) if volume is not None and self.return_volume else None
        return _outward(z), returned, penalty, values

    def volume(self) -> Tensor:
        return _outward(self.unpack(self.values()))

    def values(self) -> Tensor:
        """Packed."""
        values, first = self._new_values(), self._ordinals.start
        for begin, chunk in self._chunks():
            values[:, begin - first : begin - first + chunk.shape[1]] = chunk
        return self.ranks.sum(values)

    def stream(
        self, detector: Detector, chunks: Iterator[tuple[int, Tensor]], values: Tensor | None = None
    ) -> Tensor:
        """The projections of every rank's `chunks`, which are also written to `values`."""
        kernels, runs, ndim = kernels_for(self.inr.axes), self.placed.runs, self.projector.grid.ndim
        sums = [kernels.start_projection(detector, ndim) for _ in range(self.inr.usage.projected)]
        for begin, chunk in chunks:
            if values is not None:
                values[:, begin : begin + chunk.shape[1]] = chunk
            for channel, accumulator in zip(chunk[: len(sums)], sums, strict=True):
                kernels.project_chunk(runs, begin, channel, detector, accumulator)
        return self.ranks.sum(stack([kernels.finish_projection(detector, ndim, s) for s in sums]))

    def spans(self) -> Iterator[tuple[int, int]]:
        """This rank's voxels: the first ordinal and the size of each chunk."""
        share, size = self.ranks.share(len(self._ordinals)), self.plan.chunk
        own = self._ordinals[share.start : share.stop]
        return ((begin, min(size, own.stop - begin)) for begin in own[::size])

    @property
    def _ordinals(self) -> range:
        return self.span or range(self.placed.runs.count)

    def replayed(self, begin: int, size: int) -> Replay:
        return Replay(self.inr, self.placed.runs, begin, size, self.sampler)

    def _chunks(self) -> Iterator[tuple[int, Tensor]]:
        for begin, size in self.spans():
            if self.random:
                yield begin, self.replayed(begin, size).values()
            else:
                yield begin, self.inr.on_grid(self.placed.runs, begin, size)

    def _new_values(self) -> Tensor:
        return fresh_zeros(self.inr.axes, (self.inr.usage.channels, len(self._ordinals)))

    def unpack(self, values: Tensor) -> Tensor:
        rows = values[: self.inr.usage.projected]
        return stack([kernels_for(values).unpack(self.placed.runs, row) for row in rows])


def stack(channels: list[Tensor]) -> Tensor:
    return channels[0][None] if len(channels) == 1 else torch.stack(channels)


def _outward(tensor: Tensor) -> Tensor:
    """Without the axis of a single channel. Not a view, which could not be changed in place."""
    return tensor[0].detach() if len(tensor) == 1 else tensor
