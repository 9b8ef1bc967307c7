"""What `result.quality` costs, and how well the uncertainty ranks the true error.

The cost is the time of the report's own work over the rest of the run. The ranking is Spearman's
correlation with the error's size under a Gaussian of two voxels, on generated scans.
"""

import statistics
import time
import warnings
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.stats import spearmanr

from benchmarks import report
from benchmarks.cases import CASES, Case
from benchmarks.quality.generated_scans import generated
from inrgrad import reconstruct
from inrgrad.reconstruction.run import Run
from inrgrad.reconstruction.trials import Trials


def cost(case: Case) -> float:
    spent = []

    def timed(owner: type, name: str) -> Any:
        work = getattr(owner, name)

        def call(*arguments: Any) -> Any:
            start, result = time.process_time(), work(*arguments)
            spent.append(time.process_time() - start)
            return result

        return patch.object(owner, name, call)

    with timed(Trials, "findings"), timed(Run, "_quality"):
        start = time.process_time()
        reconstruct(case.scan, case.grid, device="cpu")
    return sum(spent) / (time.process_time() - start - sum(spent))


def correlations(case: Case) -> tuple[float, float]:
    """Over the field of view, and within the object."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = reconstruct(case.scan, case.grid, uncertainty=True)
    error = gaussian_filter((result.volume - case.reference).abs().numpy(), 2)
    spread, truth = result.quality.uncertainty.numpy(), case.reference.numpy()
    regions = case.scored.numpy(), truth > 0.05 * truth.max()
    return tuple(float(spearmanr(error[region], spread[region])[0]) for region in regions)


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=("head-25", "htc-ta", "molar"))
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 20), metavar=("FIRST", "STOP"))
    arguments = parser.parse_args(argv)
    table, found = report.Report("trust", arguments), []
    for name in arguments.cases:
        table.add({"case": name, "the report adds (%)": 100 * cost(CASES[name]())})
    for seed in range(*arguments.seeds):
        case, words = generated(seed)
        found.append(correlations(case))
        table.add({"seed": seed, "scan": words, "all": found[-1][0], "object": found[-1][1]})
    for region, values in zip(("the field of view", "the object"), np.array(found).T, strict=False):
        table.note(
            f"Over {region} the median is {statistics.median(values):.2f}, the least "
            f"{values.min():.2f}, and {(values >= 0.6).sum()} of {len(values)} reach 0.6."
        )
    table.finish()


if __name__ == "__main__":
    main()
