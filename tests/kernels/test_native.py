"""The compiled kernels that find voxels, the checks in front of all of them, and their choice."""

import sys

import pytest
import torch

from inrgrad import FanBeam, Grid, Projector
from inrgrad.kernels import dispatch
from inrgrad.kernels.dispatch import cpu_kernels, kernels_for
from inrgrad.kernels.interface import Draw
from inrgrad.kernels.twins import TWIN
from inrgrad.kernels.twins.voxels import flat_indices

GRIDS = {
    "disc": lambda: Grid((61, 47), 1.0),
    "cylinder": lambda: Grid((21, 35, 38), 1.0),
    "holes": lambda: Grid((18, 5, 19), 1.0, fov=torch.rand(18, 5, 19) < 0.97),
    "one voxel": lambda: Grid((1, 1), 1.0),
}


@pytest.fixture(params=cpu_kernels())
def kernels(request):
    return cpu_kernels()[request.param]


@pytest.mark.parametrize("name", GRIDS)
def test_packing_and_coordinates_match_the_twin(kernels, name):
    grid = GRIDS[name]()
    runs, volume, axes = grid.runs, torch.rand(grid.shape), torch.rand(sum(grid.shape))
    values = kernels.pack(runs, volume)
    assert torch.equal(values, TWIN.pack(runs, volume))
    assert torch.equal(kernels.unpack(runs, values), volume * grid.mask())
    chunk = runs, runs.count // 3, runs.count - runs.count // 3, axes
    assert torch.equal(kernels.coordinates(*chunk), TWIN.coordinates(*chunk))


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("name", [*GRIDS, "past 2^32"])
def test_a_sample_is_the_twins_and_has_no_repeats(kernels, name, stratified):
    grid = GRIDS.get(name, lambda: Grid((2**21, 55, 60), 1.0))()
    runs, axes = grid.runs, torch.rand(sum(grid.shape))
    for size in {1, min(runs.count, 1500), min(runs.count, 7)}:
        draw = Draw(size, 2**61 + 12345, 2**62 - 987654321, stratified)
        chunk = runs, draw, size // 5, size - size // 5, axes
        got = kernels.sample(*chunk)
        torch.testing.assert_close(got, TWIN.sample(*chunk))
        assert len(flat_indices(grid.shape, got.voxels).unique()) == len(got.voxels)


def test_the_fused_sample_weights_by_the_adjoint(kernels):
    projector = Projector(FanBeam([3, 50], 30, 2.0, 60, 100), Grid((31, 27), 1.0))
    y, axes = torch.randn(projector.projection_shape), torch.rand(58)
    runs, detector = projector.placed(y)
    voxels, _, weights = kernels.sample(runs, Draw(90, 1, 2, False), 0, 90, axes, detector, y)
    expected = projector.T(y.double()).flatten()[flat_indices(runs.shape, voxels)]
    torch.testing.assert_close(weights.double(), expected * runs.count / 90, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": torch.ones(4).double()}, "values must be torch.float32"),
        ({"values": torch.ones(8)[::2]}, "values must be contiguous"),
        ({"values": torch.ones(4, device="meta")}, "values has no memory"),
        ({"data": torch.ones(1, 5)}, "projections must have 6 elements"),
        ({"begin": 13}, "outside its range"),
        ({"begin": -1}, "outside its range"),
    ],
)
def test_no_buffer_reaches_a_kernel_unchecked(kernels, change, message):
    projector = Projector(FanBeam([0], 6, 1.0, 20, 40), Grid((4, 4), 1.0, fov=None))
    runs, detector = projector.placed(torch.ones(1))
    arguments = {"begin": 12, "data": torch.ones(1, 6), "values": torch.zeros(4)}
    kernels.backproject_chunk(runs, detector=detector, **arguments)
    with pytest.raises(ValueError, match=message):
        kernels.backproject_chunk(runs, detector=detector, **arguments | change)


def test_float32_gets_the_widest_instruction_set_and_float64_the_twin():
    names = list(cpu_kernels())
    assert names == ["avx512", "avx2", "baseline"][-len(names) :]
    assert kernels_for(torch.ones(1)).name == names[0]
    assert kernels_for(torch.ones(1).double()) is TWIN


def test_without_the_extension_there_is_a_warning_and_no_build(monkeypatch):
    monkeypatch.setitem(sys.modules, "inrgrad._cpu", None)
    with pytest.warns(RuntimeWarning, match="compiled CPU kernels did not load"):
        assert dispatch.cpu_kernels.__wrapped__() == {}
