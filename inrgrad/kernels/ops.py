"""Whole-volume projection and its adjoint, as `torch.ops.inrgrad.project` and `backproject`.

Both take a tensor, then the field of view (`shape`, `starts`, `offsets`, `count`; see `Runs`) and
the views (`table`, `rows`, `cols`; see `Detector`).
"""

from typing import Any

import torch
from torch import Tensor

from ..geometry import Runs
from .dispatch import kernels_for
from .interface import Detector
from .pages import fresh_zeros
from .twins.voxels import voxel_blocks

_SCHEMA = (
    "(Tensor data, int[] shape, Tensor starts, Tensor offsets, int count, "
    "Tensor table, int rows, int cols) -> Tensor"
)


def project(volume: Tensor, runs: Runs, detector: Detector) -> Tensor:
    return torch.ops.inrgrad.project(volume, *_flatten(runs, detector))


def backproject(data: Tensor, runs: Runs, detector: Detector) -> Tensor:
    return torch.ops.inrgrad.backproject(data, *_flatten(runs, detector))


def table_gradient(volume: Tensor, data: Tensor, runs: Runs, detector: Detector) -> Tensor:
    """The derivative of ⟨`data`, the projection of `volume`⟩ by the table of views."""
    kernels, gradient = kernels_for(volume), torch.zeros_like(detector.table)
    values, data = kernels.pack(runs, volume.contiguous()), data.contiguous()
    for place, voxels in voxel_blocks(runs, 0, runs.count):
        gradient += kernels.table_gradient(runs.shape, voxels, values[place], detector, data)
    return gradient


def _flatten(runs: Runs, detector: Detector) -> tuple[Any, ...]:
    fov = runs.shape, runs.starts, runs.offsets, runs.count
    return *fov, detector.table, detector.rows, detector.cols


def _unflatten(shape: list[int], *rest: Any) -> tuple[Runs, Detector]:
    return Runs(tuple(shape), *rest[:3]), Detector(*rest[3:])


def _project(volume: Tensor, *setting: Any) -> Tensor:
    runs, detector = _unflatten(*setting)
    kernels = kernels_for(volume)
    accumulator = kernels.start_projection(detector, volume.ndim)
    kernels.project_chunk(runs, 0, kernels.pack(runs, volume.contiguous()), detector, accumulator)
    return kernels.finish_projection(detector, volume.ndim, accumulator)


def _backproject(data: Tensor, *setting: Any) -> Tensor:
    runs, detector = _unflatten(*setting)
    kernels, values = kernels_for(data), fresh_zeros(data, [runs.count])
    kernels.backproject_chunk(runs, 0, detector, data.contiguous(), values)
    return kernels.unpack(runs, values)


def _fake_project(volume: Tensor, *setting: Any) -> Tensor:
    return volume.new_empty(_unflatten(*setting)[1].shape(volume.ndim))


def _fake_backproject(data: Tensor, shape: list[int], *rest: Any) -> Tensor:
    return data.new_empty(shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.setting = _unflatten(*inputs[1:])


def _register(name: str, kernel: Any, fake: Any, adjoint: Any) -> None:
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return adjoint(grad, *ctx.setting), *[None] * 7

    torch.library.define(name, _SCHEMA)
    torch.library.impl(name, "default", kernel)
    torch.library.register_fake(name, fake)
    torch.library.register_autograd(name, backward, setup_context=_remember)


_register("inrgrad::project", _project, _fake_project, backproject)
_register("inrgrad::backproject", _backproject, _fake_backproject, project)
