"""A gradient that is summed over batches."""

import gc
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ..models.fusion import is_private
from . import graphs


class Gradient:
    """The running gradient of sum_i weight_i value_i by `leaves`.

    With an `error`, each batch's graph is searched for a tensor that wants a gradient and is not
    among them. `half` says that the backward pass may run in float16.
    """

    def __init__(
        self, leaves: Sequence[Tensor], error: Callable[[str], Exception] | None, half: bool = False
    ) -> None:
        self._leaves, self._error, self._half = leaves, error, half
        self.wanted = [leaf for leaf in leaves if leaf.requires_grad]
        # A leaf that is the user's own keeps its `grad`, so its sum is kept here.
        self._apart: dict[int, Tensor | None] = {id(t): None for t in leaves if not is_private(t)}

    def sums(self) -> list[Tensor | None]:
        """Hand over the gradients, with `None` for tensors that are frozen or unused."""
        sums = []
        for leaf in self._leaves:
            if id(leaf) in self._apart:
                sums.append(self._apart.pop(id(leaf)))
            else:
                sums.append(leaf.grad)
                leaf.grad = None  # autograd copies a gradient that has another owner
        return sums

    def add(self, compute: Callable[[], Tensor], weights: Tensor) -> None:
        with torch.enable_grad():
            values = compute()
        if not values.requires_grad or not self.wanted:
            return
        strangers = self._strangers(values) if self._error else []
        with self._in_range(weights) as scaled, torch.autocast(values.device.type, enabled=False):
            if self._apart:
                self._add_apart(values, scaled.to(values))
            else:
                torch.autograd.backward(values, scaled.to(values), inputs=self.wanted)
        del values
        if any(stranger() is not None for stranger in strangers):
            gc.collect()
        for tensor in (stranger() for stranger in strangers):
            if tensor is not None and self._error:
                raise self._error(
                    f"it now reads a tensor of shape {tuple(tensor.shape)} that requires a gradient"
                )

    def _strangers(self, values: Tensor) -> list["weakref.ref[Tensor]"]:
        """Unknown leaves. Those that the call made, such as copies of the points, end with it."""
        known = {id(leaf) for leaf in self._leaves}
        unknown = (leaf for leaf in graphs.leaves(values) if id(leaf) not in known)
        return [weakref.ref(t) for t in unknown if t.ndim != 2 or len(t) != len(values)]

    def _add_apart(self, values: Tensor, weights: Tensor) -> None:
        parts = torch.autograd.grad(values, self.wanted, weights, allow_unused=True)
        for leaf, part in zip(self.wanted, parts, strict=True):
            if part is None:
                continue
            total = self._apart.get(id(leaf), leaf.grad)
            total = part.clone() if total is None else total.add_(part)
            if id(leaf) in self._apart:
                self._apart[id(leaf)] = total
            else:
                leaf.grad = total

    @contextmanager
    def _in_range(self, weights: Tensor) -> Iterator[Tensor]:
        """The weights at a size that suits float16. The gradients get their true size back."""
        if not self._half:
            yield weights
            return
        # tiny-cuda-nn multiplies by 128 and sums in float16, so the weights' sum must be small,
        # but no smaller than that needs. A power of two loses nothing.
        scale = (32 / weights.abs().sum().clamp_min(1e-30)).log2().floor().exp2()
        hooks = [leaf.register_hook(lambda grad: grad / scale) for leaf in self.wanted]
        try:
            yield weights * scale
        finally:
            for hook in hooks:
                hook.remove()
