"""Forward and adjoint projection on the CPU, against other libraries.

The first pair of a peer that compiles, or builds a system matrix, is timed apart from the rest.
The case `tilted` is `cone128` with the detector turned by 2° about each of its axes, against the
upright one.
"""

from functools import partial

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from benchmarks.problems import Problem, parallel_problem, problem
from benchmarks.report import Report, parser, relative_error
from benchmarks.speed import peers
from benchmarks.timing import match_leap_threads, time_in_turn, time_once
from inrgrad import Grid, VectorBeam

CASES = ("fan", "cone128", "cone256", "parallel", "tilted")
FAR_BEHIND = 1.5  # times the fastest peer


def blob(grid: Grid) -> Tensor:
    """Non-zero in the field of view, and off every axis, so that a flipped one would show."""
    sides = zip(grid.positions(), grid.extent, (0.02, 0.04, -0.06), strict=False)
    shares = (torch.from_numpy(place / side - middle).float() for place, side, middle in sides)
    axes = torch.meshgrid(*shares, indexing="ij")
    return (-sum(axis**2 for axis in axes) / 0.16**2).exp() * grid.mask()


def tilted(scan: Problem) -> Problem:
    vectors = np.array(
        VectorBeam.from_poses(scan.geometry.poses(), scan.geometry.det_shape).vectors
    )
    u, v = vectors[:, 6:9], vectors[:, 9:]
    axes = sum(axis / np.linalg.norm(axis, axis=1)[:, None] for axis in (u, v, np.cross(u, v)))
    turn = Rotation.from_rotvec(2 * axes, degrees=True)
    u[:], v[:] = turn.apply(u), turn.apply(v)
    return Problem(VectorBeam(vectors, scan.geometry.det_shape), scan.grid, scan.fraction)


def measure(
    label: str, pairs: dict[str, peers.Pair], seconds: float, report: Report, *, same: bool = True
) -> dict[str, float]:
    """Add a row for each pair, relative to the first, and return the seconds of both directions."""
    results: dict[str, Tensor] = {}

    def project(name: str) -> None:
        results[name] = pairs[name].project()

    works = {}
    for name, pair in pairs.items():
        works[name, "forward"], works[name, "adjoint"] = partial(project, name), pair.backproject
    times = time_in_turn(works, seconds)
    both = {name: times[name, "forward"].seconds + times[name, "adjoint"].seconds for name in pairs}
    first = next(iter(pairs))
    for name in pairs:
        row = {"problem": label, "projector": name}
        row |= {f"{way} (s)": times[name, way].seconds for way in ("forward", "adjoint")}
        row |= {"both (s)": both[name], "time over the first": both[name] / both[first]}
        row["runs"] = min(times[name, way].runs for way in ("forward", "adjoint"))
        got = pairs[name].as_array(results[name])
        row["difference"] = relative_error(got, results[first]) if same else None
        report.add(row)
    return both


def main() -> None:
    options = parser(__doc__, cases=CASES, peers=peers.PEERS, builds=True, seconds=0.7)
    options.add_argument(
        "--thorough", action="store_true", help="run on cone256 the peers far behind on cone128"
    )
    arguments = options.parse_args()
    if "LEAP" in arguments.peers:
        match_leap_threads()
    report, behind = Report("projectors", arguments), set()
    for case in arguments.cases:
        if case == "parallel":
            scan = parallel_problem(arguments.scale)
        else:
            scan = problem("cone128" if case == "tilted" else case, arguments.scale)
        x = blob(scan.grid)
        ours = {f"inrgrad, {build}": peers.native(scan, x, build) for build in arguments.builds}
        if case == "tilted":
            for build, (name, upright) in zip(arguments.builds, ours.items(), strict=True):
                pairs = {name: upright, f"{name}, tilted": peers.native(tilted(scan), x, build)}
                measure(str(scan), pairs, arguments.seconds, report, same=False)
            continue
        theirs = {}
        for name in arguments.peers:
            peer = peers.PEERS[name]
            if type(scan.geometry) not in peer.beams or not report.has(name, peer.module):
                continue
            for variant, make in peer.variants.items():
                if case == "cone256" and variant in behind:
                    report.note(
                        f"Skipped {variant} on cone256: on cone128 it took over {FAR_BEHIND} times "
                        "as long as the fastest peer. --thorough runs it."
                    )
                    continue
                pair = theirs[variant] = make(scan, x)
                if peer.prepares:
                    first = time_once(pair.project) + time_once(pair.backproject)
                    report.add(
                        {"problem": str(scan), "set-up of": variant, "first pair (s)": first}
                    )
        both = measure(str(scan), ours | theirs, arguments.seconds, report)
        if case == "cone128" and theirs and not arguments.thorough:
            best = min(both[name] for name in theirs)
            behind = {name for name in theirs if both[name] > FAR_BEHIND * best}
    report.finish()


if __name__ == "__main__":
    main()
