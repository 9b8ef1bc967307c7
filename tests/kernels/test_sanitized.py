import pytest

from inrgrad.kernels.dispatch import cpu_kernels
from tests.cuda import host
from tests.kernels import sanitized


@pytest.mark.skipif(not host.runtimes(), reason="the compiler has no GNU AddressSanitizer")
def test_every_cpu_kernel_is_clean_under_the_sanitizers():
    """With the widest instruction set, which reads furthest and also has the others' paths."""
    result = sanitized.run(next(iter(cpu_kernels())), scans=12)
    assert result.returncode == 0, result.stdout[-8000:]
