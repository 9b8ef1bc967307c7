"""Data Exchange and NXtomo."""

import h5py
import numpy as np
import pytest

from inrgrad import ConeBeam, ParallelBeam, load_scan
from tests.io.scans import PHANTOM, assert_consistent, describe, read, refusal, same

BEAM = ParallelBeam(np.arange(18) * 10.0, (12, 30), (1.1, 0.8), (5.5, 15.3))
DARK, GAIN = np.random.default_rng(0).uniform([[[80]], [[800]]], [[[120]], [[1200]]], (2, 12, 30))


def counts(geometry=BEAM):
    return DARK + GAIN * np.exp(-PHANTOM.projections(geometry).numpy())


def put(group, name, value, units=None, **options):
    dataset = group.create_dataset(name, data=value, **options)
    if units:
        dataset.attrs["units"] = units
    return dataset


def exchange(path, axes="theta:y:x", angles=BEAM.angles_deg, units="deg", **options):
    order = [["theta", "y", "x"].index(axis) for axis in axes.split(":")]
    with h5py.File(path, "w") as file:
        put(file, "exchange/data", counts().transpose(order), **options).attrs["axes"] = axes
        put(file, "exchange/data_white", [DARK + GAIN - 9, DARK + GAIN + 9])
        put(file, "exchange/data_dark", DARK)
        put(file, "exchange/theta", angles, units)
        put(file, "measurement/instrument/detector/actual_pixel_size_x", 800, np.bytes_(b"microns"))
        put(file, "measurement/instrument/detector/actual_pixel_size_y", [0.0011], "m")
    return path


def nxtomo(path, geometry=BEAM, entry="entry1/tomo_entry", **fields):
    flat, junk = DARK + GAIN, np.zeros_like(DARK)
    images, angles = counts(geometry), geometry.angles_deg
    with h5py.File(path, "w") as file:
        group = file.create_group(entry)
        group["definition"] = "NXtomo"
        detector = group.create_group("instrument/detector")
        put(detector, "data", [DARK, flat + 9, *images[:5], junk, *images[5:], flat - 9])
        put(detector, "image_key", [2, 1, *[0] * 5, 3, *[0] * 13, 1])
        put(group, "sample/rotation_angle", [0, 0, *angles[:5], 77, *angles[5:], 0], "degree")
        put(detector, "x_pixel_size", geometry.det_spacing[1], "mm")
        put(detector, "y_pixel_size", 1000 * geometry.det_spacing[0], "µm")
        for name, (value, units) in fields.items():
            put(group["instrument"], name.replace("__", "/"), value, units)
    return path


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"axes": "y:theta:x", "chunks": (1, 18, 30), "compression": "gzip"},
        {"axes": "x:theta:y"},
        {"chunks": (5, 4, 30), "dtype": ">f4"},
        {"angles": np.deg2rad(BEAM.angles_deg), "units": "rad"},
        {"units": None},
    ],
)
def test_data_exchange(tmp_path, form):
    scan, report = read(exchange(tmp_path / "scan.H5", **form), rows=(2, 11))
    assert_consistent(scan, tolerance=0.02)
    assert not report.warnings


def test_radians_that_are_not_declared(tmp_path):
    path, angles = tmp_path / "scan.h5", np.deg2rad(BEAM.angles_deg)
    with pytest.warns(UserWarning, match="no unit and look like radians"):
        assert_consistent(load_scan(exchange(path, angles=angles, units=None)), tolerance=0.02)
    assert "scan.h5 run from 0 to 2.967, which looks like" in refusal(exchange(path, angles=angles))


def test_a_description_overrides_the_geometry(tmp_path):
    exchange(tmp_path / "scan.h5")
    keys = dict.fromkeys(["sod", "sdd", "angles_deg"]) | {"beam": '"parallel"'}
    describe(tmp_path, 'projections = "scan.h5"', det_spacing=3, det_center=15.3, **keys)
    scan = load_scan(tmp_path)
    assert scan.geometry == ParallelBeam(BEAM.angles_deg, (12, 30), 3, (5.5, 15.3))
    np.testing.assert_allclose(scan.projections, PHANTOM.projections(BEAM), atol=1e-5)


@pytest.mark.parametrize("entry", ["entry0000", "entry1/tomo_entry"])
def test_nxtomo(tmp_path, entry):
    axis = {"detector__x_rotation_axis_pixel_position": (15.3, None)}
    scan = load_scan(nxtomo(tmp_path / "scan.nxs", entry=entry, **axis))
    assert scan.geometry == BEAM
    assert_consistent(scan, tolerance=1e-5)


def test_nxtomo_with_a_near_source_is_a_cone(tmp_path):
    cone = ConeBeam(np.arange(18) * 20.0, (12, 30), (2.2, 1.6), 50, 110, (5.5, 15.3))
    places = {"source__distance": (-0.05, "m"), "detector__distance": (60, "mm")}
    assert_consistent(load_scan(nxtomo(tmp_path / "scan.nx", cone, **places)), tolerance=0.02)


def test_a_size_with_no_unit_is_not_guessed(tmp_path):
    with h5py.File(nxtomo(tmp_path / "scan.nx", entry="e"), "r+") as file:
        del file["e/instrument/detector/x_pixel_size"].attrs["units"]
    scan, report = read(tmp_path)
    assert scan.geometry.det_spacing == (1, 1)
    assert "x_pixel_size is 0.8 but has no unit" in report.assumed[0]


def test_faults_name_the_file(tmp_path):
    path = tmp_path / "scan.h5"
    assert "scan.h5 has 17 angles but there are 18" in refusal(exchange(path, angles=range(17)))
    path.write_bytes(path.read_bytes()[:9000])
    assert "scan.h5 is truncated" in refusal(path)
    with h5py.File(path, "w") as file:
        file["volume"] = 1
    assert "scan.h5 is neither Data Exchange" in refusal(path)
    with h5py.File(path, "w") as file:
        file["exchange/data"] = h5py.ExternalLink("frames.h5", "data")
    assert "links to frames.h5, which is missing" in refusal(path)


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((10**9, 2, 2), "claims 1,000,000,000 views"), ((900_000, 9000, 9000), "this machine has")],
)
def test_a_file_that_claims_too_much(tmp_path, shape, cause):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", shape, "u2", chunks=(1, 2, 2))
    assert cause in refusal(tmp_path)


def changed(path, changes):
    """Sets datasets, with a unit if the value is a pair. Names start at the entry `e`."""
    with h5py.File(path, "r+") as file:
        for name, value in changes.items():
            file["e"].pop(name, None)
            put(file["e"], name, *(value if isinstance(value, tuple) else [value]))
    return path


@pytest.mark.parametrize(
    "name", ["sample/{}_pixel_size", "instrument/detector/{}_magnified_pixel_size"]
)
def test_the_pixel_size_behind_optics(tmp_path, name):
    sizes = {name.format("x"): (800, "um"), name.format("y"): (1.1, "mm")}
    sizes |= {f"instrument/detector/{axis}_pixel_size": (8, "mm") for axis in "xy"}
    assert_consistent(
        load_scan(changed(nxtomo(tmp_path / "s.nx", entry="e"), sizes)), tolerance=0.02
    )


def test_a_cone_with_its_pixel_size_at_the_sample(tmp_path):
    cone = ConeBeam(np.arange(18) * 20.0, (12, 30), (2.2, 1.65), 50, 110, (5.5, 15.3))
    changes = {"instrument/source/distance": (-50, "mm"), "instrument/detector/distance": (6, "cm")}
    changes |= {"sample/x_pixel_size": (0.75, "mm"), "sample/y_pixel_size": (1, "mm")}
    scan = load_scan(changed(nxtomo(tmp_path / "s.nx", cone, "e"), changes))
    assert scan.geometry.det_spacing == pytest.approx((2.2, 1.65))


def test_data_exchange_behind_optics(tmp_path):
    with h5py.File(exchange(tmp_path / "scan.h5"), "r+") as file:
        group = file["measurement/instrument"]
        del group["detector"]
        put(group, "detector/pixel_size", 6.5, "um")
        group["detector/binning_x"] = group["detector/binning_y"] = 2
        group["detection_system/objective/magnification"] = "10x"
    assert load_scan(tmp_path).geometry.det_spacing == pytest.approx((0.0013, 0.0013))


@pytest.mark.parametrize("as_turn", [False, True])
@pytest.mark.parametrize(("axis", "flag", "about"), [(1, "y", [1, 0, 0]), (2, "x", [0, 1, 0])])
def test_a_flipped_detector(tmp_path, axis, flag, about, as_turn):
    with h5py.File(nxtomo(tmp_path / "s.nx", entry="e"), "r+") as file:
        detector = file["e/instrument/detector"]
        detector["data"][:] = np.flip(detector["data"][:], axis)
        detector["x_rotation_axis_pixel_position"] = 29 - 15.3 if flag == "x" else 15.3
        if as_turn:
            turn = put(detector, "transformations/r", 180, "degree")
            turn.attrs.update(transformation_type="rotation", vector=about)
        else:
            detector[f"{flag}_flipped"] = True
    assert_consistent(load_scan(tmp_path))


def test_groups_are_found_by_class_and_angles_by_name(tmp_path):
    with h5py.File(nxtomo(tmp_path / "s.nxs", entry="e"), "r+") as file:
        file.move("e/instrument/detector", "e/instrument/imaging")
        file["e/instrument/imaging"].attrs["NX_class"] = "NXdetector"
        file.move("e/sample/rotation_angle", "e/imaging/gts_theta_value")
        file["e/imaging/data"] = h5py.SoftLink("/e/instrument/imaging/data")
        file["e/imaging/mirror_angle"], file["e/loop"] = np.linspace(0, 0.1, 22), file["e"]
    scan, report = read(tmp_path)
    assert_consistent(scan, tolerance=0.02)
    assert "the angles are /e/imaging/gts_theta_value, going by its name" in report.assumed
    assert not report.warnings


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("sample/z_translation", (np.arange(22.0), "mm"), "a sample that moves by 18 mm"),
        (
            "sample/x_translation",
            (np.eye(22)[1] * 9 + np.arange(22) / 1e3, "mm"),
            None,
        ),  # for a flat
        ("instrument/detector/count_time", 1 + np.eye(22)[1], "count_time from 1 to 2"),
        ("instrument/detector/magnification", 10, "a magnification of 10"),
    ],
)
def test_what_is_set_and_unused(tmp_path, name, value, said):
    warnings = read(changed(nxtomo(tmp_path / "s.nx", entry="e"), {name: value}))[1].warnings
    assert [said in warning for warning in warnings] == [True] * bool(said)


def test_a_virtual_dataset_whose_source_is_missing(tmp_path):
    layout = h5py.VirtualLayout((18, 12, 30), "f4")
    layout[:] = h5py.VirtualSource("frames.h5", "data", (18, 12, 30))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    assert "links to frames.h5, which is missing" in refusal(tmp_path)


@pytest.mark.parametrize(("stated", "found"), [(15.3 - 14.5, False), (22.0, True)])
def test_the_axis_may_count_from_the_middle_or_be_wrong(tmp_path, stated, found):
    axis = {"detector__x_rotation_axis_pixel_position": (stated, None)}
    scan, report = read(nxtomo(tmp_path / "s.nx", **axis))
    assert scan.geometry.det_center[1] == pytest.approx(15.3, abs=0.1 if found else 1e-9)
    assert any("found from the data" in note for note in report.assumed) == found


def test_a_beam_monitor_evens_out_the_views(tmp_path):
    steady, beam = load_scan(nxtomo(tmp_path / "s.nx", entry="e")), np.linspace(1, 0.7, 22)
    with h5py.File(tmp_path / "s.nx", "r+") as file:
        frames = file["e/instrument/detector/data"]
        frames[:] = DARK + (frames[:] - DARK) * beam[:, None, None]
        file["e/control/data"] = np.r_[0, 200 * beam[1:]]
    assert (load_scan(tmp_path).projections - steady.projections).abs().max() < 3e-3
    with h5py.File(tmp_path / "s.nx", "r+") as file:
        file["e/control/data"][4] = 0
    assert "a beam monitor" in read(tmp_path)[1].warnings[0]


@pytest.mark.parametrize(
    ("name", "bad", "said"), [("dark", DARK + GAIN, "beam on"), ("white", DARK, "too little")]
)
def test_a_reference_of_the_wrong_kind_is_left_out(tmp_path, name, bad, said):
    good = load_scan(exchange(tmp_path / "s.h5"))
    with h5py.File(tmp_path / "s.h5", "r+") as file:
        file[f"exchange/data_{name}"] = [
            bad,
            *file.pop(f"exchange/data_{name}")[:].reshape(-1, 12, 30),
        ]
    scan, report = read(tmp_path)
    assert same(scan, good) and said in report.repairs[0] and "image 0" in report.repairs[0]


def test_angles_that_are_all_alike_are_refused(tmp_path):
    assert "are at 0°; give their angles" in refusal(
        exchange(tmp_path / "s.h5", angles=np.zeros(18))
    )


@pytest.mark.parametrize("counter", [np.ones((22, 1, 4)), h5py.ExternalLink("absent.h5", "/data")])
def test_the_camera_is_told_from_a_counter_and_keeps_its_keys_when_named(tmp_path, counter):
    alone = load_scan(nxtomo(tmp_path / "s.nxs", entry="e"))
    with h5py.File(tmp_path / "s.nxs", "r+") as file:
        file["e/instrument/A/image_key"] = file["e/instrument/detector/image_key"][:]
        file["e/instrument/A/data"] = counter
    assert same(load_scan(tmp_path), alone)
    (tmp_path / "scan.toml").write_text(
        '[geometry]\nbeam = "parallel"\ndet_spacing = [1.1, 0.8]\n'
        'angles_deg = "s.nxs:/e/sample/rotation_angle"\n'
        '[data]\nprojections = "s.nxs:/e/instrument/detector/data"\n'
    )
    assert same(load_scan(tmp_path), alone)
