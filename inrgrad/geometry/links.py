"""How a beam stays tied to the tensors that it was given, so that they get gradients.

A field that depends on such a tensor holds a `Field`, which is worked out afresh at every use.
Nothing is cached, so it does not matter how the tensor is updated.
"""

import zlib
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from .. import checks
from ..checks import Array
from .arrays import Values, beside, library, on_host, placed


class Link:
    """`function(*inputs, **options)`, where an input is a link or fixed numbers."""

    def __init__(self, function: Callable[..., Values], *inputs: Any, **options: Any) -> None:
        self._function, self._inputs, self._options = function, inputs, options

    def values(self, device: torch.device | None = None) -> Values:
        """As a tensor with a graph on `device`, or with `None` as an array."""
        return self._function(*(values_of(x, device) for x in self._inputs), **self._options)

    def sources(self) -> Iterator["Source"]:
        for link in self._inputs:
            if isinstance(link, Link):
                yield from link.sources()


class Field(Link):
    """What a beam holds in place of a field's numbers."""

    def __init__(self, link: Link, shape: tuple[int, ...]) -> None:
        super().__init__(_shaped, link, shape=shape)
        self.shape = shape

    def __len__(self) -> int:
        return self.shape[0]

    def attribute(self) -> Any:
        """The present values as a float or as tuples, which lead back here if a beam gets them."""
        numbers = frozen(self.values())
        shown = _Numbers(numbers) if self.shape else _Number(numbers)
        shown.link = self
        return shown

    def picked(self, indices: list[int]) -> "Field":
        return Field(Link(_taken, self, indices=np.array(indices)), (len(indices), *self.shape[1:]))


class Source(Link):
    """A tensor that was given for the argument `name`."""

    def __init__(self, name: str, tensor: Tensor) -> None:
        self.name, self.tensor = name, tensor
        self._parents = [(leaf, _fingerprint(leaf)) for leaf in _leaves(tensor)]

    def values(self, device: torch.device | None = None) -> Values:
        if device is None:
            return _read(self.tensor)
        # A copy, so that a graph keeps the values that it was built on.
        return self.tensor.to(device, non_blocking=self.tensor.is_cpu, copy=True).double()

    def sources(self) -> Iterator["Source"]:
        yield self

    def require_current(self) -> None:
        if any(_fingerprint(leaf) != mark for leaf, mark in self._parents):
            raise RuntimeError(
                f"{self.name} was computed from tensors that have changed since, so the geometry "
                "is out of date; build the beam and its projector again in each step, or give "
                "the beam the learned tensor itself"
            )

    def __getstate__(self) -> dict[str, Any]:
        if not self.tensor.is_leaf:
            raise RuntimeError(
                f"{self.name} was computed from other tensors, and a copy of the geometry would "
                "cut their gradient; copy geometry.detach(), or give the beam the learned tensor "
                "itself"
            )
        return self.__dict__


class _Attribute:
    link: Link | None = None


class _Number(_Attribute, float):
    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


class _Numbers(_Attribute, tuple):
    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)


def linked(name: str, value: Any) -> Any:
    """A link if the argument `value` holds a tensor that can be learned, or else its numbers."""
    if isinstance(value, _Attribute) and value.link is not None:
        # A value that was read before an update stands for that old value.
        return value.link if value == frozen(value.link.values()) else value
    if isinstance(value, Tensor):
        # A frozen parameter may be thawed later.
        learned = value.requires_grad or isinstance(value, nn.Parameter)
        return _link_to(name, value) if learned else _read(value)
    if not isinstance(value, list | tuple) or not _holds_tensors(value):
        return value
    items = [linked(name, item) for item in value]
    parts = [numbers_of(name, item) for item in items]
    if len({part.shape or (1,) for part in parts}) != 1:
        raise ValueError(f"the parts of {name} must have one shape, got {[p.shape for p in parts]}")
    return derived(_stacked, *map(kept, items, parts))


def derived(function: Callable[..., Values], *inputs: Any, **options: Any) -> Any:
    """A link if any input is one, or else the result."""
    link = Link(function, *inputs, **options)
    return link if any(isinstance(x, Link) for x in inputs) else link.values()


def numbers_of(name: str, value: Any) -> Array:
    """The present, finite values of what `linked` returned."""
    return checks.finite_array(name, value.values() if isinstance(value, Link) else value)


def kept(value: Any, checked: Any) -> Any:
    """What a field holds: the `checked` numbers of `value`, or a `Field` of their shape."""
    if isinstance(value, Field) and value.shape == np.shape(checked):
        return value
    if isinstance(value, Link):
        return Field(value, np.shape(checked))
    return frozen(np.asarray(checked))


def values_of(field: Any, device: torch.device | None) -> Values:
    return field.values(device) if isinstance(field, Link) else placed(field, device)


def frozen(array: Array) -> Any:
    """A float, a tuple or a tuple of tuples."""
    numbers = array.tolist()
    if array.ndim > 1:
        return tuple(map(tuple, numbers))
    return tuple(numbers) if array.ndim else numbers


def no_gradient(sources: list[Source], method: str) -> Tensor:
    """A 0 to add to the result of `method`, which raises if these tensors' gradient is needed."""
    names = ", ".join(sorted({source.name for source in sources}))
    message = (
        f"{method} has no gradient by the geometry ({names}); call it under torch.no_grad(), or "
        "with a projector of geometry.detach()"
    )
    return _NoGradient.apply(message, *(source.tensor for source in sources))


class _NoGradient(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, *tensors: Tensor) -> Tensor:
        return torch.zeros((), device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> NoReturn:
        raise RuntimeError(ctx.message)


def _holds_tensors(items: list[Any] | tuple[Any, ...]) -> bool:
    return any(
        isinstance(item, Tensor | _Attribute)
        or (isinstance(item, list | tuple) and _holds_tensors(item))
        for item in items
    )


def _link_to(name: str, tensor: Tensor) -> Link:
    """A view of a leaf, such as `pose[0]`, is tied to that leaf, and so can follow it."""
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    leaves = [] if tensor._base is None else _leaves(tensor)
    bases = [leaf for leaf in leaves if tensor._base is leaf or tensor._base is leaf._base]
    if not bases or not (base := bases[0]).is_contiguous() or base.dtype != tensor.dtype:
        return Source(name, tensor)
    places = np.full(tensor.shape, tensor.storage_offset() - base.storage_offset())
    for index, stride in zip(np.indices(tensor.shape), tensor.stride(), strict=True):
        places += index * stride
    flat = Link(_shaped, Source(name, base), shape=(base.numel(),))
    return Link(_shaped, Link(_taken, flat, indices=places.ravel()), shape=places.shape)


def _leaves(tensor: Tensor) -> list[Tensor]:
    """The tensors that `tensor` was computed from, of those that require a gradient."""
    leaves, seen, pending = [], set(), [tensor.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            pending += [parent for parent, _ in node.next_functions]
    return leaves


def _fingerprint(leaf: Tensor) -> int:
    """By values: fused optimisers and writes to `.data` do not tell autograd."""

    def of(tensor: Tensor) -> int:
        values = tensor.detach().flatten().cpu().clone(memory_format=torch.contiguous_format)
        return zlib.crc32(values.view(torch.uint8).numpy().data)

    return on_host(of, leaf)


def _read(tensor: Tensor) -> Array:
    return on_host(lambda plain: plain.detach().cpu().double().numpy().copy(), tensor)


def _shaped(values: Values, shape: tuple[int, ...]) -> Values:
    single = tuple(values.shape) in ((), (1,))
    return library(values).broadcast_to(values.reshape(() if single else shape), shape)


def _stacked(*parts: Values) -> Values:
    """A part of one element counts as a number, as it does for `torch.tensor`."""
    return library(parts[0]).stack([p.reshape(()) if p.shape == (1,) else p for p in parts])


def _taken(values: Values, indices: np.ndarray) -> Values:
    return values[beside(values, indices)]
