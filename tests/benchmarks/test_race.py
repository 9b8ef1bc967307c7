"""The race's baseline takes the `paper` preset's own course. No time is checked."""

import sys

import pytest
import torch

from benchmarks import cases
from benchmarks.baseline import plain
from benchmarks.quality import race
from benchmarks.solving import problem_of, result_of, started
from tests.benchmarks.test_quality import rows_of
from tests.measures import relative_error


@pytest.fixture(autouse=True)
def _same_threads():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


def test_a_plain_field_gives_the_same_attenuation():
    case = cases.forbild(8, size=24)
    field = started(problem_of(case.scan, case.grid, preset="paper")).image
    torch.nn.init.normal_(field.network.table)
    points = 0.1 + 0.8 * torch.rand(64, 2)
    assert relative_error(plain(field)(points), field.scale * field(points)) < 1e-4
    field.sharpness = 10
    with pytest.raises(ValueError, match="no softplus"):
        plain(field)


def test_with_exact_gradients_the_baseline_has_the_presets_losses():
    pytest.importorskip("leapctype", reason="LEAP is not installed")
    case = cases.forbild(20, size=48)
    problem = problem_of(case.scan, case.grid, preset="paper", steps=100)
    ours = started(problem, fraction=1, sampling="stratified")
    twin = race.PlainTraining(ours, case)
    twin.baseline.fraction = None
    expected = [ours.step() for _ in range(100)]
    assert expected[-1] < 0.7 * expected[0]
    assert [twin.step() for _ in range(100)] == pytest.approx(expected, rel=0.03)
    assert relative_error(twin.baseline.volume(), result_of(ours).volume) < 0.03


@pytest.mark.parametrize("leap", [False, True])
def test_each_way_has_a_measured_error(leap, tmp_path, monkeypatch):
    if leap:
        pytest.importorskip("leapctype", reason="LEAP is not installed")
    else:
        monkeypatch.setitem(sys.modules, "leapctype", None)
    paper, tv, *baseline = rows_of(race, "--scale 0.08 --steps 25", tmp_path)
    assert [mark["steps"] for mark in paper["details"]["marks"]] == [10, 20, 25]
    assert tv["MSE (1/mm²)"] <= paper["MSE (1/mm²)"]
    expected = [pytest.approx(paper["MSE (1/mm²)"], rel=0.2)] * leap
    assert [row["MSE (1/mm²)"] for row in baseline] == expected
