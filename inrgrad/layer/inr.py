"""An INR as one step runs it: with its arguments, under one precision, in batches."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..geometry import Runs
from ..memory import foreign_allocations
from ..models.evaluation import GridChunk, MemoryPerPoint, as_channels, at_time
from .binding import Binding
from .gradient import Gradient


@dataclass(frozen=True, eq=False)
class CalledINR:
    """The binding's arguments may hold `condition`, and `times` with one for each frame."""

    module: nn.Module
    binding: Binding
    axes: Tensor  # the coordinates along x, y and z, in the working type, on the device
    autocast: torch.dtype | None
    frame: int

    @property
    def time(self) -> Tensor | None:
        times = self.binding.arguments.get("times")
        return None if times is None else times[self.frame]

    def precision(self) -> AbstractContextManager[Any]:
        # A cached cast made without a graph would later be reused where one is needed.
        enabled = self.autocast is not None
        return torch.autocast(self.axes.device.type, self.autocast, enabled, cache_enabled=False)

    def __call__(self, points: Tensor) -> Tensor:
        """The `[points, channels]` values at points in space."""
        return self.of_whole(at_time(points, self.time))

    def of_whole(self, points: Tensor) -> Tensor:
        """The same at points that have their time."""
        return as_channels(self.returned(points), len(points))

    def returned(self, points: Tensor) -> Any:
        condition = self.binding.arguments.get("condition")
        with self.precision(), foreign_allocations():
            return self.module(points) if condition is None else self.module(points, condition)

    @contextmanager
    def explained(self, points: Tensor) -> Iterator[None]:
        """Add to a failure what the layer gave the INR, in calls on such `points`."""
        try:
            yield
        except RuntimeError as error:
            kinds = [t.dtype for t in self.module.parameters() if t.is_floating_point()]
            if kinds and kinds[0].itemsize < 4 and "type" in str(error):
                raise TypeError(
                    f"the INR is {kinds[0]}, which cannot tell the voxels' coordinates apart; "
                    'keep it in float32, and pass precision="bfloat16" or use autocast'
                ) from error
            timed = self.time is not None
            given = f"{len(points), points.shape[1] + timed}{', with the time last' * timed}"
            error.args = (f"the INR failed on points of shape {given}: {error}",)
            raise


@dataclass(frozen=True, eq=False)
class BatchedINR(CalledINR):
    usage: MemoryPerPoint
    batch: int  # the most points in a call

    @property
    def half(self) -> bool:
        return self.usage.half or self.autocast == torch.float16

    def on_grid(self, runs: Runs, begin: int, size: int) -> Tensor:
        """The `[channels, size]` values of consecutive voxels."""
        chunk = GridChunk(runs, begin, size, self.axes, self.batch, self.time)
        if "condition" in self.binding.arguments:  # of which `evaluate_grid` knows nothing
            with torch.no_grad():
                values = chunk.in_batches(self.of_whole)
        else:
            with self.precision(), foreign_allocations():
                values = chunk.evaluate(self.module)
        if values.shape[1] != self.usage.channels:
            raise ValueError(
                f"the INR returned {values.shape[1]} channels, but {self.usage.channels} "
                "before; their number must not change"
            )
        # Flat first: torch takes a row of strides (1, 1) for a transpose, which it copies slowly.
        return values.T.to(self.axes).flatten().view(-1, size).contiguous()

    def at(self, points: Tensor) -> Tensor:
        """The `[channels, points]` values anywhere."""
        with torch.no_grad():
            return torch.cat([self(part) for part in points.split(self.batch)]).T.to(self.axes)

    def differentiate(self, points: Tensor, weights: Tensor, gradient: Gradient) -> None:
        """Add the gradient of the values at `points` times `[channels, points]` weights."""
        batches = -(-len(points) // self.batch)
        for some, factors in zip(
            points.tensor_split(batches), weights.T.tensor_split(batches), strict=True
        ):
            gradient.add(partial(self, some), factors)
