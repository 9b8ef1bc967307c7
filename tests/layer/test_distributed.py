"""Real processes on loopback, started once for all these tests. rank.py has what they do."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.layer.problems import data_for, dense_volume, gradient, model, projector, worst_error
from tests.layer.rank import CASES, SURROGATES, step, surrogate_step

pytestmark = pytest.mark.skipif(
    not torch.distributed.is_available(), reason="this torch has no torch.distributed"
)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "NCCL_SOCKET_IFNAME": loopback}
    command = [sys.executable, "-m", "tests.layer.rank"]
    root = Path(__file__).parents[2]
    started = [subprocess.Popen([*command, str(i), folder], cwd=root, env=env) for i in range(3)]
    try:
        assert [process.wait(300) for process in started] == [0, 0, 0]
    finally:
        for process in started:
            process.kill()
    return [torch.load(folder / f"{i}.pt", weights_only=True) for i in range(3)]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("size", [2, 3])
def test_a_group_gives_the_result_of_one_process(ranks, size, case):
    first, *others = (results[size][case] for results in ranks[-size:])
    assert worst_error(first, step(case, "cpu")) < 1e-4
    for other in others:  # or the replicas would drift apart
        assert all(map(torch.equal, first, other))


@pytest.mark.parametrize("case", SURROGATES)
def test_a_groups_surrogate_is_that_of_one_process(ranks, case):
    first, *others = (results[case] for results in ranks)
    assert worst_error(first, surrogate_step(case, "cpu")) < 1e-3
    for other in others:
        assert all(map(torch.equal, first[2:], other[2:]))


def test_distributed_data_parallel_with_other_views_on_each_rank(ranks):
    A, inr = projector(2), model("hash", 2)
    mean_loss = (A(dense_volume(inr, A.grid)) - data_for(A)).square().sum() / 2 / 3
    expected = gradient(mean_loss, inr)
    for results in ranks:
        assert worst_error(results["ddp"], expected) < 1e-4


def test_other_views_on_each_rank_of_a_group_are_refused_by_all(ranks):
    assert all("need the same grid, views" in results["mismatch"] for results in ranks)
