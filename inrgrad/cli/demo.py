"""`inrgrad demo`: a network trained through the layer on a simulated scan, beside voxel methods."""

import math
import time
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .console import progress, say
from .shared_options import Device, Overwrite

if TYPE_CHECKING:
    from torch import Tensor

    from ..phantoms.forbild import Problem

_CGLS_STEPS = 100
# In 1/mm: air to bone, and brain at 0.021, whose details differ from it by 0.25 to 1%.
_WINDOWS = {"full range": (0.0, 0.04), "soft tissue": (0.02, 0.022)}


def demo(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.png",
            help="The picture. By default demo.png, or demo-2.png if that exists, and so on.",
        ),
    ] = None,
    overwrite: Overwrite = False,
    size: Annotated[int, typer.Option(min=16, max=4096, metavar="N", help="Pixels a side.")] = 256,
    views: Annotated[int, typer.Option(min=2, metavar="N", help="Views over a full turn.")] = 90,
    steps: Annotated[int, typer.Option(min=1, metavar="N", help="Training steps.")] = 400,
    device: Device = None,
) -> None:
    """Train an INR on a simulated scan of the FORBILD head, and compare it with voxel methods."""
    from ..io.output.atomic import atomic_write, check_destination
    from ..io.output.preview import draw_comparison
    from ..memory import peak_memory
    from ..phantoms import forbild_problem
    from ..reconstruction import reconstruct
    from .demo_network import autodiff_memory, train

    path = output or _free_name(overwrite)
    if path.suffix.lower() != ".png":
        raise ValueError(f"the demo's picture is a PNG; end {path} with .png")
    check_destination(path, overwrite=overwrite)
    started = time.monotonic()
    say(f"simulating {views} fan-beam views of the FORBILD head, for {size} x {size} pixels")
    problem = forbild_problem(size, views)
    scan, grid = problem.scan, problem.grid
    with progress("step") as update:
        layer, volume, by_layer = train(scan, grid, steps, device, update)
    by_autodiff = autodiff_memory(layer)
    images = {"FBP": reconstruct(scan, grid, "fbp", device=device).volume}
    best_step, images["CGLS"] = _best_cgls(problem)
    default = reconstruct(scan, grid, device=device)
    assert default.plan is not None
    images |= {"INR": volume, "default": default.volume}

    errors = {name: _mse(image, problem) for name, image in images.items()}
    weights = sum(parameter.numel() for parameter in layer.parameters())
    notes = {
        "FBP": "voxels",
        "CGLS": f"voxels, at step {best_step}, its best",
        "INR": f"a network of {weights:,} weights, {steps} steps of Adam, prior tv",
        "default": f"voxels, solver {default.plan.solver}, prior {default.plan.prior}",
    }
    peak = float(problem.truth.max())
    scores = {name: 10 * math.log10(peak**2 / error) for name, error in errors.items()}
    print("MSE in 1/mm^2 and PSNR, in the field of view")
    for name, error in errors.items():
        print(f"  {name:<7} {error:.2e}  {scores[name]:4.1f} dB  {notes[name]}")
    gain = scores["INR"] - scores["FBP"]
    print(f"the INR is {abs(gain):.1f} dB {'above' if gain >= 0 else 'below'} FBP")
    panels = {"truth": problem.truth.numpy()}
    panels |= {f"{name}, {scores[name]:.1f} dB": image.numpy() for name, image in images.items()}
    with atomic_write(path, overwrite=overwrite) as file:
        draw_comparison(file, panels, _WINDOWS)
    print(
        f"a step's graph holds {by_layer / 1e6:.1f} MB at once through the layer, "
        f"and {by_autodiff / 1e6:.1f} MB by autodiff"
    )
    print(f"peak memory {peak_memory() / 1e6:.0f} MB, with Python and torch")
    print(f"wrote {path} after {time.monotonic() - started:.0f} s")


def _free_name(overwrite: bool) -> Path:
    names = (Path("demo.png" if n == 1 else f"demo-{n}.png") for n in count(1))
    return next(name for name in names if overwrite or not name.exists())


def _mse(image: "Tensor", problem: "Problem") -> float:
    return float((image - problem.truth)[problem.grid.mask()].square().mean())


def _best_cgls(problem: "Problem") -> "tuple[int, Tensor]":
    """The step closest to the truth, and its image. Only a simulation can favour CGLS so."""
    from ..projectors.projector import Projector
    from ..solvers.cgls import cgls

    lowest, best, steps = math.inf, (0, problem.truth * 0), count(1)

    def keep(image: "Tensor", _: float) -> None:
        nonlocal lowest, best
        step, error = next(steps), _mse(image, problem)
        if error < lowest:
            lowest, best = error, (step, image.clone())

    projector = Projector(problem.scan.geometry, problem.grid)
    cgls(problem.scan.projections, projector, _CGLS_STEPS, callback=keep)
    return best
