"""LEAP on a GPU, by a stand-in that fails as LEAP's source does: in silence."""

import ctypes
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from inrgrad import Grid, HashGrid, INRProjection, LeapProjector, ParallelBeam, Projector
from inrgrad.projectors import leap_gpu
from inrgrad.projectors.base import BaseProjector
from inrgrad.projectors.operator import OperatorProjector
from tests.measures import relative_error
from tests.projectors.test_leap_guards import tomographicModels

COLS, GRID = 48, Grid((32, 32), 1.0, fov=None)


@dataclass
class Device:
    free: int = 10**9
    cached: int = 0  # by torch
    fault: str | None = None
    faulted: bool = False
    calls: int = 0

    def empty_cache(self):
        self.free, self.cached = self.free + self.cached, 0

    def synchronize(self, index):
        if self.faulted:
            raise RuntimeError("CUDA error: an illegal memory access was encountered")


@pytest.fixture
def gpu(monkeypatch):
    device = Device()
    monkeypatch.setattr(leap_gpu, "index_of", lambda _: 0)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (device.free, 10**10))
    monkeypatch.setattr(torch.cuda, "empty_cache", device.empty_cache)
    monkeypatch.setattr(torch.cuda, "synchronize", device.synchronize)
    return device


class OnGpu(tomographicModels):
    """A parallel beam. The backprojector's detector is `shift` columns off."""

    def __init__(self, device, adjoint_scale=1.0, shift=0.0):
        super().__init__(adjoint_scale=adjoint_scale)
        self.device, self.shift, self.angles = device, shift, np.arange(6, dtype=np.float32) * 31
        self.number_of_gpus, self.get_numCols = lambda: 1, lambda: COLS
        self.get_numX = self.get_numY = lambda: GRID.shape[0]
        self.get_centerCol = lambda: (COLS - 1) / 2

    def run(self, y_pointer, x_pointer, adjoint):
        centre = self.get_centerCol() + self.shift * adjoint
        A = Projector(ParallelBeam(self.angles, COLS, 1.0, centre), GRID)
        y, x = (
            torch.from_numpy(np.ctypeslib.as_array(ctypes.cast(at, FLOATS), shape))
            for at, shape in [(y_pointer, A.projection_shape), (x_pointer, GRID.shape)]
        )
        device, (source, target) = self.device, (y, x) if adjoint else (x, y)
        device.calls += 1
        if device.fault == "kernel":
            target.uniform_()
            device.faulted = True
        elif device.fault in ("texture", "once") or device.free < source.nbytes:
            target.zero_()
        elif device.fault != "launch":
            target.copy_(self.adjoint_scale * A.T(y) if adjoint else A(x))
        device.fault = None if device.fault == "once" else device.fault
        return True


FLOATS = ctypes.POINTER(ctypes.c_float)
both_ways = pytest.mark.parametrize("adjoint", [False, True], ids=["project", "backproject"])


def apply(A, adjoint, views=None):
    shape = A._shape_of(A._pick(views)) if adjoint else GRID.shape
    data = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    return (A.T if adjoint else A)(data, views)


@both_ways
def test_too_little_memory_is_found_before_leap_is_called(gpu, adjoint):
    A = LeapProjector(OnGpu(gpu))
    expected = apply(A, adjoint)
    gpu.free, gpu.calls = 1000, 0
    with pytest.raises(torch.cuda.OutOfMemoryError, match=r"needs 268 MB .* 1\.00 kB is free"):
        apply(A, adjoint)
    assert gpu.calls == 0
    gpu.cached = 10**9
    assert torch.equal(apply(A, adjoint), expected)


def test_the_walnuts_texture_needs_room_beside_leaps_reserve(gpu):
    gpu.free = 700 * 10**6
    leap_gpu.require_room(0, 4 * 120 * 972 * 768, "backproject")
    with pytest.raises(torch.cuda.OutOfMemoryError, match="needs 771 MB"):
        leap_gpu.require_room(0, 4 * 501**3, "project")


@both_ways
@pytest.mark.parametrize("views", [None, [4, 1]])
@pytest.mark.parametrize(
    ("fault", "error"),
    [("texture", "only zeros"), ("launch", "only zeros"), ("kernel", "LEAP failed to .* illegal")],
)
def test_a_failure_that_leap_calls_success_raises(gpu, adjoint, views, fault, error):
    A = LeapProjector(OnGpu(gpu))
    gpu.fault = fault
    with pytest.raises((ValueError, RuntimeError), match=error):
        apply(A, adjoint, views)


@both_ways
def test_a_passing_failure_is_made_good(gpu, adjoint):
    A = LeapProjector(OnGpu(gpu))
    expected = apply(A, adjoint, [2])
    gpu.fault = "once"
    assert torch.equal(apply(A, adjoint, [2]), expected)


def test_zeros_that_are_right_pass(gpu):
    A, beside = LeapProjector(OnGpu(gpu)), torch.zeros(1, COLS)
    beside[0, 0] = 1  # its ray misses the grid
    assert not A.T(beside, [0]).any() and not A(torch.zeros(GRID.shape)).any()


def test_no_loss_sees_a_projection_that_was_not_computed(gpu):
    layer = INRProjection(HashGrid(2, levels=2, max_resolution=16), OnGpu(gpu))
    z = layer()
    gpu.fault = "texture"
    for work in (layer, z.sum().backward):
        with pytest.raises(ValueError, match="only zeros"):
            work()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gap", [1.4e-3, 4.7e-3, -4.7e-3])
def test_the_gaps_of_leaps_own_kernels_pass(gpu, gap):
    LeapProjector(OnGpu(gpu, adjoint_scale=1 + gap))


@pytest.mark.parametrize("wrong", [{"shift": 0.25}, {"adjoint_scale": 1.02}])
def test_a_backprojector_of_another_geometry_still_warns(gpu, wrong):
    with pytest.warns(UserWarning, match="not the adjoint"):
        LeapProjector(OnGpu(gpu, **wrong))


class Uploads(TorchDispatchMode):
    """The bytes that go from the host to the meta device."""

    total = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function is torch.ops.aten._to_copy.default and args[0].is_cpu and result.is_meta:
            self.total += result.nbytes
        return result


@pytest.mark.parametrize("kind", [LeapProjector, OperatorProjector])
def test_the_field_of_view_goes_to_the_device_once_and_as_one_slice(kind):
    A, shape = kind.__new__(kind), (120, 972, 768)
    BaseProjector.__init__(A, Grid((501, 501, 501), 0.1), shape)
    A._model, A._run = Idle(), lambda _, data, shape: data.new_empty(shape)
    x = torch.empty(A.grid.shape, device="meta")
    for expected in (501 * 501, 0):
        with Uploads() as uploads:
            assert A.T(A(x)).shape == x.shape
        assert uploads.total == expected


class Idle:
    on_gpu, margins = False, (0, 0)

    def device_for(self, data):
        return data.device

    def run(self, *_):
        pass


def test_the_stand_in_is_the_scan_that_it_says(gpu):
    A = LeapProjector(OnGpu(gpu))
    assert relative_error(apply(A, False), apply(Projector(A.geometry, A.grid), False)) < 1e-6
