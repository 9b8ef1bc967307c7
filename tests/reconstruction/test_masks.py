"""Readings that do not count."""

import pickle

import numpy as np
import pytest
import torch

from inrgrad import Grid, ParallelBeam, Projector, Scan, reconstruct
from inrgrad.phantoms import Ellipsoid, Phantom, add_poisson_noise
from inrgrad.preparation.noise import measured, noise_level
from tests.measures import relative_error
from tests.reconstruction.hard_scans import GRID, disc, fan, part, simulated

BEAM = ParallelBeam([0, 45, 90, 135], (3, 5), 1.0)
RAMP = torch.arange(60.0).view(BEAM.shape)


@pytest.mark.parametrize("where", [np.s_[1, 1, 1:4], np.s_[2, 1], np.s_[1:3], np.s_[:, :, 2]])
def test_what_is_left_out_is_interpolated_and_the_given_array_is_kept(where):
    mask, y = torch.ones(BEAM.shape, dtype=torch.bool), RAMP.clone()
    mask[where], y[where] = False, torch.nan
    scan = Scan(y, BEAM, mask.numpy())
    torch.testing.assert_close(scan.projections, RAMP)
    assert y[where].isnan().all() and torch.equal(scan.mask, mask)
    assert torch.equal(scan.select([0, 1, 2]).mask, mask[:3])
    assert torch.equal(pickle.loads(pickle.dumps(scan.detach())).mask, mask)


def test_a_mask_is_broadcast_and_only_what_counts_has_a_gradient():
    y = RAMP.clone().requires_grad_()
    scan = Scan(y, BEAM, [1, 1, 0, 1, 1])
    scan.projections.sum().backward()
    assert scan.mask.shape == y.shape and torch.equal(y.grad, scan.mask.float())
    assert Scan(y, BEAM, torch.ones(5)).mask is None


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (torch.ones(4, dtype=torch.bool), r"one value for each view has the shape \(4, 1, 1\)"),
        (torch.zeros(5, dtype=torch.bool), "leaves no reading"),
        (torch.full((5,), 0.5), "true or 1"),
        (torch.arange(5) > 0, "non-finite"),
    ],
)
def test_a_bad_mask_is_named(mask, message):
    with pytest.raises(ValueError, match=message):
        Scan(RAMP.index_fill(2, torch.tensor([3]), torch.inf), BEAM, mask)


@pytest.mark.parametrize("share", [0.1, 0.6])
def test_interpolated_readings_do_not_lower_the_noise(share):
    beam = ParallelBeam(np.arange(20) * 9, (30, 40), 1.0)
    scan = Scan(0.01 * torch.randn(beam.shape), beam, torch.rand(beam.shape) > share)
    found = noise_level(measured(scan.projections, scan.mask), scan.mask, 4)
    assert found == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "fast"},
        {"preset": "fast", "weighted": True},
        {"preset": "fast", "materials": 1},
        {"method": "tv"},
        {"method": "cgls"},
        {"method": "inr", "steps": 8},
        {"model": "hash", "prior": "tv", "steps": 150},
        {"method": "tv", "calibrate": "all"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
@pytest.mark.filterwarnings("ignore:the result misses")  # that of the interpolated data
def test_every_solver_fits_only_what_counts(options):
    """A band of each view is lost, and no interpolation could restore the edges in it."""
    holed = lambda y, x: disc(y, x) * ((x - 0.3).hypot(y) > 0.25)  # noqa: E731
    scan, truth = simulated(holed, fan(60))
    mask = (torch.arange(54) - 11 * torch.arange(60)[:, None]) % 54 >= 14
    masked = Scan(scan.projections.masked_fill(~mask, torch.inf), scan.geometry, mask)
    ours, filled = (
        relative_error(reconstruct(each, GRID, **options).volume, truth)
        for each in (masked, Scan(masked.projections, scan.geometry))
    )
    assert ours < 0.75 * filled and ours < 0.12


def test_voxels_that_no_ray_sees_do_not_become_a_pore():
    grid, beam = Grid((48, 48), 1.0), ParallelBeam(np.arange(45) * 4.0, 52, 1.0)
    y = add_poisson_noise(Phantom([Ellipsoid((0, 0), 20, 0.02)]).projections(beam).float(), 1e4)
    hidden = torch.zeros(grid.shape)
    hidden[17:19, 30:32] = 1
    scan = Scan(y, beam, mask=Projector(beam, grid)(hidden) < 1e-3)
    assert reconstruct(scan, grid, prior="learned").volume[hidden > 0].min() > 0.017


@pytest.mark.usefixtures("same_bits")
def test_views_that_do_not_count_are_as_if_never_taken():
    scan, kept = simulated(part, fan(40))[0], torch.arange(40) % 5 > 0
    masked = Scan(scan.projections * kept[:, None], scan.geometry, kept[:, None])
    for method in "fbp", "tv":
        volumes = (reconstruct(s, GRID, method).volume for s in (masked, scan.select(kept)))
        assert torch.equal(*volumes)


def test_a_checkpoint_knows_its_mask(tmp_path):
    y = Projector(fan(12), GRID)(torch.ones(GRID.shape))
    reconstruct(Scan(y, fan(12)), GRID, "cgls", 2, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="the projections differ"):
        masked = Scan(y, fan(12), torch.arange(54) != 27)
        reconstruct(masked, GRID, "cgls", 2, checkpoint=tmp_path / "run")
