"""`inrgrad doctor`: which kernels and optional packages work on this machine."""

import json
from typing import Annotated, Any

import typer


def doctor(
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Check the CPU and CUDA kernels, LEAP and tiny-cuda-nn.

    The exit status is 1 if any of them is broken, and 0 if they work or are absent.
    """
    from ..diagnosis import diagnose

    report = diagnose()
    print(json.dumps(report, indent=2) if as_json else _as_text(report))
    if not report["ok"]:
        raise typer.Exit(1)


def _as_text(report: dict[str, Any]) -> str:
    lines = [", ".join(f"{name} {version}" for name, version in report["versions"].items())]
    for label, key in [
        ("CPU", "cpu"),
        ("CUDA", "cuda"),
        ("LEAP", "leap"),
        ("tiny-cuda-nn", "tcnn"),
    ]:
        lines.append(f"{label:<14}{report[key]['status']:<8}{report[key]['detail']}")
    return "\n".join(lines)
