"""Running a user's prior, and finding out whether it is what it says."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import checks
from ..geometry import Grid
from .interface import Blocks, DifferencePrior, Prior


def require_prior(prior: object) -> None:
    if isinstance(prior, type) and issubclass(prior, Prior):
        raise TypeError(f"prior must be an instance, got the class; pass {prior.__name__}()")
    if not isinstance(prior, Prior) and (callable(prior) or hasattr(prior, "strength")):
        raise TypeError(
            f"{type(prior).__name__} is not an inrgrad.Prior, which is a penalty; subclass that, "
            "give a denoiser to a Surrogate, or for a loss on the volume pass return_volume=True"
        )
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


def described(prior: object) -> str:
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


@dataclass(frozen=True, eq=False)
class Several(Prior):
    """The sum of a list of priors. Its `terms` keep them apart, along the second axis."""

    priors: tuple[Prior, ...]

    @classmethod
    def of(cls, priors: Sequence[Prior]) -> "Several":
        if not priors:
            raise ValueError("the list of priors is empty; pass None")
        for prior in priors:
            require_prior(prior)
        return cls(tuple(priors))

    @property
    def reach(self) -> int:  # type: ignore[override]
        return max(prior.reach for prior in self.priors)

    def terms(self, blocks: Blocks) -> Tensor:
        inner = [side - 2 * self.reach for side in blocks.values.shape[2:]]
        return torch.stack([middle(inner_terms(prior, blocks), inner) for prior in self.priors], 1)


def trial_blocks(prior: Prior, like: Tensor, channels: int, grid: Grid) -> Blocks:
    """Two blocks of noise, the same on every call, that hold more than a term should reach."""
    side = 4 * prior.reach + 5
    shape = 2, channels, *[side] * grid.ndim
    noise = torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu")
    values, steps = noise.to(like), torch.arange(side).to(like).expand(2, side) - side // 2
    positions = tuple(
        mid + steps * step for mid, step in zip(grid.center, grid.spacing, strict=True)
    )
    inside = torch.ones_like(values[:, :1], dtype=torch.bool)
    return Blocks(values, inside, grid.spacing, None, positions, grid)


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
