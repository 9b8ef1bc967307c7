"""Scans that the data decides, and on which a method could go wrong without a word."""

import numpy as np
import pytest
import torch

from benchmarks.quality.generated_scans import generated
from inrgrad import (
    ConeBeam,
    Grid,
    ParallelBeam,
    Projector,
    Scan,
    load_model,
    load_scan,
    reconstruct,
)
from inrgrad.calibration.search import calibrate
from inrgrad.phantoms import Ellipsoid, Phantom, add_poisson_noise
from inrgrad.reconstruction.validation import Rules
from tests.measures import relative_error
from tests.reconstruction.hard_scans import GRID, MU, axes, disc, fan, part, quietly, simulated


@pytest.mark.parametrize("method", ["auto", "inr"])
def test_an_interior_scan_has_the_values_that_tv_finds(method):
    (scan, truth), grid = simulated(part, fan(48, 30)), Grid((26, 26), 1.0)
    truth = truth[11:-11, 11:-11] * grid.mask()
    with pytest.warns(UserWarning, match="do not decide the grey levels"):
        result = reconstruct(scan, grid, method=method, steps=12)
        tv = reconstruct(scan, grid, method="tv").volume
    assert "starts from total variation" in result.plan.reason
    assert relative_error(result.volume, truth) < 1.3 * relative_error(tv, truth)


@pytest.mark.filterwarnings("ignore:the views do not decide")
def test_what_lies_outside_an_interior_scan_does_not_choose_its_prior():
    case = generated(38)[0]  # total variation predicts its held-out view twice as well
    assert case.score(reconstruct(case.scan, case.grid, steps=12).volume).psnr > 22


def test_laminography_is_as_good_as_by_tv():
    grid, beam = (
        Grid((8, 28, 28), 1.0),
        ConeBeam(np.arange(24) * 15, (32, 34), 2.0, 120, 240, tilt_deg=45),
    )
    scan, truth = simulated(lambda z, y, x: part(y, x) * (z.abs() < 0.5), beam, grid)
    ours, tv = (quietly(scan, grid, method=method).volume for method in ("auto", "tv"))
    assert relative_error(ours, truth) < 1.05 * relative_error(tv, truth)


def test_a_full_turn_needs_no_warm_start():
    assert not quietly(simulated(part, fan(40))[0], preset="fast").facts["recipe"]["warm"]


def test_the_trial_looks_at_the_object_and_not_at_the_air_between():
    grid, beam = Grid((40, 24, 24), 1.0), ParallelBeam(np.arange(24) * 7.5, (40, 26), 1.0)
    scan, _ = simulated(lambda z, y, x: part(y, x) * (z.abs() > 0.4), beam, grid, 0.02)
    result = quietly(Scan(scan.projections + 0.01, beam), grid, preset="fast")
    assert result.quality.held_out["learned"] < 0.35  # of air it would be about 1


@pytest.mark.parametrize("from_voxels", [False, True])
def test_the_data_is_blurred_unless_it_was_projected_from_the_voxels(from_voxels, monkeypatch):
    monkeypatch.setattr(Rules, "subvoxels", dict.fromkeys(Rules.subvoxels, 0))
    grid, beam = Grid((12, 64, 64), 1.0), ParallelBeam(np.arange(90) * 2, (12, 64), 1.0)
    tube = Phantom(
        [Ellipsoid((2, 1, 0), (27, 27, 999), 0.03), Ellipsoid((4, 0, 0), (19, 19, 999), -0.03)]
    )
    truth = tube.volume(grid, 4).float()
    y = Projector(beam, grid)(truth) if from_voxels else tube.projections(beam, 6).float()
    views = slice(None, None, 4 if from_voxels else 1)
    result = quietly(Scan(add_poisson_noise(y, 2e5), beam).select(views), grid, prior="learned")
    assert bool(result.facts["recipe"]["blur"]) != from_voxels
    wall = result.volume[6][truth[6] > 0.012]
    assert wall.quantile(0.995) < 1.08 * 0.03


def signed(y, x):
    return MU * ((x - 0.3).hypot(y) < 0.25) - MU * ((x + 0.3).hypot(y) < 0.25)


@pytest.mark.parametrize("prior", [None, "tv"])
def test_an_object_of_both_signs_keeps_them(prior, tmp_path):
    scan, truth = simulated(signed, fan(30))
    result = quietly(scan, prior=prior)
    assert relative_error(result.volume, truth) < 0.12 and result.quality.misfit < 2
    result.save(tmp_path / "v.npy")
    assert torch.equal(load_model(tmp_path / "v.npy.model.safetensors").volume, result.volume)


@pytest.mark.parametrize(
    "voids",
    [
        lambda y, x: torch.sin(15 * x) * torch.sin(15 * y) > 0.88,
        lambda y, x: ((y + 0.3 * x + 0.3).abs() < 0.02) & (x.abs() < 0.5),
    ],
    ids=["pores", "crack"],
)
def test_materials_keeps_what_the_views_show(voids):
    scan, truth = simulated(lambda y, x: disc(y, x) * ~voids(y, x), fan(48))
    inner = (truth < 0.4 * MU) & (torch.hypot(*axes(GRID.shape)) < 0.7)
    labels = quietly(scan, materials=1, preset="fast").labels
    assert inner.sum() > 10 and (labels[inner] == 0).float().mean() > 0.8


@pytest.mark.parametrize(
    "pattern",
    [
        lambda r, _: 1 + 0.2 * torch.sin(60 * r),
        lambda r, angle: 1 + 0.9 * torch.sin(30 * r + angle),
        lambda r, angle: (r > 0.15) * (0.3 + (torch.sin(50 * r + angle) > 0.3)),
    ],
    ids=["layers", "spiral", "battery"],
)
def test_calibration_finds_no_fault_in_a_round_objects_layers(pattern):
    grid = Grid((64, 64), 1.0)
    scan, _ = simulated(
        lambda y, x: disc(y, x) * pattern(x.hypot(y), y.atan2(x)), fan(90, 70), grid
    )
    found = calibrate(scan, grid, ["hardening", "geometry", "detector"])
    assert found.hardening is None and found.pixel_gains is None


def test_a_real_disc_with_holes_keeps_its_curve(data):
    scan = load_scan(data / "htc2022" / "htc2022_ta_full.mat", views=30, binning=2)
    assert "curve" in calibrate(scan, Grid((256, 256), 0.3), ["hardening", "detector"]).held_out


def test_a_smooth_object_on_a_tilted_axis_is_as_good_as_by_tv():
    case = generated(129)[0]
    ours, tv = (case.score(quietly(case.scan, case.grid, method=m).volume) for m in ("auto", "tv"))
    assert ours.psnr > tv.psnr
