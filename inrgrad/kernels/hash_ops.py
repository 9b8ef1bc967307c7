"""The hash encoding as a differentiable torch operator.

`torch.library.custom_op` would be shorter, but its first call imports the compiler stack, which
takes seconds and 100 MB.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .dispatch import kernels_for
from .pages import fresh_zeros
from .twins import hash_grid as twin

MOST_CELLS = 2**20  # a float32 coordinate then still has 16 places in a cell


def hash_encode(levels: Tensor, table: Tensor, points: Tensor) -> Tensor:
    """`[N, levels * features]` from `table` `[entries, features]` at `points` `[N, 2 to 4]`."""
    points = points.to(torch.promote_types(table.dtype, torch.float32))
    if (
        table.dtype != torch.float32
        or points.requires_grad
        or torch._C._are_functorch_transforms_active()
    ):
        return twin.hash_encode(levels, table, points)
    return torch.ops.inrgrad.hash_encode(levels, table, points)


def require_levels_fit(levels: Tensor, shape: Sequence[int]) -> None:
    """Raise unless the kernels can index a table of `shape` by `levels`.

    Levels on a GPU are not read, as that would wait for it.
    """
    entries, features = shape
    if entries * features >= 2**31:
        raise ValueError(
            f"a hash table of {entries} entries of {features} features is over the limit of 2^31 "
            "numbers; lower table_size, levels or features"
        )
    for cells, offset, size, *spans in levels.tolist() if levels.device.type == "cpu" else ():
        spanned = all(0 < span <= min(cells, size - 1) for span in spans)
        if not (spanned and cells <= MOST_CELLS and 0 <= offset <= entries - size):
            raise ValueError(
                f"a level of {cells} cells in entries {offset} to {offset + size} does not fit a "
                f"hash table of {entries} entries; build a new HashGrid to change its size"
            )


def _encode(levels: Tensor, table: Tensor, points: Tensor) -> Tensor:
    require_levels_fit(levels, table.shape)
    return kernels_for(table).hash_encode(levels, table.contiguous(), points.contiguous())


def _spread(levels: Tensor, grad_features: Tensor, points: Tensor, entries: int) -> Tensor:
    """The adjoint of `_encode`: the gradient of the table."""
    grad_table = fresh_zeros(grad_features, (entries, grad_features.shape[1] // len(levels)))
    require_levels_fit(levels, grad_table.shape)
    kernels_for(grad_table).hash_encode_backward(
        levels, points.contiguous(), grad_features.contiguous(), grad_table
    )
    return grad_table


def _encode_fake(levels: Tensor, table: Tensor, points: Tensor) -> Tensor:
    return table.new_empty(points.shape[0], levels.shape[0] * table.shape[1])


def _spread_fake(levels: Tensor, grad_features: Tensor, points: Tensor, entries: int) -> Tensor:
    return grad_features.new_empty(entries, grad_features.shape[1] // levels.shape[0])


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    levels, linear_input, points = inputs[:3]
    if points.requires_grad:
        raise RuntimeError("the hash operators have no gradient in points; call HashGrid instead")
    ctx.save_for_backward(levels, points)
    ctx.rows = linear_input.shape[0]


def _encode_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    levels, points = ctx.saved_tensors
    return None, torch.ops.inrgrad.hash_spread(levels, grad, points, ctx.rows), None


def _spread_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    levels, points = ctx.saved_tensors
    return None, torch.ops.inrgrad.hash_encode(levels, grad, points), None, None


def _register(name: str, arguments: str, kernel: Any, fake: Any, backward: Any) -> None:
    name = f"inrgrad::{name}"
    torch.library.define(name, f"({arguments}) -> Tensor", tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(name, "default", kernel)
    torch.library.register_fake(name, fake)
    torch.library.register_autograd(name, backward, setup_context=_remember)


_register(
    "hash_encode",
    "Tensor levels, Tensor table, Tensor points",
    _encode,
    _encode_fake,
    _encode_backward,
)
_register(
    "hash_spread",
    "Tensor levels, Tensor grad_features, Tensor points, SymInt entries",
    _spread,
    _spread_fake,
    _spread_backward,
)
