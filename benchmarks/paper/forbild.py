"""The paper's 2D experiment: FORBILD on 512² pixels from 180 fan-beam views.

Three architectures, with LS and FLS, by autodiff and by the estimator, against FBP and CGLS.
"""

from itertools import product

from benchmarks import cases, report
from benchmarks.paper import paper_figures, paper_training
from benchmarks.paper.paper_training import Run
from inrgrad.phantoms.forbild import WATER

_WINDOW = (0.020, 0.022)  # mm⁻¹


def main(argv: list[str] | None = None) -> None:
    gradients = ("autodiff", "estimator")
    parser = paper_training.parser(__doc__, 5000, 1 / 16, gradients=gradients)
    parser.add_argument("--cgls-steps", type=int, default=200, help="of which the best is shown")
    options = parser.parse_args(argv)
    table = report.Report("paper", options)
    views, size = max(2, round(180 * options.scale)), max(8, round(512 * options.scale))
    case = cases.forbild(views, size=size)
    table.note(f"FORBILD on {size}² pixels from {views} views. MSE is in mm⁻².")
    baselines = paper_training.classical(case, options.device, options.cgls_steps)
    for method, run in baselines.items():
        table.add({"method": method} | run.figures())

    runs: paper_figures.Runs = {}
    for model, loss, gradient in product(options.models, options.losses, options.gradients):
        run = paper_training.train(case, model, loss, gradient == "autodiff", WATER, options)
        exact = runs.setdefault(model, {}).get(f"{loss} autodiff")
        runs[model][f"{loss} {gradient}"] = run
        ratio = {"final / autodiff's": exact and run.final / exact.final}
        table.add({"model": model, "loss": loss, "gradient": gradient} | run.figures() | ratio)
    paper_figures.draw(table.path, baselines, runs, Run(case.reference), _WINDOW)
    table.finish()


if __name__ == "__main__":
    main()
