"""Each peer sees our scan as we do, and its reconstructions are scored. No time is checked."""

import importlib.util
import sys

import numpy as np
import pytest
import torch

from benchmarks.cases import Case
from benchmarks.problems import Problem
from benchmarks.quality import peers, peers_methods
from benchmarks.quality.peers_cases import CASES
from benchmarks.speed import peers as pairs
from benchmarks.speed.projectors import blob
from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector
from tests.benchmarks.test_quality import rows_of
from tests.measures import relative_error

ANGLES = [0, 25, 70, 130, 200]
PROBLEMS = {
    "cone": Problem(
        ConeBeam(ANGLES, (24, 56), (2.25, 1.5), 100, 150), Grid((20, 48, 48), (1.5, 1, 1)), 1
    ),
    "fan": Problem(FanBeam(ANGLES, 56, 1.5, 100, 150), Grid((48, 48), 1), 1),
    "parallel": Problem(ParallelBeam(ANGLES, (20, 56), 1), Grid((20, 48, 48), 1), 1),
}


def require(module):
    if importlib.util.find_spec(module) is None:
        pytest.skip(f"{module} is not installed")


@pytest.fixture
def here(monkeypatch):
    monkeypatch.setattr(peers, "in_new_process", lambda work, *arguments: work(*arguments))


@pytest.fixture(autouse=True)
def _uncompiled():
    with torch.compiler.set_stance("force_eager"):
        yield


@pytest.mark.parametrize(
    ("name", "beam"),
    [
        (name, beam)
        for name, peer in pairs.PEERS.items()
        for beam, scan in PROBLEMS.items()
        if type(scan.geometry) in peer.beams
    ],
)
def test_a_peer_projects_with_no_flip_or_shift(name, beam):
    peer, scan = pairs.PEERS[name], PROBLEMS[beam]
    require(peer.module)
    x = blob(scan.grid)
    expected = Projector(scan.geometry, scan.grid)(x)
    shifted = (expected + expected.roll(1, -1)) / 2
    for make in peer.variants.values():
        pair = make(scan, x)
        got = torch.as_tensor(pair.as_array(pair.project())).reshape(expected.shape)
        assert relative_error(got, expected) < 0.02 < relative_error(shifted, expected) / 2


def test_scoring_and_set_up_are_off_the_clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(peers_methods.time, "perf_counter", lambda: now[0])

    def spend(seconds):
        now[0] += seconds
        return torch.full((2, 2), 0.9)

    curve = peers_methods.Curve(Case(None, None, torch.ones(2, 2), torch.ones(2, 2, dtype=bool)))
    spend(100), curve.start(), spend(1)
    spend(12), curve.excuse(5), spend(8), curve.excuse(20), spend(2)
    curve.mark(1, lambda: spend(50))
    spend(4), curve.mark(2, lambda: spend(50))
    curve.start(), spend(5), curve.mark(3, lambda: spend(50))
    assert np.allclose(curve.points, [(1, 3, 20), (2, 7, 20), (3, 5, 20)])
    assert curve.setup == 120


@pytest.mark.usefixtures("data")
def test_the_slab_is_not_the_projectors_own_data():
    case = CASES["slab-32"](0.125)
    own = Projector(case.scan.geometry, case.grid)(case.reference)
    assert 1e-3 < relative_error(own, case.scan.projections) < 0.05


@pytest.mark.usefixtures("data", "here")
def test_an_absent_peer_is_skipped_by_name(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "svmbir", None)
    line = "--cases slab-32 --methods fbp tv svmbir rtk-fdk --scale 0.25"
    fbp, tv = rows_of(peers, line, tmp_path)
    assert float(tv["PSNR (dB)"]) > float(fbp["PSNR (dB)"]) + 1
    saved = (tmp_path / "peers-fbp-tv-svmbir-rtk-fdk-slab-32.md").read_text(encoding="utf-8")
    assert "Skipped svmbir: svmbir is not installed." in saved


@pytest.mark.usefixtures("data", "here")
@pytest.mark.parametrize(
    ("method", "case", "scale", "most"),
    [
        ("mbirtorch", "chest-25", 0.125, 6),
        ("mbirjax", "chest-25", 0.125, 6),
        ("rtk-tv", "chest-25", 0.125, 6),
        ("svmbir", "slab-32", 0.375, 40),
    ],
)
def test_a_peers_iterations_improve_on_our_fbp(method, case, scale, most, tmp_path):
    require(peers_methods.PEERS[method].module)
    line = f"--cases {case} --methods fbp {method} --scale {scale} --set marks=[1,{most}]"
    fbp, first, last = rows_of(peers, line, tmp_path)
    assert (first["iterations"], last["iterations"]) == (1, most)
    assert float(last["PSNR (dB)"]) > max(float(row["PSNR (dB)"]) for row in (fbp, first))


@pytest.mark.usefixtures("data", "here")
def test_rtks_fdk_of_a_short_scan_scores_as_ours_does(tmp_path):
    require("itk")
    ours, theirs = rows_of(peers, "--cases head-25 --methods fbp rtk-fdk --set hann=0", tmp_path)
    assert float(theirs["PSNR (dB)"]) == pytest.approx(float(ours["PSNR (dB)"]), abs=0.6)


def test_a_setting_needs_a_value(capsys):
    with pytest.raises(SystemExit):
        peers.main(["--set", "snr_db"])
    assert "such as snr_db=36, got snr_db" in capsys.readouterr().err
