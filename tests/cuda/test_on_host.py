import subprocess
import sys

import pytest

from tests.cuda import host


@pytest.mark.skipif(not host.runtimes(), reason="the compiler has no GNU AddressSanitizer")
def test_the_kernels_pass_their_tests_on_the_host_under_the_sanitizers():
    module = host.build_module(host.BUILD)
    files = host.HERE / "test_kernels.py", host.HERE / "test_shim.py"
    result = subprocess.run(
        [sys.executable, "-m", "pytest", *host.PYTEST_OPTIONS, *files],
        cwd=host.ROOT,
        env=host.environment(module),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert result.returncode == 0, result.stdout[-8000:]
    assert "host shim" not in result.stdout, "tests that need the shim skipped"
