"""The tensors that a user's network or prior reads, which the backward pass must give it again."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..models.fusion import private_leaf
from . import graphs, transforms


class Binding:
    """`tensors` are all that may want a gradient: first the *own*, then the *foreign*.

    Own tensors lie in tables, where others can be put for a while: the module's parameters and
    buffers, the `arguments` of the call, and each parametrisation's value, which is computed once
    a step. Foreign ones are reached in any other way, such as a closure.
    """

    def __init__(self, subject: str, module: object, arguments: dict[str, Tensor]) -> None:
        self.subject, self.arguments = subject, arguments
        self.transformed = transforms.are_active()
        parts = list(module.modules()) if isinstance(module, nn.Module) else []
        self._computed = {
            (part, name): getattr(part, name)
            for part in parts
            if "parametrizations" in part._modules
            for name in part.get_submodule("parametrizations")._modules
        }
        learned = _slots([*(part._parameters for part in parts), arguments, self._computed])
        buffers = _slots([part._buffers for part in parts])
        self._slots, self.buffers = learned + buffers, [tensor for _, _, tensor in buffers]
        own = [t for _, _, t in learned] + [t for _, _, t in buffers if t.requires_grad]
        self._own = list({id(tensor): tensor for tensor in own}.values())
        self.foreign: list[Tensor] = []

    @property
    def tensors(self) -> list[Tensor]:
        return self._own + self.foreign

    def discover(self, first: Callable[[], Tensor], call: Callable[[], Tensor]) -> list[Tensor]:
        """Find the foreign tensors from two calls with a graph, and return both results.

        The first is an ordinary one, so whatever the module caches gets its proper graph.
        """
        with self._parametrisations():
            earlier = first()
            with self._holding({id(tensor): tensor.detach() for tensor in self._own}):
                later = call()
                found = graphs.shared_tensors(earlier, later, call) if later.requires_grad else []
        if any(tensor is None for tensor in found):
            raise self.unreachable()
        self.foreign = [tensor for tensor in found if tensor is not None]
        return [earlier.detach(), later.detach()]

    def unreachable(self) -> RuntimeError:
        return RuntimeError(
            f"{self.subject} hands a computed tensor that requires a gradient straight to a custom "
            "autograd function or to TorchScript, where the layer cannot give it one; pass that "
            "tensor as condition=, or put it in with torch.func.functional_call"
        )

    @contextmanager
    def running(self) -> Iterator[None]:
        """For calls whose graph, if they make one, is not used."""
        unfit = not torch.is_inference_mode_enabled() and any(t.is_inference() for t in self._own)
        if self.transformed or unfit:  # no graph may hold a tensor from inference mode
            plain = [t.clone() if unfit else transforms.unwrapped(t) for t in self.tensors]
            context: Any = self.bound(plain, [tensor.is_floating_point() for tensor in plain])
        else:
            context = self._parametrisations()
        with context:
            yield

    @contextmanager
    def bound(self, values: Sequence[Tensor], wanted: Sequence[bool]) -> Iterator[list[Tensor]]:
        """Let the function read these values for `tensors`. Yields the leaves that hold them.

        New leaves keep the hooks of the real tensors from firing once for every batch, and serve
        a forward pass that ran under `torch.func.functional_call`. A foreign leaf stands for
        itself, with its hooks off.
        """
        own = len(self._own)
        leaves = [private_leaf(v, want) for v, want in zip(values, wanted, strict=True)]
        stand_ins: dict[int, Tensor] = {}
        with ExitStack() as stack:
            for index, tensor in enumerate(self.foreign, own):
                if tensor.is_leaf and not self.transformed:
                    leaves[index] = stack.enter_context(_without_hooks(tensor))
                else:
                    stand_ins[id(tensor)] = leaves[index]
            swaps: dict[int, Tensor] = {
                id(old): leaf for old, leaf in zip(self._own, leaves, strict=False)
            }
            if self.transformed:
                swaps = {id(t): transforms.unwrapped(t) for _, _, t in self._slots} | swaps
            stack.enter_context(self._holding(swaps))
            stack.enter_context(self._parametrisations())
            if stand_ins or self.transformed:
                stack.enter_context(transforms.Substitution(stand_ins, unwrap=self.transformed))
            yield list(leaves)

    @contextmanager
    def replacing(self, own: Sequence[Tensor], others: Sequence[Tensor]) -> Iterator[None]:
        """Let the function read `others`, with their graph, for those of its own tensors."""
        swaps = {id(old): new for old, new in zip(own, others, strict=True)}
        with self._holding(swaps), self._parametrisations():
            yield

    @contextmanager
    def _holding(self, swaps: dict[int, Any]) -> Iterator[None]:
        """The tables hold what they held at first, or what `swaps` has for its id."""
        present = [table[name] for table, name, _ in self._slots]
        try:
            for table, name, tensor in self._slots:
                table[name] = swaps.get(id(tensor), tensor)
            yield
        finally:
            for (table, name, _), tensor in zip(self._slots, present, strict=True):
                table[name] = tensor

    @contextmanager
    def _parametrisations(self) -> Iterator[None]:
        """A parametrised tensor is a property of the module's class, which its copies share."""
        with ExitStack() as stack:
            for kind, name in {(type(part), name) for part, name in self._computed}:
                real = getattr(kind, name)
                stack.callback(setattr, kind, name, real)
                setattr(kind, name, real.getter(self._reader(name, real.fget)))
            yield

    def _reader(self, name: str, compute: Callable[[Any], Tensor]) -> Callable[[Any], Tensor]:
        known = self._computed
        return lambda part: known[part, name] if (part, name) in known else compute(part)


def _slots(tables: list[Any]) -> list[tuple[Any, Any, Tensor]]:
    return [(table, name, t) for table in tables for name, t in table.items() if t is not None]


@contextmanager
def _without_hooks(leaf: Tensor) -> Iterator[Any]:
    hooks: Any = leaf._backward_hooks or {}
    kept = dict(hooks)
    hooks.clear()
    try:
        yield leaf
    finally:
        hooks.update(kept)
