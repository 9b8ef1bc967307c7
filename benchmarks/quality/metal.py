"""`metal=True` on simulated implants. It needs SpekPy and xraydb.

Scores are PSNR in dB outside the metal and a voxel around it, with the peak of the truth there.
"Masked" is the default without the rays through the true metal. "No metal" is the default on the
same patient with no implant, which no method can be expected to beat.

With --lesions, a disc of 5% is put half way between the first two implants. Its contrast is the
error's mean in it, less that in a ring around it, over the true one. What is "invented" is that in
the scan with no disc, at the worst of five places between the implants.
"""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks import report
from benchmarks.cases import Case
from benchmarks.quality.implanted_scans import Implanted, Rod
from benchmarks.quality.metal_cases import CASES
from inrgrad import Projector, Scan, reconstruct

_LESION = 6.0  # mm, its radius


def scores(case: Implanted, seed: int) -> dict[str, Any]:
    scan, grid, empty = case.scan(seed), case.grid, replace(case, rods=()).scan(seed)
    judge, row, seconds = Case(scan, grid, case.truth(), case.scored()), {}, {}
    beside = Projector(scan.geometry, grid)(case.metal()) < 1e-3
    runs: dict[str, tuple[Scan, dict[str, Any]]] = {
        "FBP": (scan, {"method": "fbp"}),
        "masked": (Scan(scan.projections, scan.geometry, beside), {}),
        "default": (scan, {}),
        "metal": (scan, {"metal": True}),
        "no metal": (empty, {}),
    }
    for name, (own, options) in runs.items():
        start, result = time.perf_counter(), reconstruct(own, grid, **options)
        seconds[name] = time.perf_counter() - start
        row[name] = f"{judge.score(result.volume).psnr:.2f}"
        if name == "default":
            row["flag named"] = any("--metal" in text for text in result.quality.warnings)
    row["same with no metal"] = torch.equal(
        reconstruct(empty, grid, metal=True).volume, result.volume
    )
    return row | {"time over the default's": seconds["metal"] / seconds["default"]}


def lesions(case: Implanted, seed: int) -> dict[str, Any]:
    ends = np.array([np.add(rod.start, rod.stop) / 2 for rod in case.rods[:2]])
    places = [tuple(ends[0] + share * (ends[1] - ends[0])) for share in (0.5, 0.3, 0.4, 0.6, 0.7)]
    truth, discs = case.truth(), [Rod("water", _LESION, at, at) for at in places]

    def contrast(error: Tensor, disc: Rod) -> float:
        inner, gap, outer = (
            disc._replace(radius=size * _LESION).share(case.grid) for size in (1, 1.3, 2)
        )
        ring = (outer - gap) * case.scored()
        found = (error * inner).sum() / inner.sum() - (error * ring).sum() / ring.sum()
        return float(found / (0.05 * (truth * inner.square()).sum() / inner.sum()))

    without, changed = (
        reconstruct(own.scan(seed), case.grid, metal=True).volume - truth
        for own in (case, replace(case, lesion=discs[0]))
    )
    invented = max((contrast(without, disc) for disc in discs), key=abs)
    return {"kept": f"{contrast(changed, discs[0]):.2f}", "invented": f"{invented:.2f}"}


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="of the noise")
    parser.add_argument("--lesions", action="store_true", help="in place of the scores")
    arguments = parser.parse_args(argv)
    table = report.Report("lesions" if arguments.lesions else "metal", arguments)
    warnings.simplefilter("ignore")
    for name in arguments.cases if table.has("SpekPy", "spekpy") else ():
        shape = tuple(max(4, round(arguments.scale * size)) for size in CASES[name].shape)
        case = replace(CASES[name], shape=shape, views=round(arguments.scale * CASES[name].views))
        for seed in arguments.seeds:
            row = (lesions if arguments.lesions else scores)(case, seed)
            table.add({"case": name, "seed": seed} | row)
    table.finish()


if __name__ == "__main__":
    main()
