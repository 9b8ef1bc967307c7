"""Arrays in one or two bytes a value, for volumes and scans too large to hold as floats."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from .pages import fresh_zeros, release_freed

_VALUES = {"cpu": 1 << 18}  # in a part, so that it stays in cache
_VALUES_ELSEWHERE = 1 << 23
_RELEASING = 16  # parts, after which the heap is trimmed


@dataclass(frozen=True)
class Compact:
    """Each line along the last axis is whole numbers times a step of its own.

    An index picks lines, which are read and written as float32. A value is off by at most half a
    step: 1/254 of the line's largest in one byte, and 1/65,534 in two. Zero is exact, and one value
    that is not finite makes its whole line so.
    """

    codes: Tensor  # int8 or int16
    steps: Tensor  # float32, with a last axis of 1

    @classmethod
    def zeros(cls, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> "Compact":
        codes = fresh_zeros(torch.empty(0, dtype=dtype, device=device), shape)
        return cls(codes, codes.new_zeros((*shape[:-1], 1), dtype=torch.float32))

    @property
    def shape(self) -> torch.Size:
        return self.codes.shape

    @property
    def device(self) -> torch.device:
        return self.codes.device

    def __getitem__(self, lines: Any) -> Tensor:
        return self.codes[lines].to(torch.float32).mul_(self.steps[lines])

    def __setitem__(self, lines: slice | tuple[slice, ...], values: Tensor) -> None:
        codes, steps = self.codes[lines], self.steps[lines]
        for part in parts(values):
            step = values[part].abs().amax(-1, keepdim=True).div_(torch.iinfo(codes.dtype).max)
            steps[part] = step.clamp_(min=torch.finfo(torch.float32).tiny)
            codes[part] = (values[part] / step).round_()

    def mul_(self, factor: Tensor | float) -> "Compact":
        self.steps.mul_(factor)
        return self


@dataclass(frozen=True)
class Nibbles:
    """A vector in half a byte a value. Each is within 1/14 of the largest among its 64."""

    codes: Tensor  # uint8, [blocks, 32]
    steps: Tensor  # [blocks, 1]
    size: int

    @classmethod
    def of(cls, values: Tensor) -> "Nibbles":
        blocks = functional.pad(values, (0, -len(values) % 64)).view(-1, 64)
        low, high = blocks.aminmax(dim=1, keepdim=True)
        steps = high.maximum(-low).div_(7).clamp_(min=torch.finfo(torch.float32).tiny)
        codes = blocks.div(steps).round_().add_(7).to(torch.uint8)
        return cls(codes[:, :32] | codes[:, 32:] << 4, steps, len(values))

    def __getitem__(self, index: slice) -> Tensor:
        blocks = torch.cat([self.codes & 15, self.codes >> 4], 1).to(self.steps)
        return blocks.sub_(7).mul_(self.steps).view(-1)[: self.size][index]


Values: TypeAlias = Tensor | Compact


def read(x: Values, lines: tuple[slice, ...], out: Tensor) -> Tensor:
    """`x[lines]`, with no new memory."""
    if isinstance(x, Tensor):
        return out.copy_(x[lines])
    return out.copy_(x.codes[lines]).mul_(x.steps[lines])


def parts(x: Values) -> Iterator[slice]:
    """Of its first axis, each small enough to work on as floats."""
    count = max(1, _VALUES.get(x.device.type, _VALUES_ELSEWHERE) // math.prod(x.shape[1:]))
    for number, first in enumerate(range(0, x.shape[0], count), 1):
        yield slice(first, first + count)
        if isinstance(x, Compact) and number % _RELEASING == 0:
            release_freed(x.codes.nbytes)


def squares(x: Values) -> Tensor:
    """Their sum. By lines, since one long sum in float32 stalls."""
    if isinstance(x, Tensor):
        return torch.linalg.vector_norm(x, dim=-1).square().sum()
    total = x.steps.new_zeros(())
    for part in parts(x):
        norms = torch.linalg.vector_norm(x.codes[part].to(torch.float32), dim=-1, keepdim=True)
        total += norms.mul_(x.steps[part]).square_().sum()
    return total


def add_to(total: Values, x: Values, factor: Tensor) -> None:
    for part in parts(x):
        total[part] = total[part].addcmul_(x[part], factor)
