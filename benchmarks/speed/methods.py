"""Whole reconstructions in pairs, beside the time that `inrgrad inspect` predicts for each.

A pair is one projection and one adjoint of the same scan, on the same threads.
"""

import statistics
import time
from functools import partial

from benchmarks import report
from benchmarks.cases import Case, head, htc, molar
from benchmarks.quality.sparse_cases import simulate
from benchmarks.timing import time_once
from inrgrad import Projector, reconstruct
from inrgrad.preparation.coverage import support_grid
from inrgrad.problem.problem import Problem
from inrgrad.problem.settings import Settings
from inrgrad.reconstruction.duration import durations


def chest() -> Case:
    scan, grid, truth = simulate("chest-25", 1.0)
    return Case(scan, grid, truth, grid.mask())


CASES = {
    "slice": partial(htc, "tb", 180),
    "head": partial(head, 25),
    "molar": molar,
    "chest": chest,
}
METHODS = "auto", "inr", "fbp", "cgls", "tv"


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES, methods=METHODS)
    arguments = parser.parse_args(argv)
    table = report.Report("methods", arguments)
    for name in arguments.cases:
        case = CASES[name]()
        A, support = Projector(case.scan.geometry, case.grid), support_grid(case.scan, case.grid)
        pair = statistics.median(
            time_once(lambda A=A, x=case.reference: A.T(A(x))) for _ in range(7)
        )
        predicted = durations(Problem.of(case.scan, support, Settings(device="cpu")))
        for method in arguments.methods:
            start = time.perf_counter()
            volume = reconstruct(case.scan, case.grid, method, device="cpu").volume
            seconds = time.perf_counter() - start
            row = {"case": name, "method": method, "PSNR (dB)": f"{case.score(volume).psnr:.2f}"}
            table.add(
                row
                | {"seconds": seconds, "pairs": seconds / pair, "predicted (s)": predicted[method]}
            )
    table.finish()


if __name__ == "__main__":
    main()
