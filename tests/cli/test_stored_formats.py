"""Files that earlier releases wrote. When one fails, mend the reader and leave the file."""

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
CALIBRATED = "checkpoint-v2-calibrated"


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
    [
        *folders("checkpoint"),
        *(f"checkpoint-v2-{kind}" for kind in ("learned", "compact", "solver")),
        CALIBRATED,
    ],
)
def test_a_released_checkpoint_ends_where_its_run_did(folder, tmp_path):
    scan, output = FIXTURES / folder, tmp_path / "v.npy"
    shutil.copy(scan / "v.npy.checkpoint.safetensors", tmp_path)
    options = ["--steps", 40, "--device", "cpu", "--resume"]
    options += ["--prior", "learned"] * folder.endswith("learned")
    options += ["--calibrate", "all", "--materials", 3] * (folder == CALIBRATED)
    ended = run("reconstruct", scan, "-o", output, *options)
    assert ended.code == 0, ended.err
    assert "resuming from step 10 of 40" in ended.err
    # Between two materials' wells, another processor's rounding can tip an edge's voxel.
    tolerance = 1e-2 if folder == CALIBRATED else 1e-3
    assert relative_error(np.load(output), np.load(scan / "expected.npy")) < tolerance


def test_a_released_calibration_gives_the_readings_that_it_did():
    model = load_model(FIXTURES / CALIBRATED / "expected.npy.model.safetensors")
    readings = model.project(FanBeam(np.arange(60) * 6.0, 80, 1.5, 216, 324))
    assert relative_error(readings, np.load(FIXTURES / CALIBRATED / "readings.npy")) < 1e-4
    assert len(model.calibration.attenuations) == 3 and model.calibration.pixel_gains is not None
