"""The command in real processes, which can send themselves a real signal at a chosen moment.

A signal from outside would race against a tiny scan's steps. The processes are forked from one
that has imported torch, which saves seconds each.
"""

import multiprocessing
import os
import socket
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import torch

from inrgrad.cli import main
from inrgrad.io.output.tensor_file import TensorFile
from inrgrad.solvers.base import Solver
from tests.cli.runs import Ended

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
PATIENCE = 300  # seconds

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["inrgrad.cli.job", "torch._dynamo", "pytest"])


@dataclass(frozen=True)
class Mishap:
    """The signal `number`, in this step of the run itself, or half way through its checkpoint."""

    number: int
    step: int
    saving: bool = False

    def arrange(self, replace=setattr):
        step, write = Solver.step, TensorFile.write

        def step_that_signals(solver):
            if len(solver.losses) + 1 == self.step and sys._getframe(1).f_code.co_name == "finish":
                os.kill(os.getpid(), self.number)
            return step(solver)

        def write_that_signals(stored, file):
            write(stored, file)
            if stored.content.get("steps_done") == self.step:
                file.truncate(file.tell() // 2)
                os.kill(os.getpid(), self.number)

        if self.saving:
            replace(TensorFile, "write", write_that_signals)
        else:
            replace(Solver, "step", step_that_signals)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def launch(arguments, *mishaps):
    """One process for each mishap or None. Several are ranks, with no torchrun to end them."""
    size, words = len(mishaps), [str(word) for word in arguments]
    world = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": str(size)}
    threads = torch.get_num_threads() if size == 1 else 1
    with tempfile.TemporaryDirectory() as folder:
        logs = [(Path(folder, f"{rank}.out"), Path(folder, f"{rank}.err")) for rank in range(size)]
        processes = []
        for rank, mishap in enumerate(mishaps):
            environment = {"RANK": str(rank), **world, **LOOPBACK}
            job = words, mishap, environment, threads, logs[rank]
            processes.append(_forks.Process(target=_command, args=job))
            processes[-1].start()
        try:
            for process in processes:
                process.join(PATIENCE)
        finally:
            for process in processes:
                process.kill()
        return [
            Ended(process.exitcode, out.read_text(), err.read_text())
            for process, (out, err) in zip(processes, logs, strict=True)
        ]


def _command(words, mishap, environment, threads, logs):
    for descriptor, log in enumerate(logs, 1):
        os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT), descriptor)
    os.environ.update(environment)
    torch.set_num_threads(threads)
    if mishap:
        mishap.arrange()
    main(words)
