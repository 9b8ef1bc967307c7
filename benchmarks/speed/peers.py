"""Each library's projector on a `Problem`, called directly and on data in its own layout."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import inrgrad
from benchmarks.problems import Problem
from benchmarks.timing import on_build
from inrgrad.projectors.leap_geometry import XYZ, ZYX, to_leap


class Pair(NamedTuple):
    """`project()` returns the projections of a fixed volume. `backproject()` takes them back."""

    project: Callable[[], Any]
    backproject: Callable[[], Any]


def native(problem: Problem, x: Tensor, build: str) -> Pair:
    projector, y = inrgrad.Projector(problem.geometry, problem.grid), problem.data()
    return Pair(on_build(build, lambda: projector(x)), on_build(build, lambda: projector.T(y)))


def leap(problem: Problem, x: Tensor, order: int) -> Pair:
    leapct = to_leap(problem.geometry, problem.grid)
    leapct.set_gpu(-1)
    leapct.set_volumeDimensionOrder(order)
    volume = x.reshape(-1, *x.shape[-2:]).numpy()
    volume = np.ascontiguousarray(volume if order == ZYX else volume.T)
    y, back = leapct.allocate_projections(), leapct.allocate_volume()
    return Pair(lambda: leapct.project(y, volume), lambda: leapct.backproject(y, back))


def astra(problem: Problem, x: Tensor, model: str) -> Pair:
    import astra

    (cols,), (height, width) = problem.geometry.det_shape, problem.grid.extent
    poses = problem.geometry.poses()
    middle = poses.corner + (cols - 1) / 2 * poses.col_step
    rays = astra.create_proj_geom(
        "fanflat_vec", cols, np.hstack([v[:, :2] for v in (poses.source, middle, poses.col_step)])
    )
    window = astra.create_vol_geom(*x.shape, -width / 2, width / 2, -height / 2, height / 2)
    operator = astra.OpTomo(astra.create_projector(model, rays, window))
    volume = x.flip(0).numpy()  # ASTRA's first row is at +y
    y, back = np.zeros(problem.geometry.shape, np.float32), np.empty_like(volume)
    return Pair(lambda: operator.FP(volume, out=y), lambda: operator.BP(y, out=back))


def mbirtorch(problem: Problem, x: Tensor) -> Pair:
    """It has no fan beam, so that is a cone beam whose one thin row stays inside one slice."""
    import mbirtorch

    torch.compiler.reset()  # or a second problem would get slower code, for shapes that vary
    geometry, voxel = problem.geometry, problem.grid.spacing[0]
    shape = (geometry.num_views, *(1, *geometry.det_shape)[-2:])
    angles = np.deg2rad(geometry.angles_deg)
    model = mbirtorch.ConeBeamModel(shape, angles, geometry.sdd, geometry.sod)
    volume = x.reshape(-1, *x.shape[-2:]).permute(1, 2, 0).contiguous()
    model.set_params(
        delta_det_channel=geometry.det_spacing[-1],
        delta_det_row=geometry.det_spacing[0] if geometry.ndim == 3 else voxel,
        delta_voxel=voxel,
        recon_shape=tuple(volume.shape),
        verbose=0,
    )
    inside = model.full_indices_device()
    lines = volume.flatten(0, 1)[inside]
    y = torch.rand(shape)
    return Pair(
        lambda: model.sparse_forward_project(lines, inside),
        lambda: model.sparse_back_project(y, inside),
    )


class Peer(NamedTuple):
    module: str
    variants: dict[str, Callable[[Problem, Tensor], Pair]]
    dimensions: tuple[int, ...] = (2, 3)
    compiles: bool = False


PEERS = {
    "LEAP": Peer(
        "leapctype",
        {"LEAP, zyx": lambda p, x: leap(p, x, ZYX), "LEAP, xyz": lambda p, x: leap(p, x, XYZ)},
    ),
    "ASTRA": Peer(
        "astra", {"ASTRA, line": lambda p, x: astra(p, x, "line_fanflat")}, dimensions=(2,)
    ),
    "mbirtorch": Peer("mbirtorch", {"mbirtorch": mbirtorch}, compiles=True),
}
