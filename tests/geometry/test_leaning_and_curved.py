"""A leaning cone beam and a curved fan beam, in everything that takes a geometry."""

import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, FanBeam, Grid, Projector, Scan, VectorBeam, reconstruct, to_leap
from inrgrad.geometry.extent import default_grid
from inrgrad.losses.ramp import Ramp
from inrgrad.phantoms.shapes import Blob, Phantom
from inrgrad.preparation.alignment import axis_column, fit_axis, has_opposed_rays
from inrgrad.preparation.coverage import coverage
from inrgrad.preparation.selection import Window
from tests.measures import relative_error
from tests.scans import as_vectors, turn

CURVED = FanBeam(turn(80), 48, 1.5, 30, 50, 24.2, 0.5, curved=True)
LEANING = ConeBeam(turn(20), (24, 26), (1.6, 1.5), 60, 100, tilt_deg=35, roll_deg=-6)


def blob(ndim):
    return Phantom([Blob((1, -1.5, 0.5)[:ndim], 2.5, 0.02)])


def test_a_leaning_beam_has_the_grid_and_the_filter_of_its_vectors():
    vectors = VectorBeam(as_vectors(LEANING), LEANING.det_shape)
    ours, theirs = default_grid(LEANING), default_grid(vectors)
    assert ours.shape == theirs.shape
    np.testing.assert_allclose([ours.spacing, ours.center], [theirs.spacing, theirs.center])
    image, view = torch.rand(1, *LEANING.det_shape), torch.tensor([3])
    torch.testing.assert_close(Ramp(LEANING, 1e-6)(image, view), Ramp(vectors, 1e-6)(image, view))


@pytest.mark.parametrize("geometry", [CURVED, LEANING])
def test_the_default_grid_holds_the_object_and_gives_it_back(geometry):
    phantom, grid = blob(geometry.ndim), default_grid(geometry)
    scan = Scan(phantom.projections(geometry), geometry)
    assert not coverage(scan, grid).warnings()
    result = reconstruct(scan, method="cgls", steps=12)
    assert relative_error(Projector(geometry, result.grid)(result.volume), scan.projections) < 0.03
    # Laminography leaves a cone of frequencies unmeasured.
    limit = 0.5 if geometry is LEANING else 0.05
    assert relative_error(result.volume, phantom.volume(result.grid)) < limit


@pytest.mark.parametrize("geometry", [CURVED, LEANING])
def test_a_cropped_and_binned_window_has_the_rays_of_its_pixels(geometry):
    stored = (1, *geometry.det_shape)[-2:]
    window = Window.of(stored, None if geometry.ndim == 2 else (2, 22), (3, 25), 2, (False, False))
    rows, phantom = window.spans[0], blob(geometry.ndim)
    whole = phantom.projections(geometry).view(-1, *stored).numpy()
    binned = np.array([window.apply(image[rows.start :]) for image in whole])
    got = phantom.projections(window.geometry(geometry), samples=2)
    assert relative_error(got.view(binned.shape), binned) < 1e-5


def test_the_axis_is_found_in_a_curved_fan_and_not_sought_in_a_leaning_cone():
    fit = fit_axis(blob(2).projections(CURVED).numpy()[..., None], CURVED)
    assert fit.column == pytest.approx(axis_column(CURVED), abs=0.1)
    assert not has_opposed_rays(LEANING)


def test_leap_is_refused_a_curved_fan():
    with pytest.raises(ValueError, match="LEAP has no curved fan beam"):
        to_leap(CURVED, Grid((8, 8), 1.0))
