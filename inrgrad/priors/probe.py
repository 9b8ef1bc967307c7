"""Running a user's prior, and finding out whether it is what it says."""

import re

import torch
from torch import Tensor

from .. import checks
from .interface import Blocks, DifferencePrior, Prior


def require_prior(prior: object) -> None:
    if isinstance(prior, type) and issubclass(prior, Prior):
        raise TypeError(f"prior must be an instance, got the class; pass {prior.__name__}()")
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be an inrgrad.Prior, got {type(prior).__name__}; subclass that, or for a "
            "loss on the whole volume pass return_volume=True to the layer"
        )
    if not hasattr(prior, "reach"):
        raise TypeError(
            f"{type(prior).__name__} has no reach; set it to the most voxels along an axis between "
            "a term and a value that it depends on"
        )
    checks.integer(f"the reach of {type(prior).__name__}", prior.reach, minimum=0)


def has_kernel(prior: DifferencePrior) -> bool:
    """Whether the kernels for single voxels give all of its value and gradient."""
    learned = any(isinstance(value, Tensor) for value in vars(prior).values())
    return type(prior).terms is DifferencePrior.terms and not learned


def described(prior: Prior | None) -> str:
    """Text that is the same for the same prior in another process."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(prior))


def inner_terms(prior: Prior, blocks: Blocks) -> Tensor:
    """The `[blocks, *sides]` terms that have all of their neighbours, 0 outside the field of view.

    Each side is twice the reach less than the blocks'.
    """
    with torch.autocast(blocks.values.device.type, enabled=False):
        terms = prior.terms(blocks)
    name, (count, _, *sides) = type(prior).__name__, blocks.values.shape
    if not isinstance(terms, Tensor):
        raise TypeError(f"{name}.terms must return a tensor, got {type(terms).__name__}")
    inner, got = [side - 2 * prior.reach for side in sides], terms.shape[-len(sides) :]
    if not (
        terms.ndim > len(sides)
        and len(terms) == count
        and all(
            n in range(low, high + 1, 2) for n, low, high in zip(got, inner, sides, strict=True)
        )
    ):
        raise ValueError(
            f"{name}.terms returned shape {tuple(terms.shape)} for blocks of shape "
            f"{tuple(blocks.values.shape)}; expected a term for each voxel, with at most "
            f"reach = {prior.reach} of them left out, and as many at both ends of an axis"
        )
    terms = middle(terms, inner).reshape(count, -1, *inner).sum(1)
    return terms.where(middle(blocks.inside, inner)[:, 0], 0)


def middle(tensor: Tensor, sides: list[int] | tuple[int, ...]) -> Tensor:
    """The centre of the last axes."""
    for axis, side in zip(range(-len(sides), 0), sides, strict=True):
        tensor = tensor.narrow(axis, (tensor.shape[axis] - side) // 2, side)
    return tensor


def trial_blocks(prior: Prior, like: Tensor, channels: int, spacing: tuple[float, ...]) -> Blocks:
    """Two blocks of noise, the same on every call, that hold more than a term should reach."""
    shape = 2, channels, *[4 * prior.reach + 5] * len(spacing)
    noise = torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu")
    values = noise.to(like)
    return Blocks(values, torch.ones_like(values[:, :1], dtype=torch.bool), spacing)


def require_stated_reach(prior: Prior, values: Tensor, terms: Tensor) -> None:
    """Raise unless the `inner_terms` of trial `values` depend on those in reach, and no others."""
    name, ndim = type(prior).__name__, terms.ndim - 1
    slopes = None
    if terms.requires_grad:
        term = middle(terms[0], [1] * ndim).sum()
        (slopes,) = torch.autograd.grad(term, values, allow_unused=True)
    if slopes is None:
        raise ValueError(
            f"{name}.terms has no gradient by blocks.values; compute it by torch operations, "
            "without detach or no_grad"
        )
    if slopes.is_meta:
        return
    felt = slopes.abs() > 1e-4 * slopes.abs().max()  # an FFT spreads its rounding everywhere
    if felt[1].any():
        raise ValueError(
            f"{name}.terms mixes the blocks along its first axis, which are unrelated parts of "
            "the volume; treat each alone"
        )
    distances = (felt[0].nonzero()[:, 1:] - values.shape[-1] // 2).abs()
    if len(distances) and (reached := int(distances.max())) > prior.reach:
        everything = ", and perhaps on the whole block" * (reached == values.shape[-1] // 2)
        raise ValueError(
            f"{name} has reach = {prior.reach}, but a term depends on values {reached} voxels "
            f"away{everything}, so its gradient would be wrong; raise reach, or keep terms local"
        )
