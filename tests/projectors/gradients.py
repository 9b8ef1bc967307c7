"""The layer's gradient beside that of autodiff through another library's own calls."""

import torch

from inrgrad import Siren
from tests.measures import relative_error


class Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, project, backproject):
        ctx.backproject = backproject
        return torch.as_tensor(project(x.detach())).clone()

    @staticmethod
    def backward(ctx, y):
        return torch.as_tensor(ctx.backproject(y.contiguous())).clone(), None, None


def small_inr(dim):
    return Siren(dim, omega=8, width=16, depth=2)


def on_grid(inr, grid):
    """The INR on the whole grid, with a graph, at the coordinates that the docs promise."""
    axes = [
        (torch.arange(size) - (size - 1) / 2) * step / max(grid.extent) + 0.5
        for size, step in zip(grid.shape, grid.spacing, strict=True)
    ]
    return inr(torch.cartesian_prod(*axes).flip(1)).view(grid.shape) * grid.mask()


def gradient_error(inr, loss, expected_loss):
    got, expected = (
        torch.cat([part.flatten() for part in torch.autograd.grad(value, list(inr.parameters()))])
        for value in (loss, expected_loss)
    )
    return relative_error(got, expected)
