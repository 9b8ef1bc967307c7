"""A projector's derivatives, by its input and by its geometry, for autograd and `torch.func`."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from .base import BaseProjector


def apply_linear(
    projector: "BaseProjector", data: Tensor, views: Tensor | None, adjoint: bool
) -> Tensor:
    # torch.compile cannot trace a function that has a rule for tangents.
    function = _Apply if torch.compiler.is_compiling() else _ApplyWithTangents
    return function.apply(data, projector.learned_table(), projector, views, adjoint)


class _Apply(torch.autograd.Function):
    """The table is an input, so a backward pass meets the geometry that its forward pass had."""

    @staticmethod
    def forward(
        data: Tensor,
        table: Tensor | None,
        projector: "BaseProjector",
        views: Tensor | None,
        adjoint: bool,
    ) -> Tensor:
        return projector.at(table)._apply_each(data.detach(), views, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        data, table, ctx.projector, ctx.views, ctx.adjoint = inputs
        ctx.save_for_backward(table, data if table is not None and table.requires_grad else None)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (table, data), setting = ctx.saved_tensors, (ctx.projector, ctx.views)
        by_data = by_table = None
        if ctx.needs_input_grad[0]:
            function = _Apply if torch.compiler.is_compiling() else _ApplyWithTangents
            by_data = function.apply(grad, table, *setting, not ctx.adjoint)
        if data is not None:
            x, y = (grad, data) if ctx.adjoint else (data, grad)
            by_table = _TableGradient.apply(x, y, table, *setting)
        return by_data, by_table, None, None, None

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], data: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _ApplyWithTangents.apply(data.movedim(dims[0], 0), *rest), 0


class _ApplyWithTangents(_Apply):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _Apply.setup_context(ctx, inputs, output)
        ctx.save_for_forward(inputs[1])

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *others: Any) -> Tensor:
        """A beam refuses a tensor that has a tangent, so the table has none."""
        table = ctx.saved_tensors[0]
        return _ApplyWithTangents.apply(tangent, table, ctx.projector, ctx.views, ctx.adjoint)


class _TableGradient(torch.autograd.Function):
    """The derivative of ⟨y, A x⟩ by the table, summed over any batch."""

    @staticmethod
    def forward(
        x: Tensor, y: Tensor, table: Tensor, projector: "BaseProjector", views: Tensor | None
    ) -> Tensor:
        held, gradient = projector.at(table), torch.zeros_like(table)
        for index in np.ndindex(*x.shape[: -projector.grid.ndim]):
            gradient += held._table_gradient(x[index].detach(), y[index].detach(), views)
        return gradient

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> NoReturn:
        raise RuntimeError(
            "the gradient by a geometry cannot be differentiated again; for second derivatives "
            "by the volume alone, use a projector of geometry.detach()"
        )

    jvp = backward

    @staticmethod
    def vmap(
        info: Any, dims: tuple[Any, ...], x: Tensor, y: Tensor, *rest: Any
    ) -> tuple[Tensor, int]:
        xs, ys = (
            [tensor] * info.batch_size if dim is None else tensor.unbind(dim)
            for tensor, dim in zip((x, y), dims, strict=False)
        )
        pairs = zip(xs, ys, strict=True)
        return torch.stack([_TableGradient.apply(*pair, *rest) for pair in pairs]), 0
