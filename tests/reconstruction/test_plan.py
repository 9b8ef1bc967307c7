"""What the plan chooses, and whether it tells the truth."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.cases import steel_wire
from benchmarks.solving import problem_of
from inrgrad import (
    ConeBeam,
    Grid,
    INRProjection,
    LearnedPrior,
    ParallelBeam,
    Projector,
    Scan,
    load_model,
    reconstruct,
)
from inrgrad.phantoms import Phantom, add_poisson_noise
from inrgrad.priors.probe import described
from inrgrad.problem.problem import Problem
from inrgrad.problem.settings import Settings
from inrgrad.reconstruction import plan
from inrgrad.reconstruction.plan import first_that_fits, make_plan
from inrgrad.solvers.learned import CompactLearned, Learned
from inrgrad.solvers.pdhg import Pdhg
from tests.measures import relative_error
from tests.priors.examples import Hessian
from tests.reconstruction.objects import cone, fan
from tests.solvers.test_learned import BODY, INSERTS


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"method": "fbp", "steps": None}, ("voxels", "fbp", "none")),
        ({"method": "cgls"}, ("voxels", "cgls", "none")),
        ({"method": "tv", "model": "hash"}, ("voxels", "pdhg", "tv")),
        ({"prior": "tv"}, ("voxels", "pdhg", "tv")),
        ({"prior": "learned"}, ("voxels", "learned-iterative", "learned")),
        ({"materials": 2}, ("voxels", "fista", "materials")),
        ({"model": "hash", "prior": "tv"}, ("network", "adam", "tv")),
        ({"method": "inr", "prior": "tv"}, ("network", "adam", "tv")),
        ({"method": "inr"}, ("network", "regression-learned", "learned")),
        ({"model": "siren", "prior": "none", "steps": 1}, ("network", "regression", "none")),
        ({"prior": LearnedPrior(2)}, ("voxels", "learned-iterative", "learned")),
        ({"prior": Hessian()}, ("network", "adam", "own")),
        ({"preset": "paper"}, ("network", "adam", "none")),
        ({"prior_weight": 0}, ("network", "adam", "none")),
    ],
    ids=described,
)
def test_a_network_is_what_the_layer_trained_and_nothing_else(options, expected, monkeypatch):
    calls, read = [], INRProjection._read  # which a call and a Surrogate's pass both begin with
    monkeypatch.setattr(INRProjection, "_read", lambda *given: calls.append(1) or read(*given))
    made = reconstruct(*fan()[:2], **{"steps": 2} | options).plan
    assert (made.representation, made.solver, made.prior) == expected
    assert bool(calls) == (made.representation == "network")
    assert "asked for" in made.reason and made.reason.endswith(".")


def test_the_model_keeps_the_plan(tmp_path):
    result = reconstruct(*fan()[:2], preset="fast")
    assert load_model(result.save(tmp_path / "v.npy")[2]).plan == result.plan


@pytest.mark.usefixtures("same_bits")
def test_sharp_uniform_parts_get_the_same_total_variation_as_when_it_is_asked_for():
    grid, beam = Grid((16, 32, 32), 2.0), ConeBeam(np.arange(11) * 360 / 11, (20, 36), 4, 300, 600)
    scan = Scan(add_poisson_noise(Phantom(BODY + INSERTS).projections(beam, 3).float(), 1e7), beam)
    chosen, asked = (reconstruct(scan, grid, steps=10, prior=prior) for prior in (None, "tv"))
    assert chosen.plan.prior == "tv" and torch.equal(chosen.volume, asked.volume)
    assert float(re.search(r"([\d.]+) times TV's error", chosen.plan.reason)[1]) > 1


@pytest.mark.parametrize("prior", [None, "tv"])
def test_clean_data_is_fitted_closely(prior):
    grid, beam = Grid((48, 48), 1.0), ParallelBeam(np.arange(20) * 9.0, 96, 0.5)
    truth = torch.zeros(grid.shape)
    truth[10:30, 14:35], truth[16:21, 20:24] = 0.02, 0.05
    result = reconstruct(Scan(Projector(beam, grid)(truth), beam), grid, prior=prior)
    assert relative_error(result.volume, truth) < 0.01


@pytest.mark.usefixtures("data")
def test_a_measured_scan_gets_the_learned_prior():
    case = steel_wire()
    assert make_plan(problem_of(case.scan, case.grid)).plan.prior == "learned"


def test_slightly_smaller_voxels_change_no_choice():
    scan = fan()[0]
    plans = [make_plan(problem_of(scan, Grid((56, 56), side))).plan for side in (0.84, 0.83)]
    assert replace(plans[0], reason="") == replace(plans[1], reason="")


def test_memory_is_predicted_without_allocating_it():
    beam = ConeBeam(torch.arange(120) * 3.0, (972, 768), 0.1496, sod=66, sdd=199)
    unread = torch.empty(beam.shape, device="meta")

    def choice(side, **options):
        return first_that_fits(Problem(beam, unread, Grid((side,) * 3, 0.1), Settings(**options)))

    assert choice(256)[0] is Learned and choice(501)[0] is CompactLearned
    assert unread.nbytes < choice(501, model="hash", prior="tv")[1].total < 2.5e9
    assert choice(501, method="tv")[1].total > 4e9


@pytest.mark.parametrize(
    ("heavy", "prior", "solver"),
    [([Learned], None, "pdhg"), ([Learned, Pdhg], None, "adam"), ([Pdhg], "tv", "adam")],
)
def test_a_choice_that_does_not_fit_gives_way_and_says_so(monkeypatch, heavy, prior, solver):
    for each in heavy:
        monkeypatch.setattr(each, "memory", lambda *_: (0, 0, 10**10, 0))
    with pytest.warns(UserWarning, match="would need 10 GB"):
        made = make_plan(problem_of(*fan()[:2], memory_limit="1GB", prior=prior)).plan
    assert made.solver == solver and "would need 10 GB" in made.reason


def test_the_learned_prior_does_not_give_way_once_it_is_asked_for():
    with pytest.raises(MemoryError):
        reconstruct(*cone()[:2], prior="learned", memory_limit="1MB")


def test_a_checkpoint_of_an_unknown_solver_is_refused():
    with pytest.raises(ValueError, match="unknown solver 'newton'"):
        plan.solver_named("newton")


@pytest.mark.usefixtures("same_bits")
def test_the_manuals_solver_needs_one_line_of_the_plan(monkeypatch, tmp_path):
    text = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?class Landweber.*?)```", text, re.DOTALL)[1]
    exec(code, made := {"__name__": "inrgrad.solvers.landweber", "__package__": "inrgrad.solvers"})
    monkeypatch.setitem(plan.METHODS, "landweber", made["Landweber"])
    (scan, grid, truth), path = fan(60), tmp_path / "run"
    whole = reconstruct(scan, grid, "landweber")
    assert whole.plan.solver == "landweber" and relative_error(whole.volume, truth) < 0.1

    def interrupt(step, *_):
        if step == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, grid, "landweber", checkpoint=path, progress=interrupt)
    assert torch.equal(reconstruct(scan, grid, "landweber", checkpoint=path).volume, whole.volume)
