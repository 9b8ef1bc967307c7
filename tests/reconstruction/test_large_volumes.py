"""The learned prior on volumes that it holds in whole numbers, tried on small ones."""

import gc
import weakref

import numpy as np
import pytest
import torch

from benchmarks.problems import problem
from benchmarks.solving import problem_of, started
from inrgrad import ConeBeam, Grid, Scan, load_model, reconstruct
from inrgrad.io.output.tensor_file import TensorFile
from inrgrad.layer.ranks import Ranks
from inrgrad.phantoms import Blob, Ellipsoid, Phantom, add_poisson_noise
from inrgrad.problem.problem import Problem
from inrgrad.problem.settings import Settings
from inrgrad.reconstruction.identity import GridChoice
from inrgrad.reconstruction.plan import first_that_fits, make_plan
from inrgrad.reconstruction.run import Run
from inrgrad.reconstruction.validation import Rules
from tests.measures import relative_error

GRID = Grid((12, 40, 40), 1.0)
BEAM = ConeBeam(np.arange(15) * 24.0, (16, 44), 2.0, 200, 400)
PART = Phantom([Ellipsoid((1, 0, 0), (16, 13, 5), 0.02), Blob((5, -3, 1), 2, 0.2)])


@pytest.fixture
def scan():
    return Scan(add_poisson_noise(PART.projections(BEAM, 2).float(), 1e5), BEAM)


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(Rules, "most_floats", 0)


@pytest.mark.parametrize("weighted", [False, True])
def test_rounding_is_lost_in_the_error(scan, weighted, device, monkeypatch):
    options = {"prior": "learned", "preset": "fast", "steps": 20, "weighted": weighted}
    floats = reconstruct(scan, GRID, device=device, **options)
    monkeypatch.setattr(Rules, "most_floats", 0)
    compact = reconstruct(scan, GRID, device=device, **options)
    assert ["compact" in run.plan.solver for run in (floats, compact)] == [False, True]
    error = relative_error(floats.volume, PART.volume(GRID, 2))
    assert relative_error(compact.volume, floats.volume) < 0.1 * error
    assert not compact.volume[~GRID.mask()].any()


@pytest.mark.usefixtures("large")
def test_a_checkpoint_is_small_shows_the_run_and_resumes_exactly(scan, tmp_path):
    path, options = tmp_path / "run", {"steps": 10, "preset": "fast", "device": "cpu"}

    def interrupt(step, *_):
        if step == 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, GRID, checkpoint=path, progress=interrupt, **options)
    whole, so_far = reconstruct(scan, GRID, **options), load_model(path)
    assert 0 < relative_error(so_far.volume, whole.volume) < 0.1
    state = TensorFile.read(path, "checkpoint").tensors
    assert (
        sum(x.nbytes for name, x in state.items() if "scan" not in name)
        < 5.5 * whole.image.support.mask().numel()
    )
    for _ in "the rest", "a finished run":
        assert torch.equal(reconstruct(scan, GRID, checkpoint=path, **options).volume, whole.volume)


@pytest.mark.usefixtures("large")
def test_the_run_lets_go_of_the_projections(scan):
    own = Scan(scan.projections.clone(), BEAM)
    projections = weakref.ref(own.projections)
    run = Run(own, GridChoice.of(GRID, BEAM), Settings(preset="fast", device="cpu"))
    del own
    run.prepare(Ranks())
    gc.collect()
    assert projections() is None


@pytest.mark.usefixtures("large")
def test_values_that_are_not_finite_stop_the_run(scan):
    training = started(problem_of(scan, GRID, preset="fast"))
    training.step()
    training.state()["solver.update_steps"][5, 20] = torch.nan
    training.step()
    with pytest.raises(FloatingPointError, match="not finite at step 3"):
        training.step()


def test_a_limit_that_floats_exceed_makes_the_run_compact(scan):
    floats = first_that_fits(problem_of(scan, GRID, preset="fast"))[1].total
    limited = problem_of(scan, GRID, preset="fast", memory_limit=floats - 1)
    plan = make_plan(limited).plan
    assert plan.solver == "learned-iterative-compact" and "whole numbers" in plan.reason
    assert first_that_fits(limited)[1].total < floats


def test_a_scan_that_the_caller_keeps_is_counted():
    walnut, settings = problem("walnut"), Settings(device="cpu")
    given = (
        walnut.geometry,
        torch.empty(walnut.geometry.shape, device="meta"),
        walnut.grid,
        settings,
    )
    own, lent = (first_that_fits(Problem(*given, lent=x))[1] for x in (False, True))
    assert own.total < 1.5e9
    assert lent.total - own.total == 4 * np.prod(walnut.geometry.shape)


def test_a_compact_run_lets_go_of_the_scans_floats(monkeypatch):
    monkeypatch.setattr("inrgrad.reconstruction.validation.Rules.most_floats", 0)
    beam = ConeBeam(np.arange(12) * 30.0, (20, 20), 2.0, 100, 200)
    floats = Phantom([Ellipsoid((1, 0, 0), 6, 0.02)]).projections(beam).float().numpy()
    kept, grid = weakref.ref(floats), GridChoice.of(Grid((16, 16, 16), 1.0), beam)
    run = Run(Scan(floats, beam), grid, Settings(steps=2, device="cpu"))
    del floats
    gc.disable()
    try:
        assert run.prepare(Ranks()).solver == "learned-iterative-compact" and kept() is None
    finally:
        gc.enable()
