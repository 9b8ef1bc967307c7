import numpy as np
import pytest
import torch

from inrgrad import Grid
from inrgrad.phantoms import forbild_head, forbild_problem
from tests.measures import relative_error

POINTS = [
    (0, 1, 1.05),
    (4.7, 4.3, 1.06),
    (-1.08, -9, 1.0525),
    (1.08, -9, 1.0475),
    (0, -3.6, 1.045),
    (7, -5.45, 1.055),
    (0, 7, 0),
    (0, 9.6, 1.8),
    (0, 3.6, 1.8),
    (0, -10.5, 1.8),
    (0, -11, 1.8),
    (5.2, 0, 1.8),
    (5.6, 0, 0),
    (-7, -1, 1.8),
]


def test_densities_at_the_check_points():
    table = np.array(POINTS)
    head = forbild_head(resolution_pattern=True)
    assert len(head.shapes) == 151
    np.testing.assert_allclose(head.at(10 * table[:, :2]) / 0.02, table[:, 2], atol=1e-12)


@pytest.mark.parametrize(
    ("ear", "counts"),
    [
        (False, [123952, 8152, 198, 101811, 198, 637, 8120, 19076]),
        (True, [125568, 8152, 198, 97249, 198, 637, 8120, 22022]),
    ],
)
def test_pixel_count_of_each_tissue(ear, counts):
    density = forbild_head(ear=ear).volume(Grid((512, 512), 0.5), dtype=torch.float64) / 0.02
    tissues = [0, 1.045, 1.0475, 1.05, 1.0525, 1.055, 1.06, 1.8]
    assert [int(((density - tissue).abs() < 1e-9).sum()) for tissue in tissues] == counts


def test_the_problem_matches_the_closed_form():
    scan, grid, truth = forbild_problem(size=96, views=12)
    assert grid.extent == pytest.approx((256, 256))
    assert scan.geometry.angles_deg[1] == 30
    assert relative_error(truth, forbild_head().volume(grid, samples=4)) < 1e-3
    assert relative_error(scan.projections, forbild_head().projections(scan.geometry, 8)) < 5e-3
