"""Weighted least squares, on every path that takes it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.quality.dose import measured
from benchmarks.solving import problem_of, started
from inrgrad import FanBeam, Grid, ParallelBeam, Projector, Scan, reconstruct
from inrgrad.phantoms import Ellipsoid, Phantom
from inrgrad.problem.data_term import DataTerm
from inrgrad.problem.weights import Weighting
from inrgrad.reconstruction.validation import weighted
from tests.measures import relative_error

GRID, BEAM = Grid((48, 48), 1.0), FanBeam(np.arange(70) * 360 / 70, 54, 1.5, 200, 300)
PINS = Phantom(
    [Ellipsoid((0, 0), (21, 16), 0.05), Ellipsoid((8, 2), 3, 0.5), Ellipsoid((-9, -3), 3, 0.5)]
)
CLEAN, TRUTH = PINS.projections(BEAM, 3).float(), PINS.volume(GRID, 4)


@pytest.fixture(params=["learned", "pdhg", "adam"])
def path(request):
    """The options that lead to each solver."""
    network = {"model": "hash", "prior": "tv", "steps": 150}
    return {"learned": {"prior": "learned"}, "pdhg": {"prior": "tv"}}.get(request.param, network)


def plain_and_weighted(photons, electronic, options):
    scan = Scan(measured(CLEAN, photons, electronic), BEAM)
    return [reconstruct(scan, GRID, weighted=w, **options).volume for w in (False, True)]


@pytest.mark.parametrize(("photons", "electronic"), [(500, 0), (2000, 5)])
def test_weights_help_starved_rays_and_keep_the_mean(path, photons, electronic):
    plain, ours = plain_and_weighted(photons, electronic, path)
    assert relative_error(ours, TRUTH) < 0.85 * relative_error(plain, TRUTH)
    assert float(ours.sum()) == pytest.approx(float(TRUTH.sum()), rel=0.015)


def test_weights_do_no_harm_in_plenty_of_light(path):
    plain, ours = plain_and_weighted(1e7, 0, path)
    assert relative_error(ours, TRUTH) < 1.023 * relative_error(plain, TRUTH)  # 0.2 dB


def test_a_weighted_run_resumes_exactly(path, tmp_path):
    scan = Scan(measured(CLEAN, 500), BEAM)
    options = path | {"weighted": True, "steps": 6, "preset": "fast", "device": "cpu"}

    def interrupt(step, *_):
        if step == 3:
            raise KeyboardInterrupt

    whole = reconstruct(scan, GRID, **options)
    assert whole.facts["recipe"]["weighting"]["photon"] == pytest.approx(1 / 500, rel=0.3)
    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, GRID, checkpoint=tmp_path / "run", progress=interrupt, **options)
    resumed = reconstruct(scan, GRID, checkpoint=tmp_path / "run", **options)
    assert torch.equal(resumed.volume, whole.volume)


WEIGHTING = Weighting(steady=0.0, photon=1e-3, electronic=0.0, ceiling=None, depth=2.0)


def test_a_weight_is_the_inverse_deviation_and_knows_nothing_of_its_views_noise():
    scan = Scan(CLEAN.clone(), BEAM)
    roots = weighted(replace(problem_of(scan, GRID), weighting=WEIGHTING)).root_weights
    assert relative_error(roots.square(), ((2 - CLEAN) / 2).exp()) < 0.1
    scan.projections[0] += 1
    changed = weighted(replace(problem_of(scan, GRID), weighting=WEIGHTING)).root_weights
    assert torch.equal(changed[0], roots[0]) and not torch.equal(changed[1], roots[1])


@pytest.mark.parametrize("views", [slice(None), slice(3, None, 7)])
def test_the_weighted_projection_is_the_plain_one_times_the_roots(views):
    roots, x = torch.rand(CLEAN.shape), torch.rand(GRID.shape)
    term = DataTerm(replace(problem_of(Scan(CLEAN, BEAM), GRID), root_weights=roots))
    plain, z = Projector(BEAM, GRID)(x), term.project(x)
    assert relative_error(term.residual(x, views), ((plain - CLEAN) * roots)[views]) < 1e-5
    assert float((term.backproject(z) * x).sum()) == pytest.approx(float(z.square().sum()), 1e-4)


@pytest.mark.parametrize("views", [1, 2, 5])
def test_very_few_views_are_weighted(views):
    beam = ParallelBeam(np.arange(views) * 180 / views, 400, 0.12)
    scan = Scan(measured(PINS.projections(beam).float(), 1e3), beam)
    result = reconstruct(scan, GRID, steps=8, prior="learned", preset="fast", weighted=True)
    assert result.facts["recipe"]["weighting"]
    assert float(result.volume.sum()) == pytest.approx(float(TRUTH.sum()), rel=0.1)


def test_a_released_weighted_recipe_keeps_its_weights():
    data = torch.tensor([0.0, 3.0, 5.0]).repeat(70, 18)
    solver = started(problem_of(Scan(data, BEAM), GRID, model="hash", prior="tv"), depth=3.0)
    roots = solver._term.weigh_(torch.ones(BEAM.shape))
    assert (2 * roots[0, :3].log()).tolist() == pytest.approx([2, 0, -2])
