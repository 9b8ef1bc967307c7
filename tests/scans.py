"""Geometries and objects that the tests of filters and classical methods share."""

import numpy as np
from scipy.spatial.transform import Rotation

from inrgrad import VectorBeam


def turn(views, arc=360.0, start=0.0):
    return start + np.arange(views) * arc / views


def as_vectors(cone, *, roll=0.0, nod=0.0, lean=0.0, shift=(0, 0, 0)):
    """A cone beam's vectors, with the detector turned and then the whole scanner moved.

    `roll` turns the detector in its plane, `nod` about its rows, and `lean` the scanner about x.
    """
    table = np.array(VectorBeam.from_poses(cone.poses(), cone.det_shape).vectors).reshape(-1, 4, 3)
    for view in table:
        cols, rows = view[2:] / np.linalg.norm(view[2:], axis=1, keepdims=True)
        for axis, angle in [(np.cross(cols, rows), roll), (cols, nod)]:
            view[2:] = Rotation.from_rotvec(axis * angle, degrees=True).apply(view[2:])
    table = table @ Rotation.from_euler("x", lean, degrees=True).as_matrix().T
    table[:, :2] += shift
    return table.reshape(-1, 12)


def as_matrices(geometry):
    """`[views, 3, 4]` matrices from (x, y, z, 1) to a multiple of (col, row, 1)."""
    poses = geometry.poses()
    frames = np.stack([poses.col_step, poses.row_step, poses.corner - poses.source], 2)
    moves = np.concatenate([np.tile(np.eye(3), (len(frames), 1, 1)), -poses.source[..., None]], 2)
    return np.linalg.solve(frames, moves)
