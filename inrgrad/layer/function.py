"""Algorithm 1 of the paper, as an autograd function."""

from typing import Any

import torch
from torch import Tensor

from .step import Step


class SampledProjection(torch.autograd.Function):
    """Forward is exact and keeps no graph. Backward is an unbiased estimate from a few voxels."""

    @staticmethod
    def forward(ctx: Any, step: Step, *parameters: Tensor) -> tuple[Tensor | None, ...]:
        z, volume, penalty = step.project()  # z = P E{f}
        ctx.step = step
        # Saving the parameters makes autograd refuse a backward pass after they have changed.
        ctx.save_for_backward(volume if step.prior else None, *parameters)
        ctx.set_materialize_grads(False)
        return z, volume, penalty

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "INRProjection has no second derivative: its gradient is a sampled estimate with "
                "no graph, so create_graph=True cannot pass through it"
            )
        step: Step = ctx.step
        volume, *parameters = ctx.saved_tensors
        with step.inr.bound(parameters, ctx.needs_input_grad[1:]) as gradient:
            # The weights are v_i / P(i in I), with v = P^T dL/dz and any terms on the volume.
            for sample in step.samples(volume, *cotangents):
                gradient.add(sample.coordinates, sample.weights)  # of sum_i weight_i f(x_i)
        return None, *step.ranks.sum_gradients(gradient.sums, parameters)
