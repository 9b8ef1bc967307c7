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
from ..models.evaluation import saved_tensors
from ..priors.interface import Blocks, Prior
from ..priors.probe import inner_terms, middle, require_stated_reach, trial_blocks
from .gradient import Gradient
from .inr import BatchedINR
from .placement import Placement
from .plan import Plan, TileCost
from .ranks import Ranks
from .sampling import Sampler
from .tiling import Tiling, spread, voxels_of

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

    @classmethod
    def of(cls, prior: Prior, placed: Placement, channels: int) -> "TiledPrior":
        grid, axes, reach = placed.grid, placed.axes, prior.reach
        with torch.inference_mode(False), torch.enable_grad():
            trial = trial_blocks(prior, axes, channels, grid.spacing)
            values = trial.values.requires_grad_()
            terms, saved = saved_tensors(lambda: inner_terms(prior, trial))
            require_stated_reach(prior, values, terms)
            tiling = placed.tiling(max(4, _SIDE[grid.ndim] * reach))
            boxes = (middle(t[:1], [2 * reach + 1] * grid.ndim) for t in (values, trial.inside))
            smallest = Blocks(next(boxes).detach(), next(boxes), grid.spacing)
        # What backward keeps, as much again for its gradients, and the voxels' indices and points.
        each = 2 * sum(t.nbytes for t in saved) // trial.inside.numel() + 64 + 32 * channels
        block = math.prod(side + 4 * reach for side in tiling.sides)
        return cls(prior, reach, tiling, TileCost(math.prod(tiling.sides), block * each), smallest)

    def suits(self, channels: int) -> bool:
        return self.reach == self.prior.reach and self.trial.values.shape[1] == channels


class BlockPenalty:
    """Reads the blocks from packed `values`, or with `None` evaluates the INR on the spot."""

    def __init__(self, tiled: TiledPrior, inr: BatchedINR, placed: Placement, plan: Plan) -> None:
        self._prior, self._tiling = tiled.prior, tiled.tiling
        self._inr, self._placed = inr, placed
        self._at_once = max(1, plan.piece // tiled.cost.voxels)  # tiles, for the prior
        self._in_a_part = max(1, plan.block // tiled.cost.voxels)  # and for the INR

    def value(self, values: Tensor | None, sampler: Sampler, ranks: Ranks) -> Tensor:
        """An unbiased estimate of the sum, which is exact if the gradient is."""
        draw, total = self._draw(sampler), self._inr.axes.new_zeros(())
        if draw.size < self._tiling.runs.count:
            draw = draw._replace(size=math.ceil(draw.size / _VALUE_SHARE), stratified=True)
        for tiles, scales in self._tiles(draw, ranks, self._at_once):
            total += (self._sums(values, tiles) * scales).sum()
        return ranks.sum(total)

    def samples(
        self,
        values: Tensor | None,
        sampler: Sampler,
        ranks: Ranks,
        learner: tuple[Gradient, Tensor] | None,
    ) -> Iterator[tuple[Sample, Tensor]]:
        """This rank's voxels, weighted by 1 / their probability, and the sum's derivatives there.

        So that no size depends on a GPU's data, a voxel outside the field of view is replaced by
        one inside, with no weight. A `learner` is the gradient by the prior's own tensors, and the
        loss's derivative by the sum.
        """
        placed = self._placed
        for tiles, scales in self._tiles(self._draw(sampler), ranks, self._in_a_part):
            slopes = [self._gradient(values, some) for some in tiles.split(self._at_once)]
            if learner:
                for some, factors in zip(
                    *(t.split(self._at_once) for t in (tiles, scales)), strict=True
                ):
                    learner[0].add(partial(self._sums, values, some), learner[1] * factors)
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
        """Of each tile's own terms."""
        blocks = self._blocks(values, self._tiling.indices(tiles, self._prior.reach))
        return middle(inner_terms(self._prior, blocks), self._tiling.sides).flatten(1).sum(1)

    def _gradient(self, values: Tensor | None, tiles: Tensor) -> Tensor:
        """The `[channels, voxels]` derivatives of the whole sum by the voxels of these tiles."""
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
            total = inner_terms(self._prior, replace(blocks, values=x)).sum()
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
        return Blocks(found, inside[:, None], placed.grid.spacing)

    def _clamped(self, indices: list[Tensor]) -> list[Tensor]:
        shape = self._placed.grid.shape
        return [index.clamp(0, size - 1) for index, size in zip(indices, shape, strict=True)]
