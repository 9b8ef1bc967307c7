"""test_kernels.py runs on a GPU, and test_on_host.py runs it and test_shim.py on the host."""

import pytest
import torch

from inrgrad.kernels.cuda import CudaKernels, checked_kernels
from tests.cuda import host

collect_ignore = ["test_shim.py", *([] if torch.cuda.is_available() else ["test_kernels.py"])]


@pytest.fixture(scope="session")
def gpu():
    """The device of the tensors that `kernels` takes."""
    if host.is_active():
        return torch.device("cpu")
    if not torch.cuda.is_available():
        pytest.skip("there is no GPU; test_on_host.py runs this under the host shim")
    return torch.device("cuda", torch.cuda.device_count() - 1)


@pytest.fixture(scope="session")
def kernels(gpu):
    return CudaKernels.of(host.module()) if host.is_active() else checked_kernels(gpu)


@pytest.fixture
def shim():
    """The shim's state, which is put back afterwards."""
    if not host.is_active():
        pytest.skip("test_on_host.py runs this under the host shim")
    state = host.state()
    before = bytes(state)
    yield state
    memoryview(state).cast("B")[:] = before
