import pytest

from inrgrad.kernels.dispatch import cpu_kernels, use_kernels


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def build(request, device):
    """Runs a test on each instruction set of the CPU, and once on any other device."""
    if device.type != "cpu":
        if request.param != "baseline":
            pytest.skip("instruction sets are the CPU's")
        yield
    elif request.param not in cpu_kernels():
        assert request.param != "baseline", "the compiled kernels are missing"
        pytest.skip(f"this processor has no {request.param}")
    else:
        with use_kernels(cpu_kernels()[request.param]):
            yield
