import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from benchmarks.cases import htc
from inrgrad import ConeBeam, FanBeam, Grid, Projector, Scan, VectorBeam, cgls, reconstruct
from inrgrad.phantoms import Ellipsoid, Phantom, add_poisson_noise
from inrgrad.problem.data_term import DataTerm
from tests.measures import relative_error
from tests.reconstruction.objects import tv, tv_solver
from tests.scans import as_vectors, turn

DISCS = Phantom([Ellipsoid((1, 0), (13, 10), 0.02, 20), Ellipsoid((4, 2), 4, 0.03)])
CONE = ConeBeam(turn(5), (8, 9), 1.7, 30, 50)


def sparse_scan(length=1.0):
    A = Projector(
        FanBeam(turn(15), 80, length, 80 * length, 160 * length), Grid((48, 48), length / 1.5)
    )
    return add_poisson_noise(DISCS.projections(FanBeam(turn(15), 80, 1, 80, 160), 3), 1e5), A


def minimum_by_quasi_newton(y, A, strength):
    """Of the same objective, with the corner of |∇x| rounded less and less."""
    grid = A.grid
    basis = torch.eye(int(np.prod(grid.shape)), dtype=torch.float64).reshape(-1, *grid.shape)
    basis = basis[grid.mask().flatten()]
    matrix = A(basis).flatten(1).T.numpy()
    slopes = [
        basis.diff(dim=axis + 1, append=basis.narrow(axis + 1, -1, 1)) * min(grid.spacing) / side
        for axis, side in enumerate(grid.spacing)
    ]
    slopes = torch.stack(slopes, 1).flatten(1).numpy()

    def objective(x, rounding):
        residual, edges = matrix @ x - y.numpy().ravel(), (x @ slopes).reshape(grid.ndim, -1)
        size = np.sqrt((edges**2).sum(0) + rounding**2)
        gradient = matrix.T @ residual + strength * slopes @ (edges / size).ravel()
        return residual @ residual / 2 + strength * size.sum(), gradient

    x, options = np.zeros(len(basis)), {"ftol": 1e-13, "maxiter": 400}
    for rounding in 1e-2, 1e-3, 1e-4:
        bounds = [(0, None)] * len(x)
        x = minimize(objective, x, (rounding,), jac=True, bounds=bounds, options=options).x
    return torch.tensordot(torch.from_numpy(x), basis, 1)


@pytest.mark.parametrize(
    ("geometry", "grid"),
    [
        (FanBeam(turn(5), 14, 1.3, 40, 70), Grid((7, 8), (1.1, 1.0))),
        (CONE, Grid((3, 5, 4), (1.6, 1.0, 1.2), fov=None)),
        (VectorBeam(as_vectors(CONE, roll=90), (8, 9)), Grid((3, 5, 5), 1.0)),
    ],
)
def test_it_finds_the_minimum_that_another_solver_finds(geometry, grid, device):
    A = Projector(geometry, grid)
    x = torch.ones(grid.shape, dtype=torch.float64)
    x[..., :2] = -0.5  # so that the bound at 0 is met
    y = A(x) + 0.1 * torch.randn(geometry.shape)
    expected = minimum_by_quasi_newton(y, A, 0.3)
    assert (expected[grid.mask()] == 0).any()
    weight = 0.3 / tv_solver(y, A).strength
    assert relative_error(tv(y.to(device), A, weight=weight, tolerance=1e-6), expected) < 1e-3


def test_the_default_beats_every_step_of_cgls_on_a_sparse_scan():
    y, A = sparse_scan()
    truth, errors = DISCS.volume(A.grid, 4), []
    cgls(y, A, 30, callback=lambda x, _: errors.append(relative_error(x, truth)))
    solver = tv_solver(y, A)
    x, misfits = solver.solve(), solver.losses
    assert relative_error(x, truth) < min(errors) / 3
    assert misfits[-1] == pytest.approx(float((A(x) - y).square().sum()) / 2, rel=1e-2)
    assert len(misfits) < 100
    assert relative_error(x, tv(y, A, 250, tolerance=0)) < 3e-3


def test_long_first_steps_come_nearer_to_the_minimum_sooner():
    A = Projector(FanBeam(turn(9), 96, 0.8, 80, 160), Grid((64, 64), 0.5))
    waves = torch.arange(64).div(4).sin()
    y = add_poisson_noise(A(DISCS.volume(A.grid, 2) * (1 + waves.outer(waves) / 2)), 1e5)
    minimum = tv(y, A, 600, tolerance=1e-6)

    def steps_and_error(**changes):
        solver = tv_solver(y, A, **changes)
        return relative_error(solver.solve(), minimum), len(solver.losses)

    (error, steps), (short_error, short_steps) = steps_and_error(), steps_and_error(long_steps=0)
    assert steps < 0.7 * short_steps
    assert error < short_error


@pytest.mark.parametrize(("gain", "length"), [(1e3, 1), (1, 1e-2), (1e-6, 50)])
def test_other_units_only_scale_the_image(gain, length):
    y, scaled = sparse_scan(length)
    expected = tv(*sparse_scan(), 15) * gain / length
    assert relative_error(tv(gain * y, scaled, 15), expected) < 1e-3


def test_a_warm_start_ends_where_a_cold_one_does():
    y, A = sparse_scan()
    solver = tv_solver(y, A, weight=8, tolerance=3e-5)
    images = [solver.solve()]
    solver.strength, solver.since, solver.converged = solver.strength / 8, len(solver.losses), False
    images.append(solver.solve())
    cold = tv(y, A, tolerance=3e-5)
    assert relative_error(images[1], cold) < 2e-3 < relative_error(images[0], cold) / 3


def test_a_dual_step_that_is_far_too_long_is_shortened(monkeypatch):
    y, A = sparse_scan()
    expected, estimate = tv(y, A), DataTerm.eigenvalues
    monkeypatch.setattr(DataTerm, "eigenvalues", lambda *given: [estimate(*given)[0] / 10])
    assert relative_error(tv(y, A, 150), expected) < 5e-3


def test_it_matches_tv_on_another_projector_on_a_real_scan(data):
    case = htc("ta")  # with ASTRA's strip projector, the best weight gives 29.5 dB
    x = tv(case.scan.projections, Projector(case.scan.geometry, case.grid), weight=2.25)
    assert case.score(x).psnr > 29.4


def test_an_empty_scan_and_a_negative_one_give_nothing():
    y, A = sparse_scan()
    assert not reconstruct(Scan(0 * y, A.geometry), A.grid, "tv").volume.any()
    given = -y.abs()
    assert tv(given, A, 12).max() < 1e-6
    assert torch.equal(given, -y.abs())


@pytest.mark.parametrize("views", [9, 15, 90])
def test_the_expected_steps_are_near_those_that_it_takes(views):
    beam, totals = FanBeam(turn(views), 80, 1, 80, 160), []
    scan = Scan(add_poisson_noise(DISCS.projections(beam, 3), 1e5), beam)
    result = reconstruct(scan, method="tv", progress=lambda done, total, _: totals.append(total))
    assert totals[-1] == (steps := len(result.losses))
    assert all(steps / 2 < total < 2 * steps for total in totals[5:])
    assert all(done < total for done, total in enumerate(totals[:-1], 1))
