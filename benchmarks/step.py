"""One training step with FLS and Adam on the CPU, against plain PyTorch on LEAP.

The peers are the paper's Algorithm 1, eager and under torch.compile, and plain autodiff. All have
the same model, sample size, loss and optimiser.
"""

import copy

import psutil
import torch
from torch import nn

from inrgrad.evaluation import Appetite

from .baseline import Baseline, plain
from .problems import problem
from .report import Report, parser
from .timing import on_build, time_in_turn
from .training import data_loss, layer_step, new_model

CASES = {
    "fan-hash": ("fan", "HashGrid"),
    "fan-siren": ("fan", "Siren"),
    "fan-fourier": ("fan", "FourierMLP"),
    "fan-user": ("fan", "user"),
    "cone-hash": ("cone256", "HashGrid"),
}
PEERS = ("eager", "compiled", "autodiff")


def graph_bytes(model: nn.Module, dim: int, points: int) -> int:
    """What autodiff keeps for its backward pass."""
    return Appetite.of(model, torch.rand(1024, dim)).point_bytes * points


def main() -> None:
    options = parser(__doc__, cases=CASES, peers=PEERS, builds=True, seconds=0.7)
    arguments = options.parse_args()
    report = Report("step", arguments)
    peers = arguments.peers if arguments.peers and report.has("LEAP", "leapctype") else []
    for case in arguments.cases:
        name, architecture = CASES[case]
        scan = problem(name, arguments.scale)
        model, y = new_model(architecture, scan.grid.ndim), scan.data()
        steps = {
            f"inrgrad, {build}": on_build(build, layer_step(copy.deepcopy(model), scan, y))
            for build in arguments.builds
        }
        torch.compiler.reset()
        for peer in peers:
            network, autodiff = plain(model), peer == "autodiff"
            needed = graph_bytes(network, scan.grid.ndim, scan.grid.runs.count) if autodiff else 0
            if 1.5 * needed > psutil.virtual_memory().available:
                report.note(f"Skipped autodiff on {case}: its graph takes {needed / 1e9:.0f} GB.")
                continue
            steps[peer] = Baseline(
                network,
                scan.geometry,
                scan.grid,
                data_loss(scan, y),
                None if autodiff else scan.fraction,
                compiled=peer == "compiled",
                lr=1e-4,
            ).step
        times = time_in_turn(steps, arguments.seconds)
        first = next(iter(times.values())).seconds
        for method, (seconds, runs) in times.items():
            row = {"problem": str(scan), "model": architecture, "method": method}
            report.add(row | {"step (s)": seconds, "over the first": seconds / first, "runs": runs})
    report.finish()


if __name__ == "__main__":
    main()
