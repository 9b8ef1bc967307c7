"""What learning the geometry adds to a `HashGrid` training step, and to a projector's own pass.

The learned beam has an angle for each view, the detector's centre, the axis offset and both
distances as parameters, and a cone beam also its tilt and roll. They keep their values, so that
both contenders project the same rays. `fan-curved` is the fan on a curved detector.
"""

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

import inrgrad
from benchmarks.problems import Problem, problem
from benchmarks.report import Report, parser
from benchmarks.timing import time_in_turn
from benchmarks.training import adam_step, data_loss, new_layer, new_model

CASES = {"fan": "fan", "fan-curved": "fan", "cone128": "cone128", "cone256": "cone256"}
LEARNED = ("angles_deg", "det_center", "axis_offset", "sod", "sdd", "tilt_deg", "roll_deg")
MOST_PAIRS = 2e8  # of a voxel and a view, above which the projector's own pass is not timed


def learned(scan: Problem) -> tuple[Problem, list[Tensor]]:
    values = {name: getattr(scan.geometry, name, None) for name in LEARNED}
    given = {name: nn.Parameter(torch.tensor(v)) for name, v in values.items() if v is not None}
    return replace(scan, geometry=replace(scan.geometry, **given)), list(given.values())


def training_step(model: nn.Module, scan: Problem, pose: list[Tensor]) -> Callable[[], None]:
    step = adam_step(model, new_layer(model, scan), data_loss(scan, scan.data()))
    if not pose:
        return step
    optimizer = torch.optim.Adam(pose, lr=0.0, fused=True)

    def both() -> None:
        optimizer.zero_grad()
        step()
        optimizer.step()

    return both


def projector_pass(scan: Problem) -> Callable[[], None]:
    A, y = inrgrad.Projector(scan.geometry, scan.grid), scan.data()
    x = torch.rand(scan.grid.shape, requires_grad=True)
    return lambda: A(x).backward(y)


def main() -> None:
    arguments = parser(__doc__, cases=CASES, seconds=2.0).parse_args()
    report = Report("geometry", arguments)
    for case in arguments.cases:
        fixed = problem(CASES[case], arguments.scale)
        fixed = replace(fixed, geometry=replace(fixed.geometry, curved=case == "fan-curved"))
        (scan, pose), model = learned(fixed), new_model("HashGrid", fixed.grid.ndim)
        works = {
            "HashGrid step": {
                "fixed": training_step(copy.deepcopy(model), fixed, []),
                "learned": training_step(model, scan, pose),
            }
        }
        if fixed.grid.runs.count * fixed.geometry.num_views < MOST_PAIRS:
            works["A(x) and backward"] = {
                "fixed": projector_pass(fixed),
                "learned": projector_pass(scan),
            }
        for work, contenders in works.items():
            times = time_in_turn(contenders, arguments.seconds)
            if not all(tensor.grad is not None and tensor.grad.any() for tensor in pose):
                raise RuntimeError("the geometry got no gradient, so these times mean nothing")
            row = {"problem": f"{'curved ' * scan.geometry.curved}{scan}", "work": work}
            row |= {f"{name} (s)": timing.seconds for name, timing in times.items()}
            row["learned over fixed"] = times["learned"].seconds / times["fixed"].seconds
            report.add(row, runs={name: timing.runs for name, timing in times.items()})
    report.finish()


if __name__ == "__main__":
    main()
