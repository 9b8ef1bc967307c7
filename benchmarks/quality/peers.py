"""Whole reconstructions on the CPU, as PSNR against time, by inrgrad and by other libraries.

inrgrad gets the scan and the grid and nothing else, and its time includes choosing its settings.
The peers get settings that were tuned against the truth. Their set-up, which is loading, compiling
or building a system matrix, is timed apart. Each method has a new process.

`--set` changes a setting of the chosen peers, such as `snr_db=36` or `marks=[5,20]`.
"""

import argparse
import ast
from typing import Any

from benchmarks import report
from benchmarks.process import in_new_process
from benchmarks.quality.peers_cases import CASES
from benchmarks.quality.peers_methods import PEERS, Curve, Point
from benchmarks.quality.peers_settings import SETTINGS
from benchmarks.quality.sparse import METHODS
from inrgrad import reconstruct

OURS = "fbp", "tv", "fast", "default"


def measure(name: str, scale: float, method: str, settings: Any) -> tuple[list[Point], float]:
    """The points of the method's curve, and the seconds of its set-up."""
    case = CASES[name](scale)
    curve = Curve(case)
    if method in PEERS:
        PEERS[method].run(curve, **settings)
    else:
        curve.start()
        volume = reconstruct(case.scan, case.grid, device="cpu", **settings).volume
        curve.mark(None, lambda: volume)
    return curve.points, curve.setup


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES, methods=[*OURS, "fbp-hann", *PEERS])
    parser.add_argument("--set", nargs="+", type=_setting, default=[], metavar="NAME=VALUE")
    arguments = parser.parse_args(argv)
    some = [] if arguments.methods == arguments.offered["methods"] else arguments.methods
    table = report.Report("-".join(["peers", *some]), arguments)
    for case in arguments.cases:
        for method in arguments.methods:
            if method in OURS:
                label, settings = f"inrgrad, {method}", METHODS[method]
            elif method == "fbp-hann" and "rtk-fdk" in SETTINGS[case]:  # with RTK's window
                label, settings = "inrgrad, fbp-hann", METHODS["fbp"] | SETTINGS[case]["rtk-fdk"]
            elif method in SETTINGS[case] and table.has(method, PEERS[method].module):
                label, settings = method, SETTINGS[case][method] | dict(arguments.set)
            else:
                continue
            points, setup = in_new_process(measure, case, arguments.scale, method, settings)
            for point in points:
                row = {"case": case, "method": label, "iterations": point.iterations}
                row |= {"PSNR (dB)": f"{point.psnr:.2f}", "seconds": point.seconds}
                table.add(row | {"set-up (s)": setup if method in PEERS else None}, **settings)
    table.note("The peak of the PSNR is the truth's maximum.")
    table.finish()


def _setting(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        raise argparse.ArgumentTypeError(
            f"must be a name, = and a Python literal, such as snr_db=36, got {text}"
        ) from None


if __name__ == "__main__":
    main()
