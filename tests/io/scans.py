"""Small scans on disk, and ways to judge what is read from them."""

import numpy as np
import pytest
import tifffile
import torch
from scipy.spatial.transform import Rotation

from inrgrad import ConeBeam, Grid, Projector, fbp
from inrgrad.io import Reading
from inrgrad.phantoms import Blob, Phantom

# No mirror image or turn of these looks like them.
BLOBS = (Blob((5.0, -2.0, 2.5), 1.6, 0.12), Blob((-2.0, 4.5, -2.0), 1.6, 0.2))
PHANTOM = Phantom(BLOBS)
CONE = ConeBeam(np.arange(12) * 30.0, (14, 22), (2.2, 2.0), 50, 100, (6.2, 11.25))
LINE_INTEGRALS = PHANTOM.projections(CONE).numpy()
WHITE = 250
COUNTS = np.round(WHITE * np.exp(-LINE_INTEGRALS)).astype(np.uint8)

GEOMETRY = {
    "beam": '"cone"',
    "sod": "50.0",
    "sdd": "100.0",
    "det_spacing": "[2.2, 2.0]",
    "det_center": "[6.2, 11.25]",
    "angles_deg": "{ start = 0.0, step = 30.0 }",
}


def description(data, **geometry):
    """The text of a scan.toml for `CONE`, with keys changed, or removed by None."""
    lines = [f"{key} = {value}" for key, value in (GEOMETRY | geometry).items() if value]
    return "\n".join(["[geometry]", *lines, "[data]", data, ""])


def describe(folder, data=f'projections = "*.tif"\nwhite = {WHITE}', **geometry):
    (folder / "scan.toml").write_text(description(data, **geometry), encoding="utf-8")
    return folder


def write_images(folder, images=COUNTS, name="p_{:03}.tif", write=tifffile.imwrite, first=0):
    folder.mkdir(parents=True, exist_ok=True)
    for index, image in enumerate(images, first):
        write(folder / name.format(index), image)
    return folder


def read(path, **options):
    return Reading(path, **options).load()


def assert_is_the_counts(path):
    scan, report = read(path)
    assert scan.geometry == CONE
    np.testing.assert_allclose(scan.projections, -np.log(COUNTS / WHITE), atol=2e-6)
    assert not report.warnings
    return report


def refusal(path, **options):
    with pytest.raises(ValueError, match=r".") as caught:
        read(path, **options)
    return str(caught.value)


def assert_consistent(scan, phantom=PHANTOM, tolerance=2e-3):
    """The data are what the geometry sees of the phantom."""
    expected = phantom.projections(scan.geometry)
    assert expected.max() > 0.1
    assert (scan.projections - expected).abs().max() < tolerance * expected.max()


def assert_reconstructs(scan, blobs=BLOBS):
    """FBP finds each blob in its place and with its attenuation."""
    for blob in blobs:
        sigma = blob.radii[0]
        grid = Grid((9, 9, 9), sigma / 3, blob.center[::-1], fov=None)
        image = fbp(scan.projections, Projector(scan.geometry, grid))
        truth = Phantom(blobs).volume(grid)
        assert (image - truth).norm() < 0.1 * truth.norm()
        assert float(image.sum()) == pytest.approx(float(truth.sum()), rel=0.05)


def radiograph(blobs, turn, source, pixels):
    """Line integrals in a laboratory whose scanner stands still while `turn` moves the object."""
    rays = pixels - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0.0
    for blob in blobs:
        offset, sigma = turn(np.array(blob.center)) - source, blob.radii[0]
        miss = offset @ offset - (rays @ offset) ** 2
        total = total + blob.value * np.sqrt(2 * np.pi) * sigma * np.exp(-miss / (2 * sigma**2))
    return total


def turned(angle_deg):
    """Anticlockwise, seen from +z."""
    return Rotation.from_euler("z", angle_deg, degrees=True)


def same(first, second):
    return first.geometry == second.geometry and torch.equal(first.projections, second.projections)
