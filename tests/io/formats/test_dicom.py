"""DICOM projections, simulated in the patient's frame: x to the left, y to the back, z up."""

import nibabel
import nrrd
import numpy as np
import pytest
from pydicom import Dataset, uid

from inrgrad import Grid, load_model, load_scan, reconstruct
from tests.io.scans import (
    BLOBS,
    assert_consistent,
    assert_reconstructs,
    describe,
    radiograph,
    read,
    refusal,
    turned,
)

ANGLES, SHAPE, PITCH = np.arange(36) * 10.0 - 175, (30, 48), (1.2, 1.0)
C_ARM = {"DistanceSourceToPatient": 50, "DistanceSourceToDetector": 100}
C_ARM |= {"ImagerPixelSpacing": list(PITCH), "PixelIntensityRelationship": "LIN"}


def counts(side=1, corner=(-25.0, 17.4)):
    """At angle 0 the source is behind (`side` 1) or in front. Both turn the front to the left."""
    x, z = np.meshgrid(corner[0] + np.arange(48) * PITCH[1], corner[1] - np.arange(30) * PITCH[0])
    pixels, source = np.stack([x, np.full_like(x, -50 * side), z], -1), np.array([0, 50 * side, 0])
    lines = [radiograph(BLOBS, turned(-angle).apply, source, pixels) for angle in ANGLES]
    return (40_000 * np.exp(-np.array(lines))).round().astype("u2")


COUNTS = counts()


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def save(path, pixels, syntax=uid.ExplicitVRLittleEndian, **attributes):
    dataset = item(SOPClassUID=uid.XRayAngiographicImageStorage, SeriesInstanceUID="1.2.3")
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    dataset.update(attributes)
    if syntax.is_compressed:
        dataset.compress(syntax)
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path, enforce_file_format=True)
    return path


def run(folder, pixels=COUNTS, **changes):
    angles = {"PositionerPrimaryAngle": -175, "PositionerPrimaryAngleIncrement": 10}
    return save(folder / "run.dcm", pixels, **C_ARM | angles | changes)


def series(folder, pixels=COUNTS, key="PositionerPrimaryAngle", angles=ANGLES, **attributes):
    for view, image in enumerate(pixels):
        own = {"InstanceNumber": view + 1} | ({key: angles[view]} if key else {})
        save(folder / f"IM{view * 7 % 37}", image, **own | attributes)
    return folder


def enhanced(folder):
    frames = [item(PositionerPositionSequence=[item(PositionerPrimaryAngle=a)]) for a in ANGLES]
    shared = item(
        XRayGeometrySequence=[item(DistanceSourceToIsocenter=50, DistanceSourceToDetector=100)],
        FramePixelDataPropertiesSequence=[
            item(ImagerPixelSpacing=list(PITCH), PixelIntensityRelationship="LIN")
        ],
    )
    groups = {
        "PerFrameFunctionalGroupsSequence": frames,
        "SharedFunctionalGroupsSequence": [shared],
    }
    return save(folder / "run.dcm", COUNTS, **groups)


def gantry(folder):
    attributes = {"RadiationMachineSAD": 50, "RTImageSID": 100, "RTImagePosition": [-23.5, 17.4]}
    attributes |= {"ImagePlanePixelSpacing": list(PITCH), "PixelIntensityRelationship": "LIN"}
    attributes["XRayImageReceptorTranslation"] = [2, -1.5, -50]
    return series(folder, counts(-1, (-21.5, 15.9)), "GantryAngle", ANGLES % 360, **attributes)


@pytest.mark.parametrize(
    "write",
    [
        run,
        lambda folder: run(folder, PositionerPrimaryAngleIncrement=list(ANGLES + 175)).parent,
        lambda folder: run(folder, PositionerPrimaryAngleIncrement=[0] + [10] * 35),
        lambda folder: run(folder, COUNTS[..., ::-1], FieldOfViewHorizontalFlip="YES"),
        lambda folder: run(folder, 50_000 - COUNTS, RescaleSlope=-2, RescaleIntercept=100_000),
        lambda folder: run(folder, syntax=uid.RLELossless),
        lambda folder: series(folder, **C_ARM),
        lambda folder: series(folder, **C_ARM) / "IM7",
        enhanced,
        gantry,
    ],
)
def test_from_file_to_volume(tmp_path, write):
    scan, report = read(write(tmp_path))
    assert_consistent(scan, tolerance=0.01)
    assert_reconstructs(scan)
    assert not report.warnings


def test_images_with_no_geometry_are_described_and_taken_in_their_own_order(tmp_path):
    assert "has no PositionerPrimaryAngle, Distance" in refusal(series(tmp_path, key=None))
    data = 'projections = "IM*"\nwhite = 40000\nflip_rows = true\nflip_cols = true'
    keys = {"det_spacing": list(PITCH), "det_center": 25, "angles_deg": "{ start = 5, step = 10 }"}
    assert_consistent(read(describe(tmp_path, data, **keys))[0])
    (tmp_path / "IM14").unlink()
    assert "instance 3 is missing" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"PositionerSecondaryAngle": 12}, "PositionerSecondaryAngle of up to 12, which is not"),
        ({"PixelIntensityRelationship": "DISP"}, "not proportional to the intensity"),
    ],
)
def test_what_is_set_and_unused(tmp_path, changes, said):
    assert said in read(run(tmp_path, **changes))[1].warnings[0]


def test_faults_name_the_file(tmp_path):
    assert "run.dcm has 2 values" in refusal(run(tmp_path, PositionerPrimaryAngleIncrement=[0, 1]))
    assert "claims 2,000,000,000 views" in refusal(run(tmp_path, NumberOfFrames=2 * 10**9))
    assert "run.dcm is deflated" in refusal(
        run(tmp_path, syntax=uid.DeflatedExplicitVRLittleEndian)
    )
    whole = (path := run(tmp_path)).read_bytes()
    for size in (50, 9000, len(whole) - 100):
        path.write_bytes(whole[:size])
        assert "run.dcm is truncated" in refusal(path)
    path.unlink()
    series(tmp_path, COUNTS[:3], None, ImagePositionPatient=[0, 0, 1], **C_ARM)
    assert "already reconstructed" in refusal(tmp_path)
    save(tmp_path / "other", COUNTS[0], SeriesInstanceUID="1.2.4")
    assert "several DICOM series" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("first", "values"),
    [(0, ANGLES), (-175, ANGLES), (-175, ANGLES + 175), (-175, [0] + [10] * 35)],
)
def test_increments_may_be_angles_offsets_or_steps(tmp_path, first, values):
    given = {
        "PositionerPrimaryAngle": first,
        "PositionerPrimaryAngleIncrement": list(map(float, values)),
    }
    np.testing.assert_allclose(read(run(tmp_path, **given))[0].geometry.angles_deg, ANGLES + 180)


def test_a_patient_keeps_their_sides_in_a_volume_and_its_model(tmp_path):
    scan = read(run(tmp_path))[0].select(range(0, 36, 2))
    result = reconstruct(scan, Grid((10, 14, 16), 1.5), steps=4, prior="tv")
    model = next(path for path in result.save(tmp_path / "v.nii") if "model" in path.name)
    load_model(model).save(tmp_path / "v.nrrd")
    image, (values, header) = nibabel.load(tmp_path / "v.nii"), nrrd.read(str(tmp_path / "v.nrrd"))
    peak = np.unravel_index(values.argmax(), values.shape)
    assert header["space"] == "left-posterior-superior"
    left_back_head = header["space origin"] + peak @ header["space directions"]
    np.testing.assert_allclose(left_back_head, BLOBS[1].center, atol=1.1)
    np.testing.assert_allclose(
        image.affine[:3] @ [*peak, 1], left_back_head * (-1, -1, 1), atol=1e-4
    )


def test_the_frames_times_are_read(tmp_path):
    scan = load_scan(run(tmp_path, FrameTimeVector=[0, *[40, 60] * 17, 40]), views=12)
    assert scan.times[:3] == pytest.approx([0, 0.14, 0.3])
