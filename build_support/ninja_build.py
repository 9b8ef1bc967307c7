"""Compile and link one Python module with ninja."""

import os
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

CSRC = Path(__file__).resolve().parents[1] / "csrc"


@dataclass(frozen=True)
class Unit:
    """One object file. `command` is a compiler with its flags, which takes GCC's -MD and -MF."""

    name: str
    source: Path
    command: Sequence[str]


def compiler() -> list[str]:
    return shlex.split(os.environ.get("CXX") or "c++")


def common_flags() -> list[str]:
    flags = ["-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-fno-math-errno", "-Wall"]
    return flags + shlex.split(os.environ.get("CXXFLAGS", ""))


def binding_flags() -> list[str]:
    import pybind11

    return ["-O1", "-isystem", pybind11.get_include(), "-isystem", sysconfig.get_path("include")]


def _link_flags() -> list[str]:
    darwin = sysconfig.get_platform().startswith("macosx")
    flags = ["-shared", *(["-undefined", "dynamic_lookup"] if darwin else [])]
    return flags + shlex.split(os.environ.get("LDFLAGS", ""))


def build(units: Sequence[Unit], flags: Sequence[str], target: Path, folder: Path) -> None:
    """Build `target` from `units`, linked in that order with `flags`. `folder` keeps objects."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = [
        "rule compile",
        "  command = $run -MD -MF $out.d -c $in -o $out",
        "  depfile = $out.d",
        "  deps = gcc",
        "  description = compile $out",
        "rule link",
        f"  command = {_command(compiler())} $in {_command([*flags, *_link_flags()])} -o $out",
        "  description = link $out",
    ]
    for unit in units:
        lines.append(f"build {unit.name}.o: compile {_path(unit.source)}")
        lines.append(f"  run = {_command(unit.command)}")
    lines.append(f"build module.so: link {' '.join(f'{unit.name}.o' for unit in units)}")
    (folder / "build.ninja").write_text("\n".join(lines) + "\n", encoding="utf-8")
    jobs = ["-j", os.environ["MAX_JOBS"]] if os.environ.get("MAX_JOBS") else []
    subprocess.run([_ninja(), "-C", str(folder), *jobs], check=True)
    # Replace the file and do not overwrite it: a running process may have it mapped.
    target.parent.mkdir(parents=True, exist_ok=True)
    os.replace(shutil.copy(folder / "module.so", target.with_suffix(".new")), target)


def _ninja() -> str:
    import ninja

    return shutil.which("ninja", path=ninja.BIN_DIR) or "ninja"


def _command(words: Sequence[str]) -> str:
    return shlex.join(words).replace("$", "$$")


def _path(path: Path) -> str:
    return str(path).replace("$", "$$").replace(" ", "$ ").replace(":", "$:")
