"""The times of a call's views, as frames: sets of views that share one evaluation."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from .. import checks
from ..checks import Numbers
from ..models.evaluation import bounded_part
from . import transforms


@dataclass(frozen=True, eq=False)
class Times:
    values: Tensor  # [frames], in the working type, on the device
    places: list[Tensor]  # of each frame's views among the chosen ones, on the CPU
    shares: list[float]  # of a prior, so that each distinct time counts once
    given: list[float]

    @classmethod
    def of(cls, name: str, times: Numbers, views: int, like: Tensor, inr: nn.Module) -> "Times":
        """Times that require a gradient get a frame each, since each has a gradient of its own."""
        if isinstance(times, list | tuple) and any(isinstance(t, Tensor) for t in times):
            times = torch.stack([torch.as_tensor(t).to(like).reshape(()) for t in times])
        with transforms.outside():
            given = _checked(name, times, views, like, inr)
        distinct, frame, counts = np.unique(given, return_inverse=True, return_counts=True)
        places = np.split(np.argsort(frame, kind="stable"), counts.cumsum()[:-1])
        shares = [1.0] * len(places)
        if isinstance(times, Tensor) and times.requires_grad and torch.is_grad_enabled():
            values = times.to(like).flatten()
            if len(values) > 1:
                places, shares = list(np.arange(views)[:, None]), (1 / counts[frame]).tolist()
        else:
            values = torch.from_numpy(distinct).to(like.dtype).to(like.device, non_blocking=True)
        with transforms.outside():
            return cls(values, [torch.from_numpy(p) for p in places], shares, given.tolist())


def _checked(name: str, times: Numbers, views: int, like: Tensor, inr: nn.Module) -> np.ndarray:
    given = checks.finite_array(name, times)
    given = given[:, 0] if given.shape == (views, 1) else given
    if given.shape not in ((), (views,)):
        wanted = f"one for each of the {views} chosen views; for a subset, pass times[views]"
        wanted = wanted if name == "times" else "one number"
        raise ValueError(f"{name} has shape {given.shape}; expected {wanted}")
    low, high = given.min(), given.max()
    if 0 < high - low < 1e2 * torch.finfo(like.dtype).eps * max(-low, high) and high - low > 1e-3:
        raise ValueError(
            f"{name} run from {low:.12g} to {high:.12g}, which {like.dtype} can hardly tell apart; "
            "subtract the first"
        )
    if (first := bounded_part(inr)) is not None:
        end = getattr(first, "extent", [1.0])[-1]
        if low < -1e-6 or high > end + 1e-6:
            warnings.warn(
                f"a {type(first).__name__} covers only times from 0 to {end:g}, and those given "
                f"run from {low:g} to {high:g}; scale them into that range",
                stacklevel=2,
            )
    return np.broadcast_to(given, views)
