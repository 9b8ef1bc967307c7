"""Each library's projector on a `Problem`, called directly and on data in its own layout."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import inrgrad
from benchmarks.peer_frames import MbirFrame, RtkFrame, SvmbirFrame
from benchmarks.problems import Problem
from benchmarks.timing import on_build
from inrgrad import ConeBeam, FanBeam, ParallelBeam
from inrgrad.projectors.leap_geometry import XYZ, ZYX, to_leap


class Pair(NamedTuple):
    """`project()` returns the projections of a fixed volume. `backproject()` takes them back."""

    project: Callable[[], Any]
    backproject: Callable[[], Any]
    as_array: Callable[[Any], Any] = lambda projections: projections  # not timed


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
    frame = MbirFrame("mbirtorch", problem.geometry, problem.grid)
    model, y = frame.model, torch.rand(frame.sinogram_shape)
    inside = model.full_indices_device()
    lines = frame.theirs(x).flatten(0, 1)[inside]
    return Pair(
        lambda: model.sparse_forward_project(lines, inside),
        lambda: model.sparse_back_project(y, inside),
    )


def mbirjax(problem: Problem, x: Tensor) -> Pair:
    import mbirjax

    frame = MbirFrame("mbirjax", problem.geometry, problem.grid)
    model, inside = frame.model, mbirjax.gen_full_indices(frame.shape, frame.mask)
    lines = model._shard_recon(frame.theirs(x).flatten(0, 1).numpy()[np.asarray(inside)])
    y = model._shard_sinogram(torch.rand(frame.sinogram_shape).numpy())
    return Pair(
        lambda: model.sparse_forward_project(lines, inside).block_until_ready(),
        lambda: model.sparse_back_project(y, inside).block_until_ready(),
        lambda z: np.array(z)[: problem.geometry.num_views],  # its devices pad the views
    )


def svmbir(problem: Problem, x: Tensor) -> Pair:
    """Each call reads the system matrix from a file, which the first one writes."""
    import svmbir

    cache = tempfile.TemporaryDirectory()
    frame = SvmbirFrame(problem.geometry, problem.grid, Path(cache.name))
    volume, y = frame.theirs(x), problem.data().numpy()
    return Pair(  # the folder lasts as long as the functions that hold it
        lambda _=cache: svmbir.project(volume, num_channels=y.shape[-1], **frame.arguments),
        lambda _=cache: svmbir.backproject(y, **frame.size, **frame.arguments),
    )


def rtk(problem: Problem, x: Tensor, backprojector: str) -> Pair:
    """Joseph's projector. RTK's default backprojector goes by voxels, and is not its adjoint."""
    frame = RtkFrame(problem.geometry, problem.grid, margin=0)
    types = frame.Image, frame.Image
    forward = frame.rtk.JosephForwardProjectionImageFilter[types].New()
    back = getattr(frame.rtk, backprojector)[types].New()
    volume, y = frame.theirs(x), frame.projections(problem.data())
    no_volume = frame.theirs(torch.zeros_like(x))
    no_y = frame.projections(torch.zeros(problem.geometry.shape))
    for step, start, source in (forward, no_y, volume), (back, no_volume, y):
        step.SetInput(0, start)
        step.SetInput(1, source)
        step.SetGeometry(frame.geometry)

    def run(step: Any, _: RtkFrame = frame) -> Any:  # the frame holds the images' sources
        step.Modified()
        step.Update()
        return step.GetOutput()

    return Pair(lambda: run(forward), lambda: run(back), frame.itk.array_from_image)


class Peer(NamedTuple):
    module: str
    variants: dict[str, Callable[[Problem, Tensor], Pair]]
    beams: tuple[type, ...] = (FanBeam, ConeBeam, ParallelBeam)
    prepares: bool = False  # whether its first calls compile, or build a matrix


PEERS = {
    "LEAP": Peer(
        "leapctype",
        {"LEAP, zyx": lambda p, x: leap(p, x, ZYX), "LEAP, xyz": lambda p, x: leap(p, x, XYZ)},
    ),
    "ASTRA": Peer("astra", {"ASTRA, line": lambda p, x: astra(p, x, "line_fanflat")}, (FanBeam,)),
    "mbirtorch": Peer("mbirtorch", {"mbirtorch": mbirtorch}, prepares=True),
    "mbirjax": Peer("mbirjax", {"mbirjax": mbirjax}, prepares=True),
    "svmbir": Peer("svmbir", {"svmbir": svmbir}, (ParallelBeam,), prepares=True),
    "RTK": Peer(
        "itk",
        {
            "RTK, by voxels": lambda p, x: rtk(p, x, "BackProjectionImageFilter"),
            "RTK, Joseph": lambda p, x: rtk(p, x, "JosephBackProjectionImageFilter"),
        },
        (ConeBeam, ParallelBeam),
    ),
}
