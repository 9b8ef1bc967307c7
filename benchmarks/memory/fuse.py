"""A real scan of 226 views of 2048², in 2 GB: whole by FBP, one slice, and its body by default.

FOLDER is `data/projections` of github.com/xiaoze-research/CT-reconstruction (CC BY 4.0). The whole
is interrupted after a third of its slabs, and resumed. It takes 35 GB of the disk at its most.
"""

import json
import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import process, report

BODY = "-5.4:0.5,-1.2:0.9,-1.1:1.0"  # mm: from above the holder to the top of the cap
CASES = {
    "whole": ("whole.ome.zarr", "--method fbp --window=-1:4"),
    "slice": ("slice.npy", "--method fbp --region=-3,:,:"),
    "body-fbp": ("body-fbp.npy", f"--method fbp --region={BODY}"),
    "body": ("body.npy", f"--region={BODY}"),
}


def described(folder: Path, output: Path) -> Path:
    """It has no flat, and the open beam saturates the middle of the images."""
    path = output / "fuse.toml"
    path.write_text(
        '[geometry]\nbeam = "cone"\nsod = 70\nsdd = 112\ndet_spacing = 0.011\ndet_center = 995.7\n'
        "angles_deg = { start = 0, stop = 360 }\n"
        f"[data]\nprojections = '{folder.resolve()}'\nwhite = 255\nflip_rows = true\n",
        encoding="utf-8",
    )
    return path


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    arguments = parser.parse_args(argv)
    table = report.Report("fuse", arguments)
    scan = described(arguments.folder, arguments.output)
    for name in arguments.cases:
        output, flags = arguments.output / f"fuse-{CASES[name][0]}", CASES[name][1].split()
        words = ["reconstruct", scan, "-o", output, "--overwrite", "--memory-limit", "2GB", *flags]
        seconds, peak = process.run_command(words, _a_third if name == "whole" else None)
        record = json.loads(Path(f"{output}.json").read_text(encoding="utf-8"))
        row = {"case": name, "voxels": " × ".join(map(str, record["volume"]["shape"]))}
        row["slabs"] = len(record.get("slabs", {"bounds": "ab"})["bounds"]) - 1
        row["resumed with"] = record["run"].get("resumed_slabs")
        table.add(row | {"seconds": seconds, "peak (GB)": peak / 1e9})
    paths = {
        n: arguments.output / f"fuse-{CASES[c][0]}"
        for n, c in [("FBP", "body-fbp"), ("Default", "body")]
    }
    if all(path.exists() for path in paths.values()):
        _draw({name: np.load(path, "r") for name, path in paths.items()}).savefig(
            f"{table.path}.png"
        )
    table.finish()


def _a_third(line: str) -> bool:
    slab = re.match(r"slab (\d+)/(\d+)( |$)", line)
    return bool(slab and 3 * int(slab[1]) >= int(slab[2]))


def _draw(volumes: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(9, 4.9), dpi=100, layout="constrained")
    panels = figure.subplots(2, 2, width_ratios=(2.8, 1))
    for (upright, level), (name, volume) in zip(panels, volumes.items(), strict=True):
        images = volume[:, volume.shape[1] * 11 // 20].T, volume[len(volume) * 2 // 5]
        for panel, image in zip((upright, level), images, strict=True):
            panel.imshow(image, cmap="gray", vmin=0, vmax=2, origin="lower")
            panel.set(xticks=[], yticks=[])
        upright.set_ylabel(name)
    return figure


if __name__ == "__main__":
    main()
