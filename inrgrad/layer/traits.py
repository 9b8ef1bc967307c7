"""What trial calls show of an INR, and whether the layer can differentiate it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..models.evaluation import MemoryPerPoint, as_channels, at_time, bounded_part, is_bounded
from ..models.fusion import grid_shortcut, uncompiled
from . import transforms
from .inr import CalledINR
from .replay import draws, seeded


@dataclass(frozen=True)
class Traits:
    usage: MemoryPerPoint
    repeatable: bool  # a point gets the same value in any company, given the same random numbers
    fused: bool
    parameter_bytes: int

    @classmethod
    def of(cls, inr: CalledINR, points: Tensor) -> "Traits":
        inr, module = replace(inr, autocast=None), inr.module
        with torch.inference_mode(False), inr.binding.running():
            with inr.explained(points):
                # With a graph first, so that whatever the module caches has one.
                usage = MemoryPerPoint.of(module, points, inr)
            with torch.no_grad(), _watching_bounds(uncompiled(module), inr.time is not None):
                returned = replace(inr, module=uncompiled(module)).returned(
                    at_time(points.clone(), inr.time)
                )
            if not isinstance(returned, Tensor):
                first = as_channels(returned[0], len(points))
                usage = replace(usage, further=usage.channels - first.shape[1])
            repeatable = points.is_meta or repeats(inr, points)
        conditioned = "condition" in inr.binding.arguments
        fused = points.is_cpu and not conditioned and grid_shortcut(module, points.device)
        size = sum(p.numel() * p.element_size() for p in module.parameters())
        return cls(usage, repeatable, bool(fused), size)


def shuffle(size: int, device: torch.device) -> Tensor:
    """An order with no pattern, the same on every call."""
    return torch.arange(size, device=device).float().square().mul(1.7).sin().argsort()


def huddle(points: Tensor) -> Tensor:
    """As many indices, in no order, of only the half of the points that lie nearest to one."""
    nearest = (points - points[len(points) // 3]).square().sum(1).argsort()
    return nearest[shuffle(len(points), points.device) // 2]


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
    company, near = points.clone(), huddle(points)
    company[replaced] = points[kept[0]]
    # The same points in the same places, in a batch of another range and mean.
    stay, narrow = near.unique(), points[near]
    narrow[stay] = points[stay]

    def values(batch: Tensor) -> Tensor:
        with torch.no_grad(), seeded(0, points.device):
            return inr(batch.clone()).clone()

    first, again, among_others, shuffled = map(values, (points, points, company, points[order]))
    alone = first[kept], among_others[kept]
    moved = differ(first[stay], values(narrow)[stay])
    with torch.no_grad():
        random = draws(lambda: inr(points.clone()), points.device)[1]
    if random:  # a draw belongs to a place in the batch
        shuffled = first[order]
    else:
        moved = moved or differ(first[: len(kept)], values(points[: len(kept)]))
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
    return not (moved or (alone[0] - alone[1]).abs().max() > 1e-4 * alone[0].abs().max())


def cause_of_noise(inr: nn.Module, repeatable: bool) -> str | None:
    """Why the backward pass may not find the values of the forward pass."""
    usual = "gives a point other values in another batch, or at random without torch's generator"
    cause = None if repeatable else usual
    for name, module in inr.named_modules():
        label = repr(name or type(module).__name__)
        if isinstance(module, nn.modules.batchnorm._BatchNorm) and (
            module.training or module.running_mean is None
        ):
            cause = f"takes batch statistics in {label}, which differ from one chunk to the next"
    return cause


def warn_of_noise(cause: str, stacklevel: int = 4) -> None:
    warnings.warn(
        f"the INR {cause}, so the gradient is not that of the projections; "
        "call inr.eval() or remove the cause",
        stacklevel=stacklevel,
    )


@contextmanager
def _watching_bounds(inr: nn.Module, timed: bool) -> Iterator[None]:
    """Warn if a hash grid anywhere in the INR gets many points that it does not cover."""

    def watch(part: nn.Module, inputs: tuple[Any, ...]) -> None:
        if not inputs or transforms.are_active() or inputs[0].is_meta or inputs[0].ndim != 2:
            return
        points = inputs[0][:, :-1] if timed and part is bounded_part(inr) else inputs[0]
        ends = points.new_tensor(getattr(part, "extent", [1.0] * 16)[: points.shape[1]])
        if len(ends) == points.shape[1]:
            beyond = ((points < -0.02) | (points > ends + 0.02)).any(1).float().mean()
            shares.append((float(beyond), type(part).__name__, ends.tolist()))

    shares: list[tuple[float, str, list[float]]] = []
    with ExitStack() as stack:
        for part in filter(is_bounded, inr.modules()):
            stack.enter_context(part.register_forward_pre_hook(watch))
        yield
    if shares and (worst := max(shares))[0] > 0.1:
        warnings.warn(
            f"a {worst[1]} in the INR covers 0 to {worst[2]}, and {worst[0]:.0%} of its points lie "
            "outside, where they share their values with others; unit coordinates centre every "
            "axis on 0.5, so shift the points or widen the extent",
            stacklevel=9,
        )


def warn_if_clamped(inr: nn.Module, coordinates: str) -> None:
    if coordinates != "unit" and (first := bounded_part(inr)) is not None:
        warnings.warn(
            f"a {type(first).__name__} covers only [0, 1], so with coordinates={coordinates!r} "
            'most voxels would share their values with others; use coordinates="unit"',
            stacklevel=3,
        )
