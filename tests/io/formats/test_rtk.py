"""RTK's geometry, simulated through the projection matrices that its documentation gives."""

import numpy as np
import pytest

from inrgrad import ConeBeam, ParallelBeam, VectorBeam
from inrgrad.io import Reading
from tests.io.scans import BLOBS, assert_consistent, assert_reconstructs, radiograph, read, refusal

SHAPE, SPACING = (30, 44), np.array([1.1, 1.3])
CIRCLE = {
    "SourceToIsocenterDistance": 60,
    "SourceToDetectorDistance": 110,
    "SourceOffsetX": 0.8,
    "SourceOffsetY": -0.6,
    "ProjectionOffsetX": 2.5,
    "ProjectionOffsetY": -1.5,
}
# The example in RTK's documentation of the format.
EXAMPLE = {
    "GantryAngle": 271.847274780273,
    "ProjectionOffsetX": -117.056503295898,
    "ProjectionOffsetY": -1.01195001602173,
    "SourceToIsocenterDistance": 1000,
    "SourceToDetectorDistance": 1536,
}


def matrix(view):
    get = lambda key: view.get(key, 0)  # noqa: E731
    turn = np.eye(4)
    for key, (a, b) in ("InPlane", (0, 1)), ("OutOfPlane", (1, 2)), ("Gantry", (2, 0)):
        angle, step = -np.deg2rad(get(f"{key}Angle")), np.eye(4)
        step[[a, a, b, b], [a, b, a, b]] = (
            np.cos(angle),
            -np.sin(angle),
            np.sin(angle),
            np.cos(angle),
        )
        turn = turn @ step
    (sx, px), (sy, py) = ((get(f"SourceOffset{a}"), get(f"ProjectionOffset{a}")) for a in "XY")
    if not (sdd := get("SourceToDetectorDistance")):
        return np.array([[1, 0, 0, -px], [0, 1, 0, -py], [0, 0, 0, 1]]) @ turn
    moved, shift = np.eye(4), np.array([[1, 0, sx - px], [0, 1, sy - py], [0, 0, 1]])
    moved[:2, 3] = -sx, -sy
    lens = [[-sdd, 0, 0, 0], [0, -sdd, 0, 0], [0, 0, 1, -get("SourceToIsocenterDistance")]]
    return shift @ lens @ moved @ turn


def image(view, origin, steps):
    rows, cols = np.indices(SHAPE)
    places = origin + np.stack([cols, rows], -1) @ steps
    system, ones = matrix(view), np.ones((*SHAPE, 1))
    if view["SourceToDetectorDistance"]:
        source = -np.linalg.solve(system[:, :3], system[:, 3])
        pixels = source + np.concatenate([places, ones], -1) @ np.linalg.inv(system[:, :3]).T
    else:
        source, pixels = 1e6 * np.cross(*system[:2, :3]), (places - system[:2, 3]) @ system[:2, :3]
    return radiograph(BLOBS, lambda p: np.array([p[0], p[2], -p[1]]), source, pixels)


def xml(shared, views):
    def elements(values):
        return "".join(f"<{key}>{value}</{key}>\n" for key, value in values.items())

    matrices = [" ".join(map(str, matrix(shared | view).ravel())) for view in views]
    body = [elements(view | {"Matrix": m}) for view, m in zip(views, matrices, strict=True)]
    return (
        '<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">\n'
        + elements(shared)
        + "".join(f"<Projection>\n{part}</Projection>\n" for part in body)
        + "</RTKThreeDCircularGeometry>\n"
    )


def write(folder, shared=CIRCLE, each=lambda view: {}, direction=((1, 0), (0, 1)), count=36):
    views = [{"GantryAngle": (200 + 10 * view) % 360} | each(view) for view in range(count)]
    (folder / "geometry.xml").write_text(xml(shared, views))
    steps = SPACING[:, None] * direction
    origin = 0.7 - (np.array(SHAPE[::-1]) - 1) / 2 @ steps
    (a, b), (c, d) = direction
    header = (
        f"ObjectType = Image\nNDims = 3\nTransformMatrix = {a} {b} 0 {c} {d} 0 0 0 1\n"
        f"Offset = {origin[0]} {origin[1]} 0\nElementSpacing = {SPACING[0]} {SPACING[1]} 1\n"
        f"DimSize = {SHAPE[1]} {SHAPE[0]} {count}\nElementType = MET_FLOAT\n"
        "ElementDataFile = LOCAL\n"
    )
    images = np.array([image(shared | view, origin, steps) for view in views], "<f4")
    (folder / "projections.mha").write_bytes(header.encode() + images.tobytes())
    return folder


def test_the_simulation_gives_rtks_own_example():
    np.testing.assert_allclose(
        matrix(EXAMPLE)[0], [-166.5093, 0, -1531.4284, -117056.5033], atol=1e-3
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ConeBeam, {}),
        (ConeBeam, {"direction": ((-1, 0), (0, -1))}),
        (ParallelBeam, {"shared": CIRCLE | {"SourceToDetectorDistance": 0}}),
        (VectorBeam, {"direction": ((0, 1), (-1, 0))}),
        (VectorBeam, {"shared": CIRCLE | {"InPlaneAngle": 7, "OutOfPlaneAngle": 356}}),
        (VectorBeam, {"each": lambda view: {"ProjectionOffsetX": 3 * np.sin(view)}}),
    ],
)
def test_from_file_to_volume(tmp_path, kind, options):
    scan, report = read(write(tmp_path, **options))
    assert type(scan.geometry) is kind
    assert_consistent(scan)
    if kind is not ParallelBeam:  # whose pixels are as large as a blob
        assert_reconstructs(scan)
    assert not report.warnings


def test_a_detector_that_is_curved_about_the_source(tmp_path):
    curved = CIRCLE | {"SourceOffsetX": 0, "RadiusCylindricalDetector": 110}
    assert Reading(write(tmp_path, curved, count=4)).geometry.curved
    curved["RadiusCylindricalDetector"] = 90
    assert "not curved about the source" in refusal(write(tmp_path, curved, count=4))


def test_the_projections_are_told_from_other_images(tmp_path):
    content = (write(tmp_path, count=4) / "projections.mha").read_bytes()
    (tmp_path / "fdk.mha").write_bytes(content.replace(b"44 30 4", b"22 30 8"))
    assert Reading(tmp_path).geometry.shape == (4, 30, 44)
    (tmp_path / "noisy.mha").write_bytes(content.replace(b"44 30 4", b"30 44 4"))
    assert "fits several sets of projections (noisy.mha, projections.mha)" in refusal(tmp_path)
    assert Reading(tmp_path / "noisy.mha").geometry.shape == (4, 44, 30)
    assert "has 4 views, but no .mha" in refusal(tmp_path / "fdk.mha")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<GantryAngle>210", "<GantryAngle>215", "Matrix of view 1 does not follow"),
        ("<GantryAngle>210", "<GantryAngle>far", "GantryAngle of view 1 is 'far'"),
        ("SourceOffsetX", "SourceOfsetX", "did you mean SourceOffsetX"),
        ("</RTKThreeDCircularGeometry>", "", "is truncated, damaged"),
        ("RTKGEOMETRY", 'RTKGEOMETRY [<!ENTITY a "aaaa">]', "defines entities"),
    ],
)
def test_faults_name_the_file(tmp_path, old, new, cause):
    path = write(tmp_path, count=4) / "geometry.xml"
    path.write_text(path.read_text().replace(old, new))
    message = refusal(tmp_path)
    assert "geometry.xml" in message
    assert cause in message


@pytest.mark.parametrize("direction", [((1, 0), (0, 1)), ((-1, 0), (0, -1))])
def test_a_parallel_detector_that_wobbles_has_its_images_moved(tmp_path, direction):
    def each(view):
        steps = SPACING * (view % 3 - 1, view % 2 * 2 - 1)
        return {"ProjectionOffsetX": 2.5 + steps[0], "ProjectionOffsetY": -1.5 + steps[1]}

    scan, report = read(write(tmp_path, CIRCLE | {"SourceToDetectorDistance": 0}, each, direction))
    assert_consistent(scan)
    assert "mean offset" in report.repairs[0]
