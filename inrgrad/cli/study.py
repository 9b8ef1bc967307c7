"""Several scans in one command, of which each may fail alone."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import typer

from .console import plain_warnings, say
from .failures import explanation

NAME = "{name}"


def scan_name(scan: Path) -> str:
    """That of its folder, or of its file unless that is a scan.toml."""
    scan = scan.resolve()
    if scan.is_dir():
        return scan.name
    return scan.parent.name if scan.name.lower() == "scan.toml" else scan.stem


def outputs_of(scans: Sequence[Path], output: Path) -> list[Path]:
    if len(scans) > 1 and NAME not in str(output):
        example = output.with_name(f"{NAME}-{output.name}")
        raise ValueError(f"several scans need {NAME} in the output's name, as in -o '{example}'")
    names = [scan_name(scan) for scan in scans]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} scans are called {name}, and would share an output; rename them")
    return [Path(str(output).replace(NAME, name)) for name in names]


def run_each(
    scans: Sequence[Path],
    outputs: Sequence[Path],
    run: Callable[[Path, Path], None],
    *,
    leads: bool,
) -> None:
    """A signal or a bug ends them all."""
    if len(scans) == 1:
        return run(scans[0], outputs[0])
    failed = []
    for number, (scan, output) in enumerate(zip(scans, outputs, strict=True), 1):
        if leads:
            say(f"scan {number} of {len(scans)}: {scan}")
        try:
            with plain_warnings():  # so that each scan gets its own
                run(scan, output)
        except typer.Exit as ending:  # another rank has said why
            if ending.exit_code != 1:
                raise
            failed.append(scan)
        except Exception as error:
            if (message := explanation(error)) is None:
                raise
            say(f"failed: {message}")
            failed.append(scan)
    if failed and leads:
        raise ValueError(
            f"{len(failed)} of {len(scans)} scans failed: {', '.join(map(str, failed))}"
        )
    if failed:
        raise typer.Exit(1)
