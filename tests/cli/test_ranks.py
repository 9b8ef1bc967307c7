"""Real processes, over Gloo on the loopback interface."""

import json
import socket
import sys

import numpy as np
import pytest

from inrgrad.cli.ranks import joined
from tests.cli.runs import STEPS, finish, run, saved_step, start, training
from tests.measures import relative_error

LOOPBACK = {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def launch(arguments, *mishaps):
    """One rank for each mishap or None, with no torchrun to clean up after them."""
    world = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": free_port(),
        "WORLD_SIZE": str(len(mishaps)),
    }
    programs = [("tests.cli.mishap", *mishap) if mishap else ("inrgrad",) for mishap in mishaps]
    ranks = [
        start(*program, *arguments, RANK=str(rank), **world, **LOOPBACK)
        for rank, program in enumerate(programs)
    ]
    return finish(*ranks)


def test_torchrun_gives_the_one_process_result(tiny_scan, tmp_path, uninterrupted):
    output = tmp_path / "v.npy"
    launcher = ["--nproc-per-node", 2, "--master-addr", "127.0.0.1", "--master-port", free_port()]
    command = ["-m", "inrgrad", *training(tiny_scan, output)]
    (ended,) = finish(start("torch.distributed.run", *launcher, *command, **LOOPBACK))
    assert ended.code == 0, ended.err
    assert ended.err.count(f"step {STEPS}/{STEPS}") == ended.err.count(f"wrote {output}\n") == 1
    assert json.loads((tmp_path / "v.npy.json").read_text())["run"]["ranks"] == 2
    assert relative_error(np.load(output), np.load(uninterrupted)) < 1e-3


def test_a_run_outlives_a_dead_rank_and_a_signal(tiny_scan, tmp_path, uninterrupted):
    output = tmp_path / "v.npy"
    arguments = training(tiny_scan, output, "--resume")
    first, dead, last = launch(
        [*arguments, "--checkpoint-every", 0], None, ("SIGKILL", "step", 6), None
    )
    assert dead.code == -9
    assert "rank 0 of 3 lost contact" in first.error
    assert "rank 2 of 3 lost contact" in last.error
    assert saved_step(output) == 5

    leader, signalled = launch(arguments, None, ("SIGTERM", "step", 12))
    assert (leader.code, signalled.code, saved_step(output)) == (143, 143, 12)
    assert "resuming from step 5" in leader.err
    assert signalled.out + signalled.err == ""

    assert run(*arguments).code == 0
    assert relative_error(np.load(output), np.load(uninterrupted)) < 1e-3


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
