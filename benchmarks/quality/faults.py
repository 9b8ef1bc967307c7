"""What `calibrate="all"` recovers of simulated faults, and what it costs on a faultless scan.

No scan shows where the object lies, or for which energy a hardened beam's values are meant. So each
score comes twice: as it is, and after the best shift and factor.
"""

import time
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import shift
from torch import Tensor

from benchmarks import report
from benchmarks.cases import Case
from benchmarks.quality.faulty_scans import FAULTS, Simulation
from inrgrad import reconstruct

SCANS = {"fan": Simulation(2, 256, 120), "cone": Simulation(3, 64, 60)}


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=SCANS, faults=("none", *FAULTS, "all", "ring"))
    parser.add_argument("--seed", type=int, default=31, help="of the object and the faults")
    arguments = parser.parse_args(argv)
    table = report.Report("faults", arguments)
    for name in arguments.cases:
        size = max(24, round(SCANS[name].size * arguments.scale))
        plain = replace(SCANS[name], size=size, seed=arguments.seed)
        for fault in arguments.faults:
            faults = {"all": FAULTS, "ring": ["gains"]}.get(fault, [fault])
            case = (replace(plain, ring=0.5) if fault == "ring" else plain).case(faults)
            row = {"case": name, "fault": fault}
            for label, calibrate in ("as it is", None), ("calibrated", "all"):
                start = time.perf_counter()
                result = reconstruct(case.scan, case.grid, calibrate=calibrate)
                volume, seconds = result.volume, time.perf_counter() - start
                scores = (case.score(v).psnr for v in (volume, registered(volume, case)))
                row |= {label: "{:.2f}, {:.2f}".format(*scores), f"{label} (s)": round(seconds, 1)}
            row |= {"kept": " ".join(result.calibration.held_out), "ring left": None}
            if fault == "ring":
                ring = case.reference - plain.phantom().volume(case.grid, 6 - plain.ndim)
                lost = ((case.reference - volume) * ring).sum() / ring.square().sum()
                row["ring left"] = f"{1 - lost:.0%}"
            table.add(row)
    table.note("Scores are PSNR in dB. The ring is a true one, scanned with the fault 'gains'.")
    table.finish()


def registered(volume: Tensor, case: Case) -> Tensor:
    """With the factor, and the shift of under a voxel, that bring it nearest to the truth."""
    slopes = torch.stack([volume, *torch.gradient(volume)]).flatten(1).T.double()
    amounts = np.linalg.lstsq(slopes.numpy(), case.reference.flatten().numpy())[0]
    return torch.from_numpy(amounts[0] * shift(volume.numpy(), -amounts[1:] / amounts[0])).float()


if __name__ == "__main__":
    main()
