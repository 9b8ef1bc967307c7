"""The error of precision="bfloat16" against float32, for models trained on FORBILD.

Each model is trained briefly in float32. Both precisions then give its volume, its projections,
and its gradient on one and the same sample.
"""

import torch
from torch import Tensor, nn

from benchmarks.problems import Problem
from benchmarks.report import Report, parser, relative_error
from benchmarks.timing import time_once
from benchmarks.training import BUILT_IN, adam_step, data_loss, new_layer, new_model
from inrgrad.phantoms.forbild import forbild_problem

WATER = 0.02  # mm⁻¹, the unit in which the models are trained
RATES = {"HashGrid": 1e-2, "Siren": 1e-4, "FourierMLP": 1e-3}


def outputs(model: nn.Module, scan: Problem, y: Tensor, precision: str) -> dict[str, Tensor]:
    layer = new_layer(model, scan, precision=precision)
    z = layer()
    gradients = torch.autograd.grad(data_loss(scan, y)(z), list(model.parameters()))
    gradient = torch.cat([part.flatten() for part in gradients])
    return {"volume": layer.volume(), "projections": z.detach(), "gradient": gradient}


def main() -> None:
    options = parser(__doc__, models=BUILT_IN)
    options.add_argument("--steps", type=int, default=60, help="of training")
    arguments = options.parse_args()
    report = Report("precision", arguments)
    forbild = forbild_problem(*(max(8, round(size * arguments.scale)) for size in (128, 60)))
    scan, y = Problem(forbild.scan.geometry, forbild.grid, 1 / 16), forbild.scan.projections / WATER
    for name in arguments.models:
        model = new_model(name, 2)
        step = adam_step(model, new_layer(model, scan), data_loss(scan, y), RATES[name])
        for _ in range(arguments.steps):
            step()
        exact, rounded = (outputs(model, scan, y, kind) for kind in ("float32", "bfloat16"))
        row = {"model": name} | {key: relative_error(rounded[key], exact[key]) for key in exact}
        row["worst voxel (% of water)"] = 100 * float(
            (rounded["volume"] - exact["volume"]).abs().max()
        )
        layers = (new_layer(model, scan, precision=kind) for kind in ("float32", "bfloat16"))
        full, half = (min(time_once(layer.volume) for _ in range(2)) for layer in layers)
        report.add(row | {"time over float32": half / full})
    report.finish()


if __name__ == "__main__":
    main()
