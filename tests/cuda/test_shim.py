"""What only the host shim can show: how kernels are launched, and what follows a failed check."""

import sys
import warnings
from dataclasses import replace

import pytest
import torch

from inrgrad.kernels import cuda, self_check
from inrgrad.kernels.cuda import CudaKernels, cuda_kernels
from tests.cuda import host
from tests.cuda.problems import projector

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def _fresh(shim, monkeypatch):
    monkeypatch.setitem(sys.modules, "inrgrad._cuda", host.module())
    monkeypatch.setattr(cuda, "_verdicts", {})
    monkeypatch.delenv("INRGRAD_CUDA", raising=False)


def project(kernels, name):
    runs, detector = projector(name).placed(torch.zeros(0))
    accumulator = kernels.start_projection(detector, len(runs.shape))
    values = torch.randn(runs.count, generator=torch.Generator().manual_seed(0))
    kernels.project_chunk(runs, 0, values, detector, accumulator)
    return accumulator


def test_a_launch_uses_the_given_device_and_stream_and_puts_the_device_back(
    kernels, shim, monkeypatch
):
    monkeypatch.setattr(CudaKernels, "context", lambda *_: (1, -1, 0xABCDEF012345, False))
    shim.current_device = 3
    project(kernels, "parallel")
    assert (shim.launch_device, shim.launch_stream, shim.current_device) == (-1, 0xABCDEF012345, 3)


def test_a_refused_launch_raises(kernels, shim):
    shim.refuses, shim.current_device = 1, 3
    with pytest.raises(RuntimeError, match=r"project_chunk failed.*NoKernelImageForDevice"):
        project(kernels, "parallel")
    assert shim.current_device == 3


def test_a_small_sample_shares_its_views_among_threads(kernels, shim):
    runs, detector = projector("fan, holes").placed(torch.zeros(0))
    voxels = runs.starts[:1].repeat(256, 1)
    kernels.backproject_voxels(runs.shape, voxels, detector, torch.ones(detector.shape(2)))
    assert shim.launch_threads == 256 * 32


@pytest.mark.parametrize("name", ["fan, small voxels", "looking along z"])
def test_sums_vary_unless_torch_asks_for_determinism(kernels, name, monkeypatch):
    def outcomes():
        return len({project(kernels, name).numpy().tobytes() for _ in range(12)})

    assert outcomes() > 1
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert outcomes() == 1


def test_the_atomic_hash_gradient_refuses_to_pass_for_deterministic(kernels):
    levels = torch.tensor([[1, 0, 4, 1, 1, 1, 1]], dtype=torch.int32)
    arguments = levels, torch.rand(1, 2), torch.ones(1, 1), torch.zeros(4, 1)
    with pytest.raises(ValueError, match="reproducible"):
        kernels.table.hash_encode_backward(replace(kernels, ordered=True).context(CPU), *arguments)


def test_a_device_is_checked_once_and_torch_s_random_state_is_left_alone(shim):
    before = torch.get_rng_state()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kernels = cuda_kernels(CPU)
    launches = shim.launches
    assert isinstance(kernels, CudaKernels)
    assert cuda_kernels(CPU) is kernels
    assert shim.launches == launches > 0
    assert torch.equal(torch.get_rng_state(), before)


def refusal():
    """The one warning of two calls."""
    with pytest.warns(RuntimeWarning, match="plain torch does their work") as caught:
        assert cuda_kernels(CPU) is None
        assert cuda_kernels(CPU) is None
    (warning,) = caught
    return str(warning.message)


def test_a_wrong_kernel_is_named_and_not_used(monkeypatch):
    right = CudaKernels.hash_encode
    monkeypatch.setattr(CudaKernels, "hash_encode", lambda *given: right(*given) * 1.001)
    assert "(hash_encode in 2D by 0.001, hash_encode in 3D by 0.001). This is a bug" in refusal()


def test_an_old_driver_is_explained(shim):
    shim.driver_version = 11080
    assert "CUDA 12.4, but the NVIDIA driver supports up to CUDA 11.8. Update" in refusal()


def test_a_gpu_that_was_not_built_for_is_explained(shim):
    shim.refuses, shim.driver_version = 1, 12000  # an older minor version is no obstacle
    assert "built for the host; put this GPU's compute capability in TORCH_CUDA" in refusal()


def test_a_missing_module_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "inrgrad._cuda", None)
    assert "Put nvcc on PATH" in refusal()


def test_running_out_of_memory_is_not_held_against_the_kernels(monkeypatch):
    def exhausted(*_):
        raise torch.cuda.OutOfMemoryError

    monkeypatch.setattr(self_check, "mismatches", exhausted)
    with pytest.raises(torch.cuda.OutOfMemoryError):
        cuda_kernels(CPU)
    monkeypatch.setattr(self_check, "mismatches", lambda *_: {})
    assert cuda_kernels(CPU) is not None


@pytest.mark.filterwarnings("error")
def test_the_switch(shim, monkeypatch):
    shim.refuses = 1
    monkeypatch.setenv("INRGRAD_CUDA", "yes")
    with pytest.raises(ValueError, match="INRGRAD_CUDA must be 1"):
        cuda_kernels(CPU)
    monkeypatch.setenv("INRGRAD_CUDA", "1")
    with pytest.raises(RuntimeError, match=r"INRGRAD_CUDA=1, but .* could not run"):
        cuda_kernels(CPU)
    monkeypatch.setenv("INRGRAD_CUDA", "0")
    assert cuda_kernels(CPU) is None
