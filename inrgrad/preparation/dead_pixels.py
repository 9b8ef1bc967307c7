"""Finding the detector pixels that do not respond, and filling them in."""

import numpy as np
from scipy.ndimage import distance_transform_edt, median_filter


def unresponsive(gain: np.ndarray) -> np.ndarray:
    """Where the open beam, flat less dark, adds nothing, or under a fifth of that nearby."""
    gain = np.nan_to_num(gain, posinf=0, neginf=0)
    nearby = np.maximum(median_filter(gain, (1, 5)), median_filter(gain, (5, 1)))
    return gain <= np.maximum(0.2 * nearby, 0)


def stuck(images: np.ndarray) -> np.ndarray:
    """The pixels of `[view, row, col]` that never change, and stand out from neighbours that do."""
    result = np.zeros(images.shape[1:], bool)
    if len(images) < 4:
        return result
    constant = (images == images[0]).all(0)
    row, col = np.nonzero(constant[:, 1:-1] & ~constant[:, :-2] & ~constant[:, 2:])
    left, own, right = (images[:, row, col + step].astype(np.float32) for step in range(3))
    apart = (own > 1.1 * np.maximum(left, right)) | (own < 0.9 * np.minimum(left, right))
    result[row, col + 1] = apart.mean(0) >= 0.5
    return result


def fill(image: np.ndarray, bad: np.ndarray) -> None:
    """Give each `bad` pixel the mean of its good neighbours, or failing that the nearest value."""
    if not bad.any():
        return
    row, col = np.nonzero(bad)
    total, count = np.zeros((2, len(row)), np.float32)
    for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        # Clipped at the border, a neighbour is the pixel itself, which is bad.
        near = (row + down).clip(0, len(image) - 1), (col + across).clip(0, image.shape[1] - 1)
        total += np.where(bad[near], 0, image[near])
        count += ~bad[near]
    image[row, col] = total / np.maximum(count, 1)
    if not count.all():
        inner = row[count == 0], col[count == 0]
        box = tuple(slice(max(at.min() - 1, 0), at.max() + 2) for at in inner)
        left = np.zeros_like(bad)
        left[inner] = True
        nearest = distance_transform_edt(left[box], return_distances=False, return_indices=True)
        image[box] = image[box][tuple(nearest)]
