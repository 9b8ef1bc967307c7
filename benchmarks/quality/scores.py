"""The default reconstruction against FBP, CGLS and tuned TV, on the cases of `benchmarks.cases`.

`reconstruct` gets the scan and the grid and nothing else. The others' results come from
`benchmarks.quality.tuned_tv`, which chooses their step and weight against the reference.
"""

import time
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import report
from benchmarks.cases import CASES, Case
from benchmarks.quality.tuned_tv import baselines
from benchmarks.solving import made_by
from inrgrad import reconstruct

_SHOWN = "reference", "fbp", "tuned tv", "ours"


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES)
    parser.add_argument("--preset", default="default", choices=("fast", "default", "best", "paper"))
    parser.add_argument("--prior", choices=("learned", "tv", "none"))
    parser.add_argument("--model", choices=("hash", "siren", "fourier"))
    arguments = parser.parse_args(argv)
    chosen = {name: getattr(arguments, name) for name in ("preset", "prior", "model")}
    table = report.Report("-".join(["quality", *filter(None, chosen.values())]), arguments)
    for name in arguments.cases:
        others, case = baselines(name, arguments.output), CASES[name]()
        start = time.perf_counter()
        result = reconstruct(case.scan, case.grid, **chosen)
        volume, seconds = result.volume, time.perf_counter() - start
        score, tuned = case.score(volume), others["tuned tv"]
        row = {"case": name} | {method: f"{other.psnr:.2f}" for method, other in others.items()}
        row |= {"ours": f"{score.psnr:.2f}", "over tuned tv": f"{score.psnr - tuned.psnr:+.2f}"}
        row |= {"our MSE": score.mse, "unseen, tuned tv (%)": None, "unseen, ours (%)": None}
        if case.held_out is not None:
            unseen = case.held_out.projections
            error = (result.project(case.held_out.geometry) - unseen).norm() / unseen.norm()
            row["unseen, tuned tv (%)"] = 100 * tuned.held_out
            row["unseen, ours (%)"] = 100 * float(error)
        table.add(row | {"plan": made_by(result), "seconds": round(seconds)})
        volumes = {"reference": case.reference, "ours": volume}
        volumes |= {method: other.volume for method, other in others.items()}
        _draw(
            arguments.output / f"quality-{arguments.preset}-{name}.png",
            name,
            case,
            volumes,
            made_by(result),
        )
    table.note("Scores are PSNR in dB, with the reference's maximum as the peak.")
    table.finish()


def _draw(path: Path, name: str, case: Case, volumes: dict[str, Tensor], made: str) -> None:
    """The middle slice of each."""
    figure = Figure(figsize=(2.5 * len(_SHOWN), 2.75), dpi=110, layout="constrained")
    peak = float(case.reference[case.scored].max())
    low, high = (0.02, 0.022) if name.startswith("forbild") else (0, peak)
    for panel, method in zip(figure.subplots(1, len(_SHOWN)), _SHOWN, strict=True):
        volume = volumes[method]
        image = (volume if volume.ndim == 2 else volume[len(volume) // 2]).numpy()
        panel.imshow(image, cmap="gray", vmin=low, vmax=high, origin="lower")
        title = f"{name}: {low:.2g} to {high:.2g} /mm"
        if method != "reference":
            title = f"{made if method == 'ours' else method}, {case.score(volume).psnr:.1f} dB"
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    main()
