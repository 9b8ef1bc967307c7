"""What it costs a step to make sure that backward differentiates the function of forward.

A wrapped model is one in a class of the user's, of which the layer can assume nothing.
"""

import copy
from collections.abc import Callable
from unittest.mock import patch

from torch import Tensor, nn

from benchmarks.problems import problem
from benchmarks.report import Report, parser
from benchmarks.timing import time_in_turn
from benchmarks.training import layer_step, new_model
from inrgrad.layer.probe import ModelProbe

CASES = {
    "fan128": ("fan", 1 / 4),
    "fan256": ("fan", 1 / 2),
    "fan": ("fan", 1),
    "cone128": ("cone128", 1),
}


class Wrapped(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, points: Tensor) -> Tensor:
        return self.model(points)


def unchecked(step: Callable[[], None]) -> Callable[[], None]:
    def trust(probe: ModelProbe) -> bool:
        probe.check.trusted = True
        return True

    def run() -> None:
        with (
            patch("inrgrad.layer.probe.is_closed", lambda _: True),
            patch.object(ModelProbe, "still_repeats", trust),
        ):
            step()

    return run


def main(argv: list[str] | None = None) -> None:
    arguments = parser(__doc__, cases=CASES, seconds=3).parse_args(argv)
    report = Report("checks", arguments)
    for case in arguments.cases:
        scan = problem(CASES[case][0], CASES[case][1] * arguments.scale)
        model = new_model("HashGrid", scan.grid.ndim)
        for name, inr in (("HashGrid", model), ("wrapped", Wrapped(copy.deepcopy(model)))):
            step = layer_step(inr, scan, scan.data())
            times = time_in_turn({"with": step, "without": unchecked(step)}, arguments.seconds)
            row = {f"{key} (ms)": 1e3 * timing.seconds for key, timing in times.items()}
            added = 100 * (times["with"].seconds / times["without"].seconds - 1)
            report.add({"problem": str(scan), "model": name, **row, "added (%)": added})
    report.finish()


if __name__ == "__main__":
    main()
