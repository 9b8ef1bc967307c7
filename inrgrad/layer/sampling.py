"""The three estimators: which voxels a backward pass visits, and with what weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from ..kernels.interface import Draw, Sample
from .ranks import Ranks

Sampling: TypeAlias = Literal["uniform", "stratified", "importance"]
# (draw, begin, size) -> those members of the draw, weighted by v / probability
Weigh: TypeAlias = Callable[[Draw, int, int], Sample]

CANDIDATES = 4  # per voxel of an importance sample
CANDIDATE_BLOCK = 1 << 20  # fixed, so that a sample does not depend on chunks or devices
_EVEN_SHARE = 0.1  # of an importance sample, spread evenly, which bounds the weights


@dataclass(frozen=True)
class Sampler:
    """One step's sample: `count` of `population` voxels, fixed by three random numbers."""

    sampling: Sampling
    population: int
    count: int
    random: tuple[int, ...]  # each from 0 to 2^62

    @property
    def draw(self) -> Draw:
        """The voxels at which `v` is needed."""
        size = self.count * (CANDIDATES if self.sampling == "importance" else 1)
        stratified = self.sampling != "uniform" or size >= self.population
        return Draw(min(size, self.population), self.random[0], self.random[1], stratified)

    def samples(self, weigh: Weigh, block: int, ranks: Ranks) -> Iterator[Sample]:
        """This rank's share of the sample, in parts of at most `block` voxels."""
        draw = self.draw
        if draw.size == self.count:
            share = ranks.share(draw.size)
            for begin in share[::block]:
                yield weigh(draw, begin, min(block, share.stop - begin))
            return
        blocks = -(-draw.size // CANDIDATE_BLOCK)
        for k in range(blocks):
            members = range(draw.size * k // blocks, draw.size * (k + 1) // blocks)
            count = self.count * (k + 1) // blocks - self.count * k // blocks
            candidates = _weigh_together(weigh, draw, members, block, ranks)
            picked, factors = _resample(candidates.weights, count, self.random[2] / 2**62)
            share = ranks.share(count)
            for begin in share[::block]:
                part = slice(begin, min(begin + block, share.stop))
                voxels, coordinates = (t.index_select(0, picked[part]) for t in candidates[:2])
                weights = candidates.weights.index_select(1, picked[part]).mul_(factors[part])
                yield Sample(voxels, coordinates, weights)


def _weigh_together(weigh: Weigh, draw: Draw, members: range, block: int, ranks: Ranks) -> Sample:
    """All these candidates on every rank, each of which weighs its share."""
    share = ranks.share(len(members))
    first = weigh(draw, members.start + share.start, min(block, len(share)))
    if len(first.voxels) == len(members) and ranks.group is None:
        return first
    voxels, coordinates = (t.new_zeros((len(members), t.shape[1])) for t in first[:2])
    weights = first.weights.new_zeros((len(first.weights), len(members)))
    for begin in share[::block]:
        size = min(block, share.stop - begin)
        part = first if begin == share.start else weigh(draw, members.start + begin, size)
        place = slice(begin, begin + size)
        voxels[place], coordinates[place], weights[:, place] = part
    return Sample(ranks.sum(voxels), ranks.sum(coordinates), ranks.sum(weights))


def _resample(weights: Tensor, count: int, offset: float) -> tuple[Tensor, Tensor]:
    """`count` candidates, by the size of their weights, and 1 / their expected multiplicity.

    Evenly spaced marks from a random `offset` fall on a line on which each candidate has a length.
    """
    wide = torch.float32 if weights.device.type == "mps" else torch.float64
    sizes = weights.abs().sum(0) if len(weights) > 1 else weights[0].abs()
    mean = sizes.mean()
    # Whole lengths sum exactly, on any device.
    lengths = sizes.div_(mean).nan_to_num_(0, 0).mul_((1 - _EVEN_SHARE) * 2**16).long()
    lengths += round(_EVEN_SHARE * 2**16)
    ends = lengths.cumsum(0)
    gap = ends[-1].to(wide) / count
    marks = ((torch.arange(count, dtype=wide, device=gap.device) + offset) * gap).long()
    picked = torch.searchsorted(ends, marks, right=True).clamp_max(len(ends) - 1)
    factors = (gap / lengths.index_select(0, picked)).to(weights)
    return picked, factors.add_(0 * mean)  # NaN if any weight is not finite, picked or not
