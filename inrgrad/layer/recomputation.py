"""Proof that the backward pass differentiates the function that the forward pass evaluated.

Both passes run it on the same few inputs. Equal values are not enough: two latent codes, or two
times of a deformation, often start out giving the same values and other gradients.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..models.evaluation import saved_tensors
from ..models.fusion import has_global_hooks
from . import graphs, transforms
from .binding import Binding
from .gradient import Gradient

_ROUNDING = 2e-6  # of the largest value
_DRIFT = 1e-2  # the same, for a function that changes a little on every call
_MOST_NUMBERS = 1 << 18  # in a tensor whose gradient is compared; a larger one's takes too long
_TENSORS = "_parameters", "_buffers"


class RecomputationCheck:
    """`call` runs the function of `binding` on the few inputs."""

    _searches = True  # whether each batch may meet a tensor that these inputs did not

    def __init__(self, binding: Binding, call: Callable[[], Tensor]) -> None:
        self.binding, self._call = binding, call
        self.expected: Tensor | None = None  # from a call before this step's forward pass
        self.trusted = False

    def record(self, tensors: Sequence[Tensor]) -> None:
        """In the forward pass, with the values of the binding's tensors."""
        self._samples = _samples(tensors)
        if not self.trusted:
            self._remember(tensors)

    @contextmanager
    def gradient(
        self, tensors: Sequence[Tensor], wanted: Sequence[bool], half: bool
    ) -> Iterator[Gradient]:
        """In the backward pass: confirm the function, bind it, and sum its gradient."""
        if self._samples != _samples(tensors):
            raise RuntimeError(
                f"a parameter of {self.binding.subject} changed between the forward and the "
                "backward pass; call backward() before the optimiser's step"
            )
        if not self.trusted:
            self._confirm(tensors)
        searched = self._searches and not self.binding.transformed
        with self.binding.bound(tensors, wanted) as leaves:
            yield Gradient(leaves, self._changed if searched else None, half)

    def _remember(self, tensors: Sequence[Tensor]) -> None:
        self._wanted = [t.requires_grad for t in self.binding.tensors]
        self._values, self._slopes = self._observe(tensors, self.binding.unreachable)
        self._drift = 0.0 if self.expected is None else _gap(self.expected, self._values)

    def _confirm(self, tensors: Sequence[Tensor]) -> None:
        lost = "it no longer reads a tensor that requires a gradient"
        values, slopes = self._observe(tensors, lambda: self._changed(lost))
        steady = not self._drift > _ROUNDING
        self._require_close(
            self._values, values, _ROUNDING if steady else _DRIFT + 10 * self._drift
        )
        if steady and not _alike(self._slopes, slopes):
            raise self._changed("its values are the same, but their gradient is not")

    def _require_close(self, then: Tensor, now: Tensor, tolerance: float) -> None:
        if (gap := _gap(then, now)) > tolerance:
            raise self._changed(f"its values differ by {gap:.2g} of the largest")

    def _changed(self, evidence: str) -> RuntimeError:
        return RuntimeError(
            f"{self.binding.subject} is not the function that it was in the forward pass: "
            f"{evidence}. The backward pass evaluates it again, so no time, index, buffer, closure "
            "or mode may change in between; give the layer what varies as times= or condition=, "
            "or call backward() before the change"
        )

    def _observe(
        self, tensors: Sequence[Tensor], if_unread: Callable[[], Exception]
    ) -> tuple[Tensor, list[Tensor]]:
        """The values, and the gradient of a mixture of them by each small tensor."""
        own = len(tensors) - len(self.binding.foreign)
        pairs = zip(tensors, self._wanted, strict=True)
        small = [wanted and tensor.numel() <= _MOST_NUMBERS for tensor, wanted in pairs]
        with (
            self.binding.bound(tensors, small[:own] + self._wanted[own:]) as leaves,
            torch.enable_grad(),
        ):
            values, _ = saved_tensors(self._call)  # kept from any hooks around the layer
            if self.binding.foreign:
                reached = {id(leaf) for leaf in graphs.leaves(values)}
                if not all(id(leaf) in reached for leaf in leaves[own:]):
                    raise if_unread()
            chosen = [leaf for leaf, marked in zip(leaves, small, strict=True) if marked]
            slopes: Sequence[Tensor | None] = [None] * len(chosen)
            if chosen and values.requires_grad:
                mixture = torch.arange(values.numel(), device=values.device).mul(2.4).cos_() / 8
                with torch.autocast(values.device.type, enabled=False):
                    mixture = mixture.view_as(values).to(values)
                    slopes = torch.autograd.grad(values, chosen, mixture, allow_unused=True)
        return values.detach(), [
            torch.zeros_like(leaf) if slope is None else slope.to_dense()
            for leaf, slope in zip(chosen, slopes, strict=True)
        ]


class ClosedCheck(RecomputationCheck):
    """Of a module that is known to depend on nothing but its tensors and its parts' attributes.

    It is evaluated only if one of those differs, so a step costs next to nothing and a GPU no wait.
    """

    _searches = False

    def __init__(self, binding: Binding, call: Callable[[], Tensor], module: nn.Module) -> None:
        super().__init__(binding, call)
        self._parts = list(module.modules())

    def _remember(self, tensors: Sequence[Tensor]) -> None:
        self._attributes, self._buffers = self._state(), self._marks_of_buffers()

    def _confirm(self, tensors: Sequence[Tensor]) -> None:
        if self._buffers != self._marks_of_buffers():
            raise self._changed("a buffer was overwritten")
        if has_global_hooks():
            raise self._changed("a hook for all modules was registered")
        if all(map(_is_unchanged, self._attributes, self._state())):
            return
        with self.binding.bound(tensors, [False] * len(tensors)):
            now, present = self._call(), [dict(vars(part)) for part in self._parts]
            try:
                self._set(self._attributes)
                then = self._call()
            finally:
                self._set(present)
        self._require_close(then, now, _ROUNDING)

    def _state(self) -> list[dict[str, Any]]:
        """Copies of the tables of hooks and parts too. The binding puts tensors back itself."""
        return [
            {
                name: value.copy() if isinstance(value, dict) and name not in _TENSORS else value
                for name, value in vars(part).items()
            }
            for part in self._parts
        ]

    def _set(self, state: list[dict[str, Any]]) -> None:
        for part, attributes in zip(self._parts, state, strict=True):
            vars(part).clear()
            vars(part).update(attributes)

    def _marks_of_buffers(self) -> tuple[list[int], list[bytes]]:
        buffers = [transforms.unwrapped(tensor) for tensor in self.binding.buffers]
        return [t._version for t in buffers if not t.is_inference()], _samples(buffers)


def _is_unchanged(then: dict[str, Any], now: dict[str, Any]) -> bool:
    try:
        return then == now
    except (RuntimeError, ValueError):  # an attribute has become an array
        return False


def _gap(first: Tensor, second: Tensor) -> float:
    """Relative to the largest value. It is NaN, and so never too large, if any value is NaN."""
    if first.shape != second.shape:
        return torch.inf
    if first.is_meta or torch.equal(first, second):
        return 0.0
    return float((first - second).abs().max() / torch.maximum(first.abs(), second.abs()).max())


def _alike(first: list[Tensor], second: list[Tensor]) -> bool:
    """Each gradient by its own size, down to the rounding of the largest. One read from a GPU."""
    if not first or first[0].is_meta or (first[0].is_cpu and all(map(torch.equal, first, second))):
        return True
    norms = [
        torch.stack([a.norm(), b.norm(), (a - b).norm()]).float().to(first[0].device)
        for a, b in zip(first, second, strict=True)
    ]
    sizes, errors = torch.stack(norms)[:, :2].amax(1), torch.stack(norms)[:, 2]
    return not (errors > 1e-3 * sizes + 1e-6 * sizes.max()).any()


def _samples(tensors: Sequence[Tensor]) -> list[bytes]:
    """A few values of each float32 tensor on the CPU. Reading a GPU's would wait for it.

    Fused optimisers and writes to `.data` change a parameter without telling autograd.
    """
    plain = (t for t in tensors if type(t) in (Tensor, nn.Parameter) and t.is_cpu)
    arrays = (t.detach().numpy() for t in plain if t.dtype == torch.float32 and not t.is_sparse)
    return [array.flat[:: array.size // 64 + 1].tobytes() for array in arrays]
