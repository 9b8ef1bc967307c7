import math
import re

import pytest
from PIL import Image

from inrgrad import Projector, fbp
from inrgrad.phantoms import forbild_problem
from tests.cli.runs import run


def test_the_demo_scores_four_methods_and_replaces_no_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo.png").write_bytes(b"earlier")
    ended = run("demo", "--size", 48, "--views", 16, "--steps", 400)
    assert ended.code == 0, ended.err
    mse = {name: float(value) for name, value in re.findall(r"(\w+) +(\S+e-\d+)", ended.out)}
    assert mse["INR"] < mse["CGLS"] < mse["FBP"]
    problem = forbild_problem(48, 16)
    image = fbp(problem.scan.projections, Projector(problem.scan.geometry, problem.grid))
    expected = (image - problem.truth)[problem.grid.mask()].square().mean()
    assert mse["FBP"] == pytest.approx(float(expected), rel=0.01)
    psnr = float(re.search(r"FBP +\S+ +(\S+) dB", ended.out)[1])
    assert psnr == pytest.approx(10 * math.log10(problem.truth.max() ** 2 / expected), abs=0.06)
    gain = float(re.search(r"the INR is (\S+) dB above FBP", ended.out)[1])
    assert gain == pytest.approx(10 * math.log10(mse["FBP"] / mse["INR"]), abs=0.1)
    assert gain > 3
    assert re.search(r"INR .* a network of [\d,]+ weights", ended.out)
    assert re.search(r"default .* voxels, solver", ended.out)
    by_layer, by_autodiff = map(
        float, re.search(r"(\S+) MB at once.* (\S+) MB", ended.out).groups()
    )
    # Autodiff keeps the 32 hidden units of each voxel, before and after their activation.
    assert by_autodiff == pytest.approx(problem.grid.runs.count * 2 * 32 * 4 / 1e6, rel=0.3)
    assert by_layer < by_autodiff / 2
    assert int(re.search(r"peak memory (\d+) MB", ended.out)[1]) > 50  # torch alone takes more
    assert (tmp_path / "demo.png").read_bytes() == b"earlier"
    with Image.open(tmp_path / "demo-2.png") as picture:
        assert picture.width > picture.height


def test_the_demo_says_so_if_the_inr_loses(tmp_path):
    ended = run("demo", "-o", tmp_path / "demo.png", "--size", 32, "--views", 60, "--steps", 1)
    assert re.search(r"the INR is [\d.]+ dB below FBP", ended.out)


def test_the_picture_must_be_a_png(tmp_path):
    assert "is a PNG" in run("demo", "-o", tmp_path / "demo.tif").error
