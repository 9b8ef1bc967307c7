"""The default against the better of `--method tv` and FBP, on small scans that are generated anew.

A scan *fails* where the default is more than 0.5 dB below that, and gives no warning. Seeds from
1000 on served in development.
"""

import statistics
import time
import warnings
from typing import Any

from benchmarks import report
from benchmarks.cases import Case
from benchmarks.quality.generated_scans import generated
from inrgrad import reconstruct

_MARGIN = 0.5  # dB


def scored(case: Case, **options: Any) -> tuple[float, list[str]]:
    """The PSNR, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        volume = reconstruct(case.scan, case.grid, device="cpu", **options).volume
    return case.score(volume).psnr, [str(warning.message) for warning in caught]


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100), metavar=("FIRST", "STOP"))
    arguments = parser.parse_args(argv)
    table, gains, warned = report.Report("generated", arguments), [], []
    for seed in range(*arguments.seeds):
        (case, words), start = generated(seed), time.process_time()
        (ours, said), seconds = scored(case), time.process_time() - start
        tv = scored(case, method="tv")[0]
        fbp = None if "helix" in words else scored(case, method="fbp")[0]
        gains.append(ours - max(tv, fbp or tv))
        warned.append(bool(said))
        row = {"seed": seed, "scan": words, "default": f"{ours:.2f}", "TV": f"{tv:.2f}"}
        row |= {"FBP": fbp and f"{fbp:.2f}", "gain": f"{gains[-1]:+.2f}", "seconds": seconds}
        table.add(row | {"warning": "; ".join(text[:40] for text in said)})
    behind = [said for gain, said in zip(gains, warned, strict=True) if gain < -_MARGIN]
    table.note(
        f"The median gain is {statistics.median(gains):+.2f} dB. Of {len(gains)} scans, "
        f"{len(behind)} are behind, {behind.count(False)} fail, and {sum(warned)} get a warning."
    )
    table.finish()


if __name__ == "__main__":
    main()
