import numpy as np
import pytest
import torch
from torch import nn

from inrgrad import FanBeam, FilteredLeastSquares, Grid, HashGrid, INRProjection, Projector
from inrgrad.phantoms import Ellipsoid, Phantom
from inrgrad.physics.materials import Materials


def test_the_output_climbs_from_air_and_rests_at_each_material():
    materials = Materials([0.01, 0.02, 0.05])
    values = materials(torch.tensor([-40.0, -6, 6, 40]))
    torch.testing.assert_close(values, torch.tensor([0, 0.01, 0.02, 0.05]), rtol=0, atol=1e-4)
    assert (materials(torch.linspace(-20, 20, 200)).diff() > 0).all()
    assert Materials(0.04)(torch.zeros(3, 1)).tolist() == [[pytest.approx(0.02)]] * 3


def test_labels_are_those_of_the_nearest_attenuation():
    levels, values = np.array([0, 0.01, 0.02, 0.05]), np.linspace(-0.0101, 0.07, 60).reshape(6, 10)
    nearest = np.abs(values[..., None] - levels).argmin(-1)
    assert Materials(levels[1:]).labels(torch.from_numpy(values).T).tolist() == nearest.T.tolist()


def test_no_step_can_change_their_order():
    materials = Materials([0.01, 0.02])
    materials.attenuations.diff().sum().backward()
    torch.optim.SGD(materials.parameters(), 300).step()
    low, high = materials.attenuations.tolist()
    assert 0 < low < high < 0.011


@pytest.mark.parametrize("given", [[], 0, [0, 0.02], [0.02, 0.01], [[0.01]], float("nan")])
def test_attenuations_that_do_not_ascend_from_air_are_refused(given):
    with pytest.raises(ValueError, match="attenuations must be"):
        Materials(given)


def test_it_learns_the_attenuation_behind_a_network_through_the_layer():
    torch.manual_seed(0)
    geometry, grid = FanBeam(np.arange(12) * 30, 40, 1.5, 200, 300), Grid((32, 32), 1.0)
    ring = Phantom([Ellipsoid((0, 0), (13, 11), 0.03), Ellipsoid((3, 2), (4, 5), -0.03)])
    network, materials = HashGrid(dim=2, levels=3, max_resolution=32), Materials(0.024)
    layer = INRProjection(nn.Sequential(network, materials), Projector(geometry, grid), 1.0)
    data, loss = ring.projections(geometry, 3), FilteredLeastSquares(geometry)
    optimizer = torch.optim.Adam(layer.parameters(), 0.01)
    for _ in range(150):
        optimizer.zero_grad()
        loss(layer(), data).backward()
        optimizer.step()
    assert materials.attenuations.item() == pytest.approx(0.03, rel=0.05)
    wrong = materials.labels(layer.volume()) != (ring.volume(grid, 4) > 0.015)
    assert wrong.float().mean() < 0.02
