import pytest

from inrgrad import Grid
from inrgrad.cli.grid_options import cropped, join_spaced_numbers, resampled

GRID = Grid((10, 40, 20), (2.0, 1.0, 2.0), (5, 0, -1))  # 20 x 40 x 40 mm


@pytest.mark.parametrize(
    ("shape", "voxel_size", "counts", "steps"),
    [
        (None, None, (10, 40, 20), (2, 1, 2)),
        ("80", None, (40, 80, 80), (0.5, 0.5, 0.5)),
        ("5,8,16", None, (5, 8, 16), (4, 5, 2.5)),
        ("5 X 8x16", None, (5, 8, 16), (4, 5, 2.5)),
        ("(5, 8, 16)", None, (5, 8, 16), (4, 5, 2.5)),
        (None, "4", (5, 10, 10), (4, 4, 4)),
        (None, "50,2,1e0", (1, 20, 40), (50, 2, 1)),
        ("3,4,5", "0.1", (3, 4, 5), (0.1, 0.1, 0.1)),
        ("8", "0.1", (4, 8, 8), (0.1, 0.1, 0.1)),
    ],
)
def test_shape_and_voxel_size(shape, voxel_size, counts, steps):
    assert resampled(GRID, shape, voxel_size) == Grid(counts, steps, (5, 0, -1))


@pytest.mark.parametrize(
    ("region", "shape", "voxel_size", "expected"),
    [
        ("0:4,-3:3,1:9", None, None, ((2, 6, 4), (2, 1, 2), (2, 0, 5))),
        (":,10:, :-11", None, "5", ((4, 2, 2), 5, (5, 15, -16))),
        ("7,-2:2,0:8", None, "0.5", ((1, 8, 16), 0.5, (7, 0, 4))),
        ("7,-2:2,0:8", "32", None, ((1, 16, 32), 0.25, (7, 0, 4))),
    ],
)
def test_regions(region, shape, voxel_size, expected):
    assert cropped(GRID, region, shape, voxel_size) == Grid(*expected, fov=None)


@pytest.mark.parametrize(
    ("shape", "voxel_size", "message"),
    [
        ("64,64", None, "--shape has 2 values, but the volume is 3D"),
        ("6.5", None, "--shape needs positive numbers"),
        ("0", None, "--shape needs positive numbers"),
        (None, "0,5", "decimal points, got '0,5'"),
        (None, "nan", "--voxel-size needs positive numbers"),
        (None, "1e-6", "too large.* in mm"),
    ],
)
def test_bad_sizes(shape, voxel_size, message):
    with pytest.raises(ValueError, match=message):
        resampled(GRID, shape, voxel_size)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (":,:", "2 values, but the volume is 3D"),
        ("3:1,:,:", "rising ranges .* '3:1'"),
        (":,1:2:3,:", "rising ranges"),
        (":,:inf,:", "rising ranges"),
        (":,:,30:40", "misses the model, whose x runs from -21 to 19 mm"),
    ],
)
def test_bad_regions(region, message):
    with pytest.raises(ValueError, match=message):
        cropped(GRID, region, None, None)


def test_numbers_may_be_separate_words():
    words = "--shape 4 5, 6 scan --steps 3 7 --voxel-size 0.5 2 -o v.npy"
    expected = "--shape 4,5,6 scan --steps 3 7 --voxel-size 0.5,2 -o v.npy"
    assert join_spaced_numbers(words.split()) == expected.split()
