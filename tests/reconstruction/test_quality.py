"""`result.quality`, and the warnings that come of it."""

import json

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from inrgrad import Grid, Scan, reconstruct
from inrgrad.reconstruction.trials import ring_resolution
from tests.cli.runs import run, write_scan
from tests.reconstruction.hard_scans import GRID, MU, axes, disc, fan, part, quietly, simulated


def test_a_sound_scan_fits_to_its_noise_and_beats_fbp_on_held_out_views():
    quality = quietly(simulated(part, fan(40), noise=0.02)[0]).quality
    assert 0.7 < quality.misfit < 1.2 and not quality.warnings and quality.uncertainty is None
    assert set(quality.held_out) == {"learned", "tv", "fbp"}
    assert quality.held_out["learned"] < 0.9 * quality.held_out["fbp"]


def test_the_resolution_is_coarser_with_more_noise():
    clean, noisy = (quietly(simulated(part, fan(40), noise=n)[0]).quality for n in (0.002, 0.2))
    assert 2 <= clean.resolution < 3 and noisy.resolution > 1.5 * clean.resolution


def test_the_ring_correlation_finds_where_the_signal_ends():
    frequencies = torch.fft.fftfreq(128, 0.5)
    band = frequencies[:, None].hypot(frequencies) < 0.4
    signal = torch.fft.ifft2(torch.fft.fft2(torch.randn(4, 128, 128)) * band).real
    halves = (signal + 0.2 * torch.randn_like(signal) for _ in range(2))
    assert ring_resolution(*halves, (0.5, 0.5)) == pytest.approx(2.5, rel=0.1)


def lattice(y, x):
    struts = (torch.sin(18 * x + 6 * y).abs() > 0.8) | (torch.sin(18 * y - 6 * x).abs() > 0.8)
    return disc(y, x) * struts


def hot(scan):
    y = scan.projections.clone()
    y[[5, 22], [30, 14]] -= 3
    return Scan(y, scan.geometry)


@pytest.mark.parametrize(
    ("scan", "options", "cause"),
    [
        (
            lambda: simulated(lambda y, x: disc(y, x) + 0.2 * ((x + 0.3).hypot(y) < 0.08), fan(48))[
                0
            ],
            {"materials": 1},
            "so few uniform materials",
        ),
        (
            lambda: simulated(lambda y, x: disc(y, x) * x.sign(), fan(30))[0],
            {"method": "tv"},
            "negative",
        ),
        (lambda: hot(simulated(part, fan(90))[0]), {"method": "tv"}, "with a mask"),
        (lambda: simulated(lattice, fan(16, 64), Grid((60, 60), 1.0))[0], {}, "do not decide"),
        (
            lambda: Scan(simulated(part, fan(90, 70))[0].projections.roll(5, 1), fan(90, 70)),
            {},
            "geometry",
        ),
    ],
    ids=["pin", "signed", "hot", "lattice", "axis"],
)
def test_a_result_that_cannot_be_trusted_names_the_cause(scan, options, cause):
    with pytest.warns(UserWarning, match=cause):
        result = reconstruct(
            scan(), **options, **{"preset": "fast"} if "method" not in options else {}
        )
    assert cause in result.quality.warnings[0]


@pytest.mark.filterwarnings("ignore:the views do not decide")
@pytest.mark.parametrize("options", [{}, {"method": "tv"}, {"method": "inr", "steps": 8}])
def test_the_uncertainty_marks_the_undecided_part(options):
    def halved(y, x):
        return torch.where(x > 0, lattice(y, x), disc(y, x))

    (scan, truth), (y, x) = simulated(halved, fan(14)), axes(GRID.shape)
    result, inside = reconstruct(scan, GRID, uncertainty=True, **options), x.hypot(y) < 0.7
    spread = result.quality.uncertainty
    assert spread[inside & (x > 0.15)].mean() > 2 * spread[inside & (x < -0.15)].mean() > 0
    error = gaussian_filter((result.volume - truth).abs().numpy(), 2)
    assert np.corrcoef(error[inside], spread[inside])[0, 1] > 0.6 and spread.max() < 2 * MU


def test_a_resumed_run_reports_the_same(tmp_path):
    scan, path = simulated(part, fan(24))[0], tmp_path / "run"
    first, again = (quietly(scan, steps=6, checkpoint=path, uncertainty=u) for u in (False, True))
    assert first.quality.record() == again.quality.record() and first.quality.held_out
    assert again.quality.uncertainty.shape == GRID.shape


def test_the_command_reports_and_writes_it(tmp_path):
    scan, output = write_scan(tmp_path), tmp_path / "v.npy"
    ended = run("reconstruct", scan, "-o", output, "--preset", "fast", "--uncertainty")
    record = json.loads((tmp_path / "v.npy.json").read_text(encoding="utf-8"))
    assert f"quality: the misfit is {record['quality']['misfit']:.2f} times" in ended.err
    written = tmp_path / record["files"]["uncertainty"]
    assert np.load(written).shape == np.load(output).shape and np.load(written).max() > 0
    assert run("reconstruct", scan, "-o", output, "--method", "fbp", "--overwrite").code == 0
    assert not written.exists()
