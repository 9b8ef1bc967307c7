import json
from copy import copy
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

from benchmarks.solving import problem_of, result_of
from inrgrad import FanBeam, Grid, ParallelBeam, Projector, Scan
from inrgrad.phantoms import Ellipsoid, Phantom, add_poisson_noise
from inrgrad.problem.total_variation import TV
from inrgrad.reconstruction.plan import make_plan
from inrgrad.solvers import multiwell
from inrgrad.solvers.fista import Fista, FistaRecipe, blurred_tv_gradient
from tests.reconstruction.objects import cone, fan, tv

GRID = Grid((48, 48), 1.0)
HOLES = [((7, -4), (5, 4)), ((-8, 3), (4, 6)), ((3, 10), (3, 3))]
PLATE = Phantom([Ellipsoid((0, 0), (20, 18), 1.0), *(Ellipsoid(*hole, -1.0) for hole in HOLES)])


def begun(scan, grid, count, hardening=False, steps=20, **options):
    problem = problem_of(scan, grid, steps=steps, materials=count, **options)
    return make_plan(problem, learns_curve=hardening).start(problem)


def finished(*arguments, **options):
    solver = begun(*arguments, **options)
    solver.solve()
    return solver


def plate(angles, spectrum=((1.0, 0.04),), air=0.0):
    """`spectrum` has each energy's share of the photons and the plate's attenuation there."""
    geometry = FanBeam(angles, 52, 1.5, sod=200, sdd=300)
    lengths = PLATE.projections(geometry, 3)
    passed = sum(share * torch.exp(-mu * lengths) for share, mu in spectrum)
    return Scan(add_poisson_noise(air - passed.log(), 1e6), geometry)


def error(volume, truth):
    return float((volume - truth).norm() / truth.norm())


def test_two_materials_are_found_from_few_views_and_beat_total_variation():
    geometry = ParallelBeam(np.arange(7) * 180 / 7, 52, 1.0)
    shapes = Phantom([Ellipsoid((0, 0), (20, 18), 0.02), Ellipsoid(*HOLES[0], 0.03)])
    scan, truth = Scan(shapes.projections(geometry, 3), geometry), shapes.volume(GRID, 4)
    solver = finished(scan, GRID, 2)
    assert solver.findings()["attenuations"] == pytest.approx((0.02, 0.05), rel=0.02)
    plain = tv(scan.projections, Projector(geometry, GRID))
    assert error(result_of(solver).volume, truth) < 0.7 * error(plain, truth)


def test_a_cone_beam_with_uneven_voxels_gives_three_materials():
    scan, grid, truth = cone()
    solver = finished(scan, grid, 3, steps=12)
    assert solver.findings()["attenuations"] == pytest.approx((0.005, 0.02, 0.04), abs=0.002)
    plain = tv(scan.projections, Projector(scan.geometry, grid))
    assert error(result_of(solver).volume, truth) < error(plain, truth)


def test_a_hardened_beam_over_a_narrow_arc_gives_the_shape_and_the_curve():
    spectrum = (0.5, 0.025), (0.5, 0.07)
    solver = finished(plate(np.arange(0, 70, 2.0), spectrum, air=0.03), GRID, 1, True, steps=40)
    (attenuation,), lengths = solver.findings()["attenuations"], torch.linspace(0, 35, 8)
    assert attenuation == pytest.approx((0.025 + 0.07) / 2, rel=0.12)  # before the beam hardens
    expected = 0.03 - sum(share * torch.exp(-mu * lengths) for share, mu in spectrum).log()
    torch.testing.assert_close(
        solver.findings().get("hardening")(attenuation * lengths), expected, atol=0.03, rtol=0
    )
    assert error(result_of(solver).volume / attenuation, PLATE.volume(GRID, 4)) < 0.07


def test_a_single_energy_is_not_harmed_by_asking_for_a_curve():
    solver = finished(plate(np.arange(20) * 18.0), GRID, 1, True)
    assert solver.findings().get("hardening") is None
    assert solver.findings()["attenuations"] == pytest.approx((0.04,), rel=0.01)


def test_materials_that_are_not_there_do_no_harm():
    solver, truth = finished(plate(np.arange(12) * 30.0), GRID, 3), 0.04 * PLATE.volume(GRID, 4)
    assert (
        len(solver.findings()["attenuations"]) == 3
        and (np.diff(solver.findings()["attenuations"]) > 0).all()
    )
    assert error(result_of(solver).volume, truth) < 0.04


def test_nothing_is_put_outside_a_mask():
    mask = PLATE.volume(GRID, 4) > 0
    mask[:, 40:] = False
    solver = finished(plate(np.arange(12) * 30.0), Grid(GRID.shape, 1.0, fov=mask), 1, steps=4)
    volume = result_of(solver).volume
    assert not volume[~mask].any() and volume[mask].mean() > 0.03


@pytest.mark.parametrize("stop", [0, 1, 3, 4])
def test_a_restored_run_goes_on_exactly_from_any_stage(stop):
    problem = problem_of(plate(np.arange(12) * 30.0, ((0.5, 0.025), (0.5, 0.07))), GRID)
    setup = make_plan(problem_of(problem.scan, GRID, steps=6, materials=2))
    stored = json.loads(json.dumps(asdict(setup.recipe) | {"hardening": True}))
    problem = replace(problem, grid=setup.image.support)
    first, second = (Fista(problem, FistaRecipe(**stored), copy(setup.image)) for _ in range(2))
    assert stored["lengths"] == [3, 3]
    for _ in range(stop):
        first.step()
    second.restore({name: tensor.clone() for name, tensor in first.state().items()})
    for _ in range(stop, 6):
        assert first.step() == second.step()
    assert torch.equal(result_of(first).volume, result_of(second).volume)
    assert first.findings()["attenuations"] == second.findings()["attenuations"]
    assert first.findings().get("hardening").bends.any()
    torch.testing.assert_close(
        first.findings().get("hardening").state_dict(),
        second.findings().get("hardening").state_dict(),
        rtol=0,
        atol=0,
    )


def test_the_unit_of_length_changes_nothing():
    small, large = (finished(*fan(unit=unit)[:2], 3, steps=6) for unit in (2.0**-8, 1.0))
    assert error(result_of(small).volume * 2.0**-8, result_of(large).volume) < 0.01


def test_a_job_that_cannot_be_done_is_refused():
    scan, grid, _ = fan()
    with pytest.raises(ValueError, match="materials must be at most"):
        begun(scan, grid, 100)
    with pytest.raises(ValueError, match="has no materials"):
        begun(scan, grid, 1, preset="paper")
    with pytest.raises(MemoryError):
        begun(scan, grid, 1, memory_limit="1MB")


def test_a_small_inclusion_keeps_its_level_beside_a_large_uneven_part():
    x = torch.zeros(100, 100)
    x[10:90, 10:90] = torch.linspace(0.9, 1.1, 80)
    x[40:45, 40:45] = 1.6
    assert multiwell.first(x, 2) == pytest.approx([0, 1, 1.6], abs=0.02)


def test_the_wells_fixed_point_is_the_minimum_found_by_search():
    levels, depth, wanted = np.array([0, 0.4, 1.0]), 0.2, torch.linspace(-0.2, 1.3, 61)
    x = wanted.clone()
    for _ in range(30):
        x = multiwell.prox(wanted, x, levels, depth)
    t = torch.linspace(0, 1, 2001)
    wells = torch.where(t < 0.4, t * (0.4 - t), (t - 0.4) * (1 - t))
    best = t[((t - wanted[:, None]) ** 2 / 2 + depth * wells).argmin(1)]
    torch.testing.assert_close(x, best, rtol=0, atol=1e-3)


def test_the_gradient_for_smooth_edges_is_that_of_autodiff():
    x = torch.rand(9, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    blurred = x.requires_grad_()[None]
    for _ in range(3):
        padded = torch.nn.functional.pad(blurred, (1, 1, 1, 1), "replicate")
        blurred = torch.nn.functional.avg_pool2d(padded, 3, 1)
    down, across = (
        blurred.diff(dim=1, append=blurred[:, -1:]),
        blurred.diff(append=blurred[..., -1:]),
    )
    ((0.5 * down) ** 2 + across**2 + 0.02**2).sqrt().sum().backward()
    torch.testing.assert_close(
        blurred_tv_gradient(x.detach(), TV(Grid(x.shape, (2, 1)), x.detach()), 0.02), x.grad
    )
