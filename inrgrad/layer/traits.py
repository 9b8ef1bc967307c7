"""What trial calls show of an INR, and whether the layer can differentiate it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ..models.evaluation import MemoryPerPoint, bounded_part
from ..models.fusion import grid_shortcut
from .inr import CalledINR


@dataclass(frozen=True)
class Traits:
    usage: MemoryPerPoint
    repeatable: bool  # a point gets the same value on any call and in any company
    fused: bool
    parameter_bytes: int

    @classmethod
    def of(cls, inr: CalledINR, points: Tensor) -> "Traits":
        inr, module = replace(inr, autocast=None), inr.module
        with torch.inference_mode(False), inr.binding.running():
            with inr.explained(points):
                # With a graph first, so that whatever the module caches has one.
                usage = MemoryPerPoint.of(module, points, inr)
            repeatable = points.is_meta or repeats(inr, points)
        conditioned = "condition" in inr.binding.arguments
        fused = points.is_cpu and not conditioned and grid_shortcut(module, points.device)
        size = sum(p.numel() * p.element_size() for p in module.parameters())
        return cls(usage, repeatable, bool(fused), size)


def shuffle(size: int, device: torch.device) -> Tensor:
    """An order with no pattern, the same on every call."""
    return torch.arange(size, device=device).float().square().mul(1.7).sin().argsort()


def differ(first: Tensor, second: Tensor) -> bool:
    """Whether many points' values differ by more than rounding could explain."""
    if first.is_cpu and torch.equal(first, second):
        return False
    ranked, quarter = first.sort(0).values, len(first) // 4
    rounding = 1e-3 * (ranked[-1 - quarter] - ranked[quarter])
    rounding = rounding + 16 * torch.finfo(first.dtype).eps * first.abs().amax(0)
    return bool(((first - second).abs() > rounding).any(1).sum() > len(first) / 8)


def repeats(inr: Callable[[Tensor], Tensor], points: Tensor) -> bool:
    """Whether points get the same values again in other company. Raises if their order matters."""
    order = shuffle(len(points), points.device)
    kept, replaced = order.tensor_split(2)
    company = points.clone()
    company[replaced] = points[kept[0]]
    with torch.no_grad():
        batches = points.clone(), points.clone(), company, points[order]
        first, again, among_others, shuffled = (inr(batch).clone() for batch in batches)
    alone = first[kept], among_others[kept]
    # A matrix product may round a row by its place, so a slight difference needs a second sign.
    slight = not differ(first, again) and differ(*alone) and differ(first[order], shuffled)
    gross = (first[order] - shuffled).abs().max() > 0.05 * first.abs().max()
    if slight or (gross and torch.equal(first, again)):
        raise ValueError(
            "the INR mixes the points of a batch: a point's value depends on its neighbours in "
            "the batch, as through a convolution or a cumulative sum along the first axis. The "
            "layer evaluates chunks and random samples, so its gradient would be wrong. Treat "
            "each point alone; or make the whole volume and apply inrgrad.Projector to that"
        )
    return not (alone[0] - alone[1]).abs().max() > 1e-4 * alone[0].abs().max()


def cause_of_noise(inr: nn.Module, repeatable: bool) -> str | None:
    """Why the backward pass may not find the values of the forward pass."""
    cause = None if repeatable else "gives a point other values at random, or in another batch"
    for name, module in inr.named_modules():
        label = repr(name or type(module).__name__)
        if isinstance(module, nn.modules.dropout._DropoutNd) and module.training and module.p > 0:
            cause = f"has active dropout in {label}, which draws other masks in the backward pass"
        elif isinstance(module, nn.modules.batchnorm._BatchNorm) and (
            module.training or module.running_mean is None
        ):
            cause = f"takes batch statistics in {label}, which differ from one chunk to the next"
    return cause


def warn_if_clamped(inr: nn.Module, coordinates: str) -> None:
    if coordinates != "unit" and (first := bounded_part(inr)) is not None:
        warnings.warn(
            f"a {type(first).__name__} covers only [0, 1], so with coordinates={coordinates!r} "
            'most voxels would share their values with others; use coordinates="unit"',
            stacklevel=3,
        )
