"""Real processes, over Gloo on the loopback interface."""

import json
import os
import subprocess
import sys
from pathlib import Path
from signal import SIGKILL, SIGTERM

import numpy as np
import pytest

from benchmarks.solving import problem_of
from inrgrad import load_scan
from inrgrad.cli.ranks import joined
from inrgrad.geometry.extent import default_grid
from inrgrad.reconstruction.plan import first_that_fits
from tests.cli.processes import LOOPBACK, PATIENCE, Mishap, free_port, launch
from tests.cli.runs import SOLVERS, STEPS, run, saved_step, training, write_scan
from tests.measures import relative_error


def test_torchrun_gives_the_one_process_result(tiny_scan, tmp_path, uninterrupted):
    output = tmp_path / "v.npy"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", 2]
    address = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    words = [*torchrun, *address, "-m", "inrgrad", *training(tiny_scan, output)]
    ended = subprocess.run(
        [str(word) for word in words],
        cwd=Path(__file__).parents[2],
        env=os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    log = ended.stderr
    assert ended.returncode == 0, log
    assert log.count(f"step {STEPS}/{STEPS}") == log.count(f"wrote {output}\n") == 1
    assert json.loads((tmp_path / "v.npy.json").read_text())["run"]["ranks"] == 2
    assert relative_error(np.load(output), np.load(uninterrupted)) < 1e-3


@pytest.mark.parametrize("solver", ["default", "learned", "adam"])
def test_a_run_outlives_a_dead_rank_and_a_signal(tiny_scan, tmp_path, whole_run, solver):
    output, uninterrupted = tmp_path / "v.npy", whole_run(*SOLVERS[solver])
    arguments = training(tiny_scan, output, "--resume", *SOLVERS[solver])
    first, dead, last = launch(
        [*arguments, "--checkpoint-every", 0], None, Mishap(SIGKILL, 6), None
    )
    assert dead.code == -9
    assert "rank 0 of 3 lost contact" in first.error
    assert "rank 2 of 3 lost contact" in last.error
    # This scan's default is PDHG, whose ranks finish a step without each other.
    assert (saved := saved_step(output)) == 5 + (solver == "default")

    leader, signalled = launch(arguments, None, Mishap(SIGTERM, 10))
    assert (leader.code, signalled.code, saved_step(output)) == (143, 143, 10)
    assert f"resuming from step {saved}" in leader.err
    assert signalled.out + signalled.err == ""

    assert run(*arguments).code == 0
    assert relative_error(np.load(output), np.load(uninterrupted)) < 1e-3


@pytest.mark.parametrize("compact", [False, True])
def test_ranks_divide_the_views_of_the_learned_solver(tiny_scan, tmp_path, compact):
    scan, options = load_scan(tiny_scan), ["--prior", "learned"]
    if compact:
        floats = first_that_fits(problem_of(scan, default_grid(scan.geometry)))[1].total
        options += ["--memory-limit", floats - 1]
    alone, shared = (training(tiny_scan, tmp_path / f"{name}.npy", *options) for name in "ab")
    assert run(*alone).code == 0
    assert [ended.code for ended in launch(shared, None, None)] == [0, 0]
    assert (
        "compact" in json.loads((tmp_path / "b.npy.json").read_text())["plan"]["solver"]
    ) == compact
    assert relative_error(np.load(tmp_path / "b.npy"), np.load(tmp_path / "a.npy")) < 1e-3


def test_a_refusal_on_rank_0_ends_every_rank(tiny_scan, uninterrupted):
    leader, other = launch(training(tiny_scan, uninterrupted), None, None)
    assert "--overwrite" in leader.error
    assert (other.code, other.err) == (1, "")


@pytest.mark.parametrize(
    ("asked", "message"), [("cuda:0", "each rank takes its own"), ("cuda", "no GPU of its own")]
)
def test_ranks_never_share_a_gpu(monkeypatch, asked, message):
    for name, value in {"RANK": "99", "LOCAL_RANK": "99", "WORLD_SIZE": "100"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=message), joined(asked):
        pass


def test_every_rank_trains_on_the_first_ranks_calibration(tmp_path):
    scan = write_scan(tmp_path / "scan", center=10.5)
    alone, shared = (
        training(scan, tmp_path / n, "--calibrate", "geometry") for n in ("a.npy", "b.npy")
    )
    assert run(*alone).code == 0
    first, second = launch(shared, None, None)
    assert (first.code, second.code) == (0, 0) and " off" in first.err.partition("found: ")[2]
    assert relative_error(np.load(tmp_path / "b.npy"), np.load(tmp_path / "a.npy")) < 1e-2
