"""A random INR, such as one with dropout or jittered coordinates, gives the same values twice.

A draw belongs to a place in a batch. So a chunk is dealt out into batches, each with a seed of its
own, and the backward pass samples whole batches. One takes every k-th voxel, so it is spread out.
"""

import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..geometry import Runs
from ..kernels.interface import Sample
from ..models.evaluation import GridChunk
from . import transforms
from .inr import BatchedINR
from .sampling import Sampler

_FEWEST_POINTS = 128  # in a batch, below which the calls take the time


class Replay:
    """Of the chunk of `size` voxels from the ordinal `begin` on."""

    def __init__(
        self, inr: BatchedINR, runs: Runs, begin: int, size: int, sampler: Sampler
    ) -> None:
        self._inr, self._chunk = inr, GridChunk(runs, begin, size, inr.axes)
        fraction, source = (
            sampler.count / sampler.population,
            random.Random(sampler.random[2] + begin),
        )
        points = min(inr.batch, max(_FEWEST_POINTS, math.ceil(fraction * size)))
        count = min(size, math.ceil(size / points) | 1)  # odd, so seldom in step with the lines
        self._seeds = [source.getrandbits(62) for _ in range(count)]
        self._picked = source.sample(range(count), max(1, round(fraction * count)))

    def values(self) -> Tensor:
        """`[channels, size]`."""
        points, count = self._chunk.coordinates(), len(self._seeds)
        values = points.new_empty((self._inr.usage.channels, len(points)))
        for batch, seed in enumerate(self._seeds):
            with seeded(seed, points.device):
                values[:, batch::count] = self._inr.at(points[batch::count].contiguous())
        return values

    def sample(self) -> Iterator[tuple[Sample, int]]:
        """Some batches, weighted by 1 / their probability, with their seeds."""
        points, voxels, count = self._chunk.coordinates(), self._chunk.voxels(), len(self._seeds)
        for batch in self._picked:
            some = voxels[batch::count].contiguous(), points[batch::count].contiguous()
            scales = points.new_full((len(some[0]),), count / len(self._picked))
            yield Sample(*some, scales), self._seeds[batch]


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Torch's generators start from `seed`, and are then put back."""
    states = [(generator, generator.get_state()) for generator in _generators(device)]
    try:
        for generator, _ in states:
            generator.manual_seed(seed)
        yield
    finally:
        for generator, state in states:
            generator.set_state(state)


def draws(call: Callable[[], Tensor], device: torch.device) -> tuple[Tensor, bool]:
    """Its result, and whether it drew from torch's generators."""

    def states() -> list[bytes]:
        with transforms.outside():
            return [g.get_state().numpy().tobytes() for g in _generators(device)]

    before = states()
    return call(), states() != before


def _generators(device: torch.device) -> list[torch.Generator]:
    own = [torch.cuda.default_generators[device.index]] if device.type == "cuda" else []
    return [torch.default_generator, *own]
