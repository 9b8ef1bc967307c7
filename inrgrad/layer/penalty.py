"""A `DifferencePrior`'s value and gradient at single voxels, from their neighbours' values."""

import torch
from torch import Tensor

from ..kernels.dispatch import kernels_for
from ..kernels.neighbours import differences, locate
from ..kernels.twins.differences import Differences, differences_of, neighbours_of
from ..priors.interface import DifferencePrior
from .inr import BatchedINR
from .placement import Placement
from .ranks import Ranks
from .sampling import Sampler

# The sample that estimates the value is small, since no gradient depends on it.
_FEWEST, _MOST = 512, 4096


class VoxelPenalty:
    """Reads the neighbours from packed `values`, or with `None` evaluates the INR on the spot."""

    def __init__(
        self, prior: DifferencePrior, inr: BatchedINR, placed: Placement, piece: int
    ) -> None:
        self._prior, self._inr, self._placed, self._piece = prior, inr, placed, piece
        spacing = placed.grid.spacing
        self._rates = [min(spacing) / step for step in spacing[::-1]]

    def value(self, values: Tensor | None, sampler: Sampler, ranks: Ranks) -> Tensor:
        """An unbiased estimate of the sum, which is exact if the gradient is."""
        axes, runs = self._inr.axes, self._placed.runs
        size = runs.count
        if sampler.count < size:
            size = min(size, _MOST, max(_FEWEST, sampler.count // 16))
        draw, share = sampler.draw._replace(size=size, stratified=True), ranks.share(size)
        total = axes.new_zeros(())
        for begin in share[:: self._piece]:
            size = min(self._piece, share.stop - begin)
            voxels, _, scales = kernels_for(axes).sample(runs, draw, begin, size, axes)
            own = self._differences(values, voxels).squares[0]
            total += (self._prior._potential(own) * scales).sum()
        return ranks.sum(total)

    def gradient(self, values: Tensor | None, voxels: Tensor) -> Tensor:
        """The `[channels, size]` derivatives of the sum by these voxels."""
        pieces = (self._differences(values, piece) for piece in voxels.split(self._piece))
        return torch.cat([self._prior._gradient(piece) for piece in pieces], 1)

    def _differences(self, values: Tensor | None, voxels: Tensor) -> Differences:
        index, axes, projected = self._placed.index, self._inr.axes, self._inr.usage.projected
        if values is not None:
            return differences(index, values[:projected], voxels, self._rates)
        around = neighbours_of(voxels, len(index.shape))
        inside = locate(index, around, axes) >= 0
        found = self._inr.at(self._placed.points(around.view(-1, 3)))[:projected]
        return differences_of(found.unflatten(1, inside.shape), inside, self._rates)
