"""A tiny scan on disk, and ways to run the command on it."""

import io
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from inrgrad import ConeBeam
from inrgrad.cli import main
from inrgrad.io.output.tensor_file import TensorFile
from inrgrad.phantoms import Blob, Phantom

STEPS = 14
# The flags that lead to each solver of the tiny scan. Its held-out views choose total variation.
SOLVERS = {
    "default": [],
    "learned": ["--prior", "learned"],
    "adam": ["--model", "hash", "--prior", "tv"],
    "tv": ["--method", "tv"],
    "cgls": ["--method", "cgls"],
}
PHANTOM = Phantom([Blob((2.5, -1.0, 0.8), (1.8, 2.2, 1.4), 0.05)])
DESCRIPTION = """
[geometry]
beam = "cone"
sod = 60.0
sdd = 120.0
det_spacing = 2.0
det_center = [4.5, {center}]
angles_deg = {{ start = 0.0, step = 22.5 }}

[data]
projections = "projections.npy"
"""


def write_scan(folder, *, scale=1.0, center=9.5):
    folder.mkdir(exist_ok=True)
    geometry = ConeBeam(np.arange(16) * 22.5, (10, 20), 2.0, 60, 120)
    np.save(folder / "projections.npy", scale * PHANTOM.projections(geometry).numpy())
    (folder / "scan.toml").write_text(DESCRIPTION.format(center=center))
    return folder


@dataclass
class Ended:
    code: int
    out: str
    err: str

    @property
    def error(self):
        """The one error line of a run that failed cleanly."""
        assert self.code == 1
        assert "Traceback" not in self.err
        (line,) = (line for line in self.err.splitlines() if line.startswith("error: "))
        return line


def run(*arguments):
    """In this process."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as ending:
        main([str(word) for word in arguments])
    return Ended(ending.value.code, out.getvalue(), err.getvalue())


def training(scan, output, *options):
    """The arguments of the run that most tests make, which is the default's."""
    return ["reconstruct", scan, "-o", output, "--steps", STEPS, "--device", "cpu", *options]


def saved_step(output):
    path = Path(f"{output}.checkpoint.safetensors")
    return TensorFile.read(path, "checkpoint").content["steps_done"]
