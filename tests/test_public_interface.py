"""What users may rely on. An entry may gain an optional argument; it may never lose or move one."""

import inspect
from operator import attrgetter
from pathlib import Path

import pytest
import torch
import typer

import inrgrad
from inrgrad.cli.app import app

SIGNATURES = [
    "ParallelBeam(angles_deg, det_shape, det_spacing, det_center=None, *, tilt_deg=0.0, "
    "roll_deg=0.0, shifts=None)",
    "FanBeam(angles_deg, det_shape, det_spacing, sod, sdd, det_center=None, axis_offset=0.0, "
    "curved=False, *, shifts=None)",
    "ConeBeam(angles_deg, det_shape, det_spacing, sod, sdd, det_center=None, axis_offset=0.0, "
    "pitch=0.0, curved=False, *, z_offset=None, tilt_deg=0.0, roll_deg=0.0, shifts=None)",
    "VectorBeam(vectors, det_shape)",
    "VectorBeam.from_astra(vectors, det_shape)",
    "VectorBeam.from_matrices(matrices, det_shape, det_spacing)",
    'Grid(shape, spacing, center=0.0, fov="cylinder")',
    "Projector(geometry, grid)",
    "Projector.forward(x, views=None)",
    "Projector.T(y, views=None)",
    "LeapProjector(leapct)",
    "from_leap(leapct)",
    "to_leap(geometry, grid)",
    'INRProjection(inr, projector, fraction=0.0625, sampling="uniform", *, count=None, seed=None, '
    'coordinates="unit", path="auto", chunk_size=None, memory_limit=None, precision="float32", '
    "group=None)",
    "INRProjection.forward(views=None, return_volume=False, *, prior=None, condition=None, "
    "times=None)",
    "INRProjection.volume(*, time=None, condition=None)",
    "INRProjection.estimate_memory(views=None, return_volume=False, *, prior=None, "
    "condition=None, times=None)",
    "HashGrid(dim, *, levels=16, features=2, base_resolution=16, max_resolution=512, "
    "table_size=524288, extent=1.0, width=64, depth=2, channels=1)",
    "Siren(dim, *, omega=30.0, width=256, depth=5, channels=1)",
    "FourierMLP(dim, *, frequencies=128, sigma=10.0, width=256, depth=3, channels=1)",
    "LeastSquares()",
    "LeastSquares.forward(z, y, views=None, *, weights=None)",
    "FilteredLeastSquares(geometry, *, levelled=False)",
    "FilteredLeastSquares.forward(z, y, views=None, *, weights=None)",
    "Prior()",
    "Prior.terms(blocks)",
    "TotalVariation(smoothing=1e-06, edge=None)",
    "Hardening(largest)",
    "Hardening.forward(p)",
    "Hardening.linearised(y)",
    "Gains(geometry)",
    "Gains.forward(y, views=None)",
    "Alignment(geometry)",
    "Alignment.forward()",
    "Materials(attenuations)",
    "Materials.forward(output)",
    "Materials.labels(values)",
    "MetalHardening(largest_rest, largest_metal)",
    "MetalHardening.forward(rest, metal)",
    "Scan(projections, geometry, mask=None, times=None, period=None)",
    "Scan.select(views)",
    "Scan.detach()",
    "load_scan(path, *, views=None, rows=None, cols=None, binning=1, center=None, reverse=None, "
    "remove_rings=False, skip_views=(), roll=None)",
    'reconstruct(scan, grid=None, method="auto", steps=None, seed=0, *, preset="default", '
    'model=None, projector="native", device=None, memory_limit=None, prior_weight=None, '
    "weighted=False, progress=None, group=None, prior=None, checkpoint=None, calibrate=None, "
    "materials=None, hann=None, uncertainty=False, motion=False, metal=False)",
    "load_model(path, *, device=None, model=None)",
    "Surrogate(layer, y, *, loss=None, prior=None, momentum=0.0)",
    "Surrogate.update(views=None)",
    "LearnedPrior(strength=1)",
    "fbp(y, projector, *, hann=None)",
    "cgls(y, projector, steps=20, *, callback=None)",
]

WRITING = "--output -o --overwrite"
GRID = "--shape --voxel-size"
READING = "--views --rows --cols --binning --center --reverse --no-reverse --remove-rings"
READING += " --skip-views --roll"
METHOD = "--method --steps --preset --model --projector --prior --prior-weight --weighted --seed"
METHOD += " --calibrate --materials --hann --uncertainty --motion --metal"
RUNNING = "--resume --checkpoint-every --device --memory-limit"
VALUES = "--dtype --window --water"
FLAGS = {
    "reconstruct": f"{WRITING} {RUNNING} {METHOD} {GRID} {READING} {VALUES} --calibration --region",
    "inspect": f"{WRITING} --preview --no-preview {GRID} {READING}",
    "render": f"{WRITING} --device {GRID} --region --time {VALUES}",
    "convert": f"{WRITING} {VALUES}",
    "demo": f"{WRITING} --size --views --steps --device",
    "doctor": "--json",
}

REFERENCE = "".join(
    (Path(__file__).parents[1] / "docs" / page).read_text(encoding="utf-8")
    for page in ("reference.md", "calibration.md")
)


def name_of(signature):
    return signature.partition("(")[0]


def signature_of(name):
    target = attrgetter(name)(inrgrad)
    if getattr(target, "__init__", None) is torch.nn.Module.__init__:  # it refuses any argument
        return f"{name}()"
    parameters = inspect.signature(target).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return name + str(inspect.Signature(bare)).replace("'", '"')


def test_these_names_are_exported_and_no_others():
    assert set(inrgrad.__all__) == {name_of(signature).split(".")[0] for signature in SIGNATURES}


@pytest.mark.parametrize("signature", SIGNATURES, ids=name_of)
def test_a_signature_is_kept_and_documented(signature):
    assert signature_of(name_of(signature)) == signature
    assert f"`{signature}`" in REFERENCE


def test_the_documented_attributes_exist():
    geometry, grid = inrgrad.ParallelBeam([0, 60, 120], 6, 1.0), inrgrad.Grid((4, 5), 0.5)
    scan, projector = inrgrad.Scan(torch.ones(3, 6), geometry), inrgrad.Projector(geometry, grid)
    layer = inrgrad.INRProjection(torch.nn.Linear(2, 1), projector)
    promised = [
        (
            geometry,
            "shape num_views ndim select detach angles_deg det_shape det_spacing det_center",
        ),
        (grid, "shape spacing center fov ndim extent mask positions"),
        (scan, "projections geometry mask times period"),
        (projector, "geometry grid"),
        (layer, "inr projector generator"),
        (layer.estimate_memory(), "total"),
        (inrgrad.Siren(2, width=4), "mlp"),
        (
            inrgrad.reconstruct(scan, grid, "cgls", steps=1),
            "volume grid losses slabs render save project calibration labels plan quality "
            "at displacement",
        ),
    ]
    assert not [name for it, names in promised for name in names.split() if not hasattr(it, name)]


def test_the_commands_and_their_flags_are_kept_and_documented():
    found = {
        name: {flag for p in command.params for flag in p.opts + p.secondary_opts if flag[0] == "-"}
        for name, command in typer.main.get_command(app).commands.items()
    }
    assert found == {name: set(flags.split()) for name, flags in FLAGS.items()}
    documented = set(REFERENCE.replace("`", " ").split())
    assert set().union(*found.values()) <= documented
