import pytest
import torch

from inrgrad import Scan
from inrgrad.reconstruction.units import Units
from tests.reconstruction.objects import cone, fan


@pytest.mark.parametrize("problem", [fan, cone])
def test_attenuation_and_noise_are_found(problem):
    scan, grid, truth = problem(30)
    noisy = scan.projections + 0.03 * torch.randn(scan.geometry.shape)
    units = Units.of(Scan(noisy, scan.geometry), grid)
    assert units.attenuation == pytest.approx(float(truth.square().sum() / truth.sum()), rel=0.1)
    assert units.mean == pytest.approx(float(truth[grid.mask()].mean()), rel=0.2)
    assert units.noise == pytest.approx(0.03, rel=0.15)


def test_noise_does_not_pass_for_detail():
    scan, grid, _ = fan(30)
    noisy = Scan(scan.projections + 0.03 * torch.randn(scan.geometry.shape), scan.geometry)
    clean = Units.of(scan, grid)
    assert clean.noise < 0.005
    assert Units.of(noisy, grid).detail == pytest.approx(clean.detail, rel=0.15)
