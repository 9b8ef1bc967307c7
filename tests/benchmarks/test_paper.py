"""The paper's experiments and the tuned baselines run at a tiny scale."""

import json

import imageio.v3 as iio
import pytest
import torch

from benchmarks import cases
from benchmarks.paper import forbild, full_size, paper_training, walnut, walnut_folder
from benchmarks.problems import problem
from benchmarks.quality import tuned_tv
from inrgrad import Projector, fbp, load_scan
from tests.measures import relative_error
from tests.reconstruction.objects import tv


def rows_of(command, options, folder, figures=("-mse", "-images")):
    command.main([*options.split(), "--output", str(folder)])
    (saved,) = folder.glob("*.json")
    for figure in figures:
        assert iio.imread(folder / f"{saved.stem}{figure}.png").std() > 0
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
    truth = walnut_folder.simulate(tmp_path, 0.1, 120)
    scan, grid = load_scan(tmp_path), problem("walnut", 0.1).grid
    image = fbp(scan.projections, Projector(scan.geometry, grid))
    errors = [relative_error(image.flip(axes), truth) for axes in ([], [0], [1], [2])]
    assert errors[0] < 0.3
    assert errors[0] < min(errors[1:])


def test_the_whole_command_is_interrupted_resumed_and_measured(tmp_path):
    default, direct = rows_of(full_size, "--scale 0.05 --cases default fbp", tmp_path, [""])
    assert 0 < default["resumed from"] <= default["steps"]
    assert float(default["PSNR (dB)"]) > float(direct["PSNR (dB)"]) + 3
    assert 0.2 < default["peak (GB)"] < 1


def test_the_walnut_protocol_learns(tmp_path):
    options = "--scale 0.07 --steps 150 --fraction 0.01 --models hash --losses LS"
    direct, voxels, row = rows_of(walnut, options, tmp_path)
    for error in "final MSE", "final MSE against the truth":
        assert row[error] < 1.5 * voxels[error] < direct[error]


def test_a_kept_run_stands_only_for_its_own_scan_and_options(tmp_path):
    def final(case, *flags):
        options = paper_training.parser(None, 2, 0.5).parse_args(
            ["--resume", "--width", "8", "--device", "cpu", "--output", str(tmp_path), *flags]
        )
        return paper_training.train(case, "fourier", "LS", False, 0.02, options)

    case = cases.forbild(6, size=16)
    first = final(case)
    assert final(case).seconds == first.seconds
    assert final(case, "--sigma", "2").final != first.final
    case.scan.projections.neg_()[0].zero_()
    assert final(case).final != first.final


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
