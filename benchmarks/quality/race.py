"""The time to reach the best MSE of the `paper` preset on FORBILD, with each way of getting there.

The prior "tv" runs with 10, 15, 22, ... steps until one run gets there; that run's time counts,
with its calibration. The baseline is the `paper` preset's method in plain PyTorch on LEAP, so it
needs as many steps to reach its own best. Its time is that number times its measured step.
"""

import math
import time

from benchmarks import cases, report, timing
from benchmarks.baseline import Baseline, plain
from inrgrad import FilteredLeastSquares, HashGrid, reconstruct
from inrgrad.reconstruction import Settings, Training


def main(argv: list[str] | None = None) -> None:
    arguments = report.parser(__doc__, seconds=6).parse_args(argv)
    table = report.Report("race", arguments)
    timing.match_leap_threads()
    views, size = (max(8, round(n * arguments.scale)) for n in (180, 512))
    case = cases.forbild(views, size=size)
    training = Training(case.scan, case.grid, Settings(preset="paper", device="cpu"))
    goal, steps, seconds = _best_of(training, case)
    times = {"paper preset": (steps, goal, seconds), "prior tv": _first_to(goal, case)}
    if table.has("LEAP", "leapctype"):
        loss, y = FilteredLeastSquares(case.scan.geometry), case.scan.projections
        model = plain(HashGrid(**training.field.arguments))
        baseline = Baseline(model, case.scan.geometry, case.grid, lambda z: loss(z, y), 1 / 16)
        step = timing.time_in_turn({"step": baseline.step}, arguments.seconds)["step"].seconds
        times["plain PyTorch on LEAP"] = steps, None, steps * step
    slowest = max(seconds for _, _, seconds in times.values())
    for way, (steps, mse, seconds) in times.items():
        figures = {"steps": steps, "MSE (1/mm²)": mse, "seconds": seconds}
        table.add({"way": way} | figures | {"times faster": slowest / seconds})
    table.finish()


def _best_of(training: Training, case: cases.Case) -> tuple[float, int, float]:
    """The lowest MSE at any tenth step, that step, and the time spent training until then."""
    best, seconds = (math.inf, 0, 0.0), 0.0
    while training.steps_done < training.steps:
        seconds += timing.time_once(training.step)
        if training.steps_done % 10 == 0:
            best = min(
                best, (case.score(training.result().volume).mse, training.steps_done, seconds)
            )
    return best


def _first_to(goal: float, case: cases.Case) -> tuple[int, float, float]:
    for steps in (round(10 * 1.5**power) for power in range(12)):
        start = time.perf_counter()
        volume = reconstruct(case.scan, case.grid, steps=steps, device="cpu", prior="tv").volume
        seconds, mse = time.perf_counter() - start, case.score(volume).mse
        if mse <= goal:
            return steps, mse, seconds
    raise RuntimeError(f"the prior tv did not reach an MSE of {goal:.3g}")


if __name__ == "__main__":
    main()
