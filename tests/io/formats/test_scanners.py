"""Nikon, Bruker, GE and TESCAN scans, simulated in the lab's frame with the object turning."""

import re
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest
import tifffile
import torch
from scipy.spatial.transform import Rotation

from inrgrad import load_scan
from inrgrad.io import Reading
from inrgrad.phantoms import Blob
from tests.io.scans import (
    BLOBS,
    assert_consistent,
    assert_reconstructs,
    radiograph,
    read,
    refusal,
    same,
    turned,
    write_images,
)


@dataclass(frozen=True)
class Scanner:
    """The source is on -y, and z is up. Images are stored with their top row first."""

    shape: tuple
    pitch: float
    sod: float
    sdd: float
    turns: np.ndarray  # of the object, anticlockwise from above
    white: float
    name: str
    first: int = 1
    facing: tuple | None = None  # the stored pixel nearest the source, if not the middle
    columns: int = 1  # the sign of x along the stored columns
    axis_x: float = 0.0
    lean: tuple = (0.0, 0.0)  # of the axis's top, in degrees towards +x and +y
    dark: int | None = None  # if it is saved, with a flat

    def image(self, blobs, view, rows, cols):
        row0, col0 = self.facing or (np.array(self.shape) - 1) / 2
        x, z = np.meshgrid(self.columns * (cols - col0) * self.pitch, (row0 - rows) * self.pitch)
        pixels = np.stack([x, np.full_like(x, self.sdd - self.sod), z], -1)
        lean = Rotation.from_euler("yx", [self.lean[0], -self.lean[1]], degrees=True)
        pose = lean * turned(self.turns[view])
        source, shift = np.array([0, -self.sod, 0]), np.array([self.axis_x, 0, 0])
        return self.white * np.exp(
            -radiograph(blobs, lambda p: pose.apply(p) + shift, source, pixels)
        )

    def write(self, folder):
        axes = [np.arange(size) for size in self.shape]
        images = [self.image(BLOBS, view, *axes).round() for view in range(len(self.turns))]
        self.write_references(folder)
        images = np.array(images, np.uint16) + (self.dark or 0)
        return write_images(folder, images, self.name, first=self.first)

    def write_references(self, folder):
        for name, level in {"di": 0, "io": self.white}.items() if self.dark is not None else ():
            image = np.full(self.shape, self.dark + level, "u2")
            tifffile.imwrite(folder / f"{name}000000.tif", image)

    def write_part(self, folder, blobs, views, rows):
        """Full-size files, in which only what will be read is filled in."""
        self.write_references(folder)
        wanted = set(np.arange(views) * len(self.turns) // views)
        size = rows[1] - rows[0], self.shape[1]
        nodes = np.linspace(rows[0], rows[1] - 1, 48), np.linspace(0, size[1] - 1, 192)
        for view in range(len(self.turns)):
            path = folder / self.name.format(view + self.first)
            if view not in wanted:
                path.touch()
                continue
            coarse = torch.tensor(self.image(blobs, view, *nodes), dtype=torch.float32)[None, None]
            fine = torch.nn.functional.interpolate(
                coarse, size, mode="bilinear", align_corners=True
            )
            tifffile.memmap(path, shape=self.shape, dtype="u2")[slice(*rows)] = fine[0, 0].numpy()


def lego(folder):
    logged = np.loadtxt(folder / "_ctdata.txt", skiprows=3)[:1570, 1]
    turns = 180 - 40.20631 - (logged - logged[0])
    name = "Lego_alignment test_1_{:04}.tif"
    scanner = Scanner((1000, 1000), 0.4, 33.97571, 679.5143, turns, 58500, name)
    return replace(scanner, columns=-1, axis_x=0.0277442, lean=(-0.07657059, 0))


def skyscan(shape, voxel, sod, sdd, turns, white, prefix, line):
    """No log gives the axis, so it is put 7 columns off."""
    facing = shape[0] - 1 - line, (shape[1] - 1) / 2 + 7
    return Scanner(shape, voxel * sdd / sod, sod, sdd, -turns, white, prefix + ".tif", 0, facing)


def phoenix(name, sod, count, white):
    turns = -np.arange(count) * 360 / count
    return Scanner(
        (2024, 2014), 0.2, sod, 807.1353464, turns, white, name + "{:05}.tif", axis_x=0.25
    )


DRP = skyscan(
    (896, 1075),
    0.019797722,
    200.709,
    270.98833,
    np.arange(471) * 0.4,
    57000,
    "DRP_P21_3~00{:08}",
    528,
)
MML = "MML0514A_gg_lumbar1_al_26.8um_2k_"
REAL = {
    "nikon/Lego_alignment test_1.xtekct": lego,
    "nikon/Lego_alignment test_1_01.xtekct": lego,
    "bruker/DRP_P21_3.log": DRP,
    "bruker/DRP_P21_3_rec.log": DRP,
    f"bruker/{MML}.log": skyscan(
        (2240, 2240), 0.026844857, 197.738, 364.0, np.arange(1200) * 0.2, 61000, MML + "{:04}", 1088
    ),
    "ge/FEG230530_409.pca": phoenix("FEG230530_409", 41.52975, 1300, 3250),
    "ge/FEG230530_413.pca": phoenix("FEG230530_413", 49.359, 900, 4420),
    # From the places of the source, the image and the axis under [POIs], which the reader ignores.
    "tescan/data settings XRE.txt": Scanner(
        (948, 960),
        0.3,
        150.0,
        599.9994,
        np.arange(1440) / 4,
        30000,
        "scan_{:06}.tif",
        0,
        ((179.1992 - 36.998) / 0.3 - 0.5, 144 / 0.3 - 0.5),
        axis_x=-0.0033,
        dark=0,
    ),
}


@pytest.mark.parametrize("name", REAL)
def test_real_metadata_gives_place_orientation_and_units(data, tmp_path, name):
    source = data / "scanner-files" / name
    shutil.copy(source, tmp_path)
    scanner = REAL[name]
    if callable(scanner):
        shutil.copy(source.parent / "_ctdata.txt", tmp_path)
        scanner = scanner(source.parent)
    unit = scanner.shape[1] * scanner.pitch * scanner.sod / scanner.sdd / 100
    places = [(21, -9, 2.5), (-8, 19, -2.5)]
    blobs = [Blob(np.multiply(place, unit), 2 * unit, 0.1 / unit) for place in places]
    middle, half = round((scanner.facing or [scanner.shape[0] / 2])[0]), scanner.shape[1] // 11
    rows = middle - half, middle + half
    scanner.write_part(tmp_path, blobs, 24, rows)
    scan, report = read(tmp_path, views=24, rows=rows, binning=scanner.shape[1] // 200)
    assert_reconstructs(scan, blobs)
    if (tmp_path / "_ctdata.txt").exists():
        assert scan.times[0] == 2.8319 and 1000 < scan.times[-1] < 1120
    assert ["connected scans" in warning for warning in report.warnings] == [True] * ("DRP" in name)


@pytest.mark.parametrize(
    ("name", "across", "up"), [("DRP_P21_3", 6.069781, 5.060536), (MML, 17.291304, 17.291304)]
)
def test_bruker_pixels_give_the_cone_angles_that_nrecon_logged(data, tmp_path, name, across, up):
    shutil.copy(data / f"scanner-files/bruker/{name}.log", tmp_path)
    REAL[f"bruker/{name}.log"].write_part(tmp_path, BLOBS, 1, (0, 2))
    beam = Reading(tmp_path).geometry
    halves = np.multiply(beam.det_shape, beam.det_spacing) / 2
    assert np.rad2deg(2 * np.arctan(halves / beam.sdd)) == pytest.approx([up, across], rel=1e-5)


STEPS = np.arange(20) * 18.0
SMALL = Scanner((24, 36), 1.2, 50.5, 101.0, -STEPS, 60000, "Zahn_é{:04}.tif")
NIKON = replace(SMALL, turns=180 - 25.5 - STEPS, name="Zahn_é_{:04}.tif", columns=-1, axis_x=-0.75)
SCANS = {
    "Zahn_é.xtekct": (
        replace(NIKON, facing=(12.0, 17.0), lean=(2.5, -3.5)),
        "[XTekCT]\nName=Zahn_é\nInputSeparator=_\nInputFolderName=\nSrcToObject=50.5\n"
        "SrcToDetector=101.0\nDetectorPixelsX=36\nDetectorPixelsY=24\nDetectorPixelSizeX=1.2\n"
        "DetectorPixelSizeY=1.2\nDetectorOffsetX=0.6\nDetectorOffsetY=0.6\nProjections=20\n"
        "InitialAngle=25.5\nAngularStep=18.0\nWhiteLevel=60000\nObjectOffsetX=0.75\n"
        "ObjectRoll=2.5\nObjectTilt=-3.5\n[Xrays]\nName=µ\n",
    ),
    "Zahn_é.log": (
        replace(SMALL, first=0, facing=(10, 18.6)),
        "[System]\nScanner=SkyScan\n[Acquisition]\nFilename Prefix=Zahn_é\nNumber Of Files=  20\n"
        "Number Of Rows= 24\nNumber Of Columns= 36\nObject to Source (mm)=50.5\n"
        "Camera to Source (mm)=101.0\nImage Pixel Size (um)=600.0\nOptical Axis (line)= 13\n"
        "Rotation Step (deg)=18.000\nRotation Direction=CC\nReference Intensity=60000\n",
    ),
    "Zahn_é.pca": (
        replace(SMALL, facing=(12.5, 17.0), axis_x=0.9),
        "[General]\nSystemName=v|tome|x µCT\n[Geometry]\nFDD=101.0\nFOD=50.5\nVoxelSizeX=0.6\n"
        "VoxelSizeY=0.6\ncx=17.0\ncy=12.5\n[CT]\nNumberImages=20\nRotationSector=360.0\n"
        "[CalibValue]\nNumberImages=18\n[Image]\nDimX=36\nDimY=24\nFreeRay=60000\n",
    ),
    "data settings XRE.txt": (
        Scanner(
            (24, 36),
            1.2,
            50.5,
            101.0,
            15 + STEPS,
            60000,
            "scan_{:06}.tif",
            0,
            (12.5, 17),
            1,
            0.9,
            dark=90,
        ),
        "[Camera settings]\nColumns = 36\nRows = 24\n[Acquisition settings]\nprojs_per_360 = 20\n"
        'total projections = 20\nFile base name = "scan_"\n[CT-parameters IN]\nSOD = "50.5"\n'
        'SDD = "101.0"\nPixel size = "1.2"\nStart angle = "15.0"\nLast angle = "375.0"\n'
        'VC = "13.0"\nHC = "17.5"\nCOR = "19.0"\nTilt = "0.0"\n',
    ),
}
XTEKCT, LOG, PCA, XRE = SCANS


def write(folder, name, old="", new="", **changes):
    scanner, text = SCANS[name]
    assert old in text
    replace(scanner, **changes).write(folder)
    (folder / name).write_text(text.replace(old, new), encoding="utf-8")
    return folder / name


@pytest.mark.parametrize("name", SCANS)
def test_every_offset_has_its_sign_in_any_spelling(tmp_path, name):
    path, text = write(tmp_path, name), SCANS[name][1]
    scan, report = read(tmp_path)
    assert_consistent(scan, tolerance=0.01)
    assert not report.warnings
    path.unlink()
    for content in (
        text.replace("\n", "\r\n").encode("utf-16"),
        text.replace(".", ",").encode("cp1252"),
        text.replace("=", " = ").upper().encode("utf-8-sig"),
        text.replace("é", "й").encode("cp1251"),  # a name that cannot be decoded
    ):
        (tmp_path / f"renamed{path.suffix.upper()}").write_bytes(content)
        assert same(load_scan(tmp_path), scan)


@pytest.mark.parametrize("name", SCANS)
def test_the_data_overrule_the_usual_direction(tmp_path, name):
    lean = "ObjectRoll=2.5\nObjectTilt=-3.5" * (name == XTEKCT)
    path = write(tmp_path, name, lean, turns=-SCANS[name][0].turns, lean=(0, 0))
    with pytest.warns(UserWarning, match="opposite direction"):
        assert_consistent(load_scan(path), tolerance=0.01)
    with pytest.warns(UserWarning, match="looks wrong"):
        load_scan(path, reverse=False)


def test_a_step_in_radians(tmp_path):
    with pytest.warns(UserWarning, match="span only 5.97°; are they radians"):
        load_scan(write(tmp_path, XTEKCT, "=18.0", "=0.314"))


def test_bruker_clockwise_and_with_no_reference_intensity(tmp_path):
    path = write(tmp_path, LOG, "CC\nReference Intensity=60000", "CW", turns=STEPS, white=51234)
    shutil.copy(path, tmp_path / "Zahn_é_rec.log")
    scan, report = read(tmp_path)
    assert_consistent(scan, tolerance=0.01)
    assert not report.warnings


def test_nikon_before_its_axis_was_searched_for(tmp_path):
    path = write(tmp_path, XTEKCT, "0.75\nObjectRoll=2.5\nObjectTilt=-3.5", "0.0", lean=(0, 0))
    scan, report = read(path)
    assert_consistent(scan, tolerance=0.01)
    column = float(report.assumed[-1].split("column ")[1].split(",")[0])
    assert column == pytest.approx(17 + 0.75 * 2 / 1.2, abs=0.05)


def test_nikon_with_the_older_keys_for_the_axis(tmp_path):
    tilt = np.tan(np.deg2rad(2.5)) * 12 * 1.2
    old = "ObjectOffsetX=0.75\nObjectRoll=2.5\nObjectTilt=-3.5"
    new = f"CentreOfRotationTop={1.5 - tilt}\nCentreOfRotationBottom={1.5 + tilt}"
    assert_consistent(load_scan(write(tmp_path, XTEKCT, old, new, lean=(2.5, 0))))


@pytest.mark.parametrize(
    ("name", "file", "header", "row"),
    [
        (
            XTEKCT,
            "_ctdata.txt",
            "Projections\tFrames\tExposure\n20\t1\t7.0\nProjection\tAngle(deg)\tTime(s)",
            "{}\t{:08.4f}\t2.5",
        ),
        (XTEKCT, "Zahn_é.ang", "Proj Angle(deg)", "{}: {}"),
        (PCA, "Zahn_é.pcp", "Datos|x 2\nImgNr\tRotPos\tU\tTime", "{}\t{}\t90\t2023-05-30 10:15:00"),
    ],
)
def test_logged_angles_are_used(tmp_path, name, file, header, row):
    uneven = STEPS + 4 * np.sin(np.arange(20))
    path = write(tmp_path, name, turns=SCANS[name][0].turns[0] - uneven)
    lines = [header, *(row.format(*entry) for entry in enumerate([*uneven, 360], 1))]
    (tmp_path / file).write_text("\n".join(lines))
    assert_consistent(load_scan(path), tolerance=0.02)
    (tmp_path / file).write_text("\n".join(lines[:-4]))
    assert f"{file} has 17 angles" in refusal(path)


@pytest.mark.parametrize("name", SCANS)
def test_a_missing_image_is_named(tmp_path, name):
    path, lost = write(tmp_path, name), tmp_path / SCANS[name][0].name.format(7)
    lost.unlink()
    assert refusal(path).startswith(f"{lost} is missing")


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        (XTEKCT, "SrcToObject", "SrcToObjetc", "the nearest key is SrcToObjetc"),
        (XTEKCT, "Projections=20", "Projections=2000000000", "claims 2,000,000,000 views"),
        (XTEKCT, "Projections=20", "Projections=10", "describes 10 images but there are 20"),
        (XTEKCT, "PixelsX=36", "PixelsX=100000", "claims images of 24 x 100000"),
        (XTEKCT, "=60000", "=60,000", "could mark decimals or thousands"),
        (XTEKCT, "=50.5", "=50.5\nSrcToObject=60", "different values in lines 5 and 6"),
        (LOG, "=CC", "=CC\nScanning Trajectory=SPIRAL", "only ROUND is read"),
        (LOG, "Rows= 24", "Rows= 25", "states 25 and 36"),
        (XRE, "File", 'Vertical mode = "Helical"\nFile', "only a circle is read"),
        (XRE, "projections = 20", "projections = 2000000000", "claims 2,000,000,000 views"),
        (PCA, "FOD=50.5", "FOD=far", "line 5: FOD is 'far'; expected a number"),
        (PCA, "FOD=50.5", "FOD=500", "sdd (101) is less than sod (500)"),
    ],
)
def test_faults_name_the_file(tmp_path, name, old, new, cause):
    message = refusal(write(tmp_path, name, old, new))
    assert name in message
    assert cause in message


@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        (XTEKCT, "[Xrays]", "Scattering=5\n[Xrays]", "Scattering = 5"),
        (XTEKCT, "[Xrays]", "CoefX1=1.0\nCoefX2=0.25\n[Xrays]", "CoefX2 = 0.25"),
        (PCA, "DimX", "Rotation=90\nDimX", "Rotation = 90 in [Image]"),
        (XRE, 'Tilt = "0.0"', 'Tilt = "0.4"', "Tilt = 0.4"),
    ],
)
def test_what_is_set_and_unused(tmp_path, name, old, new, said):
    (warning,) = read(write(tmp_path, name, old, new))[1].warnings
    assert f"{name} has {said}, which is not applied" in warning


def test_nikons_calibration_is_taken_from_the_file_that_has_it(tmp_path):
    write(tmp_path, XTEKCT).rename(tmp_path / "Zahn_é_01.xtekct")
    path = write(tmp_path, XTEKCT, "0.75\nObjectRoll=2.5\nObjectTilt=-3.5", "0")
    assert_consistent(load_scan(tmp_path), tolerance=0.01)
    path.write_text(SCANS[XTEKCT][1].replace("ObjectRoll=2.5", ""), encoding="utf-8")
    assert "Zahn_é.xtekct has another" in read(tmp_path)[1].warnings[0]


def test_bruker_images_that_join_two_positions_of_the_camera(tmp_path):
    joined = "Columns= 20\nNumber Of Horizontal Offset Positions=2\nHorizontal Overlap (pixel)=4"
    assert_consistent(load_scan(write(tmp_path, LOG, "Columns= 36", joined)), tolerance=0.01)
    (tmp_path / "Zahn_é_TS.csv").touch()
    assert "thermal shifts, Zahn_é_TS.csv, which is not applied" in read(tmp_path)[1].warnings[0]


@pytest.mark.parametrize(
    ("name", "saved_as", "slices"),
    [
        (LOG, "Zahn_é_rec.log", "Zahn_é_rec{:08}.tif"),
        (LOG, "Zahn_é_rec.log", "Zahn_é_rec_Tra{:04}.tif"),
        (XTEKCT, XTEKCT, "Zahn_é.vol"),
        (XTEKCT, XTEKCT, "Zahn_é_{:04}.tif"),
        (PCA, PCA, "slice_{}.tif"),
        (PCA, "notes.txt", "recon_{}.tif"),
    ],
)
def test_a_folder_of_finished_slices(tmp_path, name, saved_as, slices):
    text = SCANS[name][1].replace("[Xrays]", "VoxelsX=36\nVoxelsY=36\nVoxelsZ=9\n[Xrays]")
    (tmp_path / saved_as).write_text(text, encoding="utf-8")
    write_images(tmp_path, np.ones((9, 36, 36), "u1"), slices, first=2)
    assert "holds slices that are already reconstructed" in refusal(tmp_path)


def test_tescan_with_a_view_that_closes_the_turn_and_with_no_flat(tmp_path):
    write(tmp_path, XRE, "projections = 20", "projections = 21", turns=15 + np.arange(21) * 18)
    (tmp_path / "scan settings.txt").write_text("ScanID : 1\n")
    assert_consistent(load_scan(tmp_path / "scan settings.txt"), tolerance=0.01)
    (tmp_path / "io000000.tif").unlink()
    assert "has no flat (io000000.tif)" in read(tmp_path)[1].warnings[0]


def test_tescan_with_its_count_among_the_data_set_settings(tmp_path):
    write(tmp_path, XRE, "projections = 20", "projections = 21", turns=15 + np.arange(21) * 18)
    text = (path := tmp_path / XRE).read_text(encoding="utf-8")
    text = re.sub(r"(?s)\[Acquisition settings\].*?(?=\n\[|$)", "", text)
    path.write_text(
        f'{text}\n[Data set settings]\nnumber projections = "21"\nbasename = ""\n', "utf-8"
    )
    assert_consistent(load_scan(tmp_path), tolerance=0.01)
