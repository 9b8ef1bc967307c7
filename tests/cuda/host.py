"""Builds the CUDA sources for the host, under shim/ and the sanitizers, and runs tests on them.

AddressSanitizer must be in a process from its start, so those tests get a process of their own.
"""

import ctypes
import importlib.util
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

from build_support.cuda import module_unit
from build_support.ninja_build import CSRC, Unit, build, compiler

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
BUILD = ROOT / "build" / "cuda-host"
_VARIABLE = "INRGRAD_HOST_MODULE"
_SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
_CONTRACTING = ["-O2", "-mfma", "-ffp-contract=fast"]
# With --capture=sys, a sanitizer's last words are not lost in pytest's buffer.
PYTEST_OPTIONS = ["-q", "--capture=sys", "-p", "no:cacheprovider"]


class State(ctypes.Structure):
    """`shim_state` of shim/shim.cpp."""

    _fields_ = tuple(
        (name, ctypes.c_int64)
        for name in (
            *("current_device", "driver_version", "refuses"),
            *("launches", "launch_device", "launch_stream", "launch_threads"),
        )
    )


def runtimes():
    """The libraries to preload, or None if the compiler has no GNU AddressSanitizer."""
    if sys.platform != "linux":
        return None
    # Python does not link libstdc++, and the sanitizer looks for its exceptions at start-up.
    paths = [
        subprocess.check_output([*compiler(), f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    return paths if all(os.path.isabs(path) for path in paths) else None


def has_fused_multiply_add():
    cpuinfo = Path("/proc/cpuinfo")
    return cpuinfo.exists() and "fma" in cpuinfo.read_text().split()


def build_module(folder, csrc=CSRC, contracted=False):
    """Under the sanitizers, or else `contracted`: with fused multiply-adds, as nvcc builds it."""
    name, flags = ("_cuda-fma", _CONTRACTING) if contracted else ("_cuda", _SANITIZERS)
    shim = [f"-I{HERE / 'shim'}", "-Wno-unknown-pragmas"]
    plain = [*compiler(), "-std=c++17", "-O1", "-fPIC", "-fvisibility=hidden", "-Wall", *shim]
    units = [
        Unit(source.stem + name, source, [*plain, "-g1", *flags, "-x", "c++"])
        for source in sorted((csrc / "cuda").glob("*.cu"))
    ]
    units.append(Unit("shim", HERE / "shim" / "shim.cpp", plain))
    units.append(module_unit(["the host"], [*shim, "-O0"]))
    build(units, flags, folder / f"{name}.so", folder)
    return folder / f"{name}.so"


def environment(module, sanitized=True):
    """That of a process in which the tests run on `module`."""
    return {
        **os.environ,
        _VARIABLE: str(module),
        "LD_PRELOAD": " ".join(runtimes()) if sanitized else "",
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:detect_stack_use_after_return=0",
        "CUDA_VISIBLE_DEVICES": "",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }


def module_path():
    return Path(os.environ[_VARIABLE])


def is_active():
    return _VARIABLE in os.environ


@cache
def module():
    spec = importlib.util.spec_from_file_location("_cuda", module_path())
    loaded = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded


def state():
    return State.in_dll(ctypes.CDLL(module_path()), "shim_state")
