import pickle
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from inrgrad import Grid, Projector, Scan, load_model, reconstruct
from inrgrad.phantoms import Ellipsoid, Phantom
from inrgrad.problem.problem import Problem
from inrgrad.reconstruction import metal
from inrgrad.reconstruction.dense import metal_in, typical_of
from inrgrad.reconstruction.validation import measured_units
from tests.measures import relative_error
from tests.reconstruction.implanted_scans import (
    LESION,
    WATER,
    beam_of,
    error_beside,
    grid_of,
    implanted,
)

GRID = grid_of(2)


def quietly(scan, grid=GRID, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return reconstruct(scan, grid, **{"device": "cpu"} | options)


@cache
def solved(*case):
    scan = implanted(*case)[0]
    return quietly(scan, grid_of(scan.geometry.ndim), metal=True)


@pytest.mark.parametrize("case", [(0.35, 2), (1.5, 2), (0.35, 3)], ids=["light", "opaque", "3d"])
def test_the_streaks_go_and_the_metal_keeps_its_shape(case):
    (scan, rest, share), result = implanted(*case), solved(*case)
    plain = quietly(scan, result.grid)
    errors = [error_beside(each.volume, rest, share) for each in (result, plain)]
    assert errors[0] < errors[1] / 3
    assert any("--metal" in text for text in plain.quality.warnings)
    assert not result.quality.warnings and "It has metal" in result.plan.reason
    shown = result.volume > result.volume[share == 1].median() / 2
    assert shown[share > 0.8].all() and not shown[share < 0.2].any()


def test_it_matches_leaving_out_the_true_metals_rays():
    """The prior fills in so plain an object all but exactly."""
    scan, rest, share = implanted()
    masked = Scan(scan.projections, scan.geometry, Projector(scan.geometry, GRID)(share) < 1e-3)
    errors = [error_beside(each.volume, rest, share) for each in (solved(0.35, 2), quietly(masked))]
    assert errors[0] < 1.2 * errors[1]


def test_a_lesion_between_the_implants_is_kept_and_none_is_invented():
    lesion, rest = LESION.volume(GRID, samples=4).float(), implanted()[1]
    without, changed = (
        float(((solved(*case).volume - rest) * lesion).sum() / lesion.square().sum())
        for case in ((0.35, 2), (0.35, 2, True))
    )
    assert abs(without) < 0.5 < changed < 1.5


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_scan_with_no_metal_gets_the_default(ndim):
    plain, result = quietly(implanted(0.0, ndim)[0], grid_of(ndim)), solved(0.0, ndim)
    assert torch.equal(result.volume, plain.volume) and "No part" in result.plan.reason
    assert not any("metal" in text for text in plain.quality.warnings)


def test_rays_that_miss_the_metal_keep_their_values():
    scan, _, share = implanted()
    problem = measured_units(Problem.of(scan, GRID, Problem.settings))
    cleared = metal.without(problem, metal.estimate(problem, []), weighted=True)
    near = torch.nn.functional.max_pool2d(share[None], 7, 1, 3)[0]
    beside = Projector(scan.geometry, GRID)(near) == 0
    assert torch.equal(cleared.data[beside], scan.projections[beside]) and beside.any()
    assert (cleared.root_weights[beside] == 1).all() and cleared.root_weights.min() < 0.7
    assert relative_error(cleared.data, implanted(0.0)[0].projections) < 0.05


def test_a_casing_that_every_ray_meets_is_left_with_a_warning():
    parts = [Ellipsoid((0, 0), (size, size), value) for size, value in ((29, 0.52), (28.5, -0.5))]
    scan = Scan(Phantom(parts).projections(beam_of(2)).float(), beam_of(2))
    with pytest.warns(UserWarning, match="nearly all the rays.*--calibrate hardening"):
        result = reconstruct(scan, GRID, metal=True, preset="fast", device="cpu")
    assert torch.equal(result.volume, quietly(scan, preset="fast").volume)


def test_masked_readings_do_not_count():
    scan, rest, share = implanted()
    mask = torch.rand(scan.projections.shape, generator=torch.Generator().manual_seed(0)) > 0.1
    result = quietly(Scan(scan.projections.where(mask, 50), scan.geometry, mask), metal=True)
    assert error_beside(result.volume, rest, share) < 0.08


def test_other_units_only_scale_the_result():
    scan, rest, share = implanted()
    beam = replace(scan.geometry, det_spacing=0.02, sod=2, sdd=4)
    result = quietly(Scan(1000 * scan.projections, beam), Grid(GRID.shape, 0.01), metal=True)
    assert error_beside(result.volume / 1e5, rest, share) < 0.08


@pytest.mark.parametrize(
    "options",
    [{"prior": "tv"}, {"method": "inr", "preset": "fast"}, {"weighted": True, "uncertainty": True}],
    ids=["tv", "network", "weighted"],
)
def test_any_solver_takes_the_rest(options, device):
    scan, rest, share = implanted()
    result = quietly(scan, metal=True, device=device, **options)
    assert error_beside(result.volume, rest, share) < 0.1
    assert result.volume[share == 1].min() > 6 * WATER
    if "uncertainty" in options:  # of the rest, and so not of the metal's own size
        assert result.quality.uncertainty.max() < WATER


def test_a_large_run_fits_the_rest_on_coarse_voxels(monkeypatch):
    monkeypatch.setattr(metal, "is_large", lambda _: True)
    scan, rest, share = implanted()
    assert error_beside(quietly(scan, metal=True).volume, rest, share) < 0.08


def test_a_model_holds_the_metal_and_predicts_the_readings(tmp_path):
    result, scan = solved(0.35, 2), implanted()[0]
    model = load_model(result.save(tmp_path / "v.npy")[2], device="cpu")
    torch.testing.assert_close(torch.from_numpy(np.load(tmp_path / "v.npy")), result.volume)
    for other in model, pickle.loads(pickle.dumps(result)):
        torch.testing.assert_close(other.volume, result.volume)
        assert relative_error(other.project(scan.geometry), scan.projections) < 0.03
    finer = model.render(Grid((64, 128), 0.5, (0, 0), None))
    assert float(finer.sum() / 4 / result.volume[16:48].sum()) == pytest.approx(1, abs=0.01)


def test_a_run_resumes_with_its_metal(tmp_path, monkeypatch):
    def stop(done, *_):
        if done == 3:
            raise KeyboardInterrupt

    scan, expected = implanted()[0], solved(0.35, 2).volume
    with pytest.raises(KeyboardInterrupt):
        quietly(scan, metal=True, progress=stop, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="metal was set"):
        quietly(scan, checkpoint=tmp_path / "c")
    monkeypatch.setattr(metal, "estimate", None)
    torch.testing.assert_close(
        quietly(scan, metal=True, checkpoint=tmp_path / "c").volume, expected
    )


@pytest.mark.parametrize("options", [{"method": "fbp"}, {"materials": 1}, {"motion": True}])
def test_options_that_metal_cannot_take_are_refused(options):
    with pytest.raises(ValueError, match="metal"):
        reconstruct(implanted()[0], GRID, metal=True, **options)


@pytest.mark.parametrize(
    "wire, other, found", [(4, 1.5, True), (4, 2.5, False), (2.8, 1, False), (9, 4.5, True)]
)
def test_a_faint_part_is_metal_only_if_nothing_comes_near_it(wire, other, found):
    image = torch.zeros(60, 60)
    image[10:50, 10:50], image[15:18, 15:19], image[35:42, 30:45] = 1, wire, other
    result = metal_in(image, typical_of(image))
    assert np.array_equal(result[0], image == wire) if found else result is None
