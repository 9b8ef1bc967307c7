"""Any prior's value and gradient, on sampled tiles of voxels.

The derivative by a voxel needs the terms within the reach, and those need the values within twice
the reach. A tile shares that margin among its voxels. The data term is sampled on the same voxels,
so that near a minimum the two cancel in every sample.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..kernels.dispatch import kernels_for
from ..kernels.interface import Draw, Sample
from ..kernels.neighbours import locate
from ..models.evaluation import MemoryPerPoint, saved_tensors
from ..priors.interface import Blocks, Prior, spread
from ..priors.probe import Several, inner_terms, middle, require_stated_reach, trial_blocks
from .gradient import Gradient
from .inr import BatchedINR
from .placement import Placement
from .plan import Plan, TileCost
from .ranks import Ranks
from .sampling import Sampler
from .tiling import Tiling, voxels_of

_SIDE = {2: 8, 3: 6}  # of a tile, in reaches: its margin then makes it 2.3 or 4.6 times as large
_VALUE_SHARE = 4  # no gradient depends on the value, so it takes this many times fewer tiles


@dataclass(frozen=True, eq=False)
class TiledPrior:
    """A prior that has passed its trial, with the tiles that suit it."""

    prior: Prior
    reach: int
    tiling: Tiling
    cost: TileCost
    trial: Blocks  # the smallest that has a term
    projected: int  # of the channels; the others are the INR's further outputs

    @classmethod
    def of(cls, prior: Prior, placed: Placement, usage: MemoryPerPoint) -> "TiledPrior":
        grid, reach, channels = placed.grid, prior.reach, usage.channels
        with torch.inference_mode(False), torch.enable_grad():
            trial = trial_blocks(prior, placed.axes, channels, grid)
            values = trial.values.requires_grad_()
            terms, saved = saved_tensors(lambda: _terms(prior, trial, usage.projected))
            require_stated_reach(prior, values, terms.sum(1))
            tiling, sides = placed.tiling(max(4, _SIDE[grid.ndim] * reach)), [2 * reach + 1]
            box, inside = (
                middle(t[:1].detach(), sides * grid.ndim) for t in (values, trial.inside)
            )
            positions = tuple(middle(line[:1], sides) for line in trial.positions)
            smallest = replace(trial, values=box, inside=inside, positions=positions)
        # What backward keeps, as much again for its gradients, and the voxels' indices and points.
        each = 2 * sum(t.nbytes for t in saved) // trial.inside.numel() + 64 + 32 * channels
        block = math.prod(side + 4 * reach for side in tiling.sides)
        cost = TileCost(math.prod(tiling.sides), block * each)
        return cls(prior, reach, tiling, cost, smallest, usage.projected)

    def suits(self, prior: Prior, usage: MemoryPerPoint) -> bool:
        own, given = (
            [*map(id, p.priors)] if isinstance(p, Several) else id(p) for p in (self.prior, prior)
        )
        outputs = self.trial.values.shape[1], self.projected
        return (own, self.reach, *outputs) == (given, prior.reach, usage.channels, usage.projected)

    def terms(self, blocks: Blocks) -> Tensor:
        """`[blocks, priors, *sides]`, of blocks whose values are all of the INR's outputs."""
        return _terms(self.prior, blocks, self.projected)


def _terms(prior: Prior, blocks: Blocks, projected: int) -> Tensor:
    if projected < blocks.values.shape[1]:
        values, outputs = blocks.values.tensor_split([projected], 1)
        blocks = replace(blocks, values=values, outputs=outputs)
    return (
        prior.terms(blocks) if isinstance(prior, Several) else inner_terms(prior, blocks)[:, None]
    )


class BlockPenalty:
    """Reads the blocks from packed `values`, or with `None` evaluates the INR on the spot."""

    def __init__(self, tiled: TiledPrior, inr: BatchedINR, placed: Placement, plan: Plan) -> None:
        self._prior, self._tiling = tiled, tiled.tiling
        self._inr, self._placed = inr, placed
        self._at_once = max(1, plan.piece // tiled.cost.voxels)  # tiles, for the prior
        self._in_a_part = max(1, plan.block // tiled.cost.voxels)  # and for the INR

    def value(self, values: Tensor | None, sampler: Sampler, ranks: Ranks) -> Tensor:
        """An unbiased estimate of the sum, which is exact if the gradient is."""
        several = self._prior.prior if isinstance(self._prior.prior, Several) else None
        draw = self._draw(sampler)
        total = self._inr.axes.new_zeros(len(several.priors) if several else 1)
        if draw.size < self._tiling.runs.count:
            draw = draw._replace(size=math.ceil(draw.size / _VALUE_SHARE), stratified=True)
        for tiles, scales in self._tiles(draw, ranks, self._at_once):
            total += (self._sums(values, tiles) * scales[:, None]).sum(0)
        return ranks.sum(total if several else total[0].clone())

    def samples(
        self,
        values: Tensor | None,
        sampler: Sampler,
        ranks: Ranks,
        by_prior: Tensor,
        own: Gradient | None,
    ) -> Iterator[tuple[Sample, Tensor]]:
        """This rank's voxels, weighted by 1 / their probability, and the loss's derivatives there.

        So that no size depends on a GPU's data, a voxel outside the field of view is replaced by
        one inside, with no weight. `by_prior` is the loss's derivative by each prior's sum,
        and the gradient by the priors' tensors is added to `own`.
        """
        placed = self._placed
        for tiles, scales in self._tiles(self._draw(sampler), ranks, self._in_a_part):
            slopes = [self._gradient(values, some, by_prior) for some in tiles.split(self._at_once)]
            if own and own.wanted:
                for some, factors in zip(
                    *(t.split(self._at_once) for t in (tiles, scales)), strict=True
                ):
                    own.add(partial(self._sums, values, some), by_prior * factors[:, None])
            voxels = voxels_of(self._tiling.indices(tiles, 0)).view(len(tiles), -1, 3)
            inside = locate(placed.index, voxels, placed.axes) >= 0
            voxels = voxels.where(inside[..., None], placed.runs.starts[0]).view(-1, 3)
            sample = Sample(voxels, placed.points(voxels), (inside * scales[:, None]).flatten())
            yield sample, torch.cat(slopes, 1).where(inside.flatten(), 0)

    def _draw(self, sampler: Sampler) -> Draw:
        tiles = self._tiling.runs.count
        size = max(1, round(tiles * sampler.count / sampler.population))
        return Draw(size, *sampler.draw[1:3], sampler.draw.stratified or size == tiles)

    def _tiles(self, draw: Draw, ranks: Ranks, most: int) -> Iterator[tuple[Tensor, Tensor]]:
        """This rank's tiles, and 1 / the probability of each."""
        runs, share = self._tiling.runs, ranks.share(draw.size)
        unused = self._inr.axes.new_zeros(sum(runs.shape))
        for begin in share[::most]:
            size = min(most, share.stop - begin)
            tiles, _, scales = kernels_for(unused).sample(runs, draw, begin, size, unused)
            yield tiles, scales

    def _sums(self, values: Tensor | None, tiles: Tensor) -> Tensor:
        """`[tiles, priors]`: of each tile's own terms."""
        blocks = self._blocks(values, self._tiling.indices(tiles, self._prior.reach))
        return middle(self._prior.terms(blocks), self._tiling.sides).flatten(2).sum(2)

    def _gradient(self, values: Tensor | None, tiles: Tensor, by_prior: Tensor) -> Tensor:
        """The `[channels, voxels]` derivatives of the weighted sums by these tiles' voxels."""
        indices = self._tiling.indices(tiles, 2 * self._prior.reach)
        blocks = self._blocks(values, indices)
        with torch.enable_grad():
            x = leaf = blocks.values.requires_grad_()
            # Again under autograd, so that a voxel on a face gets the derivatives by its copies.
            places = [
                own - at[:, :1] for own, at in zip(self._clamped(indices), indices, strict=True)
            ]
            for axis, place in zip(blocks.axes, spread(places), strict=True):
                x = x.gather(axis, place[:, None].long().expand_as(x))
            total = (self._prior.terms(replace(blocks, values=x)).movedim(1, -1) * by_prior).sum()
        (slopes,) = torch.autograd.grad(total, leaf)
        return middle(slopes, self._tiling.sides).transpose(0, 1).flatten(1)

    def _blocks(self, values: Tensor | None, indices: list[Tensor]) -> Blocks:
        placed, clamped = self._placed, self._clamped(indices)
        voxels = voxels_of(clamped)
        ordinals = locate(placed.index, voxels, placed.axes)
        if values is None:
            found = self._inr.at(placed.points(voxels.view(-1, 3)))
        else:
            found = values.index_select(1, ordinals.flatten().clamp_min(0))
        inside = ordinals >= 0
        found = found.unflatten(1, inside.shape).where(inside, 0).transpose(0, 1).contiguous()
        for in_grid in spread([a == b for a, b in zip(clamped, indices, strict=True)]):
            inside = inside & in_grid
        grid = placed.grid
        axes = zip(clamped, grid.shape, grid.spacing, grid.center, strict=True)
        positions = tuple((at.to(found) - (n - 1) / 2) * step + mid for at, n, step, mid in axes)
        return Blocks(found, inside[:, None], grid.spacing, None, positions, grid)

    def _clamped(self, indices: list[Tensor]) -> list[Tensor]:
        shape = self._placed.grid.shape
        return [index.clamp(0, size - 1) for index, size in zip(indices, shape, strict=True)]
