"""A reconstruction that the prior is trained in, and the data term's Hessian for each kind."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from inrgrad import Projector
from inrgrad.kernels.dispatch import kernels_for


@dataclass(frozen=True)
class Task:
    """The descent on `x` is `descent − H x`. H is the `response` at each frequency, or with a
    `projector` A it is Aᵀ F A, where `response` is the matrix F that acts on each row."""

    truth: Tensor
    inside: Tensor  # the field of view
    start: Tensor
    descent: Tensor
    response: Tensor
    noise: Tensor  # the descent's deviation, as an estimate would give it
    share: Tensor  # H's mean eigenvalue
    projector: Projector | None = None

    def to(self, device: torch.device) -> "Task":
        tensors = {f.name: getattr(self, f.name) for f in fields(self) if f.type is Tensor}
        return replace(self, **{k: x.to(device, non_blocking=True) for k, x in tensors.items()})


def filtered(x: Tensor, response: Tensor) -> Tensor:
    """Of a batch."""
    axes = list(range(1, x.ndim))
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=axes) * response, x.shape[1:], axes)


class Hessians(torch.autograd.Function):
    """Each task's H, on a batch. Those with a projector come first."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, tasks: list[Task]) -> Tensor:
        ctx.tasks, x, result = tasks, x.contiguous(), x.new_zeros(x.shape)
        kernels, count = kernels_for(x), sum(task.projector is not None for task in tasks)
        for volume, task, out in zip(x[:count], tasks, result, strict=False):
            # On the kernels themselves, since a GPU would wait for the projector's checks.
            runs, views = task.projector.placed(volume)
            values, y = kernels.pack(runs, volume), kernels.start_projection(views, volume.ndim)
            kernels.project_chunk(runs, 0, values, views, y)
            y = kernels.finish_projection(views, volume.ndim, y) @ task.response
            kernels.backproject_chunk(runs, 0, views, y, values.zero_())
            kernels.unpack(runs, values, out)
        if masks := [task.response for task in tasks[count:]]:
            result[count:] = filtered(x[count:], torch.stack(masks))
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return Hessians.apply(grad, ctx.tasks), None
