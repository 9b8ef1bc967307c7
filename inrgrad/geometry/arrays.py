"""Lets one formula serve NumPy, for a fixed geometry, and torch, for one that is learned."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

Values: TypeAlias = Any  # a float64 array or tensor
_Result = TypeVar("_Result")


def library(values: Values) -> Any:
    return torch if isinstance(values, Tensor) else np


def placed(numbers: Any, device: torch.device | None) -> Values:
    """Numbers from the host as a tensor on `device`, or with `None` as an array."""
    array = np.array(numbers)
    return array if device is None else torch.from_numpy(array).to(device, non_blocking=True)


def beside(values: Values, numbers: Any) -> Values:
    """Numbers from the host, in the library of `values` and on their device."""
    return placed(numbers, values.device if isinstance(values, Tensor) else None)


def cross(a: Values, b: Values) -> Values:
    return torch.linalg.cross(a, b) if isinstance(a, Tensor) else np.cross(a, b)


def inverse(a: Values, b: Values, c: Values) -> Values:
    """Of the `[views, 3, 3]` matrices with these columns. torch's own would wait for a GPU."""
    rows = library(a).stack([cross(b, c), cross(c, a), cross(a, b)], 1)
    return rows / (rows[:, 0] * a).sum(1)[:, None, None]


def on_host(work: Callable[..., _Result], *tensors: Tensor) -> _Result:
    """`work(*tensors)` with no graph, and outside `torch.func`, whose tensors NumPy cannot read."""
    results: list[_Result] = []
    _OnHost.apply(lambda *plain: results.append(work(*plain)), *tensors)
    return results[0]


class _OnHost(torch.autograd.Function):
    @staticmethod
    def forward(work: Callable[..., None], *tensors: Tensor) -> Tensor:
        work(*tensors)
        return torch.zeros((), device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise NotImplementedError(
            "a geometry has no forward-mode derivative; use backward(), torch.func.grad or jacrev"
        )

    @staticmethod
    def vmap(info: Any, *arguments: Any) -> NoReturn:
        raise NotImplementedError("vmap cannot map over geometries; build one for each member")
