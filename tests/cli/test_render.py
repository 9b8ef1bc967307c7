import json

import numpy as np
import pytest

from tests.cli.runs import run
from tests.measures import relative_error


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


def test_a_finer_grid_passes_through_the_same_values(render, uninterrupted):
    coarse = np.load(uninterrupted)
    fine = render("--shape", *(3 * size for size in coarse.shape))
    assert relative_error(fine[1::3, 1::3, 1::3], coarse) < 1e-5


def test_a_region_is_a_crop(render, uninterrupted):
    volume = json.loads(uninterrupted.with_suffix(".npy.json").read_text())["volume"]

    def at(axis, index):
        return volume["origin_mm"][axis] + index * volume["spacing_mm"][axis]

    part = render("--region", f"{at(0, 6)},{at(1, 2.5)}:{at(1, 11.5)},{at(2, 8.5)}:")
    assert relative_error(part, np.load(uninterrupted)[6:7, 3:12, 9:]) < 1e-5


def test_space_that_was_not_trained_is_empty(render, uninterrupted):
    wider = render("--shape", 14, 24, 24, "--voxel-size", 1)
    assert relative_error(wider, np.pad(np.load(uninterrupted), 2)) < 1e-5


def test_a_volume_is_not_taken_for_a_model(uninterrupted, tmp_path):
    ended = run("render", uninterrupted, "-o", tmp_path / "r.tif")
    assert "those end in .model.safetensors" in ended.error
