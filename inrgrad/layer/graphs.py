"""Which tensors a function reads, found from its autograd graphs."""

from collections.abc import Callable, Container, Iterator
from typing import Any, TypeAlias

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

Edge: TypeAlias = tuple[Any, int]  # a node, and which of its outputs


def edges(values: Tensor, stop_at: Container[Any] = ()) -> Iterator[Edge]:
    """Those of the graph of `values`, in an order that depends on its structure alone."""
    pending: list[Edge] = [(values.grad_fn, values.output_nr)]
    seen: set[Edge] = set()
    while pending:
        node, _ = edge = pending.pop()
        if node is not None and edge not in seen:
            seen.add(edge)
            yield edge
            if node not in stop_at:
                pending += node.next_functions


def leaves(values: Tensor) -> list[Tensor]:
    return [node.variable for node, _ in edges(values) if hasattr(node, "variable")]


def shared_tensors(
    earlier: Tensor, later: Tensor, call: Callable[[], Tensor]
) -> list[Tensor | None]:
    """The tensors that require a gradient and outlive a call, from the results of two calls.

    One that autograd does not hold is caught in a third `call`, and is `None` if no operation
    that Python can see takes it.
    """
    old = {node for node, _ in edges(earlier)}
    border = [edge for edge in edges(later, old) if edge[0] in old]
    catcher = _Catcher(old)
    if not all(hasattr(node, "variable") for node, _ in border):
        with catcher:
            call()
    return [getattr(edge[0], "variable", catcher.caught.get(edge)) for edge in border]


class _Catcher(TorchFunctionMode):
    def __init__(self, nodes: Container[Any]) -> None:
        super().__init__()
        self._nodes = nodes
        self.caught: dict[Edge, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for tensor in tree_leaves((args, kwargs)):
            if isinstance(tensor, Tensor) and tensor.grad_fn in self._nodes:
                self.caught[tensor.grad_fn, tensor.output_nr] = tensor
        return func(*args, **(kwargs or {}))
