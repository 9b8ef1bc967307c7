"""Any linear operator with an adjoint, as a projector."""

import warnings
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .. import checks
from ..geometry import Geometry, Grid
from .adjoint import warn_unless_adjoint
from .base import BaseProjector
from .leap import LeapProjector
from .leap_geometry import is_leap_model

_FORWARD, _ADJOINT = ("__call__", "forward"), ("T", "adjoint")


def as_projector(obj: Any) -> BaseProjector:
    """`obj` itself if it is a projector, or else a projector that wraps it."""
    if isinstance(obj, BaseProjector):
        return obj
    if is_leap_model(obj):
        return LeapProjector(obj)
    if is_leap_model(getattr(obj, "leapct", None)):  # leaptorch's modules reuse their outputs
        return LeapProjector(obj.leapct)
    if isinstance(obj, Geometry):
        raise TypeError(
            f"expected a projector but got a {type(obj).__name__}; "
            "pass inrgrad.Projector(geometry, grid)"
        )
    return OperatorProjector(obj)


class OperatorProjector(BaseProjector):
    """Wraps an object that has a `grid`, `A(x)` or `forward(x)`, and `T(y)` or `adjoint(y)`.

    The two maps get one float32 tensor, which they may overwrite, on the operator's `device` (by
    default where a module's tensors are, or the CPU). They return a tensor or an array, which
    they may reuse. The first axis of the projections counts as the views.
    """

    def __init__(self, operator: Any) -> None:
        needs = {
            "A(x) or A.forward(x)": _method(operator, _FORWARD) is not None,
            "A.T(y) or A.adjoint(y)": _method(operator, _ADJOINT) is not None,
            "A.grid, an inrgrad.Grid": isinstance(getattr(operator, "grid", None), Grid),
        }
        if not all(needs.values()):
            missing = "; ".join(need for need, met in needs.items() if not met)
            raise TypeError(
                "the projector must be an inrgrad.Projector, a leapctype.tomographicModels or a "
                f"linear operator A, but this {type(operator).__name__} lacks {missing}"
            )
        shape = tuple(_call(operator, _FORWARD, torch.zeros(operator.grid.shape)).shape)
        if not shape or 0 in shape:
            raise ValueError(f"the operator must return projections, but returned shape {shape}")
        super().__init__(operator.grid, shape)
        self.operator = operator
        if _learns(operator):
            warnings.warn(
                f"this {type(operator).__name__} holds tensors that require a gradient, but as a "
                "projector it runs with no graph and they get none; apply it to the volume that "
                "layer(return_volume=True) gives, or use an inrgrad.Projector",
                stacklevel=2,
            )
        warn_unless_adjoint(self, "this operator", "use a matched pair with the same scale")

    def _project(self, x: Tensor, views: Tensor | None) -> Tensor:
        y = self._run(_FORWARD, x.masked_fill(self._outside(x.device), 0), self.projection_shape)
        return y if views is None else y[views]

    def _backproject(self, y: Tensor, views: Tensor | None) -> Tensor:
        if views is None:
            full = y.clone()
        else:
            full = y.new_zeros(self.projection_shape).index_add_(0, views.to(y.device), y)
        x = self._run(_ADJOINT, full, self.grid.shape)
        return x.masked_fill_(self._outside(x.device), 0)

    def _run(self, names: tuple[str, str], data: Tensor, shape: tuple[int, ...]) -> Tensor:
        result = _call(self.operator, names, data)
        if result.shape != shape:
            which = "projection" if names is _FORWARD else "adjoint"
            raise ValueError(
                f"the operator's {which} returned shape {tuple(result.shape)}, expected {shape}; "
                "reshape its result"
            )
        return result.to(data, copy=True, memory_format=torch.contiguous_format)


def _learns(operator: Any) -> bool:
    """Whether a parameter, an attribute or a projector's geometry in `operator` is learned."""
    parts = [operator, *getattr(operator, "__dict__", {}).values()]
    modules = [module for part in parts if isinstance(part, nn.Module) for module in part.modules()]
    tensors = [*parts, *(parameter for module in modules for parameter in module.parameters())]
    for module in modules:
        if isinstance(geometry := getattr(module, "geometry", None), Geometry):
            tensors += [source.tensor for source in geometry.sources()]
    return any(isinstance(tensor, Tensor) and tensor.requires_grad for tensor in tensors)


def _method(operator: Any, names: tuple[str, str]) -> Callable[[Tensor], Any] | None:
    return next(filter(callable, (getattr(operator, name, None) for name in names)), None)


def _call(operator: Any, names: tuple[str, str], data: Tensor) -> Tensor:
    device = getattr(operator, "device", None)
    if device is None and isinstance(operator, nn.Module):
        device = next((t.device for t in chain(operator.buffers(), operator.parameters())), None)
    method = _method(operator, names)
    assert method is not None
    data = data.to(device or "cpu", torch.float32)
    with torch.no_grad(), torch.autocast(data.device.type, enabled=False):
        return checks.float_tensor("the operator's result", method(data)).detach()
