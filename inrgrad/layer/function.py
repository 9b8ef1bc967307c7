"""Algorithm 1 of the paper, as an autograd function."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .derivative import Derivative
from .step import Step


class SampledProjection(torch.autograd.Function):
    """Forward is exact and keeps no graph. Backward is an unbiased estimate from a few voxels."""

    @staticmethod
    def forward(ctx: Any, step: Step, *parameters: Tensor) -> tuple[Tensor | None, ...]:
        z, volume, penalty, values = step.project()  # z = P E{f}
        ctx.step, ctx.witness = step, _witness(parameters)
        # Saving the parameters makes autograd refuse a backward pass after they have changed.
        ctx.save_for_backward(values, *parameters)
        ctx.set_materialize_grads(False)
        return z, volume, penalty

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        run = torch.compiler.disable(_gradients) if torch.compiler.is_compiling() else _gradients
        return None, *run(ctx, *cotangents)


def _gradients(ctx: Any, *cotangents: Tensor | None) -> list[Tensor | None]:
    if torch.is_grad_enabled():
        raise RuntimeError(
            "INRProjection has no second derivative: its gradient is a sampled estimate with "
            "no graph, so create_graph=True cannot pass through it"
        )
    step: Step = ctx.step
    values, *parameters = ctx.saved_tensors
    if ctx.witness != _witness(parameters):
        raise RuntimeError(
            "a parameter of the INR changed between the forward and the backward pass; "
            "call backward() before the optimiser's step"
        )
    v = Derivative(step, values, *cotangents)  # P^T dL/dz, and any terms on the volume
    with step.inr.bound(parameters, ctx.needs_input_grad[1:]) as gradient:
        for sample in v.samples():
            gradient.add(sample.coordinates, sample.weights)  # of f(x_i) v_i / P(i in I)
    return step.ranks.sum_gradients(gradient.sums(), parameters)


def _witness(parameters: Sequence[Tensor]) -> list[bytes]:
    """A few values of each float32 parameter on the CPU. Reading a GPU's would wait for it.

    Fused optimisers and writes to `.data` change a parameter without telling autograd.
    """
    plain = (p for p in parameters if type(p) in (Tensor, nn.Parameter) and p.is_cpu)
    arrays = (p.detach().numpy() for p in plain if p.dtype == torch.float32 and not p.is_sparse)
    return [array.flat[:: array.size // 64 + 1].tobytes() for array in arrays]
