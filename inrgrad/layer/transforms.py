"""Running under `torch.func`, whose tensors are wrappers with no memory for a kernel to read."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


def are_active() -> bool:
    return torch._C._are_functorch_transforms_active()


def require_supported() -> None:
    for interpreter in _functorch.get_interpreter_stack() or ():
        if interpreter.key() != _functorch.TransformType.Grad:
            raise RuntimeError(
                f"INRProjection cannot run under torch.func's {interpreter.key().name.lower()}, "
                "only under grad, vjp, jacrev and functional_call; call it in a loop, or use "
                "return_volume=True with inrgrad.Projector"
            )


def unwrapped(tensor: Tensor) -> Tensor:
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


class Substitution(TorchFunctionMode):
    """Gives every torch operation the `stand_ins` in place of the tensors of those ids."""

    def __init__(self, stand_ins: Mapping[int, Tensor], *, unwrap: bool) -> None:
        super().__init__()
        self._stand_ins, self._unwrap = stand_ins, unwrap

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._replace, (args, kwargs or {}))
        return func(*args, **kwargs)

    def _replace(self, tensor: Tensor) -> Tensor:
        if id(tensor) in self._stand_ins:
            return self._stand_ins[id(tensor)]
        # A transform that the network itself has started keeps its wrappers.
        return unwrapped(tensor) if self._unwrap and not are_active() else tensor


@contextmanager
def outside() -> Iterator[None]:
    """Run the block as if no transform were active, on the values of any wrappers."""
    with ExitStack() as stack:
        if are_active():
            while _functorch.peek_interpreter_stack() is not None:
                stack.callback(
                    _functorch.push_dynamic_layer_stack, _functorch.pop_dynamic_layer_stack()
                )
            stack.enter_context(Substitution({}, unwrap=True))
        yield
