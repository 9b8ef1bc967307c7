"""`inrgrad reconstruct`: its flags. job.py runs it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from .console import stage_lines
from .grid_options import GridFlags, Region
from .scan_options import ScanFlags
from .shared_options import Device, Output, Overwrite, ValueFlags
from .study import outputs_of, run_each

ScanPaths = Annotated[
    list[Path],
    typer.Argument(
        metavar="SCAN...",
        help="A scanner's folder, or the file that describes a scan. Several need {name} in -o.",
    ),
]


def _method(text: str, *names: str, **extra: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Method", **extra)


@dataclass(frozen=True)
class SettingsFlags:
    """One for each field of `Settings`."""

    device: Device = None
    memory_limit: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE", help="Stay within this much, such as 8GB, if need be in slabs."
        ),
    ] = None
    method: Annotated[
        str, _method("By default the best for the time.", metavar="auto|inr|fbp|cgls|tv")
    ] = "auto"
    steps: Annotated[
        int | None, _method("Iterations. By default the method's own.", min=1, metavar="N")
    ] = None
    preset: Annotated[str, _method("Time against quality.", metavar="fast|default|best|paper")] = (
        "default"
    )
    model: Annotated[
        str | None, _method("Train this network.", metavar="hash|siren|fourier|tcnn")
    ] = None
    projector: Annotated[str, _method("Whose projector.", metavar="native|leap")] = "native"
    prior: Annotated[
        str | None,
        _method("By default the data chooses.", metavar="learned|tv|none"),
    ] = None
    prior_weight: Annotated[
        float | None, _method("A factor on the prior's weight, which the data sets.", metavar="W")
    ] = None
    weighted: Annotated[bool, _method("Trust dark rays less.", "--weighted")] = False
    calibrate: Annotated[
        list[str] | None,
        _method("Learn the scanner's faults.", metavar="all|hardening,geometry,detector"),
    ] = None
    materials: Annotated[
        int | None, _method("The object is air and N uniform materials.", min=1, metavar="N")
    ] = None
    hann: Annotated[
        float | None, _method("Smooth FBP: 1 a little, 0.2 a lot.", metavar="CUTOFF")
    ] = None
    uncertainty: Annotated[
        bool,
        _method("Also write a volume that is high where the views do not decide.", "--uncertainty"),
    ] = False
    motion: Annotated[bool, _method("The object may deform during the scan.", "--motion")] = False
    metal: Annotated[bool, _method("Find metal, and remove its streaks.", "--metal")] = False
    seed: Annotated[int, _method("Fixes every random choice.", metavar="N")] = 0


@dataclass(frozen=True)
class FileFlags:
    output: Output
    overwrite: Overwrite = False
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue from the checkpoint, if there is one.")
    ] = False
    checkpoint_every: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="The time between checkpoints.")
    ] = 120
    calibration: Annotated[
        Path | None,
        _method(
            "Apply the scanner's faults from an earlier run's record or model.", metavar="FILE"
        ),
    ] = None


def reconstruct(
    paths: ScanPaths,
    files: FileFlags,
    settings: SettingsFlags,
    grid: GridFlags,
    scan: ScanFlags,
    values: ValueFlags,
    region: Region = None,
) -> None:
    """Reconstruct a scan into a volume in 1/mm."""
    from ..io.output.results import Outputs
    from ..problem.settings import Settings
    from ..reconstruction.plan import checked
    from ..reconstruction.shared_calibration import SharedCalibration
    from .job import Job
    from .ranks import joined

    with joined(settings.device) as ranks, stage_lines(shown=ranks.leads):
        with ranks.together():
            chosen = checked(Settings(**vars(replace(settings, device=ranks.device))))
            names, encoding = outputs_of(paths, files.output), values.encoding()
            if files.calibration and chosen.calibrate:
                raise ValueError(
                    "--calibration applies faults, and --calibrate learns them; give one"
                )
            shared = SharedCalibration.read(files.calibration) if files.calibration else None
            Outputs(names[0], files.overwrite, encoding=encoding)  # which refuses a wrong name

        def run(path: Path, name: Path) -> None:
            job = Job(
                path, Outputs(name, files.overwrite, encoding=encoding), chosen, ranks, shared
            )
            if not (files.resume and len(paths) > 1 and job.is_finished()):
                job.run(scan, grid, region, job.checkpoint(files.resume, files.checkpoint_every))

        run_each(paths, names, run, leads=ranks.leads)
