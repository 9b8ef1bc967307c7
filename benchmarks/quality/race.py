"""The time to reach the best MSE of the `paper` preset on FORBILD, with each way of getting there.

A hash grid with TV takes 10, 15, 22, ... steps until a run gets there; that run's time counts,
with its set-up. The baseline is the `paper` preset's method in plain PyTorch on LEAP, with the
same first weights, loss and schedule. It draws other samples, so it is timed to its own best.
"""

import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from benchmarks import cases, report, timing
from benchmarks.baseline import Baseline, plain
from benchmarks.solving import problem_of, result_of, started
from inrgrad import FilteredLeastSquares, reconstruct
from inrgrad.solvers.base import Solver

_SCORED = 10  # steps from one score to the next


class Mark(NamedTuple):
    mse: float
    steps: int
    seconds: float  # spent training until then


class PlainTraining:
    """The course of a `training` of the `paper` preset that has not begun, run by `Baseline`."""

    def __init__(self, training: Solver, case: cases.Case) -> None:
        self.recipe, self.steps_done = training.recipe, 0
        beam, y = case.scan.geometry, case.scan.projections
        misfit, gain = FilteredLeastSquares(beam), self.recipe.data_weight / len(y)
        self.baseline = Baseline(
            plain(training.image),
            beam,
            training.image.support,
            lambda z: gain * misfit(z, y),
            self.recipe.fraction,
            eps=1e-18,  # as in solvers/adam.py
        )

    def step(self) -> float:
        (group,) = self.baseline.optimizer.param_groups
        group["lr"] = self.recipe.rate * self.recipe.rate_factor(self.steps_done)
        self.steps_done += 1
        return self.baseline.step()


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--steps", type=int, help="of the schedule, in place of the preset's")
    arguments = parser.parse_args(argv)
    table = report.Report("race", arguments)
    timing.match_leap_threads()
    views, size = (max(8, round(n * arguments.scale)) for n in (180, 512))
    case = cases.forbild(views, size=size)
    ours = started(problem_of(case.scan, case.grid, preset="paper", steps=arguments.steps))
    twin = PlainTraining(ours, case) if table.has("LEAP", "leapctype") else None

    def add(way: str, marks: list[Mark]) -> Mark:
        best = min(marks)
        figures = {"steps": best.steps, "MSE (1/mm²)": best.mse, "seconds": best.seconds}
        whole = {"all steps": marks[-1].steps, "their seconds": marks[-1].seconds}
        table.add({"way": way} | figures | whole, marks=[mark._asdict() for mark in marks])
        return best

    goal = add(
        "paper preset", _marks(ours.step, lambda: result_of(ours).volume, ours.recipe.steps, case)
    )
    add("prior tv", [_first_to(goal.mse, case)])
    if twin:
        add(
            "plain PyTorch on LEAP",
            _marks(twin.step, twin.baseline.volume, ours.recipe.steps, case),
        )
    table.finish()


def _marks(
    step: Callable[[], float], volume: Callable[[], Tensor], steps: int, case: cases.Case
) -> list[Mark]:
    marks, seconds = [], 0.0
    for done in range(1, steps + 1):
        seconds += timing.time_once(step)
        if done % _SCORED == 0 or done == steps:
            marks.append(Mark(case.score(volume()).mse, done, seconds))
        if done % math.ceil(steps / 10) == 0:
            print(f"  step {done} of {steps} after {seconds:.0f} s", file=sys.stderr)
    return marks


def _first_to(goal: float, case: cases.Case) -> Mark:
    for steps in (round(10 * 1.5**power) for power in range(12)):
        start = time.perf_counter()
        volume = reconstruct(
            case.scan, case.grid, steps=steps, device="cpu", model="hash", prior="tv"
        ).volume
        seconds, mse = time.perf_counter() - start, case.score(volume).mse
        if mse <= goal:
            return Mark(mse, steps, seconds)
    raise RuntimeError(f"the prior tv did not reach an MSE of {goal:.3g}")


if __name__ == "__main__":
    main()
