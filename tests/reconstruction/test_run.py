import numpy as np
import pytest
import torch

from inrgrad import Grid, Scan, reconstruct
from inrgrad.phantoms import add_poisson_noise
from tests.measures import relative_error
from tests.reconstruction.objects import cone, fan


def error_of(problem, method="auto", **options):
    scan, grid, truth = problem
    return relative_error(reconstruct(scan, grid, method, **options).volume, truth)


@pytest.mark.parametrize("problem", [fan, cone])
def test_sparse_views_give_a_far_better_image_than_cgls(problem, device):
    scan, grid, truth = problem()
    result = reconstruct(scan, grid, steps=120, device=device)
    assert result.volume.min() >= 0 and not result.volume[~grid.mask()].any()
    assert len(result.losses) == 120
    assert relative_error(result.volume, truth) < 0.5 * error_of(problem(), "cgls")


def test_the_methods_on_voxels_rank_as_they_should(device):
    errors = [error_of(fan(), method, device=device) for method in ("fbp", "cgls", "tv")]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.06


@pytest.mark.parametrize(("data", "unit"), [(1000, 1), (1, 0.01)])
def test_units_only_scale_the_result(data, unit):
    scan, grid, _ = fan()
    expected = reconstruct(scan, grid, steps=150, device="cpu").volume
    scan, grid, _ = fan(unit=unit)
    scaled = Scan(scan.projections * data, scan.geometry)
    got = reconstruct(scaled, grid, steps=150, device="cpu").volume
    assert relative_error(got * unit / data, expected) < 0.01


def test_a_seed_fixes_the_result_and_leaves_torchs_alone():
    scan, grid, _ = fan()
    before = torch.get_rng_state()
    a, b, c = (reconstruct(scan, grid, steps=4, seed=s, device="cpu").volume for s in (1, 1, 2))
    assert torch.equal(a, b) and not torch.equal(a, c)
    assert torch.equal(torch.get_rng_state(), before)


def test_it_trains_where_the_caller_has_turned_gradients_off():
    scan, grid, _ = fan()
    expected = reconstruct(scan, grid, steps=3, device="cpu").volume
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert torch.equal(reconstruct(scan, grid, steps=3, device="cpu").volume, expected)


@pytest.mark.parametrize("model", [None, "hash"])
def test_the_weight_from_the_data_beats_a_far_smaller_and_a_far_larger_one(model):
    scan, grid, truth = fan(24)
    noisy = Scan(add_poisson_noise(scan.projections, 3e3), scan.geometry), grid, truth
    low, chosen, high = (
        error_of(noisy, steps=100, prior="tv", prior_weight=w, model=model)
        for w in (0.05, None, 20)
    )
    assert chosen < 0.8 * min(low, high)


def test_weighting_helps_when_rays_are_starved():
    scan, grid, truth = fan(30)
    dense = Scan(add_poisson_noise(scan.projections * 6, 1e4), scan.geometry), grid, truth * 6
    assert error_of(dense, steps=120, weighted=True) < error_of(dense, steps=120)


def test_a_region_inside_the_object_has_the_right_values():
    scan, _, truth = fan()
    region = reconstruct(scan, Grid((16, 16), 1.0, fov=None), steps=100).volume
    assert relative_error(region, truth[16:32, 16:32]) < 0.08


def test_a_mask_is_kept():
    scan, grid, truth = fan()
    mask = torch.nn.functional.max_pool2d(truth[None], 3, 1, 1)[0] > 0
    volume = reconstruct(scan, Grid(grid.shape, 1.0, fov=mask), steps=80).volume
    assert not volume[~mask].any() and relative_error(volume, truth) < 0.08


@pytest.mark.parametrize(
    ("options", "steps", "misfit"),
    [
        ({"preset": "fast"}, 30, 0.006),
        ({"preset": "best"}, 30, 0.006),
        ({"prior_weight": 0}, 30, 0.03),
        ({"model": "hash"}, 30, 0.03),
        ({"preset": "paper"}, 150, 0.1),
        ({"preset": "paper", "model": "siren"}, 150, 0.06),
        ({"preset": "paper", "model": "fourier"}, 150, 0.06),
    ],
    ids=str,
)
def test_every_preset_and_model_fits_the_data(options, steps, misfit):
    """The uniform volume that a network starts from misses it by over 40%."""
    (scan, _, _), seen = fan(), []
    result = reconstruct(
        scan, Grid((24, 24), 2), steps=steps, progress=lambda *now: seen.append(now), **options
    )
    assert seen == [(step + 1, steps, loss) for step, loss in enumerate(result.losses)]
    assert relative_error(result.project(scan.geometry), scan.projections) < misfit
    assert result.losses[-1] < 0.2 * result.losses[0]


def test_fourier_features_are_slow_enough_for_a_small_volume():
    assert error_of(cone(), model="fourier", preset="paper", steps=60) < 0.35  # 0.8 at sigma 10


def test_the_default_grid_is_what_the_detector_sees():
    grid = reconstruct(fan()[0], method="fbp").grid
    assert grid.shape == (52, 52) and grid.spacing == pytest.approx((1, 1))


def test_raw_intensities_get_a_warning():
    scan, grid, _ = fan()
    with pytest.warns(UserWarning, match="raw intensities"):
        reconstruct(Scan(1000 * torch.exp(-scan.projections), scan.geometry), grid, "fbp")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "sirt"}, ValueError, "method"),
        ({"preset": "slow"}, ValueError, "preset"),
        ({"steps": 0}, ValueError, "steps"),
        ({"prior_weight": -1}, ValueError, "negative"),
        ({"method": "fbp", "steps": 3}, ValueError, "no use for steps"),
        ({"method": "tv", "prior_weight": 0}, ValueError, "above 0"),
        ({"preset": "paper", "prior_weight": 2}, ValueError, "no prior"),
        ({"device": "gpu"}, ValueError, "device"),
        ({"device": "cuda:99"}, ValueError, "GPUs"),
        ({"device": "meta"}, ValueError, "cannot compute"),
        ({"grid": (48, 48)}, TypeError, "Grid"),
        ({"grid": Grid((4, 4, 4), 1)}, ValueError, "2D but the grid is 3D"),
        ({"memory_limit": "1kB"}, MemoryError, "memory_limit"),
        ({"method": "tv", "memory_limit": "1kB"}, MemoryError, "memory_limit"),
    ],
)
def test_a_bad_option_is_named(options, error, message):
    with pytest.raises(error, match=message):
        reconstruct(fan()[0], **options)


def test_bad_data_is_named():
    scan, grid, _ = fan()
    with pytest.raises(TypeError, match="load_scan"):
        reconstruct(scan.projections)
    with pytest.raises(ValueError, match="no attenuation"):
        reconstruct(Scan(np.zeros(scan.geometry.shape), scan.geometry), grid)
