"""A HashGrid step with FLS and Adam on one process and on two, each with one thread.

The two talk through Gloo on loopback. From the parts of the measured step it also models 2048³
voxels and 120 views of 2048² on 8 and 64 GPUs. The speeds of a GPU and of its links are assumed.
"""

import argparse
import copy
import math
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

from benchmarks.problems import Problem, problem
from benchmarks.report import Report, parser
from benchmarks.timing import time_once
from benchmarks.training import data_loss, new_layer, new_model

SIDE, VIEWS, GPUS_PER_NODE = 2048, 120, 8
Figures = dict[str, float]


def timed_step(model: nn.Module, scan: Problem, group: object) -> Callable[[], Figures]:
    layer, loss = new_layer(model, scan, group=group), data_loss(scan, scan.data())
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-4, fused=True)

    def step() -> Figures:
        optimizer.zero_grad()
        marks = [time.perf_counter()]
        z = layer()
        marks.append(time.perf_counter())
        (residual,) = torch.autograd.grad(loss(z), z)
        marks.append(time.perf_counter())
        z.backward(residual)
        marks.append(time.perf_counter())
        optimizer.step()
        marks.append(time.perf_counter())
        names = "forward", "loss", "backward", "Adam"
        parts = {name: marks[i + 1] - marks[i] for i, name in enumerate(names)}
        return parts | {"step": marks[-1] - marks[0]}

    return step


def measure(rank: int, store: str, scale: float, steps: int) -> tuple[Figures, Figures, Figures]:
    """Median seconds alone and together, taken in turn, and the messages of a step."""
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("gloo", store, rank=rank, world_size=2)
    scan, model = problem("cone256", scale), new_model("HashGrid", 3)
    alone = timed_step(copy.deepcopy(model), scan, None)
    together = timed_step(model, scan, dist.group.WORLD)
    together()
    ones, twos = [], []
    for _ in range(steps):
        ones.append(alone() if rank == 0 else {})
        dist.barrier()
        twos.append(together())
    z, gradient = scan.data(), torch.zeros(sum(p.numel() for p in model.parameters()))
    dist.barrier()
    seconds = time_once(lambda: [dist.all_reduce(tensor) for tensor in (z, gradient)])
    dist.destroy_process_group()
    one, two = (
        {k: statistics.median(r[k] for r in runs) for k in runs[0]} for runs in (ones, twos)
    )
    return one, two, {"projections": z.nbytes, "gradient": gradient.nbytes, "seconds": seconds}


def modelled(
    gpus: int, scan: Problem, one: Figures, sent: Figures, arguments: argparse.Namespace
) -> Figures:
    """Seconds of the large step's parts. The model keeps its size."""
    work = math.pi / 4 * SIDE**3 * VIEWS / (scan.grid.runs.count * scan.geometry.num_views)
    projections = 4 * VIEWS * SIDE**2
    repeated = one["loss"] * projections / sent["projections"] + one["Adam"]
    link = arguments.node_link if gpus <= GPUS_PER_NODE else arguments.network_link
    return {
        "divided (s)": (one["forward"] + one["backward"]) * work / arguments.gpu_speed / gpus,
        "repeated (s)": repeated / arguments.gpu_speed,
        # A ring sends each byte twice, less one rank's part.
        "messages (s)": 2 * (1 - 1 / gpus) * (projections + sent["gradient"]) / (link * 1e9),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--steps", type=int, choices=range(1, 101), default=2, metavar="N")
    options.add_argument("--gpu-speed", type=float, default=200, help="of a GPU, in CPU cores")
    options.add_argument("--node-link", type=float, default=100, help="GB/s within 8 GPUs")
    options.add_argument("--network-link", type=float, default=25, help="GB/s between nodes")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    report, scan = Report("ranks", arguments), problem("cone256", arguments.scale)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store").as_uri()
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            other = pool.submit(measure, 1, store, arguments.scale, arguments.steps)
            one, two, sent = measure(0, store, arguments.scale, arguments.steps)
            other.result()
    for ranks, parts in enumerate((one, two), 1):
        row = {"problem": str(scan), "ranks": ranks} | {f"{k} (s)": v for k, v in parts.items()}
        report.add(row | {"speed-up": one["step"] / parts["step"]})
    report.note(
        f"A step sums {sent['projections'] / 1e6:.0f} MB of projections and "
        f"{sent['gradient'] / 1e6:.0f} MB of gradient, which alone takes {sent['seconds']:.3f} s."
    )
    single = sum(modelled(1, scan, one, sent, arguments).values())
    for gpus in (1, 8, 64):
        parts = modelled(gpus, scan, one, sent, arguments)
        step = sum(parts.values())
        row = {"model, not measured": f"{SIDE}³", "GPUs": gpus, **parts}
        report.add(row | {"step (s)": step, "speed-up": single / step})
    report.finish()


if __name__ == "__main__":
    main()
