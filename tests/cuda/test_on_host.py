import subprocess
import sys

import pytest

from tests.cuda import host


@pytest.mark.skipif(not host.runtimes(), reason="the compiler has no GNU AddressSanitizer")
def test_the_kernels_pass_their_tests_on_the_host_under_the_sanitizers():
    run_tests(host.environment(host.build_module(host.BUILD)))


@pytest.mark.skipif(not host.has_fused_multiply_add(), reason="the processor has no x86 FMA")
def test_they_pass_with_fused_multiply_adds_as_nvcc_builds_them():
    module = host.build_module(host.BUILD, contracted=True)
    assert "vfmadd" in subprocess.check_output(["objdump", "-d", module], text=True)
    run_tests(host.environment(module, sanitized=False))


def run_tests(environment):
    files = host.HERE / "test_kernels.py", host.HERE / "test_shim.py"
    result = subprocess.run(
        [sys.executable, "-m", "pytest", *host.PYTEST_OPTIONS, *files],
        cwd=host.ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert result.returncode == 0, result.stdout[-8000:]
    assert "host shim" not in result.stdout, "tests that need the shim skipped"
