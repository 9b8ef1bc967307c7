"""One training step with FLS and Adam on the CPU, against plain PyTorch on LEAP.

The peers are the paper's Algorithm 1, eager and under torch.compile, and plain autodiff. All have
the same model, threads, loss and optimiser, and all but autodiff the same sample size.
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from benchmarks.baseline import Baseline, plain
from benchmarks.problems import Problem, problem
from benchmarks.report import Report, parser
from benchmarks.timing import match_leap_threads, on_build, time_in_turn
from benchmarks.training import data_loss, layer_step, new_model, oversized_graph

CASES = {
    "fan-hash": ("fan", "HashGrid"),
    "fan-siren": ("fan", "Siren"),
    "fan-fourier": ("fan", "FourierMLP"),
    "fan-user": ("fan", "user"),
    "cone-hash": ("cone256", "HashGrid"),
}
PEERS = ("eager", "compiled", "autodiff")


def peer_steps(
    peers: list[str], model: nn.Module, scan: Problem, y: Tensor, report: Report
) -> dict[str, Callable[[], object]]:
    torch.compiler.reset()
    # Compiling each size to find the fastest would take minutes. The narrow models' operators
    # need many points to share out, and the wide models' activations must stay in the cache.
    steps, compiled_chunk = {}, 1 << (12 if getattr(model, "width", 0) > 64 else 15)
    for peer in peers:
        network, autodiff = plain(model), peer == "autodiff"
        if autodiff and (reason := oversized_graph(network, scan)):
            report.note(f"Skipped autodiff on {scan}: {reason}.")
            continue
        task = scan.geometry, scan.grid, data_loss(scan, y), None if autodiff else scan.fraction
        chunk = compiled_chunk if peer == "compiled" else None
        steps[peer] = Baseline(network, *task, compiled=bool(chunk), chunk=chunk, lr=1e-4).step
    return steps


def main() -> None:
    arguments = parser(__doc__, cases=CASES, peers=PEERS, builds=True, seconds=0.7).parse_args()
    if arguments.peers:
        match_leap_threads()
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
        ours = list(steps)
        times = time_in_turn(steps | peer_steps(peers, model, scan, y, report), arguments.seconds)
        seconds = {method: timing.seconds for method, timing in times.items()}
        row = {"problem": str(scan), "model": architecture}
        row |= {f"{method} (s)": seconds.get(method) for method in (*ours, *peers)}
        for peer in peers:
            row[f"speed-up over {peer}"] = (
                seconds[peer] / seconds[ours[0]] if peer in times else None
            )
        report.add(row, runs={method: timing.runs for method, timing in times.items()})
    report.finish()


if __name__ == "__main__":
    main()
