import json
import shutil
from functools import cache
from signal import SIGINT, SIGKILL, SIGTERM

import numpy as np
import pytest
import torch

import inrgrad
from benchmarks.solving import problem_of, result_of, started
from inrgrad import INRProjection, Projector
from inrgrad.geometry.extent import default_grid
from inrgrad.io.output.results import Outputs
from inrgrad.solvers.base import Solver
from tests.cli.processes import Mishap, launch
from tests.cli.runs import SOLVERS, STEPS, run, saved_step, training, write_scan
from tests.full_disk import files_limited_to

pytestmark = pytest.mark.usefixtures("blank_previews")

CHECKPOINT = "v.npy.checkpoint.safetensors"


def assert_resumes_to(uninterrupted, scan, output, flags=()):
    ended = run(*training(scan, output, "--resume", *flags))
    assert ended.code == 0, ended.err
    assert "resuming from step" in ended.err
    np.testing.assert_array_equal(np.load(output), np.load(uninterrupted))
    records = [json.loads(p.with_suffix(".npy.json").read_text()) for p in (output, uninterrupted)]
    assert records[0]["losses"] == records[1]["losses"]
    left = [sorted(path.name for path in p.parent.iterdir()) for p in (output, uninterrupted)]
    assert left[0] == left[1]


every_solver = pytest.mark.parametrize("flags", SOLVERS.values(), ids=SOLVERS)


@pytest.fixture
def flags():
    return []


@pytest.fixture
def uninterrupted(whole_run, flags):
    return whole_run(*flags)


@pytest.fixture(scope="module")
def stopped_run(tiny_scan, tmp_path_factory):
    @cache
    def checkpoint_of(*flags):
        output = tmp_path_factory.mktemp("stopped") / "v.npy"
        with pytest.MonkeyPatch.context() as patch:
            Mishap(SIGINT, 7).arrange(patch.setattr)
            ended = run(*training(tiny_scan, output, *flags))
        assert (ended.code, saved_step(output)) == (130, 7)
        assert "Step 7 is kept" in ended.err
        return output.parent / CHECKPOINT

    return checkpoint_of


@pytest.fixture
def stopped(stopped_run, flags):
    """The checkpoint of a run that Ctrl-C stopped in step 7."""
    return stopped_run(*flags)


@pytest.fixture
def output(stopped, tmp_path):
    (tmp_path / "out").mkdir()
    shutil.copy(stopped, tmp_path / "out")
    return tmp_path / "out" / "v.npy"


@every_solver
def test_killed_and_terminated_runs_resume_to_the_same_bits(
    tiny_scan, output, uninterrupted, flags
):
    for mishap, every, code, kept in [
        (Mishap(SIGKILL, 9), 0, -9, 8),
        (Mishap(SIGKILL, 11, saving=True), 0, -9, 10),
        (Mishap(SIGTERM, 12), 1000, 143, 12),
    ]:
        arguments = training(tiny_scan, output, "--resume", "--checkpoint-every", every, *flags)
        (ended,) = launch(arguments, mishap)
        assert (ended.code, saved_step(output)) == (code, kept), ended.err
        assert len(list(output.parent.glob(".*.partial"))) == mishap.saving
        assert not output.exists()
    assert_resumes_to(uninterrupted, tiny_scan, output, flags)


def test_a_checkpoint_is_not_replaced_unasked(tiny_scan, output, stopped):
    assert "unfinished run; pass --resume" in run(*training(tiny_scan, output)).error
    assert (output.parent / CHECKPOINT).read_bytes() == stopped.read_bytes()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {},
            ["--seed", 3, "--weighted"],
            "--seed was 0 and is 3; --weighted was not set and is set",
        ),
        ({}, ["--steps", 41], "--steps was 14 and is 41"),
        ({}, ["--views", 8], "the scan had 16 views and has 8"),
        ({}, ["--rows", "1:9"], "the detector had 10 x 20 pixels and has 8 x 20"),
        ({}, ["--shape", "8,16,16"], "and is 8 x 16 x 16"),
        ({}, ["--voxel-size", 1.01], "--voxel-size was not set and is 1.01"),
        ({"center": 9.6}, [], "the angle, centre or distances differ"),
        ({"scale": 1.001}, [], "the projections differ"),
    ],
)
def test_another_runs_checkpoint_is_refused(output, stopped, tmp_path, change, options, message):
    scan = write_scan(tmp_path / "scan", **change)
    assert message in run(*training(scan, output, "--resume", *options)).error
    assert (output.parent / CHECKPOINT).read_bytes() == stopped.read_bytes()


def test_a_moved_scan_that_differs_by_rounding_resumes(output, tmp_path):
    scan = write_scan(tmp_path / "moved", scale=1 + 1e-6)
    ended = run(*training(scan, output, "--resume", "--memory-limit", "8GB"))
    assert ended.code == 0
    assert "resuming from step 7" in ended.err


@every_solver
def test_a_full_disk_keeps_the_last_checkpoint(tiny_scan, output, stopped, uninterrupted, flags):
    with files_limited_to(1000):
        ended = run(*training(tiny_scan, output, "--resume", "--checkpoint-every", 0, *flags))
    assert "warning: no checkpoint was saved" in ended.err
    assert "free some space" in ended.error
    assert [path.read_bytes() for path in output.parent.iterdir()] == [stopped.read_bytes()]
    assert_resumes_to(uninterrupted, tiny_scan, output, flags)


@every_solver
def test_a_failed_export_costs_no_step(tiny_scan, output, uninterrupted, monkeypatch, flags):
    with monkeypatch.context() as patch:
        patch.setattr(Outputs, "write", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
        ended = run(*training(tiny_scan, output, "--resume", *flags))
    assert "out of memory" in ended.error
    assert saved_step(output) == STEPS
    assert_resumes_to(uninterrupted, tiny_scan, output, flags)


@every_solver
def test_a_spoilt_state_is_not_saved(tiny_scan, output, uninterrupted, monkeypatch, flags):
    step = Solver.step

    def spoil_it(self):
        for tensor in self.state().values() if len(self.losses) == 9 else ():
            if tensor.dtype == torch.float32:
                tensor.fill_(torch.nan)
        return step(self)

    with monkeypatch.context() as patch:
        patch.setattr(Solver, "step", spoil_it)
        assert "Step 7 is kept" in run(*training(tiny_scan, output, "--resume", *flags)).error
    assert_resumes_to(uninterrupted, tiny_scan, output, flags)


@pytest.mark.parametrize(("solver", "part"), [("adam", INRProjection), ("learned", Projector)])
def test_a_step_that_diverges_keeps_the_one_before(tiny_scan, tmp_path, monkeypatch, solver, part):
    step, forward, output = Solver.step, part.forward, tmp_path / "v.npy"

    def overflow(*arguments, **options):
        result = forward(*arguments, **options)
        return (result[0] * torch.inf, result[1]) if solver == "adam" else result * torch.inf

    def overflow_in_step_10(self):
        if len(self.losses) == 9 and self.recipe.steps == 25:  # and not in a validation
            monkeypatch.setattr(part, "forward", overflow)
        return step(self)

    monkeypatch.setattr(Solver, "step", overflow_in_step_10)
    error = run(*training(tiny_scan, output, *SOLVERS[solver], "--steps", 25)).error
    assert "not finite at step 10" in error
    assert "Step 9 is kept" in error
    assert saved_step(output) == 9


def test_new_defaults_do_not_change_a_resumed_run(tiny_scan, output, uninterrupted, monkeypatch):
    monkeypatch.setattr("inrgrad.reconstruction.run.make_plan", pytest.fail)
    monkeypatch.setattr("inrgrad.cli.loader.default_grid", pytest.fail)
    assert_resumes_to(uninterrupted, tiny_scan, output)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ([], {}),
        (SOLVERS["adam"], {"model": "hash", "prior": "tv"}),
        (SOLVERS["tv"], {"method": "tv"}),
    ],
)
def test_a_checkpoint_can_be_rendered(tiny_scan, stopped, tmp_path, options):
    scan = inrgrad.load_scan(tiny_scan)
    expected = started(problem_of(scan, default_grid(scan.geometry), steps=STEPS, **options))
    for _ in range(7):
        expected.step()
    assert run("render", stopped, "-o", tmp_path / "r.npy", "--device", "cpu").code == 0
    np.testing.assert_array_equal(np.load(tmp_path / "r.npy"), result_of(expected).volume)
