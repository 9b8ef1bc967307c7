"""All that the command does, from Python alone."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import inrgrad
from inrgrad import Grid, load_model, reconstruct
from inrgrad.solvers.adam import Adam
from inrgrad.solvers.base import Solver
from inrgrad.solvers.cgls import Cgls
from inrgrad.solvers.learned import Learned
from inrgrad.solvers.pdhg import Pdhg
from inrgrad.solvers.regression import LearnedRegression
from tests.cli.runs import PHANTOM, run, write_scan
from tests.measures import relative_error
from tests.priors.examples import Hessian

STEPS = 12
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def _interruptible():
    """A shell starts a background job with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module", autouse=True)
def _learned_by_default():
    """The command's own tests resume total variation, which this scan's held-out views choose."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("inrgrad.reconstruction.validation.central_slab", lambda *_: None)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_scan(tmp_path_factory.mktemp("scan"))


@pytest.fixture(scope="module")
def scan(folder):
    return inrgrad.load_scan(folder)


@pytest.fixture(scope="module")
def whole(scan):
    return reconstruct(scan, steps=STEPS, device="cpu")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "v.npy.checkpoint.safetensors"


def interrupt(scan, path, step=5, **options):
    def press_ctrl_c(done, total, loss):
        if done == step:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        resume(scan, path, progress=press_ctrl_c, **options)


def resume(scan, path, **options):
    return reconstruct(scan, **{"steps": STEPS, "device": "cpu", "checkpoint": path} | options)


def test_interrupt_resume_save_load_and_render_finer(scan, path, tmp_path):
    expected, seen = reconstruct(scan, steps=60, device="cpu"), []
    interrupt(scan, path, 25, steps=60)
    result = resume(scan, str(path), steps=60, progress=lambda done, *_: seen.append(done))
    assert seen == list(range(26, 61))
    assert torch.equal(result.volume, expected.volume)
    assert result.losses == expected.losses

    result.save(tmp_path / "v.npy")
    stored = load_model(tmp_path / "v.npy.model.safetensors", device="cpu")
    assert stored.grid == result.grid
    assert torch.equal(stored.volume, result.volume)
    finer = Grid([3 * n for n in result.grid.shape], [d / 3 for d in result.grid.spacing])
    points = np.stack(np.meshgrid(*finer.positions(), indexing="ij")[::-1], -1)
    assert relative_error(stored.render(finer), PHANTOM.shapes[0].at(points)) < 0.2
    written = stored.save(tmp_path / "finer.npy", grid=finer)
    assert not any("model" in file.name for file in written)
    np.testing.assert_array_equal(np.load(tmp_path / "finer.npy"), stored.render(finer))


@pytest.mark.parametrize("where", ["prepare", "commit"])
@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (Adam, {"model": "hash", "prior": "tv"}),
        (LearnedRegression, {"model": "hash", "preset": "fast"}),
        (Learned, {}),
        (Pdhg, {"method": "tv"}),
        (Cgls, {"method": "cgls"}),
    ],
)
def test_ctrl_c_in_the_middle_of_a_step_loses_nothing(scan, path, monkeypatch, fit, options, where):
    real = getattr(fit, where)

    def then_ctrl_c(self, step):
        result = real(self, step)
        if step == STEPS - 2:  # the learned solver has begun to average
            signal.raise_signal(signal.SIGINT)
        return result

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fit, where, then_ctrl_c)
        resume(scan, path, **options)
    assert len(load_model(path).losses) == STEPS - (2 if where == "prepare" else 1)
    assert torch.equal(*(resume(scan, file, **options).volume for file in (path, None)))


def test_an_update_that_fails_half_way_is_not_saved(scan, path, whole, monkeypatch):
    interrupt(scan, path, 3)
    commit = Learned.commit

    def fail_after_the_second(self, step):
        loss = commit(self, step)
        assert step < 4
        return loss

    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(Learned, "commit", fail_after_the_second)
        resume(scan, path)
    assert torch.equal(resume(scan, path).volume, whole.volume)


def test_a_finished_run_takes_no_step_again(scan, path, whole, monkeypatch):
    resume(scan, path, steps=np.int64(STEPS))
    monkeypatch.setattr(Solver, "step", pytest.fail)
    again = resume(scan, path, grid=whole.grid, prior="learned")  # the defaults, spelled out
    assert torch.equal(again.volume, whole.volume)


def test_a_default_that_was_spelled_out_may_be_left_out(scan, path, whole):
    interrupt(scan, path, prior="learned")
    assert torch.equal(resume(scan, path).volume, whole.volume)


def test_a_run_keeps_the_plan_that_it_began_with(scan, path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("inrgrad.reconstruction.plan.allowed", lambda *_: ([Adam], "Then"))
        interrupt(scan, path)
    resumed = resume(scan, path)
    assert resumed.plan.reason == "Then."
    assert torch.equal(resumed.volume, resume(scan, None, model="hash", prior="tv").volume)


@pytest.mark.parametrize("method", ["tv", "cgls"])
def test_a_named_method_resumes_exactly_and_stops_where_it_would_have(scan, path, method):
    options = {"method": method, "steps": None}
    expected = resume(scan, None, **options)
    for step in 3, len(expected.losses) - 1, len(expected.losses):
        interrupt(scan, path, step, **options)
    assert relative_error(load_model(path).volume, expected.volume) < 1e-6
    resumed = resume(scan, path, **options)
    assert torch.equal(resumed.volume, expected.volume) and resumed.losses == expected.losses


def test_the_command_and_the_library_continue_each_others_runs(scan, folder, path, whole):
    interrupt(scan, path)
    output = path.with_name("v.npy")
    ended = run(
        "reconstruct", folder, "-o", output, "--steps", STEPS, "--device", "cpu", "--resume"
    )
    assert "resuming from step 5" in ended.err
    np.testing.assert_array_equal(np.load(output), whole.volume)

    released = FIXTURES / "checkpoint-v1"
    shutil.copy(released / path.name, path)
    result = resume(inrgrad.load_scan(released), path, steps=40)
    assert result.facts["run"]["resumed_from_step"] == 10
    assert relative_error(result.volume, np.load(released / "expected.npy")) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"seed": 3, "prior_weight": 2},
            ": seed was 0 and is 3; prior_weight was not set and is 2",
        ),
        ({"prior": "none"}, "prior was not set and is none"),
        ({"method": "tv"}, "method was auto and is tv"),
        ({"model": "hash"}, "model was not set and is hash"),
        ({"prior": Hessian()}, r"and is Hessian\(reach=1\)"),
        ({"grid": Grid((10, 20, 20), 1.0, 0.5)}, r"the grid's center was \(0.0, "),
        ({"grid": Grid((10, 20, 20), 1.0, fov=None)}, "the grid's fov differs"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(scan, path, options, message):
    interrupt(scan, path, 1)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"{message}.* name another checkpoint"):
        resume(scan, path, **options)
    assert path.read_bytes() == before


def test_a_run_on_its_own_grid_does_not_resume_on_the_default(scan, path):
    interrupt(scan, path, 1, grid=Grid((5, 10, 10), 2.0))
    with pytest.raises(ValueError, match="shape was 5 x 10 x 10 and is not set"):
        resume(scan, path)


def test_a_run_with_a_users_prior_resumes_with_that_prior_alone(scan, path, whole):
    expected = reconstruct(scan, steps=STEPS, device="cpu", prior=Hessian())
    assert relative_error(expected.volume, whole.volume) > 1e-3
    interrupt(scan, path, prior=Hessian())
    edited = type("Hessian", (Hessian,), {"terms": lambda _, blocks: blocks.values.square()})
    with pytest.raises(ValueError, match="the prior gives other values"):
        resume(scan, path, prior=edited())
    with pytest.raises(ValueError, match=r"prior was Hessian\(reach=1\) and is not set"):
        resume(scan, path)
    assert torch.equal(resume(scan, path, prior=Hessian()).volume, expected.volume)


def test_no_prior_is_a_weight_of_zero(scan, whole):
    none, zero = (
        resume(scan, None, **way).volume for way in ({"prior": "none"}, {"prior_weight": 0})
    )
    assert torch.equal(none, zero)
    assert relative_error(none, whole.volume) > 1e-3


def test_a_bad_checkpoint_path_is_refused_before_any_step(scan, path, monkeypatch):
    monkeypatch.setattr(Solver, "step", pytest.fail)
    path.write_text("my notes, which are not a checkpoint")
    with pytest.raises(ValueError, match="is not an inrgrad checkpoint"):
        resume(scan, path)
    assert path.read_text().startswith("my notes")
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        resume(scan, path.parent / "absent" / "run")
    with pytest.raises(ValueError, match="'fbp' has no use for checkpoint"):
        resume(scan, path.with_name("other"), method="fbp", steps=None)


@pytest.mark.parametrize("method", ["auto", "cgls"])
def test_save_writes_what_the_command_does(scan, folder, tmp_path, method):
    ours, its = tmp_path / "ours", tmp_path / "its"
    for place in (ours, its):
        place.mkdir()
    result = reconstruct(scan, method=method, steps=3, device="cpu")
    written = result.save(ours / "v.nrrd")
    options = ["--method", method, "--steps", 3, "--device", "cpu"]
    assert run("reconstruct", folder, "-o", its / "v.nrrd", *options).code == 0
    assert sorted(file.name for file in written) == sorted(file.name for file in its.iterdir())
    for name in ("v.nrrd", "v.nrrd.preview.png"):
        assert (ours / name).read_bytes() == (its / name).read_bytes()
    mine, other = (json.loads((place / "v.nrrd.json").read_text()) for place in (ours, its))
    assert mine.keys() == other.keys()
    assert all(
        mine[key] == other[key] for key in ("volume", "settings", "plan", "recipe", "losses")
    )
    with pytest.raises(FileExistsError, match="pass overwrite=True"):
        result.save(ours / "v.nrrd")
    assert result.save(ours / "v.nrrd", overwrite=True) == written


def test_the_voxels_of_any_method_can_be_rendered(scan):
    result = reconstruct(scan, method="fbp")
    assert torch.equal(result.render(result.grid), result.volume)
    crop = result.render(Grid((4, 6, 8), 1.0, fov=None))
    assert torch.equal(crop, result.volume[3:7, 7:13, 6:14])
    with pytest.raises(TypeError, match=r"grid must be an inrgrad\.Grid"):
        result.render((4, 4, 4))
