"""The paper's two kinds of figure: error against step, and images in a window."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.paper_training import LOSSES, Run

Runs = dict[str, dict[str, Run]]  # by model, then by a label that starts with the loss


def draw(stem: Path, baselines: dict[str, Run], runs: Runs, truth: Run, window: tuple) -> None:
    """Write `stem`-mse.png and `stem`-images.png. `window` is black and white in mm⁻¹."""
    _curves(baselines, runs).savefig(f"{stem}-mse.png", dpi=90)
    _images({"reference": truth} | baselines, runs, window).savefig(f"{stem}-images.png", dpi=90)


def close_ups(volumes: dict[str, np.ndarray], window: tuple) -> Figure:
    """An upright slice of each cubic volume, and below it a part of that."""
    figure = Figure((2.6 * len(volumes), 5.4), layout="constrained")
    columns = figure.subplots(2, len(volumes), squeeze=False).T
    for panels, (title, volume) in zip(columns, volumes.items(), strict=True):
        tenth = len(volume) // 10
        whole = volume[tenth:-tenth, 6 * tenth, tenth:-tenth]
        part = whole[5 * tenth : 7 * tenth + tenth // 2, 3 * tenth : 5 * tenth + tenth // 2]
        for panel, image in zip(panels, (whole, part), strict=True):
            panel.imshow(image, "gray", origin="lower", clim=window, interpolation="nearest")
            panel.set_axis_off()
        panels[0].set_title(title, fontsize=10)
    return figure


def _curves(baselines: dict[str, Run], runs: Runs) -> Figure:
    figure = Figure((1.5 + 3.2 * len(runs), 3), layout="constrained")
    panels = figure.subplots(1, len(runs), sharey=True, squeeze=False)[0]
    for panel, (model, own) in zip(panels, runs.items(), strict=True):
        for label, run in own.items():
            colour = f"C{LOSSES.index(label.split()[0])}"
            style = "--" if label.endswith("autodiff") else "-"
            panel.plot(*zip(*run.errors.items(), strict=True), style, color=colour, label=label)
        for (label, run), style in zip(baselines.items(), (":", "-."), strict=True):
            panel.axhline(run.final, color="grey", linestyle=style, linewidth=1, label=label)
        panel.set(title=model, xlabel="step", yscale="log")
    panels[0].set_ylabel("MSE (mm⁻²)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def _images(baselines: dict[str, Run], runs: Runs, window: tuple) -> Figure:
    """The baselines in the first column, and beside them a row for each model."""
    rows, columns = max(len(baselines), len(runs)), 1 + max(map(len, runs.values()))
    figure = Figure((1.9 * columns, 2.05 * rows), layout="constrained")
    shown = {(row, 0): item for row, item in enumerate(baselines.items())}
    for row, (model, own) in enumerate(runs.items()):
        for column, (label, run) in enumerate(own.items(), 1):
            shown[row, column] = f"{model}, {label}", run
    for place, panel in np.ndenumerate(figure.subplots(rows, columns, squeeze=False)):
        panel.set_axis_off()
        if place in shown:
            title, run = shown[place]
            image = run.volume if run.volume.ndim == 2 else run.volume[:, run.volume.shape[1] // 2]
            panel.imshow(image.numpy(), "gray", origin="lower", clim=window)
            panel.set_title(title, fontsize=9)
    return figure
