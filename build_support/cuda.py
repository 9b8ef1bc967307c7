"""Build inrgrad._cuda with nvcc. It links the CUDA runtime statically, and nothing of torch."""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .ninja_build import CSRC, Unit, binding_flags, build, common_flags, compiler

OLDEST_DEFAULT = 75

# Runs a command, keeps what it says of each kernel's registers in the file $0, and shows the rest.
_KEEP_REPORT = '"$@" >"$0" 2>&1; s=$?; grep -Ev "^ptxas info|bytes stack frame" "$0"; exit $s'

# The names that TORCH_CUDA_ARCH_LIST takes beside numbers.
_FAMILIES = {
    "Maxwell": "5.0 5.2+PTX",
    "Pascal": "6.0 6.1+PTX",
    "Volta": "7.0+PTX",
    "Turing": "7.5+PTX",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0 12.0+PTX",
}


@dataclass(frozen=True)
class Targets:
    """Compute capabilities as nvcc numbers them: 86 is 8.6."""

    machine_code: tuple[int, ...]
    ptx: tuple[int, ...]

    def names(self) -> list[str]:
        return [*(f"sm_{n}" for n in self.machine_code), *(f"compute_{n}" for n in self.ptx)]

    def flags(self) -> list[str]:
        # The kernels use nothing that a later architecture added, so all machine code is assembled
        # from the oldest one's PTX. nvcc's slow front end then runs once and not once for each.
        oldest = self.machine_code[0]
        return [
            *(f"-gencode=arch=compute_{oldest},code=sm_{n}" for n in self.machine_code),
            *(f"-gencode=arch=compute_{n},code=compute_{n}" for n in self.ptx),
        ]


def is_required() -> bool:
    """Whether a missing nvcc or a failed CUDA build stops the installation."""
    return _switch() == "1"


def find_nvcc() -> str | None:
    """The compiler to build with, or None if CUDA is to be left out."""
    if _switch() == "0":
        return None
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    folders = [f"{home}/bin"] if home else []
    folders += [os.environ.get("PATH", os.defpath), "/usr/local/cuda/bin"]
    nvcc = shutil.which("nvcc", path=os.pathsep.join(folders))
    if nvcc is None and is_required():
        raise RuntimeError(
            "INRGRAD_CUDA=1, but nvcc was not found; install the CUDA toolkit, "
            "or set CUDA_HOME to where it is"
        )
    return nvcc


def supported_architectures(nvcc: str) -> list[int]:
    listed = _output([nvcc, "--list-gpu-code"])
    return sorted({int(number) for number in re.findall(r"sm_(\d+)", listed)})


def choose_targets(supported: Sequence[int], wanted: str | None) -> Targets:
    """From a TORCH_CUDA_ARCH_LIST such as "8.0;8.6+PTX", or everything from 7.5 up."""
    words = re.findall(r"[^\s;,]+", wanted or "")
    if not words:
        numbers = tuple(n for n in supported if n >= OLDEST_DEFAULT)
        return Targets(numbers, numbers[:1])  # the oldest PTX compiles for any later GPU
    machine_code, ptx = set(), set()
    for word in " ".join(_FAMILIES.get(name, name) for name in words).split():
        match = re.fullmatch(r"(\d+)\.(\d)[af]?(\+PTX)?", word)
        if match is None:
            raise RuntimeError(f"TORCH_CUDA_ARCH_LIST holds {word!r}; expected e.g. '8.0;8.6+PTX'")
        number = int(match[1] + match[2])
        if number not in supported:
            known = " ".join(f"{n // 10}.{n % 10}" for n in supported)
            raise RuntimeError(
                f"TORCH_CUDA_ARCH_LIST holds {word!r}, but this nvcc builds only for {known}"
            )
        machine_code.add(number)
        if match[3]:
            ptx.add(number)
    return Targets(tuple(sorted(machine_code)), tuple(sorted(ptx)))


def build_cuda(nvcc: str, target: Path, folder: Path) -> None:
    targets = choose_targets(supported_architectures(nvcc), os.environ.get("TORCH_CUDA_ARCH_LIST"))
    host = ["-ccbin", compiler()[-1]] if os.environ.get("CXX") else []
    command = [nvcc, *host, "-std=c++17", "-O2", "-Xcompiler=-fPIC,-fvisibility=hidden"]
    # Quotients and roots to two units in the last place: exact ones take ten instructions each.
    command += ["-prec-div=false", "-prec-sqrt=false", "-ftz=true"]
    command += ["--resource-usage", *targets.flags()]
    units = [
        Unit(source.stem, source, ["sh", "-c", _KEEP_REPORT, f"{source.stem}.usage", *command])
        for source in sorted((CSRC / "cuda").glob("*.cu"))
    ]
    includes, libraries = _toolkit_flags([nvcc, *host])
    units.append(module_unit(targets.names(), includes))
    runtime = [*libraries, "-lcudart_static", "-ldl", "-lrt", "-pthread"]
    # torch loads a CUDA runtime of its own, and the two must not share symbols.
    build(units, [*runtime, "-Wl,--exclude-libs,ALL", "-Wl,-Bsymbolic"], target, folder)


def module_unit(architectures: Sequence[str], flags: Sequence[str]) -> Unit:
    """The bindings, which are plain C++. `flags` must lead to a cuda_runtime.h."""
    names = f'-DINRGRAD_ARCHITECTURES="{" ".join(architectures)}"'
    command = [*compiler(), *common_flags(), *binding_flags(), names, *flags]
    return Unit("module", CSRC / "cuda_module.cpp", command)


def _switch() -> str:
    value = os.environ.get("INRGRAD_CUDA", "")
    if value not in ("", "0", "1"):
        raise RuntimeError(
            f"INRGRAD_CUDA is {value!r}; set it to 1 to require CUDA or 0 to skip it"
        )
    return value


def _toolkit_flags(nvcc: Sequence[str]) -> tuple[list[str], list[str]]:
    """Its -I and -L flags. They are asked of nvcc, as every distribution has its own layout."""
    settings = _output([*nvcc, "--dryrun", "-x", "cu", "-c", os.devnull])
    words = [
        word
        for line in re.findall(r"^#\$ (?:INCLUDES|LIBRARIES)=(.*)$", settings, re.MULTILINE)
        for word in shlex.split(line)
    ]
    includes = [word for word in words if word.startswith("-I")]
    libraries = [word for word in words if word.startswith("-L")]
    # The toolkit's wheels keep in lib what their nvcc expects in lib64.
    return includes, libraries + [word[:-2] for word in libraries if word.endswith("lib64")]


def _output(command: Sequence[str]) -> str:
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode != 0:
        raise RuntimeError(f"{shlex.join(command)} failed: {result.stderr.strip()}")
    return result.stdout + result.stderr
