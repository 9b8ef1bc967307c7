import json

import numpy as np
import pytest

from tests.cli.runs import run
from tests.measures import relative_error

pytestmark = pytest.mark.usefixtures("blank_previews")


@pytest.fixture
def render(uninterrupted, tmp_path, device):
    def sample(*options):
        model, output = f"{uninterrupted}.model.safetensors", tmp_path / "r.npy"
        ended = run("render", model, "-o", output, "--overwrite", "--device", device, *options)
        assert ended.code == 0, ended.err
        return np.load(output)

    return sample


def test_with_no_options_it_gives_the_reconstruction(render, uninterrupted):
    assert relative_error(render(), np.load(uninterrupted)) < 1e-5


def test_a_finer_grid_averages_to_the_reconstruction(render, uninterrupted):
    coarse = np.load(uninterrupted)
    depth, rows, cols = coarse.shape
    fine = render("--shape", 2 * depth, 2 * rows, 2 * cols)

    def error(values):
        means = values.reshape(depth, 2, rows, 2, cols, 2).mean((1, 3, 5))
        return relative_error(means[2:-2, 4:-4, 4:-4], coarse[2:-2, 4:-4, 4:-4])

    assert error(fine) < 0.05
    assert all(error(np.roll(fine, 1, axis)) > 2 * error(fine) for axis in range(3))


def test_a_region_is_a_crop(render, uninterrupted):
    volume = json.loads(uninterrupted.with_suffix(".npy.json").read_text())["volume"]

    def at(axis, index):
        return volume["origin_mm"][axis] + index * volume["spacing_mm"][axis]

    part = render("--region", f"{at(0, 6)},{at(1, 2.5)}:{at(1, 11.5)},{at(2, 8.5)}:")
    assert relative_error(part, np.load(uninterrupted)[6:7, 3:12, 9:]) < 1e-5


def test_space_that_was_not_trained_is_empty(render, uninterrupted):
    volume, wider = np.load(uninterrupted), render("--shape", 30, 60, 60, "--voxel-size", 1)
    middle = wider[10:20, 20:40, 20:40]
    assert relative_error(middle * (volume > 0), volume) < 1e-5
    assert not wider[:5].any()
    assert not wider[:, :, 50:].any()


def test_a_volume_is_not_taken_for_a_model(uninterrupted, tmp_path):
    ended = run("render", uninterrupted, "-o", tmp_path / "r.tif")
    assert "those end in .model.safetensors" in ended.error
