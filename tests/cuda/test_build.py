"""The real CUDA module, as the installation built it, and the choices that the build makes."""

import re
import shutil
import subprocess
import sys
import sysconfig
from importlib import import_module

import pytest
import torch

from build_support import cuda as build
from build_support.ninja_build import CSRC
from inrgrad.kernels.cuda import CudaKernels, CudaUnavailable, checked_kernels
from tests.cuda.host import ROOT
from tests.cuda.mutants import MUTANTS, kernel_names

SUPPORTED = [70, 75, 80, 86, 89, 90, 100, 120]
needs_nvcc = pytest.mark.skipif(build.find_nvcc() is None, reason="no nvcc, or INRGRAD_CUDA=0")


@needs_nvcc
def test_no_kernel_spills_registers_on_any_architecture():
    """Also fails if the module did not build, or left out a kernel."""
    built = import_module("inrgrad._cuda").architectures.split()
    folder = ROOT / "build" / f"inrgrad._cuda-{sys.implementation.cache_tag}"
    entry = re.compile(r"entry function '(\w+)' for '(\w+)'.*?(\d+) bytes stack frame", re.DOTALL)
    for source in (CSRC / "cuda").glob("*.cu"):
        usage = entry.findall((folder / f"{source.stem}.usage").read_text())
        # A spill, or an array that is not in registers, needs a stack frame.
        assert [row for row in usage if row[2] != "0"] == []
        for kernel in kernel_names(source):
            assembled = {architecture for name, architecture, _ in usage if kernel in name}
            assert assembled == {name for name in built if name.startswith("sm_")}


@needs_nvcc
def test_the_module_needs_neither_torch_nor_a_cuda_library():
    script = (
        "import inrgrad._cuda, sys; assert 'torch' not in sys.modules; "
        "print(open('/proc/self/maps').read())"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert "/_cuda." in loaded
    assert not re.search("libcuda|libtorch|libc10", loaded)


@needs_nvcc
def test_without_a_driver_the_real_module_gives_errors_and_no_results():
    module = import_module("inrgrad._cuda")
    if module.driver_version():
        pytest.skip("there is a driver")
    with pytest.raises(CudaUnavailable, match="driver was not found"):
        checked_kernels(torch.device("cuda", 0))
    levels = torch.tensor([[1, 0, 4, 1, 1, 1, 1]], dtype=torch.int32)
    with pytest.raises(RuntimeError, match=r"failed: .*\(cudaError"):
        CudaKernels.of(module).hash_encode(levels, torch.ones(4, 1), torch.rand(3, 2))


def test_every_kernel_has_a_mutant_that_still_applies():
    kernels = {name for source in (CSRC / "cuda").glob("*.cu") for name in kernel_names(source)}
    assert {mutant.kernel for mutant in MUTANTS} == kernels
    for mutant in MUTANTS:
        assert (CSRC / "cuda" / mutant.file).read_text().count(mutant.right) == 1, mutant


def test_the_kernels_allocate_nothing_and_wait_for_nothing():
    text = "".join(path.read_text() for path in (CSRC / "cuda").iterdir())
    calls = set(re.findall(r"\b(cuda[A-Z]\w+)\(", text))
    harmless = {"GetDevice", "SetDevice", "LaunchKernel", "GetErrorName", "GetErrorString"}
    assert calls == {f"cuda{name}" for name in harmless}


@pytest.mark.parametrize(
    ("wanted", "names"),
    [
        (None, "sm_75 sm_80 sm_86 sm_89 sm_90 sm_100 sm_120 compute_75"),
        (" ", "sm_75 sm_80 sm_86 sm_89 sm_90 sm_100 sm_120 compute_75"),
        ("8.6", "sm_86"),
        ("12.0+PTX;7.0 9.0a;7.0", "sm_70 sm_90 sm_120 compute_120"),
        ("Ampere;Ada", "sm_80 sm_86 sm_89 compute_86 compute_89"),
    ],
)
def test_architectures(wanted, names):
    assert build.choose_targets(SUPPORTED, wanted).names() == names.split()


@pytest.mark.parametrize(("wanted", "error"), [("6.1", "only for 7.0 7.5"), ("sm86", "expected")])
def test_an_architecture_that_cannot_be_built_is_refused(wanted, error):
    with pytest.raises(RuntimeError, match=error):
        build.choose_targets(SUPPORTED, wanted)


def test_the_switch_when_nvcc_is_missing(monkeypatch):
    monkeypatch.setattr(build.shutil, "which", lambda *_, **__: None)
    monkeypatch.delenv("INRGRAD_CUDA", raising=False)
    assert build.find_nvcc() is None
    for value, error in [("1", "nvcc was not found"), ("on", "1 to require")]:
        monkeypatch.setenv("INRGRAD_CUDA", value)
        with pytest.raises(RuntimeError, match=error):
            build.find_nvcc()


@pytest.mark.parametrize(
    ("switch", "status", "tried"), [("", 0, True), ("1", 1, True), ("0", 0, False)]
)
def test_a_broken_nvcc_stops_the_installation_only_if_cuda_is_required(
    tmp_path, monkeypatch, switch, status, tried
):
    """On a copy of the build scripts, whose CPU build writes an empty file."""
    shutil.copy(ROOT / "setup.py", tmp_path)
    shutil.copytree(ROOT / "build_support", tmp_path / "build_support")
    (tmp_path / "build_support" / "cpu.py").write_text(
        "def build_cpu(target, folder):\n"
        "    target.parent.mkdir(parents=True, exist_ok=True)\n"
        "    target.touch()\n"
    )
    (tmp_path / "pyproject.toml").write_text(
        '[project]\nname = "copy"\nversion = "0"\n[tool.setuptools]\npackages = ["inrgrad"]\n'
    )
    for folder in ("bin", "inrgrad"):
        (tmp_path / folder).mkdir()
    (tmp_path / "bin" / "nvcc").write_text("#!/bin/sh\necho no compiler here >&2\nexit 1\n")
    (tmp_path / "bin" / "nvcc").chmod(0o755)
    stale = tmp_path / "inrgrad" / f"_cuda{sysconfig.get_config_var('EXT_SUFFIX')}"
    stale.touch()
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    monkeypatch.setenv("INRGRAD_CUDA", switch)

    command = [sys.executable, "setup.py", "build_ext", "--inplace"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == status, result.stderr
    assert ("no compiler here" in result.stderr) == tried
    assert not stale.exists()
