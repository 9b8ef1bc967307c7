"""Every kernel against its twin and against the other direction, on random scans."""

from contextlib import contextmanager

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, VectorBeam
from inrgrad.kernels.dispatch import cpu_kernels, kernels_for, use_kernels
from inrgrad.kernels.twins.voxels import voxels_of
from tests.measures import relative_error
from tests.projectors.random_scans import KINDS, projectors
from tests.scans import as_vectors, turn


def builds(device):
    return (
        cpu_kernels().values() if device.type == "cpu" else [kernels_for(torch.ones(1).to(device))]
    )


def adjoint_gap(x, ax, y, aty):
    """|<Ax, y> - <x, A'y>| over the larger of |Ax| |y| and |x| |A'y|."""
    x, ax, y, aty = (tensor.double().flatten() for tensor in (x, ax, y, aty))
    return float((ax @ y - x @ aty).abs() / max(ax.norm() * y.norm(), x.norm() * aty.norm()))


def by_parts(kernels, projector, x, y, cut):
    """The projection from two chunks, the adjoint from two chunks, and that at listed voxels."""
    runs, detector = projector.placed(x)
    values, adjoint = kernels.pack(runs, x), x.new_zeros(runs.count)
    sums = kernels.start_projection(detector, x.ndim)
    for begin, end in [(cut, runs.count), (0, cut)]:
        kernels.project_chunk(runs, begin, values[begin:end], detector, sums)
        kernels.backproject_chunk(runs, begin, detector, y, adjoint[begin:end])
    order = torch.randperm(runs.count).to(x.device)
    listed = kernels.backproject_voxels(runs.shape, voxels_of(runs, order), detector, y)
    return (
        kernels.finish_projection(detector, x.ndim, sums),
        kernels.unpack(runs, adjoint),
        kernels.unpack(runs, listed[order.argsort()]),
    )


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=25)
@given(data=st.data())
def test_every_kernel_is_the_twins_matrix_or_its_transpose(kind, device, data):
    projector = data.draw(projectors(kind))
    generator = torch.Generator().manual_seed(0)
    x, y = (
        (torch.rand(shape, generator=generator) - 0.25).to(device)
        for shape in (projector.grid.shape, projector.projection_shape)
    )
    ax, aty = projector(x.double()), projector.T(y.double())
    if ax.norm() < 0.1:  # the rays miss the grid, or only graze a voxel
        assert projector(x).norm() < 0.11
        return
    assert adjoint_gap(x, ax, y, aty) < 1e-12
    cut = data.draw(st.integers(0, projector.grid.runs.count))
    for kernels in builds(device):
        with use_kernels(kernels):
            whole = projector(x), projector.T(y)
        chunked, *adjoints = by_parts(kernels, projector, x, y, cut)
        for forward in whole[0], chunked:
            assert relative_error(forward, ax) < 1e-4, kernels.name
        for adjoint in whole[1], *adjoints:
            assert relative_error(adjoint, aty) < 1e-4, kernels.name
            assert adjoint_gap(x, whole[0], y, adjoint) < 1e-5, kernels.name


def _cone():
    return ConeBeam(turn(37, start=3), (70, 30), (1.9, 2.1), 100, 190)


def _stripes(*shape):
    return (torch.arange(shape[1]) % 1000 < 100).expand(shape)


# Large enough for several blocks of lines, groups of views and sheets.
LARGER = {
    "fan": lambda: Projector(FanBeam(turn(70), 2100, 0.1, 90, 180), Grid((90, 75), 1.0)),
    "fan, long rows": lambda: Projector(
        FanBeam([1, 50], 300, 150.0, 30000, 50000), Grid((70, 17000), 1.0, fov=_stripes(70, 17000))
    ),
    "thin parallel": lambda: Projector(
        ParallelBeam(turn(37), (4, 150), (0.7, 1.1)), Grid((3, 170, 175), 1.0)
    ),
    "cone": lambda: Projector(_cone(), Grid((37, 33, 35), (1.5, 0.8, 0.8))),
    "tilted": lambda: Projector(
        VectorBeam(as_vectors(_cone(), roll=3, nod=-2), (70, 30)), Grid((37, 33, 35), 0.8)
    ),
}


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("name", LARGER)
def test_larger_scans_match_the_twin_and_do_not_depend_on_the_threads(name):
    projector = LARGER[name]()
    x, y = torch.rand(projector.grid.shape), torch.rand(projector.projection_shape)
    last = [projector.projection_shape[0] - 1]
    expected = projector(x.double(), views=last)
    for kernels in cpu_kernels().values():
        with use_kernels(kernels):
            with threads(1):
                ax, aty = projector(x), projector.T(y)
            with threads(3):
                assert torch.equal(projector(x), ax)
                assert torch.equal(projector.T(y), aty)
        assert relative_error(ax[last], expected) < 1e-4
        assert adjoint_gap(x, ax, y, aty) < 1e-5


def test_the_gap_notices_a_detector_that_is_a_twentieth_of_a_pixel_off():
    grid = Grid((9, 8), 1.0)
    one, other = (Projector(FanBeam([20], 12, 2.0, 30, 60, c), grid) for c in (5.5, 5.55))
    x, y = torch.randn(grid.shape), torch.randn(one.projection_shape)
    assert adjoint_gap(x, one(x), y, one.T(y)) < 1e-5 < adjoint_gap(x, one(x), y, other.T(y)) / 10
