"""The learned prior: a field of experts on groups of filters, at three scales.

At each scale a window of cells stands at every second cell, and its energy is
½ Σ_g weight_g log(1 + Σ_f mixing_gf (filter_f · window)²). A cell is a sum of 1, 2 or 4 voxels a
side. No coefficient is negative and the filters sum to 0, so a uniform volume has the least energy:
the prior can only flatten, and a strong edge costs it little more than a weak one.

`training/` makes the weights. Checkpoints rely on them, so released weights never change.
"""

from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from ..kernels.experts import experts_gradient
from ..kernels.pages import fresh_zeros
from ..kernels.twins.experts import energies
from .interface import Blocks, Prior

SIDE = 6  # of a window, in cells
SCALES = 3


class Scale(NamedTuple):
    filters: Tensor  # [filters, *SIDE along each axis]
    mixing: Tensor  # [groups, filters]
    weights: Tensor  # [groups]


@cache
def trained_scales(ndim: int, device: torch.device, dtype: torch.dtype) -> tuple[Scale, ...]:
    with torch.inference_mode(False):
        data = files(__package__).joinpath(f"experts-{ndim}d.safetensors").read_bytes()
        stored = safetensors.torch.load(data)
        return tuple(
            Scale(*(stored[f"{index}.{name}"].to(device, dtype) for name in Scale._fields))
            for index in range(SCALES)
        )


@dataclass(frozen=True)
class Experts(Prior):
    """Takes variations of about `level`, in the volume's units, for error.

    A step of 1 against the gradient removes such error. `phase` shifts the windows along each axis;
    drawing it anew for every step makes the prior the same everywhere.
    """

    level: float
    phase: tuple[int, ...] = (0, 0, 0)
    scales: tuple[Scale, ...] | None = field(default=None, repr=False)  # by default the trained

    reach = SIDE << SCALES - 2
    _period = 1 << SCALES

    def terms(self, blocks: Blocks) -> Tensor:
        x = blocks.values.flatten(0, 1)[:, None]
        ndim, terms = len(blocks.axes), torch.zeros_like(x[:, 0])
        for index, scale in enumerate(self._scales(ndim, x)):
            cell, stride = 1 << index, 2 << index
            starts = [phase % stride for phase in self.phase[:ndim]]
            spans = [(n - at) // stride * stride for n, at in zip(x.shape[2:], starts, strict=True)]
            if min(spans) < SIDE * cell:
                continue
            cells = x
            for axis, at, span in zip(blocks.axes, starts, spans, strict=True):
                cells = cells.narrow(axis, at, span)
            for _ in range(index):
                cells = _pooled(cells, ndim)
            middles = (
                slice(at + SIDE * cell // 2, at + n - SIDE * cell // 2 + 1, stride)
                for at, n in zip(starts, spans, strict=True)
            )
            terms[(slice(None), *middles)] += energies(cells, *scale)
        return terms.unflatten(0, blocks.values.shape[:2])

    def on_volume(self, volume: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of the terms where `mask` is set, and its gradient, with no margins to repeat."""
        ndim = volume.ndim
        # Padded so that the first window of every scale starts at index 0.
        befores = [self.reach + (-phase - self.reach) % self._period for phase in self.phase[:ndim]]
        cells = [_padded(volume, befores, self.reach, self._period)]
        while len(cells) < SCALES:
            cells.append(_pooled(cells[-1], ndim))
        total, gradient = volume.new_zeros(()), None
        for index, scale in reversed(list(enumerate(self._scales(ndim, cells[0])))):
            x = cells.pop()
            gradient = fresh_zeros(x, x.shape) if gradient is None else _spread(gradient)
            counted = _counted(mask, x.shape, befores, 1 << index)
            total = total + experts_gradient(*scale, x, counted, gradient)
        assert gradient is not None
        return total, _folded(gradient, befores, mask.shape)

    def _scales(self, ndim: int, like: Tensor) -> list[Scale]:
        """For values in the volume's units."""
        scales = self.scales or trained_scales(ndim, like.device, like.dtype)
        return [Scale(f / self.level, m, w * self.level**2) for f, m, w in scales]


def _pooled(x: Tensor, ndim: int) -> Tensor:
    """Sums of two along each of the last axes."""
    for axis in range(x.ndim - ndim, x.ndim):
        x = torch.add(*x.unflatten(axis, (-1, 2)).unbind(axis + 1))
    return x


def _spread(x: Tensor) -> Tensor:
    """The adjoint of `_pooled`."""
    rows = torch.stack([x, x], -1).flatten(-2)
    result = fresh_zeros(x, [2 * size for size in x.shape])
    pairs = [n for size in x.shape[:-1] for n in (size, 2)]
    result.view(*pairs, -1).copy_(rows.view(*[n for size in x.shape[:-1] for n in (size, 1)], -1))
    return result


def _padded(volume: Tensor, befores: list[int], least: int, multiple: int) -> Tensor:
    """With its outermost voxels repeated, at `least` so often after it."""
    ends = [before + size for before, size in zip(befores, volume.shape, strict=True)]
    padded = fresh_zeros(volume, [end + least + -(end + least) % multiple for end in ends])
    padded[tuple(map(slice, befores, ends))] = volume
    for axis, (before, end) in enumerate(zip(befores, ends, strict=True)):
        lines = padded.movedim(axis, 0)
        lines[:before], lines[end:] = lines[before].clone(), lines[end - 1].clone()
    return padded


def _folded(padded: Tensor, befores: list[int], shape: torch.Size) -> Tensor:
    """The adjoint of `_padded`, in place."""
    for axis, (before, size) in enumerate(zip(befores, shape, strict=True)):
        lines = padded.movedim(axis, 0)
        lines[before] += lines[:before].sum(0)
        lines[before + size - 1] += lines[before + size :].sum(0)
        padded = padded.narrow(axis, before, size)
    return padded


def _counted(mask: Tensor, shape: torch.Size, befores: list[int], cell: int) -> Tensor:
    """For each window on padded cells, whether the voxel in its middle is in the field of view."""
    counted = mask.new_zeros([(size - SIDE) // 2 + 1 for size in shape])
    middles = [SIDE * cell // 2 - before for before in befores]  # of the first, in the grid
    inside = mask[tuple(slice(middle % (2 * cell), None, 2 * cell) for middle in middles)]
    firsts = [-(middle // (2 * cell)) for middle in middles]
    counted[tuple(slice(at, at + n) for at, n in zip(firsts, inside.shape, strict=True))] = inside
    return counted
