"""Decides whether a kernel may stand in for a module's `forward`, or for autograd's sum.

A kernel computes what its author saw in `forward`. Whatever else changes the module's result, or
expects to be called, would be skipped without a sign, so each such thing turns fusion off.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.modules import module as every_module

Shortcut: TypeAlias = Callable[[Any], Tensor | None]  # of a GridChunk

_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
_CLOSED = {nn.Sequential, nn.Linear, nn.Identity, nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU}
_CLOSED |= {nn.Sigmoid, nn.Softplus, nn.Tanh}


def grid_shortcut(module: nn.Module, device: torch.device) -> Shortcut | None:
    """The `evaluate_grid` of `module`, if it has one that still describes its `forward`."""
    source = uncompiled(module)
    if type(source) is nn.Sequential and len(source) and runs_as_written(module, device):
        first, *rest = source
        shortcut = grid_shortcut(first, device)
        return None if shortcut is None else partial(_in_sequence, shortcut, nn.Sequential(*rest))
    for owner in map(vars, type(source).__mro__):
        if "evaluate_grid" in owner:
            usable = owner["evaluate_grid"] is not None and runs_as_written(module, device)
            return source.evaluate_grid if usable else None  # type: ignore[return-value]
        if "forward" in owner or "__call__" in owner:
            break
    return None


def runs_as_written(module: nn.Module, device: torch.device) -> bool:
    """Whether calling `module` on `device` runs its classes' code and nothing else."""
    if torch.is_autocast_enabled(device.type) or has_global_hooks():
        return False
    return not any(_is_altered(part) for part in module.modules())


def is_closed(module: nn.Module) -> bool:
    """Whether it is known to read only its parameters, its buffers and one point at a time."""
    return not has_global_hooks() and all(
        _is_of_a_closed_class(part)
        and not _is_altered(part)
        and not any(issubclass(kind, Tensor) for kind in set(map(type, vars(part).values())))
        for part in module.modules()
    )


def uncompiled(module: nn.Module) -> nn.Module:
    while _is_compiled(module):
        module = module.get_submodule("_orig_mod")
    return module


def private_leaf(value: Tensor, requires_grad: bool) -> nn.Parameter:
    """A parameter that only sums gradients in its `grad`, so a kernel may add to that directly."""
    leaf = nn.Parameter(value.detach(), requires_grad)
    vars(leaf)["_is_private"] = True
    return leaf


def is_private(tensor: Tensor) -> bool:
    return "_is_private" in vars(tensor)


def running_gradient(tensor: Tensor) -> Tensor | None:
    """The `grad` to add to in place, which spares a large table new zeros and a sum every batch."""
    if not is_private(tensor) or tensor._backward_hooks or tensor.grad is None:
        return None
    return tensor.grad if not tensor.grad.is_sparse and tensor.grad.is_contiguous() else None


def _in_sequence(first: Shortcut, rest: nn.Module, chunk: Any) -> Tensor | None:
    values = first(chunk)
    return None if values is None else torch.cat([rest(part) for part in values.split(chunk.batch)])


def _is_of_a_closed_class(module: nn.Module) -> bool:
    kind = type(module)
    return kind in _CLOSED or "_CLOSED" in vars(kind) or kind.__module__.startswith("tinycudann")


def has_global_hooks() -> bool:
    return any(getattr(every_module, f"_global{hooks}") for hooks in _HOOKS)


def _is_altered(module: nn.Module) -> bool:
    return (
        any(map(vars(module).get, _HOOKS))
        or "parametrizations" in module._modules
        or ("forward" in vars(module) and not _is_compiled(module))
    )


def _is_compiled(module: nn.Module) -> bool:
    """Whether it is a wrapper from `torch.compile`, whose class takes seconds to import."""
    return type(module).__name__ == "OptimizedModule" and "_orig_mod" in module._modules
