"""tiny-cuda-nn as the INR: on a stand-in, and on the real one where that imports."""

import sys
from dataclasses import replace

import pytest
import torch

import inrgrad
from inrgrad.layer.plan import Job
from inrgrad.models.tcnn import tcnn_hash_grid
from inrgrad.phantoms import forbild_problem
from tests import tcnn_stand_in
from tests.measures import relative_error
from tests.projectors.gradients import on_grid

FAN = inrgrad.FanBeam(torch.arange(12) * 30.0, 34, 1.6, 60, 120), inrgrad.Grid((20, 22), 0.8)
CONE = (
    inrgrad.ConeBeam(torch.arange(6) * 60.0, (30, 34), 1.6, 60, 120),
    inrgrad.Grid((24, 20, 22), 0.8),
)


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setitem(sys.modules, "tinycudann", tcnn_stand_in)


@pytest.fixture
def real():
    try:
        import tinycudann
    except (ImportError, OSError):
        pytest.skip("tiny-cuda-nn cannot be imported")
    return tinycudann


def gradient(z, residual, module):
    return torch.autograd.grad(z, list(module.parameters()), residual)[0].double()


@pytest.mark.parametrize("size", [1e-8, 1.0, 1e6])
@pytest.mark.parametrize("scan", [FAN, CONE], ids=["fan", "cone"])
@pytest.mark.parametrize("wrap", [False, True], ids=["bare", "float32 output"])
def test_weights_of_any_size_give_the_float32_gradient(size, scan, wrap, stand_in):
    A = inrgrad.Projector(*scan)
    wrapped = tcnn_hash_grid(A.grid.ndim, 32)
    network, residual = wrapped.network, size * torch.randn(A.projection_shape)
    z, exact = (
        inrgrad.INRProjection(wrapped if wrap else network, A, 1)(),
        A(on_grid(network.exact, A.grid)),
    )
    assert z.dtype == torch.float32 and relative_error(z, exact) < 1e-3
    assert relative_error(*(gradient(t, residual, network) for t in (z, exact))) < 2e-3


@pytest.mark.parametrize("size", [1e-8, 1e6])
def test_a_small_sample_of_weights_with_one_sign_stays_in_range(size):
    A, network = inrgrad.Projector(*CONE), tcnn_stand_in.NetworkWithInputEncoding(3, 1, {}, {})
    plain = tcnn_stand_in.NetworkWithInputEncoding(3, 1, {}, {})
    plain.forward = plain.exact
    del plain.loss_scale
    residual = torch.full(A.projection_shape, size)
    got, expected = (
        gradient(inrgrad.INRProjection(inr, A, 1 / 512, seed=0)(), residual, inr)
        for inr in (network, plain)
    )
    assert relative_error(got, expected) < 2e-3


def test_plain_autodiff_loses_those_weights():
    network, points = tcnn_stand_in.NetworkWithInputEncoding(2, 1, {}, {}), torch.rand(300, 2)
    assert not gradient(network(points).float(), torch.full((300, 1), 1e-8), network).any()
    assert (
        not gradient(network(points).float(), torch.full((300, 1), 1e6), network).isfinite().all()
    )


def test_a_zero_residual_gives_a_zero_gradient():
    A, network = inrgrad.Projector(*FAN), tcnn_stand_in.NetworkWithInputEncoding(2, 1, {}, {})
    z = inrgrad.INRProjection(network, A)()
    assert not gradient(z, torch.zeros_like(z), network).any()


def test_reconstruct_trains_it_on_data_of_any_scale(stand_in):
    scan, grid, truth = forbild_problem(16, 12)
    errors = []
    for factor in (1e-6, 1e6):
        scaled = inrgrad.Scan(scan.projections * factor, scan.geometry)
        result = inrgrad.reconstruct(scaled, grid, steps=60, model="tcnn", device="cpu")
        errors.append(relative_error(result.volume / factor, truth))
    assert max(errors) < 0.45 and abs(errors[0] - errors[1]) < 0.02


def test_the_cast_of_a_full_table_is_a_cost_of_each_call_and_not_of_each_point(monkeypatch):
    jobs, plan = [], Job.plan
    monkeypatch.setattr(Job, "plan", lambda job, limit: jobs.append(job) or plan(job, limit))
    cone = inrgrad.ConeBeam(torch.arange(120) * 3.0, (972, 768), 0.1496, sod=66, sdd=199)
    A, network = inrgrad.Projector(cone, inrgrad.Grid((501,) * 3, 0.1)), tcnn_stand_in.FullSize(3)
    inrgrad.INRProjection(network, A, 1 / 512).estimate_memory()
    (job,) = jobs
    assert job.usage.call_bytes == pytest.approx(2 * len(network.params), rel=1e-3)
    on_gpu = replace(job, device=torch.device("cuda")).plan(24 * 10**9)
    assert job.voxels / on_gpu.batch < 240
    assert 3 * job.usage.call_bytes < on_gpu.estimate.chunks < 10**9


@pytest.mark.parametrize("where", ["trial", "forward", "backward"])
@pytest.mark.parametrize(
    "words",
    [
        "gpu_memory.h:563 cuMemCreate(&handle, n, &prop, 0) failed: CUDA_ERROR_OUT_OF_MEMORY",
        "Could not allocate memory: cudaMalloc(&rawptr, n) failed with error out of memory",
        "FullyFusedMLP: insufficient shared memory available on the GPU",
    ],
    ids=["driver", "runtime", "another fault"],
)
def test_running_out_of_memory_raises_torchs_error(where, words):
    network = tcnn_stand_in.NetworkWithInputEncoding(2, 1, {}, {})
    layer, compute = inrgrad.INRProjection(network, inrgrad.Projector(*FAN)), network.compute
    z = None if where == "trial" else layer()

    def failing(x, params):
        if where != "backward" or torch.is_grad_enabled():  # as it is in the stand-in's backward
            raise RuntimeError(words)
        return compute(x, params)

    network.compute = failing
    with pytest.raises(RuntimeError, match=words[-20:]) as caught:
        z.sum().backward() if where == "backward" else layer()
    assert isinstance(caught.value, torch.cuda.OutOfMemoryError) == ("shared" not in words)


def test_the_finest_level_has_the_resolution_asked_for(stand_in):
    config = tcnn_hash_grid(3, 501).network.encoding_config
    finest = config["base_resolution"] * config["per_level_scale"] ** (config["n_levels"] - 1)
    assert finest == pytest.approx(501)


def test_an_absent_tiny_cuda_nn_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "tinycudann", None)
    with pytest.raises(ModuleNotFoundError, match="needs an NVIDIA GPU"):
        tcnn_hash_grid(2, 64)
    with pytest.raises(ValueError, match="dim must be 2 or 3, got 4"):
        tcnn_hash_grid(4, 64)


@pytest.mark.parametrize("size", [1e-8, 1e6])
def test_the_real_one_gives_autodiffs_gradient_for_weights_of_any_size(size, real):
    A, inr = inrgrad.Projector(*FAN), tcnn_hash_grid(2, 32)
    torch.nn.init.uniform_(inr.network.params, -0.3, 0.3)
    residual = 1e-2 * torch.randn(A.projection_shape, device="cuda")  # a size that float16 holds
    x = on_grid(lambda points: inr(points.cuda()).cpu(), A.grid).cuda()
    got = gradient(inrgrad.INRProjection(inr, A, 1)(), residual * size, inr) / size
    assert relative_error(got, gradient(A(x), residual, inr)) < 0.03


def test_reconstruct_trains_the_real_one(real):
    scan, grid, truth = forbild_problem(64, 60)
    result = inrgrad.reconstruct(scan, grid, steps=300, model="tcnn")
    assert relative_error(result.volume, truth) < 0.15
