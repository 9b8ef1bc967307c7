"""The gradient by a learned geometry, which is again a sum over voxels.

With r = dL/dz it is sum_i f(x_i) d(P^T r)_i / d(table of views), so a sample estimates it too.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..kernels.dispatch import kernels_for
from ..kernels.neighbours import locate
from ..projectors.projector import Projector
from .step import Step


class GeometryGradient:
    """Its sum over the steps of one call, whose projector is held at a learned table."""

    def __init__(self, whole: Step) -> None:
        assert isinstance(whole.projector, Projector)
        self._projector, self._ranks = whole.projector, whole.ranks
        self._detector = whole.projector.placed(whole.inr.axes)[1]
        self._sum = torch.zeros_like(self._detector.table)

    def add(self, step: Step, held: Tensor | None, by_z: Tensor | None) -> None:
        """`held` are the packed values, if the forward pass kept them."""
        if by_z is None:
            return
        kernels, runs = kernels_for(self._sum), step.placed.runs
        detector = self._detector.select(step.views)
        residuals = by_z.reshape(-1, *detector.shape(len(runs.shape))).contiguous()
        # The network's sample may follow v or a prior's tiles, which say nothing of these terms.
        draw = replace(step.sampler, sampling="stratified").draw
        share, rows = self._ranks.share(draw.size), torch.zeros_like(detector.table)
        for begin in share[:: step.plan.block]:
            size = min(step.plan.block, share.stop - begin)
            voxels, points, scales = kernels.sample(runs, draw, begin, size, step.inr.axes)
            if held is None:
                found = step.inr.at(points)
            else:
                found = held.index_select(1, locate(step.placed.index, voxels, held))
            for values, residual in zip(found[: len(residuals)], residuals, strict=True):
                weights = values * scales  # f(x_i) / P(i in I)
                rows += kernels.table_gradient(runs.shape, voxels, weights, detector, residual)
        self._sum += self._projector.among_all(rows, step.views)

    def total(self) -> Tensor:
        return self._projector.for_table(self._ranks.sum(self._sum))
