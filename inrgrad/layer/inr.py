"""An INR as one step runs it: under one precision, in batches, forward and backward."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..evaluation import Appetite, GridChunk, call
from ..geometry import Runs


@dataclass(frozen=True, eq=False)
class BatchedINR:
    module: nn.Module
    axes: Tensor  # the coordinates along x, y and z, in the working type, on the working device
    autocast: torch.dtype | None  # as it was in the forward pass
    appetite: Appetite
    batch: int  # points per call
    parameters: dict[str, Tensor]

    def precision(self) -> AbstractContextManager[Any]:
        # A cached cast made without a graph would later be reused where one is needed.
        enabled = self.autocast is not None
        return torch.autocast(self.axes.device.type, self.autocast, enabled, cache_enabled=False)

    def on_grid(self, runs: Runs, begin: int, size: int) -> Tensor:
        """The `[channels, size]` values of consecutive voxels."""
        with self.precision():
            values = GridChunk(runs, begin, size, self.axes, self.batch).evaluate(self.module)
        return values.T.to(self.axes).contiguous()

    def at(self, points: Tensor) -> Tensor:
        """The `[channels, points]` values anywhere."""
        with torch.no_grad(), self.precision():
            parts = [call(self.module, part) for part in points.split(self.batch)]
        return torch.cat(parts).T.to(self.axes)

    @contextmanager
    def bound(self, values: Sequence[Tensor], wanted: Sequence[bool]) -> Iterator["Gradient"]:
        """Give the module these parameter values, as new leaves, and sum a gradient for them.

        New leaves keep the hooks of the real parameters from firing once for every batch, and
        serve a forward pass that ran under `torch.func.functional_call`.
        """
        if isinstance(self.module, torch.jit.ScriptModule):  # its parameters cannot be replaced
            yield Gradient(self, values, wanted)
            return
        leaves = [nn.Parameter(v.detach(), want) for v, want in zip(values, wanted, strict=True)]
        current = (_parameter(self.module, name) for name in self.parameters)
        leaf_of = {id(old): leaf for old, leaf in zip(current, leaves, strict=True)}
        tables: list[Any] = [module._parameters for module in self.module.modules()]
        slots = [(t, name, old) for t in tables for name, old in t.items() if id(old) in leaf_of]
        try:
            for table, name, old in slots:
                table[name] = leaf_of[id(old)]
            yield Gradient(self, leaves, wanted)
        finally:
            for table, name, old in slots:
                table[name] = old


def _parameter(module: nn.Module, name: str) -> Tensor | None:
    path, _, last = name.rpartition(".")
    return module.get_submodule(path)._parameters[last]


class Gradient:
    """The running gradient of sum_i weight_i f(x_i). `sums` has `None` for unused parameters."""

    def __init__(self, inr: BatchedINR, leaves: Sequence[Tensor], wanted: Sequence[bool]) -> None:
        self._inr = inr
        self._leaves = {i: leaf for i, leaf in enumerate(leaves) if wanted[i]}
        self.sums: list[Tensor | None] = [None] * len(leaves)

    def add(self, points: Tensor, weights: Tensor) -> None:
        """`weights` are `[channels, points]`."""
        batches = -(-len(points) // self._inr.batch)
        for part in zip(points.tensor_split(batches), weights.T.tensor_split(batches), strict=True):
            self._add_batch(*part)

    def _add_batch(self, points: Tensor, weights: Tensor) -> None:
        with torch.enable_grad(), self._inr.precision():
            values = call(self._inr.module, points)
        if not values.requires_grad:
            return
        scale = None
        if self._inr.appetite.half or self._inr.autocast == torch.float16:
            # tiny-cuda-nn multiplies by 128 and sums in float16, so the weights' sum must be small
            # but no smaller than that needs. A power of two loses nothing.
            scale = (32 / weights.abs().sum().clamp_min(1e-30)).log2().floor().exp2()
            weights = weights * scale
        leaves = list(self._leaves.values())
        with torch.autocast(points.device.type, enabled=False):
            parts = torch.autograd.grad(values, leaves, weights.to(values), allow_unused=True)
        for i, part in zip(self._leaves, parts, strict=True):
            if part is not None:
                self._accumulate(i, part if scale is None else part / scale)

    def _accumulate(self, i: int, part: Tensor) -> None:
        total = self.sums[i]
        if total is None:
            # Autograd may hand out one small or broadcast tensor as the gradient of several leaves.
            owned = part.numel() > 1 << 16 and not part.is_sparse and part.is_contiguous()
            owned = owned and not any(_overlap(part, other) for other in self.sums)
            self.sums[i] = part if owned and part._base is None else part.clone()
        else:
            total += part


def _overlap(tensor: Tensor, other: Tensor | None) -> bool:
    return other is not None and not other.is_sparse and other.data_ptr() == tensor.data_ptr()
