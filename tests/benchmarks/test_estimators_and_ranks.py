"""The estimators' benchmark at a tiny scale, and the arithmetic of the model for many GPUs."""

import json
import math
import sys
from argparse import Namespace

import pytest

from benchmarks.problems import problem
from benchmarks.speed import estimators, ranks


def test_a_smaller_sample_has_more_variance(tmp_path, monkeypatch):
    options = f"--cases cone --scale 0.2 --steps 2 --draws 4 --output {tmp_path}"
    monkeypatch.setattr(sys, "argv", ["estimators", *options.split(maxsplit=9)])
    monkeypatch.setattr("torch.set_num_threads", lambda count: None)
    estimators.main()
    rows = json.loads((tmp_path / "estimators-cone.json").read_text(encoding="utf-8"))["rows"]
    assert [row["sample"] for row in rows] == ["n/16"] * 3 + ["n/128"] * 3
    for large, small in zip(rows[:3], rows[3:], strict=True):
        assert 0 < large["table's variance"] < small["table's variance"]


def test_the_model_divides_the_voxels_and_not_the_loss():
    one = {"forward": 3, "backward": 1, "loss": 1, "Adam": 0}
    sent = {"projections": 4 * 120 * 256**2, "gradient": 0}
    speeds = Namespace(gpu_speed=2, node_link=100, network_link=1)
    parts = ranks.modelled(64, problem("cone256"), one, sent, speeds)
    expected = 4 * 8**3 / 2 / 64, 8**2 / 2, 2 * 63 / 64 * math.prod((4, 120, 2048, 2048)) / 1e9
    assert tuple(parts.values()) == pytest.approx(expected, rel=0.01)
