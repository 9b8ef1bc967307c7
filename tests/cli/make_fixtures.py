"""Writes the files of the current format versions, which every later release must open.

    python -m tests.cli.make_fixtures

Run it once, when a version is introduced. A folder that exists is left alone.
"""

import signal
from pathlib import Path
from shutil import copy, copytree
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import torch

from benchmarks.quality.faulty_scans import FAULTS, Simulation
from inrgrad import ConeBeam, FanBeam, Grid, load_model
from inrgrad.io.output.tensor_file import VERSIONS
from inrgrad.phantoms import Blob, Phantom
from inrgrad.reconstruction.result import Reconstruction
from inrgrad.reconstruction.validation import Rules
from inrgrad.representations.network import Field
from inrgrad.representations.slabs import StoredSlabs
from tests.cli.processes import Mishap
from tests.cli.runs import run
from tests.reconstruction.divided_scans import force_slabs
from tests.reconstruction.implanted_scans import implanted
from tests.reconstruction.moving_scans import moving

FIXTURES = Path(__file__).parents[1] / "fixtures"
DESCRIPTION = """\
[geometry]
beam = "fan"
sod = {0.sod}
sdd = {0.sdd}
det_spacing = {0.det_spacing[0]}
det_center = {0.det_center[0]}
angles_deg = {{ start = 0.0, step = 6.0 }}

[data]
projections = "projections.npy"
"""


def write_models(folder, scratch):
    """Small networks with random weights. The hash grid has a dense and a hashed level."""
    torch.manual_seed(0)
    cylinder = Grid((5, 8, 9), (1.5, 1.0, 0.9), (2, -1, 3))
    finer = Grid((7, 16, 18), (1.5, 0.5, 0.45), cylinder.center)
    masked = Grid((9, 12), (0.5, 0.4), (1, 2), torch.rand(9, 12) > 0.3)
    levels = {"levels": 2, "features": 2, "base_resolution": 3, "max_resolution": 8}
    networks = {
        "hash": ({**levels, "table_size": 128}, cylinder, finer, 10.0, 8),
        "siren": ({"omega": 5.0}, masked, masked, 10.0, None),
        "fourier": ({"frequencies": 4, "sigma": 1.0}, masked, masked, 0.0, None),
    }
    for model, (own, grid, support, sharpness, cells) in networks.items():
        arguments = {"dim": grid.ndim, "width": 16, "depth": 2, **own}
        field = Field(model, arguments, grid, support, 0.02, sharpness, cells)
        for parameter in field.parameters():
            torch.nn.init.normal_(parameter, std=0.4)
        path = folder / f"{model}.model.safetensors"
        copy(Reconstruction(field, []).save(scratch / f"{model}.tif")[2], path)
        ended = run("render", path, "-o", scratch / f"{model}.npy", "--device", "cpu")
        assert ended.code == 0, ended.err
        copy(scratch / f"{model}.npy", folder)


def write_checkpoint(folder, scratch, *options):
    """A scan, a checkpoint early in a run on it, and the image at that run's end."""
    geometry = FanBeam(np.arange(60) * 6.0, 18, 2.0, 60, 120)
    phantom = Phantom([Blob((2.0, -1.0), (1.6, 2.2), 0.05)])
    np.save(folder / "projections.npy", phantom.projections(geometry).float().numpy())
    (folder / "scan.toml").write_text(DESCRIPTION.format(geometry))
    _interrupt(folder, scratch, *options)


def _interrupt(folder, scratch, *options):
    command = ["reconstruct", folder, "--steps", 40, "--device", "cpu", *options, "-o"]
    assert run(*command, scratch / "expected.npy").code == 0
    with pytest.MonkeyPatch.context() as patch:
        Mishap(signal.SIGINT, 10).arrange(patch.setattr)
        assert run(*command, scratch / "v.npy").code == 130
    copy(scratch / "expected.npy", folder)
    copy(scratch / "v.npy.checkpoint.safetensors", folder)


def write_solver_checkpoint(folder, scratch):
    """Of a run whose held-out views chose total variation."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("inrgrad.reconstruction.validation.Rules.noise_free_bar", 0)
        write_checkpoint(folder, scratch)


def write_compact_checkpoint(folder, scratch):
    """Of a volume too large to hold as floats."""
    geometry = ConeBeam(np.arange(60) * 6.0, (6, 12), 2.0, 60, 120)
    phantom = Phantom([Blob((1.0, -0.5, 0.0), (1.2, 1.5, 0.8), 0.05)])
    np.save(folder / "projections.npy", phantom.projections(geometry).float().numpy())
    description = DESCRIPTION.format(geometry).replace("fan", "cone")
    (folder / "scan.toml").write_text(description.replace("= 2.5", "= [2.5, 5.5]"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("inrgrad.reconstruction.validation.Rules.most_floats", 0)
        _interrupt(folder, scratch)


def write_parts(folder, scratch, kind):
    """Of a region; or of two slabs, with the first ended and the second begun."""
    geometry = ConeBeam(np.arange(60) * 6.0, (16, 14 if kind == "slabs" else 32), 2.0, 60, 120)
    phantom = Phantom([Blob((1.0, -0.5, 0.0), (1.6, 1.9, 3.0), 0.05)])
    np.save(folder / "projections.npy", phantom.projections(geometry).float().numpy())
    description = DESCRIPTION.format(geometry).replace("fan", "cone")
    (folder / "scan.toml").write_text(
        description.replace("= 7.5", f"= {list(geometry.det_center)}")
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(Rules.subvoxels, "default", 0)
        if kind == "region":
            return _interrupt(folder, scratch, "--region=-2:2,-2:1,0:3", "--prior", "learned")
        force_slabs(patch, 2)
        command = [
            "reconstruct",
            folder,
            "--steps",
            40,
            "--device",
            "cpu",
            "--prior",
            "learned",
            "-o",
        ]
        assert run(*command, scratch / "expected.npy").code == 0
        write = StoredSlabs.write
        patch.setattr(
            StoredSlabs,
            "write",
            lambda *given: (write(*given), Mishap(signal.SIGINT, 10).arrange(patch.setattr)),
        )
        assert run(*command, scratch / "v.npy").code == 130
    copy(scratch / "expected.npy", folder)
    copy(scratch / "v.npy.checkpoint.safetensors", folder)
    copytree(scratch / "v.npy.checkpoint.slabs", folder / "v.npy.checkpoint.slabs")


def _model_of(scan, folder, scratch, flag):
    """It writes the scan, a checkpoint and the model, of a run with no sub-voxels."""
    np.save(folder / "projections.npy", scan.projections.numpy())
    step = scan.geometry.angles_deg[1]
    (folder / "scan.toml").write_text(
        DESCRIPTION.format(scan.geometry).replace("6.0 }", f"{step} }}")
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(Rules.subvoxels, "default", 0)
        _interrupt(folder, scratch, flag)
    return load_model(copy(scratch / "expected.npy.model.safetensors", folder))


def write_moving(folder, scratch):
    """A checkpoint and the model of an object that deforms, and in which a pore opens."""
    model = _model_of(moving("pore")[0], folder, scratch, "--motion")
    np.save(folder / "later.npy", model.at(0.8).numpy())


def write_metal(folder, scratch):
    """A checkpoint and the model of an object with two implants, and that model's readings."""
    model = _model_of(implanted()[0], folder, scratch, "--metal")
    readings = model.project(FanBeam(np.arange(9) * 40.0, 70, 2.0, 200, 400))
    np.save(folder / "readings.npy", readings.numpy())


def write_calibrated(folder, scratch):
    """A scan with every fault, a checkpoint of its materials, and the model with its readings."""
    simulation = Simulation(2, 72, 60, seed=22)
    np.save(folder / "projections.npy", simulation.case(FAULTS).scan.projections.numpy())
    (folder / "scan.toml").write_text(DESCRIPTION.format(simulation.geometry()))
    _interrupt(folder, scratch, "--calibrate", "all", "--materials", 3)
    model = Path(copy(scratch / "expected.npy.model.safetensors", folder))
    np.save(folder / "readings.npy", load_model(model).project(simulation.geometry()).numpy())


if __name__ == "__main__":
    for kind, ending, write, *options in [
        ("model", "", write_models),
        ("checkpoint", "", write_checkpoint, "--model", "hash", "--prior", "tv"),
        ("checkpoint", "-network", write_checkpoint, "--method", "inr", "--preset", "fast"),
        ("checkpoint", "-metal", write_metal),
        ("checkpoint", "-tv", write_checkpoint, "--method", "tv"),
        ("checkpoint", "-cgls", write_checkpoint, "--method", "cgls"),
        ("checkpoint", "-calibrated", write_calibrated),
        ("checkpoint", "-solver", write_solver_checkpoint),
        ("checkpoint", "-learned", write_checkpoint, "--prior", "learned"),
        ("checkpoint", "-compact", write_compact_checkpoint),
        ("checkpoint", "-region", write_parts, "region"),
        ("checkpoint", "-slabs", write_parts, "slabs"),
        ("checkpoint", "-moving", write_moving),
    ]:
        folder = FIXTURES / f"{kind}-v{VERSIONS[kind]}{ending}"
        if not folder.exists():
            with TemporaryDirectory() as scratch:
                made = Path(scratch, "made")
                made.mkdir()
                write(made, Path(scratch), *options)
                copytree(made, folder)  # only a whole set
            print(f"wrote {folder}")
