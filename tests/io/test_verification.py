"""What the data say against their description. Each remedy must silence its warning."""

import re
from dataclasses import replace

import numpy as np
import pytest

from inrgrad import ConeBeam, ParallelBeam, VectorBeam, load_scan
from inrgrad.phantoms import Ellipsoid, Phantom
from tests.io.scans import describe, read, refusal

BODY = Phantom(
    [
        Ellipsoid((1, 0.5, 0), (11, 9, 40), 0.03),
        Ellipsoid((5, 2.5, 1), (2.5, 2.5, 9), 0.06),
        Ellipsoid((-4, -5, -1), (1.5, 1.5, 12), 0.1),
    ]
)
WHITE = 50_000


def parallel(span=360, rows=8, axis=33.0):
    return ParallelBeam(np.arange(60) * span / 60, (rows, 64), 0.5, ((rows - 1) / 2, axis))


def cone(span=360, rows=8, axis=33.0, **options):
    angles, center = np.arange(60) * span / 60, ((rows - 1) / 2, axis)
    return ConeBeam(angles, (rows, 64), 1.0, 80, 160, center, **options)


def counts(beam, phantom=BODY):
    mean = WHITE * np.exp(-phantom.projections(beam).numpy())
    return np.random.default_rng(0).poisson(mean).astype("u2")


@pytest.fixture
def write(tmp_path):
    def write(images, beam, data=f"white = {WHITE}", /, **keys):
        np.save(tmp_path / "p.npy", images)
        np.save(tmp_path / "angles.npy", beam.angles_deg)
        stated = {"angles_deg": '"angles.npy"', "det_center": None}
        stated |= {key: getattr(beam, key, None) for key in ("sod", "sdd")}
        stated["beam"] = '"cone"' if stated["sod"] else '"parallel"'
        stated["det_spacing"] = beam.det_spacing[0]
        return describe(tmp_path, f'projections = "p.npy"\n{data}', **stated | keys)

    return write


def the_warning(folder, **options):
    (warning,) = read(folder, **options)[1].warnings
    return warning


@pytest.mark.parametrize(
    ("beam", "true", "stated"),
    [(parallel, 180, 360), (parallel, 360, 180), (cone, 360, 200), (cone, 220, 360)],
)
def test_a_wrong_span_is_named_with_its_remedy(write, beam, true, stated):
    images = counts(beam(true))
    scan, report = read(write(images, beam(stated)))
    (warning,) = report.warnings
    seen = re.search(rf"seem to cover (\d+)°, not {stated}°.* angles_deg = (\{{.*\}})", warning)
    assert int(seen[1]) == pytest.approx(true, abs=3)
    assert scan.geometry.det_center[1] == pytest.approx(33, abs=0.2)
    assert not read(write(images, beam(stated), angles_deg=seen[2]))[1].warnings


def test_a_wrong_span_in_a_log_that_wraps(write):
    logged = replace(cone(), angles_deg=(np.arange(60) * 6.0 + 200) % 360)
    assert "seem to cover 22" in the_warning(write(counts(cone(222)), logged))


def test_images_out_of_order(write):
    images = np.random.default_rng(1).permutation(counts(cone()))
    assert "the order of the images" in read(write(images, cone()))[1].warnings[0]


@pytest.mark.parametrize(
    ("beam", "shapes"),
    [
        (parallel(180), [Ellipsoid((0, 0, 0), (0.4, 0.4, 99), 2.0)]),  # a wire on the axis
        (
            cone(),
            [Ellipsoid((0, 0, 0), (9, 9, 999), 0.3), Ellipsoid((0, 0, 0), (8.5, 8.5, 999), -0.3)],
        ),
        (cone(axis=12.3), BODY.shapes),  # a displaced detector
        (cone(215, rows=32), [*BODY.shapes, Ellipsoid((0, 0, 0), (22, 20, 99), 0.02)]),
        (cone(720, pitch=6.0), BODY.shapes),
    ],
)
def test_a_correct_scan_gets_no_warning_though_its_source_flickers(write, beam, shapes):
    flicker = np.random.default_rng(2).normal(1, 0.02, (60, 1, 1))
    images = counts(beam, Phantom(shapes)) * flicker
    keys = {"pitch": getattr(beam, "pitch", None), "det_center": beam.det_center[1]}
    scan, report = read(write(images, beam, **keys))
    assert not report.warnings
    np.testing.assert_allclose(scan.projections, -np.log(images / WHITE), atol=1e-5)


@pytest.mark.parametrize("flips", ["", "flip_rows = true", "flip_cols = true"])
@pytest.mark.parametrize("far", [False, True])
def test_a_leaning_axis_is_measured_and_mended(write, far, flips):
    leaning = cone(rows=64, roll_deg=-2.5)
    stated = parallel(rows=64) if far else cone(rows=64)
    if far:
        leaning = replace(leaning, sod=1e5, sdd=2e5)
    images = np.flip(counts(leaning), [1] * ("rows" in flips) + [2] * ("cols" in flips))
    data = f"white = {WHITE}\n{flips}"
    roll = float(re.search(r"--roll (\S+),", the_warning(write(images, stated, data)))[1])
    assert roll == pytest.approx(-2.5, abs=0.1)
    scan, report = read(write(images, stated, data, roll_deg=roll))
    assert not report.warnings
    error = scan.projections - BODY.projections(scan.geometry)
    assert error[:, 4:-4].square().mean().sqrt() < 0.012
    assert load_scan(write(images, stated, data), roll=roll).geometry == scan.geometry


@pytest.mark.parametrize(
    ("true", "said"),
    [
        (cone(rows=48), None),
        (cone(rows=48, axis=36), "the rotation axis 3.0 pixels from where the poses"),
        (cone(rows=48, roll_deg=3), "leans by"),
        (cone(-360, rows=48), "seem to turn the wrong way"),
        (cone(220, rows=48), "seem to cover 2"),
    ],
)
def test_poses_are_checked_too(write, true, said):
    vectors = np.array(VectorBeam.from_poses(cone(rows=48).poses(), (48, 64)).vectors).tolist()
    keys = dict.fromkeys(["sod", "sdd", "det_spacing", "angles_deg"]) | {"beam": '"vector"'}
    warnings = read(write(counts(true), true, vectors=vectors, **keys))[1].warnings
    assert [said in warning for warning in warnings] == [True] * bool(said)


@pytest.mark.parametrize("scale", [1, 1 / WHITE])
def test_float_intensities_with_the_object_over_one_side(write, scale):
    beam = cone(axis=8.3)
    scan, report = read(write((scale * counts(beam)).astype("f4"), beam, ""))
    assert "looks like raw intensity" in report.warnings[0]
    np.testing.assert_allclose(scan.projections, BODY.projections(beam), atol=0.04)


def test_values_of_the_wrong_kind(write):
    lines = BODY.projections(cone()).numpy()
    assert "negate them" in read(write(-lines, cone(), ""))[1].warnings[0]
    twice = read(write(lines + 0.01, cone(), 'values = "intensity"'))[1].warnings
    assert "line integrals already" in twice[0]


@pytest.mark.parametrize(
    ("pixels", "reading"),
    [
        (np.s_[:, 20], lambda old: old % 29 + 1),
        (np.s_[:, 33], lambda old: old % 29 + 1),  # on the axis
        (np.s_[:, 25:28], lambda old: old // 2),
        (np.s_[3], lambda old: old % 29 + 1),
        (np.s_[5, 25], lambda old: 65_535 - old % 7),
    ],
)
def test_bad_pixels_are_found_with_no_flat(write, pixels, reading):
    images, bad = counts(cone()), np.zeros((8, 64), bool)
    bad[pixels] = True
    images[:, bad] = reading(images[:, bad])
    scan, report = read(write(images, cone()))
    assert f"filled in {bad.sum()} dead pixel" in report.repairs[0]
    assert scan.geometry.det_center[1] == pytest.approx(33, abs=0.1)
    assert (scan.projections - BODY.projections(cone()))[:, bad].abs().mean() < 0.08


@pytest.mark.parametrize(
    ("image", "kind"),
    [
        (lambda images: images[17] % 50 + 1, "blank or much too dark"),
        (lambda images: 65_535, "saturated"),
        (lambda images: WHITE + images[17] % 50, "without the object"),
        (lambda images: images[16], "the same as the view before"),
    ],
)
def test_a_bad_view_is_named_and_can_be_skipped(write, image, kind):
    images = counts(cone())
    images[17] = image(images)
    folder = write(images, cone())
    assert re.match(
        rf"view 17 \(.*p.npy\) is {kind}.*--skip-views 3,17$", the_warning(folder, skip_views=[3])
    )
    scan, report = read(folder, skip_views=[17, 3])
    assert scan.geometry.angles_deg == tuple(np.delete(cone().angles_deg, [3, 17]))
    np.testing.assert_allclose(scan.projections, BODY.projections(scan.geometry), atol=0.08)
    assert not report.warnings


def test_views_with_no_signal_are_refused_until_they_are_skipped(write):
    images = counts(cone())
    images[[0, 30, 31, 32]] = 0
    assert refusal(write(images, cone())).endswith("3 more; pass --skip-views 0,30:33")
    assert not read(write(images, cone()), skip_views=[0, 30, 31, 32])[1].warnings


def test_a_last_view_that_closes_the_turn_unannounced(write):
    images = counts(replace(cone(), angles_deg=np.linspace(0, 360, 60)))
    assert "add endpoint = true" in the_warning(write(images, cone()))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"skip_views": [60]}, "has 0 to 59"),
        ({"skip_views": range(60)}, "leaves none"),
        ({"skip_views": "3"}, "must list views"),
        ({"roll": 90}, "-45 to 45"),
    ],
)
def test_bad_options(write, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        load_scan(write(np.ones((60, 8, 64)), cone()), **options)
