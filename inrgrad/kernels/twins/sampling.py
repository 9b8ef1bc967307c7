"""The twin of csrc/common/random.h. int64 tensors hold its unsigned 32-bit numbers."""

import torch
from torch import Tensor

from ...geometry import Runs
from ..interface import Detector, Draw, Sample
from .footprint import backproject_voxels
from .voxels import coordinates_of, voxels_of

_WORD = 0xFFFFFFFF


def mix(x: Tensor) -> Tensor:
    x = ((x ^ (x >> 16)) * 0x85EBCA6B) & _WORD
    x = ((x ^ (x >> 13)) * 0xC2B2AE35) & _WORD
    return x ^ (x >> 16)


def _noise(key: int, x: Tensor, turn: Tensor | int) -> Tensor:
    return mix(mix((x + (key & _WORD)) & _WORD) ^ (((key >> 32) + turn * 0x9E3779B9) & _WORD))


def _uniform(population: int, draw: Draw, members: Tensor) -> Tensor:
    bits = max(1, ((population - 1).bit_length() + 1) // 2)
    mask = (1 << bits) - 1
    x, pending = members.clone(), torch.arange(len(members), device=members.device)
    while len(pending):
        left, right = x[pending] >> bits, x[pending] & mask
        for turn in range(4):
            left, right = right, left ^ (_noise(draw.key, right, turn) & mask)
        x[pending] = (left << bits) | right
        pending = pending[x[pending] >= population]
    return (x + draw.shift) % population


def sample(
    runs: Runs,
    draw: Draw,
    begin: int,
    size: int,
    axes: Tensor,
    detector: Detector | None = None,
    data: Tensor | None = None,
) -> Sample:
    members = torch.arange(begin, begin + size, device=axes.device)
    if draw.stratified:
        small, larger = divmod(runs.count, draw.size)
        sizes = small + (members < larger)
        place = (_noise(draw.key, members & _WORD, members >> 32) + draw.shift) % sizes
        ordinals, weights = members * small + members.clamp(max=larger) + place, sizes.to(axes)
    else:
        ordinals = _uniform(runs.count, draw, members)
        weights = axes.new_full((size,), runs.count / draw.size)
    voxels = voxels_of(runs, ordinals)
    if detector is not None and data is not None:
        weights *= backproject_voxels(runs.shape, voxels, detector, data)
    return Sample(voxels, coordinates_of(runs.shape, voxels, axes), weights)
