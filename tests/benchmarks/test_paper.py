"""The paper's experiments and the tuned baselines run at a tiny scale."""

import json

import imageio.v3 as iio
import pytest
import torch

from benchmarks import cases
from benchmarks.paper import forbild, walnut, walnut_folder
from benchmarks.problems import problem
from benchmarks.quality import tuned_tv
from inrgrad import Projector, fbp, load_scan
from inrgrad.classical.tv import tv
from tests.measures import relative_error


def rows_of(command, options, folder):
    command.main([*options.split(), "--output", str(folder)])
    (saved,) = folder.glob("*.json")
    for figure in "mse", "images":
        assert iio.imread(folder / f"{saved.stem}-{figure}.png").std() > 0
    return json.loads(saved.read_text(encoding="utf-8"))["rows"]


def test_sampling_every_voxel_retraces_autodiff(tmp_path):
    rows = rows_of(
        forbild, "--scale 0.04 --width 8 --steps 4 --fraction 1 --cgls-steps 3", tmp_path
    )
    sampled = [row for row in rows if row.get("gradient") == "estimator"]
    assert len(rows) == 2 + 12
    assert len({row["final MSE"] for row in sampled}) == 6
    assert [row["final / autodiff's"] for row in sampled] == pytest.approx([1] * 6, rel=1e-3)


def test_the_simulated_folder_holds_the_nut(tmp_path):
    walnut_folder.simulate(tmp_path, 0.06, 40)
    scan, grid = load_scan(tmp_path), problem("walnut", 0.06).grid
    image, truth = fbp(scan.projections, Projector(scan.geometry, grid)), walnut_folder.nut()
    truth = truth.volume(grid, 2)
    errors = [relative_error(image.flip(axes), truth) for axes in ([], [0], [1], [2])]
    assert errors[0] < 0.3
    assert errors[0] < min(errors[1:])


def test_the_walnut_protocol_learns(tmp_path):
    options = "--scale 0.025 --views 8 --steps 60 --fraction 0.25 --models hash --losses FLS"
    _, voxels, row = rows_of(walnut, options, tmp_path)
    assert row["at step"] > 45
    assert row["final MSE"] < 2 * voxels["final MSE"]


def test_the_tuned_weight_is_the_best_and_is_kept(tmp_path, monkeypatch):
    case = cases.forbild(12, photons=1e4, size=32)
    monkeypatch.setitem(tuned_tv.CASES, "small", lambda: case)
    results = tuned_tv.baselines("small", tmp_path)
    tuned, A = results["tuned tv"], Projector(case.scan.geometry, case.grid)
    assert tuned.mse <= results["tv"].mse < results["cgls"].mse < results["fbp"].mse
    for factor in 1 / 2, 2:
        assert (
            tuned.mse < case.score(tv(case.scan.projections, A, weight=factor * tuned.weight)).mse
        )

    monkeypatch.setattr(tuned_tv, "solve", lambda case: {})
    assert torch.equal(tuned_tv.baselines("small", tmp_path)["tuned tv"].volume, tuned.volume)
    case.scan.projections.mul_(1.01)
    assert tuned_tv.baselines("small", tmp_path) == {}
