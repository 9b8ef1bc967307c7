"""Proof that the backward pass differentiates the function that the forward pass evaluated.

Both passes run it on the same few inputs. Equal values are not enough: two latent codes, or two
times of a deformation, often start out giving the same values and other gradients.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..models.evaluation import saved_tensors
from . import graphs
from .binding import Binding
from .gradient import Gradient

_ROUNDING = 2e-6  # of the largest value
_DRIFT = 1e-2  # the same, for a function that changes a little on every call
_MOST_NUMBERS = 1 << 18  # in a tensor whose gradient is compared; a larger one's takes too long


class Witness:
    """`call` runs the function of `binding` on the few inputs.

    A `closed` function is known to read its own tensors and nothing else. Its values are then
    enough, and on a GPU, where reading them would mean a wait, it is trusted.
    """

    def __init__(self, binding: Binding, call: Callable[[], Tensor], *, closed: bool) -> None:
        self.binding, self._call, self._closed = binding, call, closed
        self.expected: Tensor | None = None  # from a call before this step's forward pass
        self.trusted = False
        self._tolerance = _ROUNDING

    def record(self, tensors: Sequence[Tensor]) -> None:
        """In the forward pass, with the values of the binding's tensors."""
        self._samples = _samples(tensors)
        self._wanted = [t.requires_grad for t in self.binding.tensors]
        if self.trusted:
            return
        self._values, self._marks = self._observe(tensors)
        if self.expected is not None and (drift := _gap(self.expected, self._values)) > _ROUNDING:
            self._tolerance = max(_DRIFT, 10 * drift)

    @contextmanager
    def gradient(
        self, tensors: Sequence[Tensor], wanted: Sequence[bool], half: bool = False
    ) -> Iterator[Gradient]:
        """In the backward pass: confirm the function, bind it, and sum its gradient."""
        self._confirm(tensors)
        searched = not self._closed and not self.binding.transformed
        with self.binding.bound(tensors, wanted) as leaves:
            yield Gradient(leaves, self._changed if searched else None, half)

    def _confirm(self, tensors: Sequence[Tensor]) -> None:
        if self._samples != _samples(tensors):
            raise RuntimeError(
                f"a parameter of {self.binding.subject} changed between the forward and the "
                "backward pass; call backward() before the optimiser's step"
            )
        if self.trusted:
            return
        values, marks = self._observe(tensors, again=True)
        if (gap := _gap(self._values, values)) > self._tolerance:
            raise self._changed(f"its values differ by {gap:.2g} of the largest")
        if marks is not None and self._marks is not None and self._tolerance == _ROUNDING:
            norms = torch.maximum(marks[:, :1], self._marks[:, :1])
            if ((marks - self._marks).abs() > 1e-3 * norms + 1e-6 * norms.max()).any():
                raise self._changed("its values are the same, but their gradient is not")

    def _changed(self, evidence: str) -> RuntimeError:
        return RuntimeError(
            f"{self.binding.subject} is not the function that it was in the forward pass: "
            f"{evidence}. The backward pass evaluates it again, so no time, index, buffer, closure "
            "or mode may change in between; give the layer what varies as times= or condition=, "
            "or call backward() before the change"
        )

    def _observe(
        self, tensors: Sequence[Tensor], again: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """The values, and for each small tensor two numbers that mark its gradient."""
        if self._closed:
            with (
                self.binding.bound(tensors, [False] * len(tensors))
                if again
                else self.binding.running()
            ):
                return self._call().detach(), None
        own = len(tensors) - len(self.binding.foreign)
        small = [
            w and t.numel() <= _MOST_NUMBERS for t, w in zip(tensors, self._wanted, strict=True)
        ]
        wanted = small[:own] + self._wanted[own:]
        with self.binding.bound(tensors, wanted) as leaves, torch.enable_grad():
            values, _ = saved_tensors(self._call)  # kept from any hooks around the layer
            if self.binding.foreign:
                reached = {id(leaf) for leaf in graphs.leaves(values)}
                if not all(id(leaf) in reached for leaf in leaves[own:]):
                    lost = self._changed("it no longer reads a tensor that requires a gradient")
                    raise lost if again else self.binding.unreachable()
            chosen = [leaf for leaf, marked in zip(leaves, small, strict=True) if marked]
            if not chosen or not values.requires_grad or values.is_meta:
                return values.detach(), None
            weights = _pattern(values.numel(), values).view_as(values) / 8
            with torch.autocast(values.device.type, enabled=False):
                parts = torch.autograd.grad(values, chosen, weights.to(values), allow_unused=True)
        return values.detach(), torch.stack([_mark(part, values) for part in parts])


def _pattern(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, dtype=torch.float32, device=like.device).mul_(2.4).cos_()


def _mark(gradient: Tensor | None, like: Tensor) -> Tensor:
    """Its norm, and its product with a pattern."""
    if gradient is None:
        return like.new_zeros(2, dtype=torch.float32)
    flat = gradient.to_dense().flatten()
    flat = (torch.view_as_real(flat).flatten() if flat.is_complex() else flat).float()
    return torch.stack([flat.norm(), (flat * _pattern(len(flat), flat)).sum()]).to(like.device)


def _gap(first: Tensor, second: Tensor) -> float:
    """Relative to the largest value. It is NaN, and so never too large, if any value is NaN."""
    if first.shape != second.shape:
        return torch.inf
    if first.is_meta or torch.equal(first, second):
        return 0.0
    return float((first - second).abs().max() / torch.maximum(first.abs(), second.abs()).max())


def _samples(tensors: Sequence[Tensor]) -> list[bytes]:
    """A few values of each float32 tensor on the CPU. Reading a GPU's would wait for it.

    Fused optimisers and writes to `.data` change a parameter without telling autograd.
    """
    plain = (t for t in tensors if type(t) in (Tensor, nn.Parameter) and t.is_cpu)
    arrays = (t.detach().numpy() for t in plain if t.dtype == torch.float32 and not t.is_sparse)
    return [array.flat[:: array.size // 64 + 1].tobytes() for array in arrays]
