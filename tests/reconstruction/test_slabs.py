import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, Grid, Projector, Scan, VectorBeam, fbp, reconstruct
from inrgrad.geometry.extent import slices_of
from inrgrad.preparation.readings import Readings
from inrgrad.reconstruction import layout, plan
from inrgrad.reconstruction.slab_run import SlabRun
from inrgrad.solvers.base import Solver
from inrgrad.solvers.fbp import fbp_in_parts, rows_for_fbp
from tests.reconstruction.divided_scans import (
    ANGLES,
    BEAMS,
    GRID,
    force_slabs,
    limit_for,
    psnr,
    tall,
)


@pytest.fixture(autouse=True)
def small_jobs_count(monkeypatch):
    """What is set aside for large jobs would outweigh these, and so would their sub-voxels."""
    monkeypatch.setattr(layout, "_SPARE", (0, 0))
    monkeypatch.setattr(layout, "_WRITTEN", 0)
    monkeypatch.setitem(plan.Rules.subvoxels, "default", 0)
    monkeypatch.setitem(plan.Rules.subvoxels, "best", 0)


def in_slabs(scan, count, **options):
    with pytest.MonkeyPatch.context() as patch:
        force_slabs(patch, count)
        result = reconstruct(scan, GRID, device="cpu", **options)
    assert len(result.facts["slabs"]["bounds"]) == count + 1 and "slabs" in result.plan.reason
    return result


def two_circles():
    vectors = np.array(VectorBeam.from_poses(BEAMS["cone"].poses(), (104, 36)).vectors)
    raised = vectors + 30 * np.isin(np.arange(12), [2, 5])
    return VectorBeam(np.vstack([vectors, raised]), (104, 36))


@pytest.mark.parametrize(
    "beam",
    [
        *BEAMS.values(),
        replace(BEAMS["cone"], roll_deg=3.0),
        replace(BEAMS["cone"], curved=True),
        replace(BEAMS["cone"], det_shape=(70, 36), det_center=(30, 8)),
        two_circles(),
    ],
    ids=["cone", "parallel", "rolled", "curved", "short and displaced", "two circles"],
)
@pytest.mark.parametrize("first, stop", [(0, 9), (40, 41), (60, 62), (85, 96)])
def test_fbp_of_some_slices_reads_their_rows_and_equals_the_whole(beam, first, stop):
    y = torch.rand(beam.shape, generator=torch.Generator().manual_seed(0))
    whole = fbp(y, Projector(beam, GRID), hann=0.9)
    part = replace(GRID, shape=(stop - first, 32, 32), center=((first + stop) / 2 - 48, 0, 0))
    rows, known = rows_for_fbp(beam, part), Readings.of(Scan(y, beam))
    rolled = bool(getattr(beam, "roll_deg", 0))
    assert len(rows) < (60 if isinstance(beam, VectorBeam) or rolled else 30)

    def fetch(views, span):
        assert span.start in rows and span.stop - 1 in rows
        return known.fetch(views, span)

    slabs = fbp_in_parts(replace(known, rows=rows, fetch=fetch), part, 0.9, torch.device("cpu"))
    found = torch.cat([slab for _, slab in slabs])
    # A sloping filter spreads white noise over all the rows, with the tails of a sinc.
    errors = (found - whole[first:stop]) / whole.std()
    assert errors.square().mean().sqrt() < 0.03 if rolled else errors.abs().max() < 2e-3


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("options", [{"prior": "learned"}, {"method": "tv"}, {"method": "cgls"}])
def test_slabs_are_as_good_as_the_whole_and_have_no_seam(beam, options):
    scan, truth = tall(beam)
    whole, limit = reconstruct(scan, GRID, device="cpu", **options), limit_for(4, scan, **options)
    result = reconstruct(scan, GRID, device="cpu", memory_limit=limit, **options)
    assert len(result.facts["slabs"]["bounds"]) > 4
    assert psnr(result.volume, truth) > psnr(whole.volume, truth) - 0.25
    errors = [(r.volume - truth).square().mean((1, 2)).sqrt() for r in (result, whole)]
    seams = [at + side for at in result.facts["slabs"]["bounds"][1:-1] for side in (-1, 0)]
    assert errors[0][seams].mean() < 1.1 * errors[1][seams].mean()
    assert result.plan.prior == whole.plan.prior


def test_total_variation_has_one_weight_though_the_noise_differs():
    scan, _ = tall("parallel")
    noisy = scan.projections.clone()
    noisy[:, :24] += 0.05 * torch.randn(20, 24, 36, generator=torch.Generator().manual_seed(1))
    divided = in_slabs(Scan(noisy, scan.geometry), 4, method="tv").volume
    rows = replace(scan.geometry, det_shape=(24, 36), det_center=(47.5, 17.5))
    alone = reconstruct(Scan(noisy[:, :24], rows), slices_of(GRID, 0, 24), "tv").volume
    roughness = [x[8:20, 10:22, 10:22].diff().abs().mean() for x in (divided, alone)]
    assert roughness[0] > 2 * roughness[1]  # by its own noise, that slab would be smoothed more


@pytest.mark.parametrize("options", [{"weighted": True}, {"calibrate": "geometry"}])
def test_slabs_take_weights_and_one_calibration(options):
    scan, truth = tall()
    if "calibrate" in options:
        scan = Scan(scan.projections, replace(scan.geometry, axis_offset=1.2))
    else:
        counts = torch.poisson(
            300 * (-6 * scan.projections).exp(), torch.Generator().manual_seed(0)
        )
        scan, truth = Scan(-(counts.clamp(min=0.5) / 300).log(), scan.geometry), 6 * truth
    whole = reconstruct(scan, GRID, device="cpu", preset="fast", **options)
    result = in_slabs(scan, 3, preset="fast", **options)
    assert psnr(result.volume, truth) > psnr(whole.volume, truth) - 0.7
    if "calibrate" in options:
        found = result.calibration
        assert found.axis_offset + found.det_center == pytest.approx(-1.2, abs=0.2)
    else:
        assert result.facts["recipe"]["weighting"]


@pytest.mark.filterwarnings("error")
def test_slabs_of_air_and_masked_readings():
    scan, truth = tall("parallel")
    data, mask = scan.projections.clone(), torch.ones(scan.geometry.shape, dtype=torch.bool)
    data[:, 60:], data[3, 20:30, 10:14], mask[3, 20:30, 10:14], mask[7] = 0, 1e3, False, False
    volume = in_slabs(Scan(data, scan.geometry, mask), 4, prior="learned", steps=12).volume
    assert volume[72:].abs().max() < 1e-4 and psnr(volume[:56], truth[:56]) > 28


def test_a_result_in_slabs_does_what_others_do(tmp_path):
    scan = tall()[0]
    result = in_slabs(scan, 3, method="cgls", steps=4)
    volume, finer = torch.cat([slab for _, slab in result.slabs()]), Grid((9, 40, 40), 0.8)
    twin = pickle.loads(pickle.dumps(result))
    assert torch.equal(result.volume, volume) and torch.equal(twin.volume, volume)
    torch.testing.assert_close(result.render(finer), twin.render(finer))
    torch.testing.assert_close(
        result.project(scan.geometry), Projector(scan.geometry, GRID)(volume)
    )
    result.save(tmp_path / "v.npy")
    assert np.array_equal(np.load(tmp_path / "v.npy"), volume.numpy())


def test_it_resumes_by_slab_and_by_step(tmp_path, monkeypatch):
    scan, options = tall()[0], {"prior": "learned", "steps": 4}
    expected, kept = in_slabs(scan, 3, **options).volume, {"checkpoint": tmp_path / "run"}
    step, steps = Solver.step, []

    def counted(solver):
        if sys._getframe(1).f_code.co_name == "finish":
            steps.append(len(solver.losses))
            if len(steps) == 7:
                raise KeyboardInterrupt
        return step(solver)

    monkeypatch.setattr(Solver, "step", counted)
    with pytest.raises(KeyboardInterrupt):
        in_slabs(scan, 3, **options, **kept)
    monkeypatch.setattr(SlabRun, "_planned", None)
    result = reconstruct(scan, GRID, device="cpu", **options, **kept)  # it would fit whole
    assert torch.equal(result.volume, expected) and steps == [0, 1, 2, 3, 0, 1, 2, 2, 3, 0, 1, 2, 3]
    assert result.facts["run"]["resumed_slabs"] == 1
    with pytest.raises(ValueError, match="projections differ"):
        reconstruct(Scan(1.1 * scan.projections, scan.geometry), GRID, **options, **kept)


@pytest.mark.parametrize(
    "changes, options, cause",
    [
        ({"pitch": 30.0}, {}, "helix"),
        ({"tilt_deg": 30.0}, {}, "tilted"),
        ({}, {"materials": 1}, "materials"),
        ({}, {"uncertainty": True}, "uncertainty"),
        ({}, {"method": "inr"}, "network"),
    ],
)
def test_what_cannot_be_divided_says_so(changes, options, cause):
    beam = ConeBeam(ANGLES, (104, 36), 2.0, 200, 400, **changes)
    with pytest.raises(MemoryError, match=f"cannot be divided into slabs, since .*{cause}"):
        reconstruct(Scan(torch.ones(beam.shape), beam), GRID, memory_limit="371MB", **options)


def test_an_object_of_both_signs_is_refused():
    scan, truth = tall()
    signed = Scan(
        Projector(scan.geometry, GRID)(truth * torch.arange(-16, 16).sign()), scan.geometry
    )
    with pytest.raises(ValueError, match="both signs"):
        in_slabs(signed, 3, method="cgls")
