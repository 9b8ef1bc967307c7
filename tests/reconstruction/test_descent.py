"""The learned prior in `reconstruct`, on objects that it was not trained on."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.cases import forbild, steel_wire
from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, Scan, reconstruct
from inrgrad.geometry.extent import default_grid
from inrgrad.layer.ranks import Ranks
from inrgrad.losses.ramp import Ramp
from inrgrad.phantoms import Blob, Ellipsoid, Phantom, add_poisson_noise
from inrgrad.reconstruction import Settings, descent, recipe
from inrgrad.reconstruction.data_step import DataStep
from inrgrad.reconstruction.descent import DescentRecipe
from inrgrad.reconstruction.presets import Preset
from inrgrad.reconstruction.rays import Rays
from inrgrad.reconstruction.recipe import recipe_for
from inrgrad.reconstruction.trial import Trial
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


def test_the_response_is_that_of_the_whole_matrix():
    grid, beam = Grid((12, 12), 1.0, fov=None), FanBeam(np.arange(5) * 72.0, 40, 1.0, 20, 40)
    A, ramp = Projector(beam, grid), Ramp(beam, 1, 0.1)
    columns = torch.stack([A(unit.view(12, 12)) for unit in torch.eye(144)])
    filtered = ramp(columns).flatten(1)
    values = torch.linalg.eigvalsh(columns.flatten(1) @ filtered.T)
    step = DataStep(A, beam, Rays(torch.zeros(beam.shape)), 1.0, 0.1, Ranks())
    gain, mean, noise = step.response().tolist()
    assert 0.9 * values[-1] < gain < 1.001 * values[-1]
    assert mean == pytest.approx(float(values.mean()), rel=0.3)
    assert noise == pytest.approx(float(filtered.norm()) / 12, rel=0.3)


def test_a_long_run_stays_as_good_and_keeps_the_mean():
    scan, truth = scan_of(BODY + INSERTS, 1e5), Phantom(BODY + INSERTS).volume(GRID, 3)
    short, long = (
        reconstruct(scan, GRID, steps=n, prior="learned", preset="fast").volume for n in (20, 80)
    )
    assert relative_error(long, truth) < 1.1 * relative_error(short, truth)
    assert float(long.sum()) == pytest.approx(float(truth.sum()), rel=0.003)


def test_held_out_views_ask_for_more_strength_where_the_noise_is_understated():
    grid, beam = Grid((64, 64), 1.0), ParallelBeam(np.arange(60) * 3.0, 64, 1.0)
    clean = Phantom([Blob((5, -3), (9, 7), 0.03), Blob((-12, 8), 3, 0.02)]).projections(beam)
    trial = Trial.of(Scan(clean.float() + 0.02 * torch.randn(beam.shape), beam), grid, 0.02)
    short = DescentRecipe(steps=20, averaged=1, noise=0.002)
    strength, error = trial.best_strength(short, search=True)
    assert strength > 1
    assert error < trial.best_strength(short, search=False)[1]
    assert trial.best_strength(replace(short, noise=0.3), search=True)[0] == 1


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
    refine, steps = descent.refine, itertools.count()

    def ruin_the_last(refiner, tuning, state, *rest):
        refine(refiner, tuning, state, *rest)
        state[0].mul_(0.1 if next(steps) == 10 else 1)

    monkeypatch.setattr(Trial, "of", lambda *_: None)
    monkeypatch.setattr(descent, "refine", ruin_the_last)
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
    support = result.field.support
    fitted = Projector(beam, support)(result.render(support))
    assert relative_error(fitted, scan.projections) < (0.9 if steps == 1 else 0.08)
    assert not result.volume[~result.grid.mask()].any()


def test_it_is_the_default_for_volumes_that_it_can_hold(tiny):
    def default(grid, **options):
        return Preset.of(Settings(**options), tiny.geometry, grid).prior

    grid = default_grid(tiny.geometry)
    assert default(grid) == default(Grid((256,) * 3, 1), preset="fast") == "learned"
    assert default(Grid((501,) * 3, 1)) == "learned"
    assert default(Grid((501,) * 3, 1), projector="leap") == "tv"
    assert default(Grid((20, 40, 40), 0.5)) == "tv"  # finer than the pixels
    assert default(grid, model="siren") == "tv"
    assert default(grid, preset="paper") == default(grid, prior_weight=0) == "none"
    with pytest.raises(ValueError, match='"learned" needs the model "hash"'):
        Settings(prior="learned", model="siren")


def test_the_data_chooses_total_variation_for_sharp_uniform_parts():
    grid, beam = Grid((16, 32, 32), 2.0), ConeBeam(np.arange(11) * 360 / 11, (20, 36), 4, 300, 600)
    scan = Scan(add_poisson_noise(Phantom(BODY + INSERTS).projections(beam, 3).float(), 1e5), beam)
    assert recipe_for(scan, grid, Settings())[1].prior == "tv"
    assert recipe_for(scan, grid, Settings(prior="learned"))[1].prior == "learned"


def test_total_variation_from_a_trial_fits_clean_data_closely_and_resumes_exactly(tmp_path):
    grid, beam = Grid((48, 48), 1.0), ParallelBeam(np.arange(20) * 9.0, 96, 0.5)
    truth = torch.zeros(grid.shape)
    truth[10:30, 14:35], truth[16:21, 20:24] = 0.02, 0.05
    scan, path = Scan(Projector(beam, grid)(truth), beam), tmp_path / "run"
    whole = reconstruct(scan, grid)
    assert whole.facts["recipe"]["long_steps"] > 30
    assert relative_error(whole.volume, truth) < 0.01

    def interrupt(step, *_):
        if step == 30:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, grid, checkpoint=path, progress=interrupt)
    assert torch.equal(reconstruct(scan, grid, checkpoint=path).volume, whole.volume)


@pytest.mark.usefixtures("data")
def test_the_data_chooses_the_learned_prior_for_a_measured_scan():
    case = steel_wire()
    assert recipe_for(case.scan, case.grid, Settings())[1].prior == "learned"


def test_a_default_that_does_not_fit_gives_way_and_a_chosen_prior_does_not(tiny, monkeypatch):
    grid, real = default_grid(tiny.geometry), recipe.estimate

    def large_if_learned(geometry, grid, settings, preset, lent=False):
        return replace(
            real(geometry, grid, settings, preset), volume=10**10 * (preset.prior == "learned")
        )

    monkeypatch.setattr(Trial, "tv_error", lambda _: np.inf)
    assert recipe_for(tiny, grid, Settings(memory_limit="1GB", device="cpu"))[1].prior == "learned"
    monkeypatch.setattr(recipe, "estimate", large_if_learned)
    with pytest.warns(UserWarning, match="learned prior would need 10 GB"):
        assert recipe_for(tiny, grid, Settings(memory_limit="1GB", device="cpu"))[1].prior == "tv"
    with pytest.raises(MemoryError):
        recipe_for(tiny, grid, Settings(memory_limit="1GB", device="cpu", prior="learned"))
