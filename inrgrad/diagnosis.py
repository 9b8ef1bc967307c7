"""Tries each compiled or optional part on a tiny problem, for `inrgrad doctor`."""

import ctypes
import os
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal, TypeAlias

import numpy as np
import torch

from . import __version__
from .geometry import Grid, ParallelBeam
from .kernels import cuda, self_check
from .kernels.dispatch import cpu_kernels
from .layer import INRProjection
from .models.tcnn import tcnn_hash_grid
from .projectors.leap import LeapProjector
from .projectors.projector import Projector

Finding: TypeAlias = dict[str, Any]

_LEAP_GAP = 0.05  # between two discretisations of a smooth object
_HALF_GAP = 0.05  # between two sums in float16


def diagnose() -> dict[str, Any]:
    """Plain values. Each part has a `status` (ok, absent or broken) and a `detail` for people."""
    with _output_to_stderr():
        parts = {
            "cpu": _guarded(_cpu),
            "cuda": _guarded(_cuda),
            "leap": _guarded(_leap),
            "tcnn": _guarded(_tcnn),
        }
    versions = {
        "inrgrad": __version__,
        "Python": platform.python_version(),
        "torch": str(torch.__version__),
        "platform": f"{platform.system()} {platform.machine()}",
    }
    ok = all(part["status"] != "broken" for part in parts.values())
    return {"ok": ok, "versions": versions, **parts}


def _finding(status: Literal["ok", "absent", "broken"], detail: str, **facts: Any) -> Finding:
    return {"status": status, "detail": detail, **facts}


def _guarded(check: Callable[[], Finding]) -> Finding:
    try:
        return check()
    except Exception as error:  # whatever it is, it is the finding, and the other parts still run
        return _finding("broken", f"{type(error).__name__}: {error}")


def _cpu() -> Finding:
    builds = cpu_kernels()
    if not builds:
        return _finding("broken", "the compiled kernels do not load; install again with pip")
    kernels = next(iter(builds.values()))
    threads, openmp = torch.get_num_threads(), import_module("inrgrad._cpu").openmp
    facts = {"instruction_set": kernels.name, "threads": threads, "openmp": openmp}
    if wrong := self_check.mismatches(kernels, torch.device("cpu")):
        return _finding("broken", f"{kernels.name} kernels: {self_check.describe(wrong)}", **facts)
    detail = f"{kernels.name}, threads: {threads} ({'OpenMP' if openmp else 'no OpenMP'})"
    return _finding("ok", detail, **facts)


def _cuda() -> Finding:
    facts: dict[str, Any] = {"built": False, "torch_cuda": torch.version.cuda, "devices": []}
    build = "the kernels are not built"
    try:
        module = cuda.load_module()
    except cuda.CudaUnavailable:
        pass  # a problem only if there is a GPU, whose check then says why
    else:
        driver = module.driver_version()
        facts |= {
            "built": True,
            "architectures": module.architectures.split(),
            "toolkit": cuda.version_text(module.runtime_version),
            "driver": cuda.version_text(driver) if driver else None,
        }
        build = f"the kernels are built with CUDA {facts['toolkit']} for {module.architectures}"
    if cuda.is_switched_off():
        return _finding("absent", f"INRGRAD_CUDA=0 turns the kernels off; {build}", **facts)
    if not torch.cuda.is_available():
        why = "torch finds no GPU" if torch.version.cuda else "this torch is built without CUDA"
        return _finding("absent", f"{why}; {build}", **facts)
    facts["devices"] = devices = [_gpu(index) for index in range(torch.cuda.device_count())]
    broken = any(device["status"] == "broken" for device in devices)
    detail = "; ".join(device["detail"] for device in devices)
    return _finding("broken" if broken else "ok", detail, **facts)


def _gpu(index: int) -> Finding:
    gpu = torch.cuda.get_device_properties(index)
    facts = {"name": gpu.name, "capability": f"{gpu.major}.{gpu.minor}", "bytes": gpu.total_memory}
    label = f"cuda:{index} ({gpu.name}, compute capability {facts['capability']})"
    try:
        cuda.checked_kernels(torch.device("cuda", index))
    except cuda.CudaUnavailable as problem:
        return _finding("broken", f"{label} cannot use the kernels: {problem}", **facts)
    return _finding("ok", f"{label} matches plain torch", **facts)


def _leap() -> Finding:
    if not _is_installed("leapctype"):
        return _finding("absent", "not installed; it is optional")
    model = import_module("leapctype").tomographicModels()
    model.set_fanbeam(12, 1, 48, 1.0, 2.0, 0, 23.5, np.arange(12, dtype=np.float32) * 30, 60, 120)
    model.set_volume(32, 32, 1, 1.0, 1.0)
    theirs = LeapProjector(model)
    assert theirs.geometry is not None
    y, x = torch.meshgrid(torch.arange(32.0), torch.arange(32.0), indexing="ij")
    image = torch.exp(-((x - 18) ** 2 + (y - 14) ** 2) / 30)
    gap = _gap(theirs(image), Projector(theirs.geometry, theirs.grid)(image))
    facts = {"version": model.version(), "gpus": model.number_of_gpus()}
    detail = (
        f"version {facts['version']} on {'a GPU' if facts['gpus'] else 'the CPU'}; "
        f"its projection is {gap:.1%} from inrgrad's"
    )
    return _finding("ok" if gap < _LEAP_GAP else "broken", detail, **facts)


def _tcnn() -> Finding:
    if not _is_installed("tinycudann"):
        return _finding("absent", "not installed; it is optional")
    try:
        inr = tcnn_hash_grid(2, 32)
    except ImportError as error:
        return _finding("broken" if torch.cuda.is_available() else "absent", str(error))
    (parameters,) = inr.parameters()
    with torch.no_grad():  # its first values are too small for float16 to tell apart
        parameters.normal_(std=0.3, generator=torch.Generator(parameters.device).manual_seed(0))
    projector = Projector(ParallelBeam([0, 50, 100], 16, 1.0), Grid((16, 16), 1.0))
    layer = INRProjection(inr, projector, fraction=1, seed=0)
    # Both weights are far outside what its float16 backward pass can take unscaled.
    small, large = (
        torch.autograd.grad(layer().sum() * weight, parameters)[0] / weight
        for weight in (1e-8, 1e6)
    )
    gap = _gap(small, large)
    detail = f"its gradients for weights of 1e-8 and 1e6 are {gap:.1%} apart"
    return _finding("ok" if gap < _HALF_GAP else "broken", detail)


def _gap(got: torch.Tensor, expected: torch.Tensor) -> float:
    return float((got - expected).norm() / expected.norm())


def _is_installed(name: str) -> bool:
    return sys.modules[name] is not None if name in sys.modules else find_spec(name) is not None


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """LEAP prints from C, which must not end up inside the JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
