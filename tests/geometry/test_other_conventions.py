"""Angles in radians, and ASTRA's fan vectors."""

import warnings

import numpy as np
import pytest
import torch

from inrgrad import FanBeam, Projector, Scan, VectorBeam, fbp, reconstruct
from tests.measures import relative_error
from tests.reconstruction.objects import fan, phantom


@pytest.mark.parametrize(
    "angles",
    [
        torch.arange(60) * torch.pi / 30,
        np.linspace(0, np.pi, 9),
        np.linspace(0, 3.6, 100),
        np.arange(200) * np.pi / 25,
    ],
    ids=["turn", "few", "short scan", "helix"],
)
def test_radians_get_a_warning_and_their_degrees_none(angles):
    with pytest.warns(UserWarning, match="if they are radians"):
        FanBeam(angles, 8, 1.0, 50, 100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        FanBeam(angles * 180 / np.pi, 8, 1.0, 50, 100).select(slice(8))


def test_a_fan_of_vectors_serves_as_the_fan_beam_does():
    scan, grid, truth = fan(40)
    angles = np.radians(scan.geometry.angles_deg)
    sin, cos = np.sin(angles), np.cos(angles)
    rows = np.stack([200 * sin, -200 * cos, -100 * sin, 100 * cos, 1.5 * cos, 1.5 * sin], 1)
    beam = VectorBeam.from_astra(rows, 52)
    assert (
        relative_error(Projector(beam, grid)(truth), Projector(scan.geometry, grid)(truth)) < 1e-5
    )
    for options in {"method": "fbp"}, {"preset": "fast"}:
        own = reconstruct(Scan(scan.projections, beam), grid, **options).volume
        assert relative_error(own, reconstruct(scan, grid, **options).volume) < 1e-2
    shifted = Scan(scan.projections.roll(2, 1), beam)
    found = reconstruct(shifted, grid, "tv", calibrate="geometry").calibration
    assert abs(found.axis_offset) + abs(found.det_center) == pytest.approx(2, abs=0.2)
    with pytest.raises(ValueError, match=r"\(views, 6\) with a number of columns"):
        VectorBeam.from_astra(rows, (1, 52))


@pytest.mark.parametrize(("bunches", "turn"), [(30, 360), (12, 360), (16, 220)])
def test_fbp_bridges_the_gaps_between_bunches_of_views(bunches, turn):
    _, grid, truth = fan()
    angles = (np.arange(bunches)[:, None] * turn / bunches + np.arange(8) * 0.15).ravel()
    beam = FanBeam(angles, 52, 1.5, 200, 300)
    image = fbp(phantom(2).projections(beam).float(), Projector(beam, grid))
    assert float(image.sum() / truth.sum()) == pytest.approx(1, abs=0.05)
