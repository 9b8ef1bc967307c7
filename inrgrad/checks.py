"""Argument checks whose errors name the value and what was expected."""

import math
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Numbers: TypeAlias = float | Sequence[Any] | np.ndarray | torch.Tensor
Views: TypeAlias = int | slice | Sequence[int] | np.ndarray | torch.Tensor
_Choice = TypeVar("_Choice")


def finite_array(name: str, value: Numbers) -> Array:
    """`value` as a float64 array of finite numbers."""
    if isinstance(value, torch.Tensor):
        value = value.detach().to("cpu", torch.float64).numpy()
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numeric, got {value!r}") from None
    if not np.isfinite(array).all():
        where = f" at index {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)][0]}{where}")
    return array


def carries_gradient(value: Any) -> bool:
    """Whether autograd, in either mode, is tracking `value` or a tensor in that list or tuple."""
    if isinstance(value, list | tuple):
        return any(map(carries_gradient, value))
    if not isinstance(value, torch.Tensor):
        return False
    tracked = value.requires_grad and torch.is_grad_enabled()
    return tracked or torch.autograd.forward_ad.unpack_dual(value).tangent is not None


def require_constant(owner: str, **arguments: Any) -> None:
    """Raise if a tensor among `arguments` expects a gradient, since `owner` gives none."""
    for name, value in arguments.items():
        if carries_gradient(value):
            raise ValueError(
                f"{name} requires a gradient, but {owner} gives it none; pass it detached"
            )


def per_axis(name: str, value: Numbers, axes: int, *, positive: bool = False) -> tuple[float, ...]:
    """One number per axis, from that many numbers or from one for all."""
    array = finite_array(name, value)
    if array.shape not in ((), (axes,)):
        expected = "one number" if axes == 1 else f"one number or {axes}, in array order"
        raise ValueError(f"{name} must be {expected}, got {array.tolist()}")
    if positive and (array <= 0).any():
        raise ValueError(f"{name} must be positive, got {array.tolist()}")
    return tuple(np.broadcast_to(array, axes).tolist())


def number(name: str, value: Numbers, *, positive: bool = False) -> float:
    if type(value) is float and 0 < value < np.inf:  # some are checked in every step
        return value
    return per_axis(name, value, 1, positive=positive)[0]


def integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if operator.index(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return operator.index(value)


def choice(name: str, value: _Choice, options: Sequence[Any]) -> _Choice:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def sizes(name: str, value: int | Sequence[int]) -> tuple[int, ...]:
    """A shape, from one positive integer or several."""
    items: Any = value if np.ndim(value) else [value]
    return tuple(integer(f"each size in {name}", item) for item in items)


def view_indices(views: Views, count: int) -> torch.Tensor:
    """The int64 CPU indices that `views` picks from `count` views, as indexing a tensor would."""
    if isinstance(views, slice):
        picked = torch.tensor(range(count)[views], dtype=torch.int64)
    else:
        picked = views.cpu() if isinstance(views, torch.Tensor) else torch.tensor(np.array(views))
        picked = torch.atleast_1d(picked)
    if picked.dtype == torch.bool and picked.shape == (count,):
        picked = picked.nonzero()[:, 0]
    if picked.numel() == 0:
        raise ValueError("views is empty; pick at least one view")
    if picked.ndim != 1 or picked.is_floating_point() or picked.dtype == torch.bool:
        raise ValueError(
            f"views must be a list of integers, a slice or a mask of {count} booleans, "
            f"got {picked.dtype} of shape {tuple(picked.shape)}"
        )
    picked = picked.long()
    outside = picked[(picked < -count) | (picked >= count)]
    if len(outside):
        raise IndexError(f"view {int(outside[0])} is out of range: the geometry has {count} views")
    return picked % count


def float_tensor(name: str, value: torch.Tensor | np.ndarray) -> torch.Tensor:
    """`value` as a float32 or float64 tensor, without a copy where it already is one."""
    if isinstance(value, np.ndarray):
        dtype = np.float64 if value.dtype.kind == "f" and value.itemsize == 8 else np.float32
        value = torch.from_numpy(np.require(value, dtype, ["C", "W"]))
    if not isinstance(value, torch.Tensor) or value.is_complex():
        got = value.dtype if isinstance(value, torch.Tensor) else type(value).__name__
        raise TypeError(f"{name} must be a real tensor or array, got {got}")
    return value if value.dtype == torch.float64 else value.float()


def require_finite(name: str, tensor: torch.Tensor) -> None:
    """Raise, saying where, if `tensor` holds NaN or infinity. Allocates nothing if it does not."""
    tensor = tensor.detach()
    if math.isfinite(tensor.sum()):
        return
    bad = ~tensor.isfinite()
    if bad.any():
        first = np.unravel_index(int(bad.flatten().byte().argmax()), tuple(tensor.shape))
        raise ValueError(
            f"{name} hold {int(bad.sum())} non-finite values (NaN or infinity), the first at index "
            f"{tuple(int(i) for i in first)}; repair or remove them"
        )


def require_projection_shape(got: Sequence[int], expected: Sequence[int]) -> None:
    """Raise unless `got` ends with `expected`, which is (views, cols) or (views, rows, cols)."""
    if tuple(got[-len(expected) :]) != tuple(expected):
        rows = f"{expected[1]} rows and " if len(expected) == 3 else ""
        raise ValueError(
            f"projections have shape {tuple(got)} but the geometry has {expected[0]} views of "
            f"{rows}{expected[-1]} columns; check det_shape and the number of views"
        )
