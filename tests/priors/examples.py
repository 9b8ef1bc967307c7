"""Priors as users write them, and their sums by plain autodiff on the whole volume."""

import torch
from torch.nn import functional

import inrgrad
from inrgrad.priors.interface import Blocks


class Hessian(inrgrad.Prior):
    reach = 1

    def terms(self, blocks):
        x, squares = blocks.values, 1e-2
        for a in blocks.axes:
            ahead = x.roll(-1, a) - x
            for b in blocks.axes:
                squares = squares + (ahead - ahead.roll(1, b)).square()
        return squares.sqrt()


class Experts(inrgrad.Prior):
    """Convolutions without padding that reach 5 voxels, under a potential that is not convex."""

    reach = 5

    def __init__(self, ndim):
        random = torch.Generator().manual_seed(3)
        shapes = (3, 1, *[3] * ndim), (4, 3, *[3] * ndim)
        self.filters = [0.3 * torch.randn(shape, generator=random) for shape in shapes]

    def terms(self, blocks):
        convolve = functional.conv2d if len(blocks.axes) == 2 else functional.conv3d
        first, second = (filters.to(blocks.values) for filters in self.filters)
        return convolve(convolve(blocks.values, first).tanh(), second, dilation=4).square().log1p()


def dense_sum(prior, x, grid):
    """From the manual's definition."""
    margins, mask = [prior.reach] * 2 * grid.ndim, grid.mask().to(x.device)
    values = functional.pad(x.reshape(1, -1, *grid.shape), margins, "replicate")
    terms = prior.terms(Blocks(values, functional.pad(mask, margins)[None, None], grid.spacing))
    if terms.shape[-1] > grid.shape[-1]:
        terms = functional.pad(terms, [-prior.reach] * 2 * grid.ndim)
    return (terms * mask).sum()
