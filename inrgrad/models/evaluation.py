"""Runs an INR: on consecutive voxels, fused if the model offers that, or on any points."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ..geometry import Runs
from ..kernels.dispatch import kernels_for
from ..kernels.pages import Recycler
from .fusion import grid_shortcut, is_closed


def call(inr: nn.Module, points: Tensor) -> Tensor:
    """The `[points, channels]` values of `inr`."""
    return as_channels(inr(points), len(points))


def at_time(points: Tensor, time: Tensor | None) -> Tensor:
    return points if time is None else torch.cat([points, time.expand(len(points), 1)], 1)


def as_channels(values: Any, size: int) -> Tensor:
    """Those of a tuple's tensors lie side by side."""
    if isinstance(values, tuple | list) and values and all(torch.is_tensor(v) for v in values):
        return torch.cat([as_channels(part, size) for part in values], 1)
    if not isinstance(values, Tensor) or not values.is_floating_point():
        got = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(
            f"the INR must return one floating-point tensor, or a tuple of them, got {got}"
        )
    if values.ndim not in (1, 2) or len(values) != size or values.numel() == 0:
        raise ValueError(
            f"the INR returned shape {tuple(values.shape)} for {size} points; expected ({size},), "
            f"({size}, 1) or ({size}, channels)"
        )
    return values.reshape(size, -1)


def saved_tensors(function: Callable[[], Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The function's result, and a tensor for each storage that its graph keeps."""
    saved: dict[int, Tensor] = {}

    def note(tensor: Tensor) -> Tensor:
        saved[_storage_key(tensor)] = tensor.detach()
        return tensor.detach()

    try:
        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            return function(), list(saved.values())
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error):  # torch.func allows none, within or around
            raise
    result, seen = function(), set()
    saved.clear()
    pending: list[Any] = [result.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [following for following, _ in node.next_functions]
            names = [name.removeprefix("_raw") for name in dir(node) if "_raw_saved_" in name]
            for tensor in tree_leaves([getattr(node, name, None) for name in names]):
                with suppress(RuntimeError, AttributeError):  # it may be None, or have no storage
                    note(tensor)
    return result, list(saved.values())


def _storage_key(tensor: Tensor) -> int:
    storage = tensor.untyped_storage()
    return storage.data_ptr() or storage._cdata  # on the meta device every address is 0


def is_bounded(module: nn.Module) -> bool:
    """Whether it is known to cover only [0, 1], or [0, its `extent`]."""
    kind = type(module)
    return bool(vars(kind).get("_BOUNDED")) or kind.__module__.startswith("tinycudann")


def bounded_part(inr: nn.Module) -> nn.Module | None:
    """The module that gets the INR's points, if it is bounded."""
    first = inr[0] if type(inr) is nn.Sequential and len(inr) else inr
    return first if is_bounded(first) else None


def differentiates_lines(inr: nn.Module, device: torch.device) -> bool:
    """Whether it differentiates a chunk much faster than scattered points."""
    fused = [part for part in inr.modules() if hasattr(part, "evaluate_grid")]
    able = all("_LINES" in vars(type(part)) for part in fused) and any(map(is_bounded, fused))
    return able and device.type == "cpu" and is_closed(inr) and bool(grid_shortcut(inr, device))


@dataclass(frozen=True)
class MemoryPerPoint:
    """What a probe showed of an INR, and the number of points per call that follows from it."""

    channels: int
    point_bytes: int  # of activations, per point of a backward pass
    half: bool  # whether its backward pass may run in float16
    call_bytes: int = 0  # that a call keeps however few its points, such as a cast of its table
    further: int = 0  # of the channels: those after a tuple's first tensor, which only priors get

    @property
    def projected(self) -> int:
        return self.channels - self.further

    @classmethod
    def of(
        cls, inr: nn.Module, points: Tensor, run: Callable[[Tensor], Tensor] | None = None
    ) -> "MemoryPerPoint":
        """`run` calls the INR, if that takes more than points."""
        run = run or partial(call, inr)
        owned = {_storage_key(tensor) for tensor in (*inr.parameters(), *inr.buffers())}

        def probe(count: int) -> tuple[int, int, bool]:
            with torch.enable_grad():
                values, saved = saved_tensors(lambda: run(points[:count].clone()))
            held = [tensor for tensor in saved if _storage_key(tensor) not in owned]
            half = any(tensor.dtype == torch.float16 for tensor in (values, *held))
            return sum(tensor.nbytes for tensor in held), values.shape[1], half

        many, few = len(points), len(points) // 2
        first, channels, half = probe(many)
        half = half or any(hasattr(module, "loss_scale") for module in inr.modules())
        # A first call may also fill a cache, so the slope is that between two later ones.
        slope = first // many if few < 2 else (probe(many)[0] - probe(few)[0]) // (many - few)
        return cls(channels, max(slope, 256), half, max(0, first - max(slope, 0) * many))

    def points(self, budget: int) -> int:
        """How many points keep the activations within `budget` bytes."""
        return max(256, budget // self.point_bytes // 256 * 256)


Appetite = MemoryPerPoint  # the name that a layer pickled by 0.1 asks for


@dataclass(frozen=True, eq=False)
class GridChunk:
    """`size` consecutive voxels of a field of view, from ordinal `begin` on.

    A model's `evaluate_grid` gets one. docs/research.md says what of it is public.
    """

    runs: Runs
    begin: int
    size: int
    axes: Tensor  # the coordinate of every x index, then of every y index, then of every z index
    batch: int = 1 << 14  # the most points to give a module at once
    time: Tensor | None = None  # one number, which is every point's last coordinate
    # If set, the values have a graph. It is only for a module that `differentiates_lines`.
    gradients: Recycler | None = None

    @property
    def dim(self) -> int:
        return len(self.runs.shape) + (self.time is not None)

    def coordinates(self) -> Tensor:
        """The `[size, dim]` points that `forward` would get."""
        points = kernels_for(self.axes).coordinates(self.runs, self.begin, self.size, self.axes)
        return at_time(points, self.time)

    def positions(self) -> tuple[Tensor, ...]:
        """The coordinates of the whole grid's voxels along x, along y and, in 3D, along z."""
        return self.axes.split(self.runs.shape[::-1])

    def indices(self) -> Tensor:
        """The `[size, ndim]` places of these voxels in `positions()`."""
        counts = [torch.arange(size, device=self.axes.device) for size in self.runs.shape[::-1]]
        return replace(self, axes=torch.cat(counts).float(), time=None).coordinates().long()

    def voxels(self) -> Tensor:
        """The same as the kernels take them: `[size, 3]` int32."""
        return nn.functional.pad(self.indices().int(), (0, 3 - len(self.runs.shape)))

    def evaluate(self, module: nn.Module) -> Tensor:
        """The `[size, channels]` values of `module` here, fused if it can be."""
        with torch.set_grad_enabled(bool(self.gradients) and torch.is_grad_enabled()):
            shortcut = grid_shortcut(module, self.axes.device)
            fused = shortcut(self) if shortcut else None
            if fused is not None:
                return as_channels(fused, self.size)
            return self.in_batches(partial(call, module))

    def in_batches(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        parts = []
        for at in range(0, self.size, self.batch):
            part = replace(self, begin=self.begin + at, size=min(self.batch, self.size - at))
            parts.append(function(part.coordinates()))
        return parts[0] if len(parts) == 1 else torch.cat(parts)
