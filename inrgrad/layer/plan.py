"""Chooses the path and the chunk sizes of a step, from the memory they would take."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from torch import Tensor

from ..evaluation import Appetite
from ..memory import RUNTIME_BYTES, Estimate, capacity
from ..projectors.base import BaseProjector
from ..projectors.projector import Projector
from .sampling import CANDIDATE_BLOCK, Sampler

Path: TypeAlias = Literal["auto", "streamed", "dense"]

# A prior reads a held volume much faster than it evaluates neighbours; this much is worth it.
_CHEAP_VOLUME = 1 << 24  # voxels


@dataclass(frozen=True)
class Plan:
    dense: bool
    chunk: int  # voxels evaluated, then projected
    batch: int  # points per call of the INR
    estimate: Estimate


@dataclass(frozen=True)
class Job:
    """What a step's memory depends on."""

    projector: BaseProjector
    views: int
    appetite: Appetite
    parameter_bytes: int
    like: Tensor  # has the working type and device
    sampler: Sampler
    needs_volume: bool
    prior: bool

    def plan(self, path: Path, chunk_size: int | None, limit: int | None) -> Plan:
        """The fastest plan that fits, or failing that the smallest."""
        cheap = self.prior and math.prod(self.projector.grid.shape) <= _CHEAP_VOLUME
        must_hold = self.needs_volume or not isinstance(self.projector, Projector)
        paths = [True] if must_hold or path == "dense" else [False]
        if cheap and path == "auto":
            paths.insert(0, True)
        # Each batch makes a whole gradient, so a large model gets large batches.
        cpu = self.like.is_cpu
        budget = max(1 << 23, self.parameter_bytes) if cpu else 1 << 28
        room = capacity(self.like.device) if limit is None else limit
        for shrink in (0, 2, 4, 6):
            chunk = chunk_size or 1 << (20 if cpu else 24) - shrink
            batch = chunk_size or self.appetite.points(budget >> shrink)
            for dense in paths:
                plan = Plan(dense, chunk, batch, self._estimate(dense, chunk, batch))
                if plan.estimate.total <= room:
                    return plan
        return plan

    def _estimate(self, dense: bool, chunk: int, batch: int) -> Estimate:
        grid, count, drawn = self.projector.grid, self.sampler.count, self.sampler.draw.size
        value = self.like.element_size() * self.appetite.channels
        view, voxels = math.prod(self.projector.projection_shape[1:]), math.prod(grid.shape)
        # The data, then z and the loss's derivative for the views of this step.
        projections = value * view * (self.projector.projection_shape[0] + 2 * self.views)
        batches = math.ceil(count / min(batch, max(1, chunk // 8)))
        model = self.parameter_bytes * (4 if batches == 1 else 5)
        # The volume, its packed values, and its gradient or its padded copy.
        volume = value * (2 * voxels + grid.runs.count) if dense else 0
        forward = 3 * value * min(chunk, grid.runs.count) + 8 * value * view
        per_voxel = 64 + 32 * value * self.prior
        backward = per_voxel * min(drawn, chunk // 8) + 80 * min(drawn, CANDIDATE_BLOCK) * (
            drawn > count
        )
        activations = 3 * self.appetite.point_bytes * min(batch, count) // 2
        chunks = max(forward, backward + activations) + 20 * len(grid.runs.starts)
        runtime = RUNTIME_BYTES if self.like.device.type == "cpu" else 0
        return Estimate(runtime, projections, model, volume, chunks)
