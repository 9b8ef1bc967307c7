"""What the command says while a stage lasts, and how long `inspect` expects a run to take."""

import re
import time

import numpy as np
import pytest
import torch

from inrgrad import FanBeam, Grid, Projector, Scan, reconstruct, stages
from inrgrad.cli import console
from inrgrad.problem.problem import Problem
from inrgrad.reconstruction import duration


def said_after(capsys, pattern):
    said, deadline = "", time.monotonic() + 30
    while not re.search(pattern, said) and time.monotonic() < deadline:
        time.sleep(0.01)
        said += capsys.readouterr().err
    return said


def test_a_lasting_stage_shows_its_count(monkeypatch, capsys):
    monkeypatch.setattr(console, "_PATIENCE", 0.02)
    with console.stage_lines(), stages.stage("reading", "views", 9), stages.stage("within"):
        stages.advance("views", 4), stages.advance("projections")
        assert "reading: 4/9 views in 0:00:" in said_after(capsys, "4/9")
    assert stages.current() is None


def test_a_brief_stage_says_nothing(monkeypatch, capsys):
    monkeypatch.setattr(console, "_PATIENCE", 600)
    with console.stage_lines(), stages.stage("reading"):
        time.sleep(0.05)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"calibrate": "geometry"}, {"calibrating", "planning", "starting"}),
        ({"method": "fbp"}, {"backprojecting"}),
    ],
)
def test_the_work_before_the_first_step_is_counted(monkeypatch, options, names):
    made, kind = [], stages.Stage
    monkeypatch.setattr(stages, "Stage", lambda *given: made.append(kind(*given)) or made[-1])
    grid, beam = Grid((24, 24), 1.0), FanBeam(np.arange(24) * 15.0, 32, 2.0, 80, 160)
    volume = torch.zeros(grid.shape)
    volume[6:15, 8:17] = 0.02
    reconstruct(Scan(Projector(beam, grid)(volume), beam), grid, device="cpu", **options)
    assert {stage.name for stage in made if stage.done} >= names


def test_a_prediction_scales_the_measured_pace(monkeypatch):
    monkeypatch.setattr(duration, "_seconds", lambda work: 0 * float(work()) + 0.1)

    def predicted(side, views):
        beam = FanBeam(np.arange(views) * 360 / views, side, 2.0, 3 * side, 6 * side)
        unread = torch.empty(beam.shape, device="meta")
        return duration.durations(Problem(beam, unread, Grid((side, side), 1.0)))

    small, wide, dense = predicted(600, 320), predicted(1200, 320), predicted(600, 640)
    assert set(small) == {"auto", "inr", "fbp", "cgls", "tv"}
    assert small["fbp"] == pytest.approx(0.1 * 320 / 16, rel=0.01)
    assert wide["cgls"] == pytest.approx(4 * small["cgls"], rel=0.01)
    assert dense["cgls"] == pytest.approx(2 * small["cgls"], rel=0.01)
