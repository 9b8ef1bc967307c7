"""Build inrgrad._cpu: the same kernel sources, once per instruction set."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .ninja_build import CSRC, Unit, binding_flags, build, common_flags, compiler

# In link order. Of an inline function that several objects share, the linker keeps the first copy,
# so no object ends up calling code for a later instruction set than its own.
_X86 = {
    "baseline": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma", "-mprefer-vector-width=512"],
}


def build_cpu(target: Path, folder: Path, extra_flags: Sequence[str] = ()) -> None:
    cxx = compiler()
    if shutil.which(cxx[0]) is None:
        raise RuntimeError(
            f"inrgrad needs a C++17 compiler, and {cxx[0]!r} was not found; "
            "install g++ or clang++, or name one in CXX"
        )
    threads = _thread_flags(cxx)
    base = [*cxx, *common_flags(), *threads]
    units = [Unit("module", CSRC / "cpu_module.cpp", [*base, *binding_flags(), *extra_flags])]
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    for name, flags in (_X86 if x86 else {"baseline": []}).items():
        # GCC 12 warns about the deliberately undefined values inside its own intrinsics.
        quiet = ["-Wno-unknown-pragmas", "-Wno-uninitialized"]
        command = [*base, "-ffp-contract=fast", *quiet, *flags, f"-DINRGRAD_ISA={name}"]
        for source in sorted((CSRC / "cpu").glob("*.cpp")):
            units.append(Unit(f"{name}_{source.stem}", source, [*command, *extra_flags]))
    build(units, [*threads, *extra_flags], target, folder)


def _thread_flags(cxx: Sequence[str]) -> list[str]:
    """OpenMP if it is GNU's, which torch loads on Linux; a second runtime would fight torch's."""
    if os.environ.get("INRGRAD_OPENMP") == "0" or sys.platform != "linux":
        return ["-pthread"]
    probe = "#ifdef __clang__\n#error\n#endif\n#include <omp.h>\nint main() { omp_get_wtime(); }\n"
    with tempfile.TemporaryDirectory() as folder:
        command = [*cxx, "-fopenmp", "-x", "c++", "-", "-o", f"{folder}/probe"]
        works = subprocess.run(command, input=probe.encode(), capture_output=True).returncode == 0
    return ["-fopenmp" if works else "-pthread"]
