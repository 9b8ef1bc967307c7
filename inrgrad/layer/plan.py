"""Chooses the path and the chunk sizes of a step, from the memory they would take."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import torch

from ..geometry import Grid
from ..memory import Estimate, available, runtime_bytes
from ..models.evaluation import MemoryPerPoint
from .sampling import CANDIDATE_BLOCK, Sampler, Sampling

Path: TypeAlias = Literal["auto", "streamed", "dense"]

# A prior reads held values much faster than it evaluates neighbours; this many are worth holding.
_CHEAP_VOXELS = 1 << 25
_CHEAP_FOR_GEOMETRY = 1 << 22  # its gradient saves only one evaluation of the sample


@dataclass(frozen=True)
class Plan:
    holds: bool  # a value for every voxel
    chunk: int  # voxels evaluated, then projected
    block: int  # sampled voxels weighed at once
    piece: int  # sampled voxels whose neighbours are held at once
    batch: int  # points per call of the INR
    estimate: Estimate


@dataclass(frozen=True)
class TileCost:
    """Of a prior that is sampled on tiles."""

    voxels: int  # in a tile
    bytes: int  # of its gradient on one tile


@dataclass(frozen=True)
class Job:
    """What the memory of training with Adam depends on: sizes alone."""

    shape: tuple[int, ...]
    voxels: int  # in the field of view
    runs: int
    projection_shape: tuple[int, ...]
    parameter_bytes: int
    device: torch.device
    views: int  # of one step
    count: int  # of sampled voxels
    sampling: Sampling = "uniform"
    prior: bool = False
    tile: TileCost | None = None
    streams: bool = True  # whether the projector takes chunks
    return_volume: bool = False
    may_hold: bool = True
    chunk_size: int | None = None
    usage: MemoryPerPoint | None = None  # by default that of a HashGrid
    fused: bool = True  # whether the INR evaluates a grid by itself
    value_bytes: int = 4
    learns_geometry: bool = False

    @classmethod
    def of(cls, grid: Grid, *fields: Any, **named: Any) -> "Job":
        """With a grid in place of the first three fields."""
        return cls(grid.shape, grid.runs.count, len(grid.runs.starts), *fields, **named)

    def plan(self, limit: int | None) -> Plan:
        """The fastest plan that fits, or failing that the smallest."""
        choices = [self.return_volume or not self.streams]
        cheap = _CHEAP_VOXELS if self.prior else _CHEAP_FOR_GEOMETRY * self.learns_geometry
        if self.may_hold and self.voxels <= cheap:
            choices.insert(0, True)
        room = available(self.device) if limit is None else limit
        plans = [self._sized(holds, shrink) for shrink in (0, 2, 4, 6) for holds in choices]
        return next((plan for plan in plans if plan.estimate.total <= room), plans[-1])

    def _sized(self, holds: bool, shrink: int) -> Plan:
        """The plan whose chunks are 2^shrink times smaller than the fastest."""
        cpu = self.device.type == "cpu"
        usage = self.usage or MemoryPerPoint(channels=1, point_bytes=256, half=False)
        # Each batch makes a whole gradient, so a large model gets large batches.
        budget = min(16 * self.parameter_bytes, self.parameter_bytes + (1 << 26))
        budget = max(budget, 1 << 23 if cpu else 1 << 28)
        sizes = [1 << bits - shrink for bits in ((20, 19, 15) if cpu else (24, 22, 17))]
        chunk, block, piece = (min(size, self.chunk_size or size) for size in sizes)
        batch = usage.points(budget >> shrink)
        if self.chunk_size:
            chunk = batch = self.chunk_size
        if self.tile:
            tiles = ((1 << 25 if cpu else 1 << 29) >> shrink) // self.tile.bytes
            piece = max(1, min(tiles, block // self.tile.voxels)) * self.tile.voxels
        plan = Plan(holds, chunk, block, piece, batch, Estimate(0, 0, 0, 0, 0))
        return replace(plan, estimate=self._estimate(plan, usage))

    def _estimate(self, plan: Plan, usage: MemoryPerPoint) -> Estimate:
        value, view = self.value_bytes * usage.channels, math.prod(self.projection_shape[1:])
        # The data, then z and the loss's derivative for the views of this step.
        projections = value * view * (self.projection_shape[0] + 2 * self.views)
        volume = value * self.voxels * plan.holds
        if self.return_volume or not self.streams:
            array = value * math.prod(self.shape)
            # The gradient of the array takes the place of the values, unless they are kept.
            kept = self.prior or self.learns_geometry
            gradient = array * self.return_volume
            volume = array + (volume + gradient if kept else max(volume, gradient))

        drawn = Sampler(self.sampling, self.voxels, self.count, (0, 0, 0)).draw.size
        held, count = min(drawn, plan.block), min(self.count, plan.block)
        if self.tile:  # whole tiles, some of which overhang the field of view
            drawn = 2 * self.count + self.tile.voxels
            held = count = max(self.tile.voxels, min(drawn, plan.block))
        elif drawn > self.count:
            blocks = math.ceil(drawn / CANDIDATE_BLOCK)
            held, count = math.ceil(drawn / blocks), min(math.ceil(self.count / blocks), count)
        batch = math.ceil(count / math.ceil(count / plan.batch))
        model = self.parameter_bytes * (4 if batch == self.count else 5)

        # Evaluating, weighing the sample and the INR's backward pass follow one another.
        point = 5 * usage.point_bytes // 4
        forward = 4 * value * min(plan.chunk, self.voxels) + 8 * value * view
        if not (self.fused and self.device.type == "cpu"):
            forward += point * min(plan.batch, plan.chunk, self.voxels) // 2
        weighing = (40 + 8 * value) * held
        if self.tile:
            tiles = math.ceil(min(drawn, plan.piece) / self.tile.voxels)
            weighing += 40 * held + tiles * self.tile.bytes + point * plan.batch // 2
        elif self.prior:
            read = plan.holds and self.may_hold and self.device.type == "cpu"
            weighing += (12 * value if read else 600 + 64 * value) * min(drawn, plan.piece)
        backward = (24 + value) * held + max(weighing, point * batch)
        chunks = max(forward, backward) + 52 * self.runs
        chunks += 3 * usage.call_bytes  # with its gradient, and a scaled copy of that
        chunks += projections // 16  # padding, and what the allocator keeps of the loss's chunks
        return Estimate(runtime_bytes(self.device), projections, model, volume, chunks)
