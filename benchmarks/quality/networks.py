"""Each built-in network on the head from 25 views, through `reconstruct` with no other option."""

import time

from benchmarks import report
from benchmarks.cases import CASES
from inrgrad import reconstruct

_RUNS = {"tv": {"method": "tv"}} | {name: {"model": name} for name in ("hash", "siren", "fourier")}


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=_RUNS)
    parser.add_argument("--steps", type=int, help="passes, by default the preset's")
    arguments = parser.parse_args(argv)
    table, case = report.Report("networks", arguments), CASES["head-25"]()
    for name in arguments.cases:
        start = time.process_time()
        result = reconstruct(case.scan, case.grid, steps=arguments.steps, **_RUNS[name])
        psnr, minutes = case.score(result.volume).psnr, (time.process_time() - start) / 60
        weights = result.model and sum(p.numel() for p in result.model.parameters())
        row = {"case": name, "PSNR (dB)": f"{psnr:.2f}", "core-minutes": minutes}
        table.add(row | {"weights": weights, "plan": str(result.plan)})
    table.finish()


if __name__ == "__main__":
    main()
