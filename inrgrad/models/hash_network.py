"""A hash grid and its ReLU perceptron as one differentiable step, on the fused kernels."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..kernels.hash_ops import hash_encode, require_levels_fit
from ..kernels.native import NativeKernels
from ..kernels.pages import fresh_zeros
from ..kernels.twins.hash_grid import perceptron
from .evaluation import GridChunk
from .fusion import running_gradient


class HashNetwork(torch.autograd.Function):
    """Keeps at most the encoding for backward, which computes the hidden layers again."""

    @staticmethod
    def forward(
        ctx: Any,
        kernels: NativeKernels,
        levels: Tensor,
        points: Tensor,
        table: Tensor,
        *mlp: Tensor,
    ) -> Tensor:
        require_levels_fit(levels, table.shape)
        values, kept = kernels.hash_network(levels, table, mlp, points)
        ctx.kernels = kernels
        ctx.save_for_backward(levels, points, kept, table, *mlp)
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        levels, points, kept, table, *mlp = ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, None, None, *_with_graph(levels, points, table, mlp, grad)
        total = running_gradient(table)
        if not ctx.needs_input_grad[3]:  # the kernel skips a table of no entries
            total = table.new_empty((0, table.shape[1]))
        grad_table = fresh_zeros(table, table.shape) if total is None else total
        grad_mlp = ctx.kernels.hash_network_backward(
            levels, mlp, points, kept, grad.contiguous(), grad_table
        )
        return None, None, None, grad_table if total is None else None, *grad_mlp


class HashLines(torch.autograd.Function):
    """The same on consecutive voxels, on the CPU. It keeps nothing for backward."""

    @staticmethod
    def forward(
        ctx: Any, kernels: NativeKernels, chunk: GridChunk, levels: Tensor, *weights: Tensor
    ) -> Tensor:
        ctx.kernels, ctx.chunk = kernels, chunk
        ctx.save_for_backward(levels, *weights)
        place = chunk.runs, chunk.begin, chunk.size, chunk.axes
        return kernels.evaluate_hash_grid(*place, levels, weights[0], weights[1:])[:, None]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (levels, table, *mlp), chunk = ctx.saved_tensors, ctx.chunk
        grad_table = chunk.gradients.zeros_like(table)
        grad_mlp = ctx.kernels.hash_lines_backward(
            chunk.runs, chunk.begin, chunk.axes, levels, table, mlp, grad.contiguous(), grad_table
        )
        return None, None, None, grad_table, *grad_mlp


def _with_graph(
    levels: Tensor, points: Tensor, table: Tensor, mlp: list[Tensor], grad: Tensor
) -> list[Tensor | None]:
    """The same gradients from torch, so that they can be differentiated again."""
    table, *mlp = inputs = [t.view_as(t) for t in (table, *mlp)]  # tied weights count once each
    values = perceptron(hash_encode(levels, table, points), mlp)
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    grads = iter(torch.autograd.grad(values, wanted, grad, create_graph=True))
    return [next(grads) if tensor.requires_grad else None for tensor in inputs]
