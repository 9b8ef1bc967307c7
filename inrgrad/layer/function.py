"""Algorithm 1 of the paper, as an autograd function."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from ..memory import foreign_allocations
from .call import Call
from .derivative import Derivative
from .geometry import GeometryGradient

_NO_SECOND_DERIVATIVE = (
    "INRProjection has no second derivative: its gradient is a sampled estimate with no graph, so "
    "create_graph=True cannot pass through it"
)


class SampledProjection(torch.autograd.Function):
    """Forward is exact and keeps no graph. Backward is an unbiased estimate from a few voxels.

    `table` is that of a learned geometry, at which the call's projector is held.
    """

    @staticmethod
    def forward(call: Call, table: Tensor | None, *tensors: Tensor) -> tuple[Tensor | None, ...]:
        return call.project(tensors)  # z = P E{f}, the volume, the prior, and values for backward

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.call, _, *tensors = inputs
        # Saving the tensors makes autograd refuse a backward pass after they have changed.
        ctx.save_for_backward(output[3], *tensors)
        ctx.set_materialize_grads(False)
        if output[3] is not None:
            ctx.mark_non_differentiable(output[3])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        run = torch.compiler.disable(_backward) if torch.compiler.is_compiling() else _backward
        return None, *run(ctx, *cotangents[:3])


@foreign_allocations()
def _gradients(
    call: Call,
    wanted: Sequence[bool],
    cotangents: Sequence[Tensor | None],
    values: Tensor | None,
    tensors: Sequence[Tensor],
) -> list[Tensor | None]:
    """By the table, then by the tensors."""
    geometry = GeometryGradient(call.step) if wanted[0] else None
    with call.gradients(tensors, wanted[1:]) as gradients:
        for step, own in call.steps(*cotangents):  # one for each time
            if geometry:
                geometry.add(step, values, own[0])
            if any(wanted[1:]):
                v = Derivative(step, values, *own)  # P^T dL/dz, and any terms on the volume
                with closing((v.replayed if step.random else v.samples)(*gradients[1:])) as samples:
                    for sample in samples:  # weighted by v_i / P(i in I)
                        step.inr.differentiate(sample.coordinates, sample.weights, gradients[0])
    sums = [total for gradient in gradients for total in gradient.sums()]
    return [geometry.total() if geometry else None, *call.step.ranks.sum_gradients(sums, tensors)]


def _backward(ctx: Any, *cotangents: Tensor | None) -> Sequence[Tensor | None]:
    call, wanted, (values, *tensors) = ctx.call, ctx.needs_input_grad[1:], ctx.saved_tensors
    if call.step.inr.binding.transformed:
        return _UnderTransforms.apply(call, list(wanted), *cotangents, values, *tensors)
    if torch.is_grad_enabled():
        raise RuntimeError(_NO_SECOND_DERIVATIVE)
    return _gradients(call, wanted, cotangents, values, tensors)


class _UnderTransforms(torch.autograd.Function):
    """The backward pass, to which `torch.func` then gives plain tensors."""

    @staticmethod
    def forward(call: Call, wanted: list[bool], *tensors: Any) -> tuple[Tensor | None, ...]:
        return tuple(_gradients(call, wanted, tensors[:3], tensors[3], tensors[4:]))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        raise RuntimeError(_NO_SECOND_DERIVATIVE)

    @staticmethod
    def vmap(info: Any, axes: Any, call: Call, wanted: list[bool], *tensors: Any) -> Any:
        """For `jacrev`: one backward pass for each row."""
        rows = []
        for row in range(info.batch_size):
            pairs = zip(tensors, axes[2:], strict=True)
            own = (t if axis is None else t.select(axis, row) for t, axis in pairs)
            rows.append(_UnderTransforms.apply(call, wanted, *own))
        stacks = tuple(None if c[0] is None else torch.stack(c) for c in zip(*rows, strict=True))
        return stacks, tuple(None if stack is None else 0 for stack in stacks)
