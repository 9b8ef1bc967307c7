"""The quality benchmarks run at a tiny scale."""

import json
from functools import partial

import numpy as np
import pytest
import torch

from benchmarks import cases
from benchmarks.quality import (
    ablation,
    calibrated,
    faults,
    limited,
    metal,
    moving,
    scores,
    sparse,
    tuned_tv,
)
from benchmarks.quality.sparse_cases import simulate
from inrgrad import Grid, reconstruct


def rows_of(module, line, folder):
    module.main([*line.split(), "--output", str(folder)])
    (saved,) = folder.glob("*.json")
    return json.loads(saved.read_text(encoding="utf-8"))["rows"]


def test_quality_scores_and_draws(tmp_path, monkeypatch):
    monkeypatch.setitem(cases.CASES, "forbild", partial(cases.forbild, 12, size=24))
    (row,) = rows_of(scores, "--cases forbild --preset fast", tmp_path)
    assert float(row["ours"]) > float(row["cgls"]) > float(row["fbp"])
    assert (tmp_path / "quality-fast-forbild.png").stat().st_size > 1000


def test_an_ablation_changes_the_result(tmp_path):
    rows = rows_of(ablation, "--cases forbild --changes none n/16 --scale 0.03", tmp_path)
    assert rows[0]["forbild (dB)"] != rows[1]["forbild (dB)"]


def test_times_beat_any_static_image_of_a_moving_object(tmp_path, monkeypatch):
    monkeypatch.setattr(moving, "in_new_process", lambda work, *arguments: work(*arguments))
    best_static, fdk, timed, *steps = rows_of(moving, "--scale 0.25 --steps 90", tmp_path)
    assert float(timed["PSNR (dB)"]) > float(best_static["PSNR (dB)"]) > float(fdk["PSNR (dB)"])
    assert [row["step"] for row in steps] == ["times=", "autodiff"]


@pytest.mark.usefixtures("data")
def test_the_sparse_view_benchmark_scores_counts_and_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(sparse, "in_new_process", lambda work, *arguments: work(*arguments))
    rows = rows_of(sparse, "--cases chest-25 aneurism-50 --methods fbp fast --scale 0.08", tmp_path)
    fbp, fast = (float(row["PSNR (dB)"]) for row in rows[:2])
    assert fast > fbp + 3
    assert len(rows) == 4
    assert (tmp_path / "sparse-chest-25.png").stat().st_size > 1000


@pytest.mark.usefixtures("data")
def test_marching_along_rays_nearly_agrees_with_the_projector(data):
    ours, other = (simulate("aneurism-50", 0.1, 0, on)[0].projections for on in (None, "cpu"))
    assert 1e-3 < (ours - other).norm() / ours.norm() < 0.15


def test_tuned_tv_is_the_best_tv_and_later_runs_show_their_gain(tmp_path, monkeypatch):
    monkeypatch.setattr(sparse, "in_new_process", lambda work, *arguments: work(*arguments))
    (tuned,) = rows_of(sparse, "--cases chest-25 --methods tuned-tv --scale 0.08", tmp_path)
    scan, grid, truth = simulate("chest-25", 0.08)

    def from_zero(factor):
        x = reconstruct(scan, grid, "tv", device="cpu", prior_weight=factor * tuned["weight"])
        return -10 * float((x.volume - truth).square().mean().log10())

    best = float(tuned["PSNR (dB)"])
    assert best == pytest.approx(from_zero(1), abs=0.1)
    assert best > max(from_zero(1 / 3), from_zero(3))

    next(tmp_path.glob("*.json")).unlink()
    monkeypatch.delattr(tuned_tv._Problem, "sweep")
    line = "--cases chest-25 engine-25 --methods fbp --scale 0.08"
    chest, engine, mean = rows_of(sparse, line, tmp_path)
    gain = float(chest["PSNR (dB)"]) - best
    assert float(chest["over tuned TV"]) == pytest.approx(gain, abs=0.02)
    assert engine["over tuned TV"] is None
    assert (mean["cases"], mean["mean over tuned TV"]) == (1, chest["over tuned TV"])


@pytest.mark.usefixtures("data")
def test_without_noise_tuned_tv_is_a_bound_far_above_the_default_weight(tmp_path, monkeypatch):
    monkeypatch.setattr(sparse, "in_new_process", lambda work, *arguments: work(*arguments))
    line = "--cases aneurism-50 --methods tv tuned-tv --scale 0.06"
    _, default, mean = rows_of(sparse, line, tmp_path)
    assert float(default["over tuned TV"]) < -5
    assert mean["noisy cases alone"] is None
    assert "lower bound" in next(tmp_path.glob("*.md")).read_text(encoding="utf-8")


def test_the_fault_benchmark_scores_before_and_after(tmp_path):
    (row,) = rows_of(faults, "--cases fan --faults axis --scale 0.15", tmp_path)
    before, after = (float(row[name].split(",")[0]) for name in ("as it is", "calibrated"))
    assert after > before + 10


def test_a_known_cupping_is_measured():
    grid = Grid((200, 200), 0.4)
    radius = torch.from_numpy(np.hypot(*np.meshgrid(*grid.positions())))
    # The outermost ring is at 32.5 mm, and the innermost at 2.5.
    image = (radius < 35) * (0.8 + 0.2 * radius / 32.5)
    assert calibrated.cupping(image, grid) == pytest.approx(0.2 * 30 / 32.5, abs=0.005)


def test_the_limited_angle_score_is_the_matthews_correlation():
    truth, found = np.arange(100) < 40, (np.arange(100) >= 10) & (np.arange(100) < 45)
    expected = (30 * 55 - 5 * 10) / np.sqrt(35 * 40 * 60 * 65)
    assert limited.matthews(found.astype(float), truth) == pytest.approx(expected)


@pytest.mark.usefixtures("data")
def test_the_metal_benchmark_scores_every_baseline(tmp_path):
    for module in "spekpy", "xraydb":
        pytest.importorskip(module)
    (row,) = rows_of(metal, "--cases chest-steel-hips --scale 0.25", tmp_path)
    assert float(row["no metal"]) > float(row["metal"]) > float(row["default"]) + 5
    assert row["same with no metal"] and row["flag named"]
