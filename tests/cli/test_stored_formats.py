"""Files that earlier releases wrote. When one fails, mend the reader and leave the file."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from inrgrad import FanBeam, load_model
from inrgrad.io.output.tensor_file import VERSIONS
from tests.cli.runs import run
from tests.measures import relative_error

pytestmark = pytest.mark.usefixtures("blank_previews")

FIXTURES = Path(__file__).parents[1] / "fixtures"
# The flags of the run in each kind of folder.
FLAGS = {
    "checkpoint-v3": ["--model", "hash", "--prior", "tv"],
    "learned": ["--prior", "learned"],
    "calibrated": ["--calibrate", "all", "--materials", 3],
    "network": ["--method", "inr", "--preset", "fast"],
    "tv": ["--method", "tv"],
    "cgls": ["--method", "cgls"],
    "region": ["--region=-2:2,-2:1,0:3", "--prior", "learned"],
    "moving": ["--motion"],
    "metal": ["--metal"],
    "slabs": ["--prior", "learned"],
}


def folders(kind):
    return [f"{kind}-v{version}" for version in range(1, VERSIONS[kind] + 1)]


@pytest.mark.parametrize("folder", folders("model"))
@pytest.mark.parametrize("model", ["hash", "siren", "fourier"])
def test_a_released_model_renders_as_it_did(folder, model, tmp_path, device):
    stored, output = FIXTURES / folder / f"{model}.model.safetensors", tmp_path / "v.npy"
    ended = run("render", stored, "-o", output, "--device", device)
    assert ended.code == 0, ended.err
    assert relative_error(np.load(output), np.load(stored.with_name(f"{model}.npy"))) < 1e-4


@pytest.mark.parametrize(
    "folder",
    [*folders("checkpoint"), *(path.name for path in sorted(FIXTURES.glob("checkpoint-v*-*")))],
)
def test_a_released_checkpoint_ends_where_its_run_did(folder, tmp_path):
    scan, output = FIXTURES / folder, tmp_path / "v.npy"
    shutil.copy(scan / "v.npy.checkpoint.safetensors", tmp_path)
    for slabs in scan.glob("*.slabs"):
        shutil.copytree(slabs, tmp_path / slabs.name)
    options = ["--steps", 40, "--device", "cpu", "--resume"]
    options += FLAGS.get(folder, FLAGS.get(folder.split("-")[-1], []))
    ended = run("reconstruct", scan, "-o", output, *options)
    assert ended.code == 0, ended.err
    assert re.search("resuming (from step 10 of (at most )?40|with 1 of 2 slabs)", ended.err)
    # Another processor's rounding can tip a voxel between two materials' wells, and grows over a
    # network's thousands of fits.
    tolerance = 1e-2 if folder.endswith(("calibrated", "v3-network")) else 1e-3
    assert relative_error(np.load(output), np.load(scan / "expected.npy")) < tolerance


@pytest.mark.parametrize(
    "folder", sorted(FIXTURES.glob("*-calibrated")), ids=lambda path: path.name
)
def test_a_released_calibration_gives_the_readings_that_it_did(folder):
    model = load_model(folder / "expected.npy.model.safetensors")
    readings = model.project(FanBeam(np.arange(60) * 6.0, 80, 1.5, 216, 324))
    assert relative_error(readings, np.load(folder / "readings.npy")) < 1e-4
    assert relative_error(model.volume, np.load(folder / "expected.npy")) < 1e-4
    assert len(model.calibration.attenuations) == 3 and model.calibration.pixel_gains is not None


@pytest.mark.parametrize(("kind", "plan"), [("", "network"), ("-solver", "voxels")])
def test_an_earlier_checkpoint_is_called_what_it_is(kind, plan):
    result = load_model(FIXTURES / f"checkpoint-v2{kind}" / "v.npy.checkpoint.safetensors")
    assert (result.plan.representation, result.plan.prior) == (plan, "tv")


@pytest.mark.parametrize("folder", folders("model"))
def test_a_changed_type_is_damage_in_every_version(folder, tmp_path):
    stored = (FIXTURES / folder / "hash.model.safetensors").read_bytes()
    (tmp_path / "m").write_bytes(stored.replace(b'"F32"', b'"I32"'))
    with pytest.raises(ValueError, match="is damaged"):
        load_model(tmp_path / "m")


def test_a_released_model_moves_as_it_did():
    folder = FIXTURES / "checkpoint-v3-moving"
    model = load_model(folder / "expected.npy.model.safetensors", device="cpu")
    assert relative_error(model.at(0.8).numpy(), np.load(folder / "later.npy")) < 1e-4


def test_a_released_model_has_its_metal():
    folder = FIXTURES / "checkpoint-v3-metal"
    model = load_model(folder / "expected.npy.model.safetensors", device="cpu")
    assert relative_error(model.volume, np.load(folder / "expected.npy")) < 1e-4
    readings = model.project(FanBeam(np.arange(9) * 40.0, 70, 2.0, 200, 400))
    assert relative_error(readings, np.load(folder / "readings.npy")) < 1e-4
