import numpy as np
import pytest
import torch

from benchmarks.solving import problem_of
from inrgrad import Scan
from inrgrad.problem.units import Units
from inrgrad.solvers.cgls import rough_image
from tests.reconstruction.objects import cone, fan


def units_of(scan, grid):
    rough, image = rough_image(problem_of(scan, grid), np.arange(len(scan.projections)))
    return Units.of(rough.data, rough.projector(), image)


@pytest.mark.parametrize("problem", [fan, cone])
def test_attenuation_and_noise_are_found(problem):
    scan, grid, truth = problem(30)
    noisy = scan.projections + 0.03 * torch.randn(scan.geometry.shape)
    units = units_of(Scan(noisy, scan.geometry), grid)
    assert units.attenuation == pytest.approx(float(truth.square().sum() / truth.sum()), rel=0.1)
    assert units.mean == pytest.approx(float(truth[grid.mask()].mean()), rel=0.2)
    assert units.noise == pytest.approx(0.03, rel=0.15)


def test_noise_does_not_pass_for_detail():
    scan, grid, _ = fan(30)
    noisy = Scan(scan.projections + 0.03 * torch.randn(scan.geometry.shape), scan.geometry)
    clean = units_of(scan, grid)
    assert clean.noise < 0.005
    assert units_of(noisy, grid).detail == pytest.approx(clean.detail, rel=0.15)
