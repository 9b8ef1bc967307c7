"""The learned prior in `reconstruct`, on objects that it was not trained on."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from benchmarks.cases import forbild
from benchmarks.solving import problem_of
from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, Scan, reconstruct
from inrgrad.layer.ranks import Ranks
from inrgrad.losses.ramp import Ramp
from inrgrad.phantoms import Blob, Ellipsoid, Phantom, add_poisson_noise
from inrgrad.priors import learned
from inrgrad.problem.data_term import DataTerm
from inrgrad.problem.units import Units
from inrgrad.reconstruction import validation
from inrgrad.reconstruction.trials import Trials
from inrgrad.solvers.learned import LearnedRecipe
from inrgrad.solvers.settling import Settling, SettlingRecipe
from tests.cli.runs import PHANTOM
from tests.measures import relative_error

GRID = Grid((32, 64, 64), 1.0)
BEAM = ConeBeam(np.arange(21) * 360 / 21, (26, 48), 3.0, sod=300, sdd=600)
BODY = [Ellipsoid((0, 0, 0), (28, 24, 14), 0.02), Ellipsoid((-14, 8, 0), (6, 5, 7), 0.02)]
INSERTS = [
    Ellipsoid((10, 10, 2), 5, 0.001),
    Ellipsoid((-4, -12, -3), 4, -0.002),
    Ellipsoid((14, -6, 0), 2.5, 0.004),
    Ellipsoid((2, 1, 5), 1.5, 0.01),
    Ellipsoid((-15, -6, 2), 1.3, -0.02),
]


WAYS = {"prior": "learned"}, {"method": "tv"}


def scan_of(shapes, photons):
    return Scan(add_poisson_noise(Phantom(shapes).projections(BEAM, 3).float(), photons), BEAM)


def test_it_neither_erases_nor_invents_inserts():
    scan, body = scan_of(BODY + INSERTS, 1e6), Phantom(BODY).volume(GRID, 3)
    ours, tv = (reconstruct(scan, GRID, **way).volume - body for way in WAYS)
    shown = 0
    for insert in INSERTS:
        shape = Phantom([insert]).volume(GRID, 3)
        kept, kept_by_tv = (float((x * shape).sum() / shape.square().sum()) for x in (ours, tv))
        if kept_by_tv > 0.3:
            shown += 1
            assert kept > 0.7 * kept_by_tv
    assert shown >= 4

    def pooled(x, size):
        return torch.nn.functional.avg_pool3d(x[None], size, 1, size // 2)[0]

    uniform = pooled((Phantom(BODY + INSERTS).volume(GRID) != 0.02).float(), 7) == 0
    assert uniform.sum() > 3000
    assert pooled(ours, 3)[uniform].abs().max() < 0.001  # the faintest insert


@pytest.mark.parametrize(("photons", "ratio"), [(1e6, 0.85), (1e3, 1.3)])
def test_on_a_smooth_object_it_beats_total_variation_and_stays_near_in_heavy_noise(photons, ratio):
    shapes = [
        Blob((5, -3, 0), (9, 7, 5), 0.03),
        Blob((-12, 8, 3), 3, 0.02),
        Blob((3, 12, -4), 2, 0.02),
    ]
    scan, truth = scan_of(shapes, photons), Phantom(shapes).volume(GRID)
    ours, tv = (reconstruct(scan, GRID, steps=40, **way).volume for way in WAYS)
    assert relative_error(ours, truth) < ratio * relative_error(tv, truth)


def test_the_spectrum_is_that_of_the_whole_matrix():
    grid, beam = Grid((12, 12), 1.0, fov=None), FanBeam(np.arange(5) * 72.0, 40, 1.0, 20, 40)
    A, ramp = Projector(beam, grid), Ramp(beam, 1, 0.1)
    columns = torch.stack([A(unit.view(12, 12)) for unit in torch.eye(144)])
    filtered = ramp(columns).flatten(1)
    values = torch.linalg.eigvalsh(columns.flatten(1) @ filtered.T)
    step = DataTerm(problem_of(Scan(torch.zeros(beam.shape), beam), grid), ramp)
    gain, mean, noise = step.spectrum().tolist()
    assert 0.9 * values[-1] < gain < 1.001 * values[-1]
    assert mean == pytest.approx(float(values.mean()), rel=0.3)
    assert noise == pytest.approx(float(filtered.norm()) / 12, rel=0.3)


def test_a_run_goes_on_while_it_drifts_and_ends_once_it_only_scatters():
    recipe, ends = SettlingRecipe(steps=28, most_steps=58), []
    for drifts_until in 0, 24, 99:
        settling, done = Settling(recipe, Ranks()), 0
        while done < settling.end:
            assert done < settling.expected(done) <= 58
            done += 1
            x = torch.randn(4000) + 5 * min(done, drifts_until)
            settling.observe(done, lambda x=x: x)
        ends.append(done)
    assert ends == [22, 40, 58]


@pytest.mark.parametrize("stop", [8, 17])
@pytest.mark.usefixtures("same_bits")
def test_the_data_end_a_run_at_the_same_step_after_a_resume(stop, tmp_path):
    grid, beam = Grid((32, 32), 1.0), ParallelBeam(np.arange(60) * 3.0, 36, 1.0)
    y = add_poisson_noise(Phantom([Ellipsoid((2, 0), 11, 0.05)]).projections(beam).float(), 1e3)
    run = partial(reconstruct, Scan(y, beam), grid, prior=learned.LearnedPrior())
    with pytest.raises(ZeroDivisionError):
        run(checkpoint=tmp_path / "run", progress=lambda done, *_: 1 / (stop - done))
    whole, resumed = run(), run(checkpoint=tmp_path / "run")
    assert len(whole.losses) < 28 == len(run(steps=28).losses)
    assert resumed.losses == whole.losses and torch.equal(resumed.volume, whole.volume)


def test_a_long_run_stays_as_good_and_keeps_the_mean():
    scan, truth = scan_of(BODY + INSERTS, 1e5), Phantom(BODY + INSERTS).volume(GRID, 3)
    short, long = (
        reconstruct(scan, GRID, steps=n, prior="learned", preset="fast").volume for n in (20, 80)
    )
    assert relative_error(long, truth) < min(0.05, 1.15 * relative_error(short, truth))
    deep = torch.nn.functional.max_pool3d((truth < 0.015).float()[None], 7, 1, 3)[0] == 0
    assert float(long[deep].sum()) == pytest.approx(float(truth[deep].sum()), rel=0.001)
    assert float(long.sum()) == pytest.approx(float(truth.sum()), rel=0.008)


@pytest.mark.parametrize(("stated", "found"), [(0.002, 0.02), (0.02, 0.02), (0.3, 0.3)])
def test_the_trials_find_a_noise_that_is_understated(stated, found):
    grid, beam = Grid((64, 64), 1.0), ParallelBeam(np.arange(120) * 1.5, 64, 1.0)
    clean = Phantom([Blob((5, -3), (9, 7), 0.03), Blob((-12, 8), 3, 0.02)]).projections(beam)
    problem = problem_of(Scan(clean.float() + 0.02 * torch.randn(beam.shape), beam), grid)
    problem = replace(problem, units=Units(attenuation=0.02))
    trials = Trials(problem, LearnedRecipe(steps=20, averaged=1, noise=stated))
    assert stated * trials.understatement() == pytest.approx(found, rel=0.25)


def test_the_strength_follows_the_held_out_gain_with_no_jump(monkeypatch):
    def strength(*errors):
        table = dict(zip(validation.Rules.strengths, errors, strict=True))
        monkeypatch.setattr(Trials, "_quick_error", lambda _, weight: table[weight])
        return Trials.strength(object.__new__(Trials))

    assert strength(1, 1.1, 0.5) == 1 and strength(1, 0.8, 0.5) == 16
    assert strength(1, 0.999, 0.5) < 1.05 and 1.8 < strength(1, 0.985, 0.5) < 2.2
    assert strength(1, 0.9701, 0.99) == pytest.approx(strength(1, 0.9699, 0.99), rel=0.02)


@pytest.fixture(scope="module")
def tiny():
    beam = ConeBeam(np.arange(16) * 22.5, (10, 20), 2.0, 60, 120)
    return Scan(PHANTOM.projections(beam).float(), beam)


def test_scaling_the_data_and_the_lengths_only_scales_the_result(tiny):
    beam = ConeBeam(tiny.geometry.angles_deg, (10, 20), 0.02, 0.6, 1.2)
    plain, scaled = (
        reconstruct(scan, steps=10, prior="learned").volume
        for scan in (tiny, Scan(1000 * tiny.projections, beam))
    )
    assert relative_error(scaled, 1e5 * plain) < 1e-3


def test_more_weight_gives_a_smoother_image():
    case = forbild(40, 1e5, 64)
    weak, strong = (
        reconstruct(case.scan, case.grid, preset="fast", prior="learned", prior_weight=w).volume
        for w in (1, 8)
    )
    assert strong.diff(2).abs().sum() < weak.diff(2).abs().sum()


def test_a_prior_that_leads_away_from_the_data_is_reported(tiny, monkeypatch):
    refine, steps = learned.refine, itertools.count()

    def ruin_the_last(refiner, tuning, state, *rest):
        refine(refiner, tuning, state, *rest)
        state[0].mul_(0.1 if next(steps) == 10 else 1)

    monkeypatch.setattr(validation, "central_slab", lambda *_: None)
    monkeypatch.setattr(learned, "refine", ruin_the_last)
    with pytest.warns(UserWarning, match="led away from the data"):
        reconstruct(tiny, steps=12)


@pytest.mark.parametrize(
    ("beam", "grid"),
    [
        (ParallelBeam(np.arange(12) * 15.0, (1, 24), 1.0), None),
        (ParallelBeam([0, 90], (3, 24), 1.0), None),
        (ParallelBeam([0], (3, 24), 1.0), None),
        (ConeBeam(np.arange(40) * 18.0, (6, 24), 2.0, 60, 120, pitch=4), None),
        (FanBeam(np.arange(15) * 24.0, 24, 2.0, 60, 120), None),
        (
            FanBeam(np.arange(15) * 24.0, 24, 2.0, 60, 120),
            Grid((20, 30), 0.6, fov=np.tri(20, 30, 22, bool)),
        ),
    ],
)
@pytest.mark.parametrize("steps", [1, 20])
def test_thin_odd_and_masked_scans_are_fitted(device, beam, grid, steps):
    centre = (1.0, -0.5, 0.0)[: beam.ndim]
    scan = Scan(Phantom([Blob(centre, 2.2, 0.05)]).projections(beam).float(), beam)
    result = reconstruct(
        scan, grid, steps=steps, prior="learned", device=device, weighted=steps == 1
    )
    support = result.image.support
    fitted = Projector(beam, support)(result.render(support))
    assert relative_error(fitted, scan.projections) < (0.9 if steps == 1 else 0.08)
    assert not result.volume[~result.grid.mask()].any()
