"""An INR as one step runs it: under one precision, in batches, forward and backward."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..geometry import Runs
from ..models.evaluation import Appetite, GridChunk, call
from ..models.fusion import private_leaf


class BatchedINR:
    """Remembers the tensors that the module holds now, which the backward pass must see again."""

    def __init__(
        self,
        module: nn.Module,
        axes: Tensor,
        autocast: torch.dtype | None,
        appetite: Appetite,
        batch: int,
    ) -> None:
        self.module = module
        self.axes = axes  # the coordinates along x, y and z, in the working type, on the device
        self.autocast, self.appetite, self.batch = autocast, appetite, batch
        parts = list(module.modules())
        slots = _slots([part._parameters for part in parts])
        self.parameters = list({id(tensor): tensor for _, _, tensor in slots}.values())
        self._slots = slots + _slots([part._buffers for part in parts])

    def precision(self) -> AbstractContextManager[Any]:
        # A cached cast made without a graph would later be reused where one is needed.
        enabled = self.autocast is not None
        return torch.autocast(self.axes.device.type, self.autocast, enabled, cache_enabled=False)

    def on_grid(self, runs: Runs, begin: int, size: int) -> Tensor:
        """The `[channels, size]` values of consecutive voxels."""
        with self.precision():
            values = GridChunk(runs, begin, size, self.axes, self.batch).evaluate(self.module)
        if values.shape[1] != self.appetite.channels:
            raise ValueError(
                f"the INR returned {values.shape[1]} channels, but {self.appetite.channels} "
                "before; their number must not change"
            )
        # Flat first: torch takes a row of strides (1, 1) for a transpose, which it copies slowly.
        return values.T.to(self.axes).flatten().view(-1, size).contiguous()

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
        leaves = [private_leaf(v, want) for v, want in zip(values, wanted, strict=True)]
        leaf_of = {id(old): leaf for old, leaf in zip(self.parameters, leaves, strict=True)}
        present = [table[name] for table, name, _ in self._slots]
        try:
            for table, name, tensor in self._slots:
                table[name] = leaf_of.get(id(tensor), tensor)
            yield Gradient(self, leaves)
        finally:
            for (table, name, _), tensor in zip(self._slots, present, strict=True):
                table[name] = tensor


def _slots(tables: list[Any]) -> list[tuple[Any, str, Tensor]]:
    return [(table, name, t) for table in tables for name, t in table.items() if t is not None]


class Gradient:
    """The running gradient of sum_i weight_i f(x_i)."""

    def __init__(self, inr: BatchedINR, leaves: Sequence[Tensor]) -> None:
        self._inr, self._leaves = inr, leaves
        self._wanted = [leaf for leaf in leaves if leaf.requires_grad]
        self._checked = False

    def sums(self) -> list[Tensor | None]:
        """Hand over the gradients, with `None` for parameters that are frozen or unused."""
        sums = [leaf.grad for leaf in self._leaves]
        for leaf in self._leaves:
            leaf.grad = None  # autograd copies a gradient that has another owner
        return sums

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
        if not self._checked:
            self._checked = True
            _warn_of_strays(values, self._wanted)
        with self._in_range(weights) as scaled, torch.autocast(points.device.type, enabled=False):
            torch.autograd.backward(values, scaled.to(values), inputs=self._wanted)

    @contextmanager
    def _in_range(self, weights: Tensor) -> Iterator[Tensor]:
        """The weights at a size that suits float16. The gradients get their true size back."""
        if not self._inr.appetite.half and self._inr.autocast != torch.float16:
            yield weights
            return
        # tiny-cuda-nn multiplies by 128 and sums in float16, so the weights' sum must be small,
        # but no smaller than that needs. A power of two loses nothing.
        scale = (32 / weights.abs().sum().clamp_min(1e-30)).log2().floor().exp2()
        hooks = [leaf.register_hook(lambda grad: grad / scale) for leaf in self._wanted]
        yield weights * scale
        for hook in hooks:
            hook.remove()


def _warn_of_strays(values: Tensor, leaves: Sequence[Tensor]) -> None:
    """Warn if `values` depend on a tensor that wants a gradient and is not among `leaves`."""
    known = {id(leaf) for leaf in leaves}
    pending: list[Any] = [values.grad_fn]
    seen = {None}
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        pending += [following for following, _ in node.next_functions]
        if hasattr(node, "variable") and id(node.variable) not in known:
            warnings.warn(
                f"the INR depends on a tensor of shape {tuple(node.variable.shape)} that requires "
                "a gradient but is not one of its parameters, so the layer gives it none; "
                "register it, or pass it in with torch.func.functional_call",
                stacklevel=2,
            )
            return
