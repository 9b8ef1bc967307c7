"""A benchmark's command line, and its table and JSON under results/."""

import argparse
import json
import platform
import sys
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil
import torch

import inrgrad
from inrgrad.kernels.dispatch import cpu_kernels


def parser(
    description: str | None, *, builds: bool = False, seconds: float = 0, **choices: Iterable[str]
) -> argparse.ArgumentParser:
    """The shared flags, and for each of `choices` one that picks some of its names (default: all).

    `builds` adds the choice of instruction sets, and `seconds` the time to spend on each timing.
    """
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for flag, names in choices.items():
        some = "*" if flag in ("peers", "solvers") else "+"
        result.add_argument(f"--{flag}", nargs=some, choices=list(names), default=list(names))
    result.set_defaults(offered={flag: list(names) for flag, names in choices.items()})
    if builds:
        vectorised = [name for name in cpu_kernels() if name != "baseline"] or ["baseline"]
        result.add_argument("--builds", nargs="+", choices=list(cpu_kernels()), default=vectorised)
    if seconds:
        result.add_argument("--seconds", type=_positive, default=seconds, help="for each timing")
    result.add_argument("--scale", type=_positive, default=1.0, help="of the sizes on every axis")
    result.add_argument("--output", type=Path, default=Path("results"), help="folder to write to")
    return result


def _positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"must be a positive number, got {text}")
    return float(text)


def relative_error(got: Any, expected: torch.Tensor) -> float:
    return float((torch.as_tensor(got).reshape(expected.shape) - expected).norm() / expected.norm())


class Report:
    """Rows of figures. Both files are rewritten after each row, so a stopped run keeps its rows.

    A run of only some cases or models has them in its file name, so that no part is lost.
    """

    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        arguments.output.mkdir(parents=True, exist_ok=True)
        self.settings = {key: value for key, value in vars(arguments).items() if key != "output"}
        offered = self.settings.pop("offered", {})
        some = [f for f in ("cases", "models") if self.settings.get(f) != offered.get(f)]
        parts = [name, *(part for flag in some if flag in offered for part in self.settings[flag])]
        self.path = arguments.output / "-".join(parts)
        self.machine = _machine()
        self.rows: list[dict[str, Any]] = []
        self.notes: list[str] = []

    def add(self, row: dict[str, Any], **details: Any) -> None:
        """`details` go to the JSON alone."""
        self.rows.append(row | {"details": details} if details else row)
        print(", ".join(f"{key}: {_cell(value)}" for key, value in row.items()), file=sys.stderr)
        self._write()

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def has(self, peer: str, module: str) -> bool:
        """Whether `module` is installed. If it is not, the report names `peer` as skipped."""
        if find_spec(module) is None:
            self.note(f"Skipped {peer}: {module} is not installed.")
            return False
        return True

    def finish(self) -> None:
        print(f"\n{self._write()}\nSaved as {self.path}.md and .json")

    def _write(self) -> str:
        record = {key: getattr(self, key) for key in ("settings", "machine", "rows", "notes")}
        stored = json.dumps(record, indent=1, default=str)
        self.path.with_suffix(".json").write_text(stored, encoding="utf-8")
        tables: dict[tuple[str, ...], list[list[str]]] = {}  # rows with the same columns
        for full in self.rows:
            row = {key: value for key, value in full.items() if key != "details"}
            tables.setdefault(tuple(row), []).append([_cell(value) for value in row.values()])
        machine = ", ".join(f"{key}: {value}" for key, value in self.machine.items())
        parts = [*(_table(list(head), body) for head, body in tables.items()), *self.notes, machine]
        text = "\n\n".join(parts) + "\n"
        self.path.with_suffix(".md").write_text(text, encoding="utf-8")
        return text


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"
    return "" if value is None else str(value)


def _table(head: list[str], body: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(head, *body, strict=True)]
    lines = [head, ["-" * width for width in widths], *body]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "logical cores": psutil.cpu_count(),
        "threads": torch.get_num_threads(),
        "GPU": torch.cuda.get_device_name() if torch.cuda.is_available() else "none",
        "torch": torch.__version__,
        "inrgrad": inrgrad.__version__,
    }
