"""The start of a large run, on problems made to count as large."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, FanBeam, Grid, Projector, Scan, reconstruct
from inrgrad.problem.problem import Problem
from inrgrad.problem.settings import Settings
from inrgrad.reconstruction.plan import peak_of
from inrgrad.reconstruction.validation import Rules, measured_units
from inrgrad.solvers import pyramid
from inrgrad.solvers.learned import CompactLearned, Learned, start_of


@pytest.fixture(autouse=True)
def _all_are_large(monkeypatch):
    monkeypatch.setattr(pyramid, "_LARGE", {2: 1 << 10, 3: 1 << 13})
    monkeypatch.setattr(pyramid, "_COSTLY", {2: 0, 3: 0})
    monkeypatch.setattr(pyramid, "_FEWEST_SLICES", 8)


def tube(grid):
    """A thin wall about a core with a pore."""
    *z, y, x = np.meshgrid(*grid.positions(), indexing="ij")
    radius, z = np.hypot(x, 1.2 * y), z[0] if z else 0
    core = (radius < 9) & ((x - 3) ** 2 + y**2 + z**2 > 9)
    return torch.from_numpy(0.02 * (core + 2 * (abs(radius - 15) < 0.7)) * (abs(z) < 14)).float()


def cone(**more):
    grid = Grid((32, 40, 40), 1.0)
    beam = ConeBeam(np.arange(9) * 40.0, (40, 44), 2.0, 120, 240, **more)
    scan = Scan(Projector(beam, grid)(truth := tube(grid)), beam)
    return measured_units(Problem.of(scan, grid, Settings(device="cpu", steps=6))), truth


@pytest.mark.parametrize("solver", [Learned, CompactLearned])
def test_it_lowers_the_error_of_a_short_run(solver):
    problem, truth = cone()
    recipe = solver.suiting(problem)
    warm, cold = (
        (solver(problem, replace(recipe, pyramid=on)).solve() - truth).norm()
        for on in (True, False)
    )
    assert recipe.pyramid and warm < 0.9 * cold


def test_thick_slices_improve_the_start(monkeypatch):
    problem, truth = cone()

    def error():
        start_of(problem, Learned.suiting(problem)).write(start := torch.empty_like(truth), 1.0)
        return (start - truth).norm()

    thick = error()
    monkeypatch.setattr(pyramid, "thick_level", lambda _: None)
    assert thick < 0.9 * error()


def test_thick_slices_have_the_spectrum_of_thin_ones():
    problem, _ = cone()
    solver = Learned(problem, Learned.suiting(problem))
    solver.begin.solve()
    torch.testing.assert_close(solver.begin.spectrum, solver.term.spectrum(), rtol=0.2, atol=0)


def test_a_tilted_axis_has_no_thick_slices():
    assert pyramid.thick_level(cone()[0]) and not pyramid.thick_level(cone(tilt_deg=30.0)[0])


@pytest.mark.parametrize("options", [{}, {"weighted": True}, {"method": "inr", "steps": 3}])
def test_a_resumed_run_goes_on_without_it(tmp_path, options):
    problem, _ = cone()
    noise = torch.randn(problem.data.shape, generator=torch.Generator().manual_seed(0))
    scan = Scan(problem.data + 0.01 * noise * (problem.data / 2).exp(), problem.geometry)
    options = options | {"preset": "default", "prior": "learned", "device": "cpu"}

    def stop(done, total, loss):
        if done == (2 if "steps" in options else 5):
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Rules, "subvoxels", dict.fromkeys(Rules.subvoxels, 0))
        whole = reconstruct(scan, problem.grid, **options)
        with pytest.raises(KeyboardInterrupt):
            reconstruct(scan, problem.grid, checkpoint=tmp_path / "c", progress=stop, **options)
        patch.delattr(pyramid.Pyramid, "solve")
        resumed = reconstruct(scan, problem.grid, checkpoint=tmp_path / "c", **options)
    assert whole.facts["recipe"]["pyramid"] and resumed.losses == whole.losses
    assert torch.equal(resumed.volume, whole.volume)


@pytest.mark.parametrize(
    ("views", "limit", "misfit", "finer"),
    [(20, None, 0.5, True), (20, None, 2.0, False), (60, None, 0.5, False), (20, 1, 0.5, False)],
)
def test_sharp_edges_get_subvoxels_where_they_help_are_cheap_and_fit(
    monkeypatch, views, limit, misfit, finer
):
    monkeypatch.setattr(Rules, "sharp_misfit", misfit)  # this scan's is 1
    monkeypatch.setitem(Rules.subvoxels, "default", 0)
    grid, fine = Grid((48, 48), 1.0), Grid((192, 192), 0.25)
    beam = FanBeam(np.arange(views) * 360 / views, 48, 2.0, 150, 300)
    y = Projector(beam, fine)(tube(fine))
    scan = Scan(y + 0.001 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0)), beam)
    if limit:
        limit = peak_of(Learned, Problem.of(scan, grid, Settings(), lent=True)).total + 1000
    result = reconstruct(scan, grid, prior="learned", memory_limit=limit, device="cpu")
    assert ("sub-voxels" in result.plan.reason) == finer
    assert (result.facts["recipe"]["blur"] == 0) == finer
