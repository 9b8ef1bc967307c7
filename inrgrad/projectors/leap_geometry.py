"""Geometries and grids to and from LEAP's `tomographicModels`. The two share one frame."""

import math
from typing import Any

import numpy as np
import torch

from ..geometry import CircularBeam, ConeBeam, FanBeam, Geometry, Grid, ParallelBeam, VectorBeam

XYZ, ZYX = 0, 1  # LEAP's volume dimension orders


def is_leap_model(obj: object) -> bool:
    """Whether `obj` is a `leapctype.tomographicModels`, without importing LEAP."""
    return any(cls.__name__ == "tomographicModels" for cls in type(obj).__mro__)


def require_configured(leapct: Any) -> None:
    if not is_leap_model(leapct):
        raise TypeError(f"expected a leapctype.tomographicModels, got {type(leapct).__name__}")
    if leapct.libprojectors is None:
        raise OSError("leapctype did not find LEAP's compiled library; build LEAP or pass lib_dir")
    if not leapct.ct_geometry_defined():
        raise ValueError("this tomographicModels has no valid geometry; set a beam first")
    if not leapct.all_defined():
        raise ValueError(
            "this tomographicModels has no valid volume; call set_volume or set_default_volume"
        )


def from_leap(leapct: Any) -> tuple[Geometry, Grid]:
    """The geometry and the grid of a configured `leapctype.tomographicModels`."""
    require_configured(leapct)
    geometry = read_geometry(leapct)
    if geometry is None:
        raise ValueError(
            f"inrgrad has no geometry for this LEAP model ({leapct.get_geometry()}, "
            f"{leapct.get_numRows()} rows): fan beams of several rows, cone-parallel beams, and "
            "symmetric or attenuated models work only through LeapProjector"
        )
    return geometry, read_grid(leapct)


def is_planar(leapct: Any) -> bool:
    """Whether the model is one slice of a parallel or fan beam, which is 2D here."""
    return leapct.get_geometry() in ("PARALLEL", "FAN") and leapct.get_numRows() == 1


def read_geometry(leapct: Any) -> Geometry | None:
    """The model's geometry, or `None` where no class of ours describes it."""
    kind, axes = leapct.get_geometry(), slice(1 if is_planar(leapct) else 0, 2)
    symmetric = leapct.get_numAngles() == 1 and abs(leapct.get_axisOfSymmetry()) <= 30
    if symmetric or leapct.muSpecified():
        return None
    shape = (leapct.get_numRows(), leapct.get_numCols())[axes]
    spacing = _decimals(leapct.get_pixelHeight(), leapct.get_pixelWidth())[axes]
    if kind == "MODULAR":
        steps = leapct.get_colVectors() * spacing[1], leapct.get_rowVectors() * spacing[0]
        poses = leapct.get_sourcePositions(), leapct.get_moduleCenters(), *steps
        return VectorBeam(np.hstack(poses), shape)
    angles = leapct.get_angles()
    center = _decimals(leapct.get_centerRow(), leapct.get_centerCol())[axes]
    if kind == "PARALLEL":
        return ParallelBeam(angles, shape, spacing, center)
    sod, sdd, tau = _decimals(leapct.get_sod(), leapct.get_sdd(), leapct.get_tau())
    if kind == "FAN" and len(shape) == 1:
        return FanBeam(angles, shape, spacing, sod, sdd, center, tau)
    if kind != "CONE":
        return None
    curved = leapct.get_detectorType() == "CURVED"
    if curved:  # LEAP's columns are atan(width / sdd) apart in angle
        spacing = (spacing[0], sdd * math.atan(spacing[1] / sdd))
    pitch = 2 * math.pi * leapct.get_helicalPitch()
    height = _height_at_zero(leapct)
    cone = ConeBeam(angles, shape, spacing, sod, sdd, center, tau, pitch, curved, z_offset=height)
    return tilted_detector(cone, leapct.get_tiltAngle()) if leapct.get_tiltAngle() else cone


def read_grid(leapct: Any) -> Grid:
    """The model's volume. The field of view is LEAP's circle about the axis, and its mask."""
    axes = slice(1 if is_planar(leapct) else 0, 3)
    shape = (leapct.get_numZ(), leapct.get_numY(), leapct.get_numX())
    height, width = _decimals(leapct.get_voxelHeight(), leapct.get_voxelWidth())
    center = _decimals(leapct.get_offsetZ(), leapct.get_offsetY(), leapct.get_offsetX())
    if leapct.get_geometry() in ("PARALLEL", "FAN"):  # slice k lies in row k, whatever offsetZ is
        center = (((shape[0] - 1) / 2 - leapct.get_centerRow()) * height, *center[1:])
    box = shape[axes], (height, width, width)[axes], center[axes]
    whole = Grid(*box, fov=None)
    inside = _radii(whole) <= leapct.get_diameterFOV() / 2 * (1 + 1e-6)
    if leapct.volume_mask is not None:
        inside = inside & _volume_mask(leapct, shape).reshape(whole.shape)
    if inside.all():
        return whole
    mask = inside.expand(whole.shape)
    cylinder = Grid(*box)
    return cylinder if torch.equal(mask, cylinder.mask()) else Grid(*box, fov=mask)


def missing_columns(leapct: Any, grid: Grid) -> tuple[int, int]:
    """The columns to add before and after the detector's, for it to see all of LEAP's circle."""
    kind, width = leapct.get_geometry(), leapct.get_pixelWidth()
    radius = min(leapct.get_diameterFOV() / 2, float(_radii(grid).max()))
    if kind == "PARALLEL":
        reach = np.array([-radius, radius]) / width
    elif kind in ("FAN", "CONE"):
        sod, sdd, tau = leapct.get_sod(), leapct.get_sdd(), leapct.get_tau()
        half = math.asin(min(radius / math.hypot(sod, tau), 0.9))  # LEAP refuses a wider fan
        angles = math.atan2(tau, sod) + np.array([-half, half])
        curved = kind == "CONE" and leapct.get_detectorType() == "CURVED"
        reach = angles / math.atan(width / sdd) if curved else sdd * np.tan(angles) / width
    else:
        return 0, 0
    first, last = leapct.get_centerCol() + reach
    beyond = -first, last - (leapct.get_numCols() - 1)
    # Two more hold the footprint of a voxel on the circle.
    before, after = (math.ceil(columns) + 2 if columns > 0.01 else 0 for columns in beyond)
    return before, after


def to_leap(geometry: Geometry, grid: Grid) -> Any:
    """A new `leapctype.tomographicModels` with this geometry, grid and field of view.

    LEAP centres every orbit on z = 0, so a `z_offset` moves the volume there instead.
    """
    if not isinstance(geometry, Geometry) or not isinstance(grid, Grid):
        got = f"{type(geometry).__name__} and {type(grid).__name__}"
        raise TypeError(f"expected a geometry and a Grid, got {got}")
    if geometry.ndim != grid.ndim:
        raise ValueError(f"the geometry is {geometry.ndim}D but the grid is {grid.ndim}D")
    if not math.isclose(*grid.spacing[-2:], rel_tol=1e-6):
        raise ValueError(f"LEAP needs the same spacing along y and x, got {grid.spacing}")
    if geometry.sources():
        raise ValueError(
            "LEAP can neither follow a learned geometry nor give it a gradient; pass "
            "geometry.detach(), or use inrgrad's own projector"
        )
    if isinstance(geometry, VectorBeam) and geometry.ndim == 2:
        raise ValueError("LEAP has no fan beam of free poses; use inrgrad's own projector")
    if isinstance(geometry, FanBeam) and geometry.curved:
        raise ValueError("LEAP has no curved fan beam; use inrgrad's own projector")
    if isinstance(geometry, CircularBeam) and (geometry.leans or geometry.shifts is not None):
        if not isinstance(geometry, ConeBeam) or geometry.curved:
            raise ValueError(
                "LEAP takes shifts and a leaning axis only in a flat cone beam; use inrgrad's own "
                "projector"
            )
        geometry = VectorBeam.from_poses(geometry.poses(), geometry.det_shape)
    try:
        import leapctype
    except ImportError as error:
        raise ModuleNotFoundError(
            f"LEAP cannot be imported ({error}); install it from github.com/LLNL/LEAP, "
            "or use inrgrad's own projector"
        ) from error
    leapct = leapctype.tomographicModels()
    if leapct.libprojectors is None:
        require_configured(leapct)
    set_beam = _set_modular if isinstance(geometry, VectorBeam) else _set_circular
    if not (set_beam(leapct, geometry) and _set_volume(leapct, geometry, grid)):
        raise ValueError(f"LEAP rejected {geometry} with {grid}; it has printed the reason")
    _set_fov(leapct, grid)
    return leapct


def _decimals(*values: float) -> tuple[float, ...]:
    """The shortest decimals that round to these float32 values: 0.1, not 0.10000000149."""
    return tuple(float(str(np.float32(value))) for value in values)


def _height_at_zero(leapct: Any) -> float:
    """The source's z at angle 0. LEAP's pitch is per radian, counted from 90°."""
    return leapct.get_z_source_offset() - leapct.get_helicalPitch() * math.pi / 2


def tilted_detector(cone: ConeBeam, tilt_deg: float) -> VectorBeam:
    """`cone` with its detector turned in its own plane about `det_center`, columns towards +z."""
    poses = cone.poses()
    (dv, du), (row, col), (rows, cols) = cone.det_spacing, cone.det_center, cone.det_shape
    pivot = poses.corner + col * poses.col_step + row * poses.row_step
    u, v = poses.col_step / du, poses.row_step / dv
    cos, sin = math.cos(math.radians(tilt_deg)), math.sin(math.radians(tilt_deg))
    col_step, row_step = du * (cos * u + sin * v), dv * (cos * v - sin * u)
    middle = pivot + ((cols - 1) / 2 - col) * col_step + ((rows - 1) / 2 - row) * row_step
    return VectorBeam(np.hstack([poses.source, middle, col_step, row_step]), cone.det_shape)


def _radii(grid: Grid) -> torch.Tensor:
    """[y, x] distances of the voxel centres from the rotation axis."""
    y, x = grid.positions()[-2:]
    return torch.from_numpy(np.hypot(y[:, None], x))


def _volume_mask(leapct: Any, shape: tuple[int, int, int]) -> torch.Tensor:
    mask = torch.as_tensor(leapct.volume_mask).cpu()
    leapct.set_model()  # the next getter reads whichever model was used last
    flipped = leapct.get_volumeDimensionOrder() == XYZ
    expected = shape[::-1] if flipped else shape
    if mask.shape != expected or ((mask != 0) & (mask != 1)).any():
        raise ValueError(
            f"LEAP's volume mask must hold 0 and 1 in the volume's shape {expected}, got shape "
            f"{tuple(mask.shape)}; call set_volume_mask again, or clear_volume_mask"
        )
    return (mask.permute(2, 1, 0) if flipped else mask) != 0


def _set_circular(leapct: Any, geometry: Any) -> bool:
    rows, cols = (1, *geometry.det_shape)[-2:]
    row, col = (0.0, *geometry.det_center)[-2:]
    dv, du = geometry.det_spacing[0], geometry.det_spacing[-1]
    views, angles = geometry.num_views, np.array(geometry.angles_deg, np.float32)
    if isinstance(geometry, ParallelBeam):
        return leapct.set_parallelbeam(views, rows, cols, dv, du, row, col, angles)
    zoom = 2 if np.float32(geometry.sdd) == np.float32(geometry.sod) else 1  # LEAP needs sdd > sod
    dv, du, sdd = zoom * dv, zoom * du, zoom * geometry.sdd
    orbit = angles, geometry.sod, sdd, geometry.axis_offset
    if isinstance(geometry, FanBeam):
        return leapct.set_fanbeam(views, rows, cols, dv, du, row, col, *orbit)
    if geometry.curved:
        du = sdd * math.tan(du / sdd)
    pitch = geometry.pitch / (2 * math.pi)
    accepted = leapct.set_conebeam(views, rows, cols, dv, du, row, col, *orbit, pitch)
    return accepted and (not geometry.curved or leapct.set_curvedDetector())


def _set_modular(leapct: Any, geometry: Any) -> bool:
    source, middle, col_step, row_step = np.split(np.array(geometry.vectors), 4, axis=1)
    du, dv = (np.linalg.norm(step, axis=1, keepdims=True) for step in (col_step, row_step))
    u, v = col_step / du, row_step / dv
    if max(np.ptp(du) / du.mean(), np.ptp(dv) / dv.mean(), np.abs((u * v).sum(1)).max()) > 1e-3:
        raise ValueError(
            "LEAP needs rectangular pixels of one size in every view, but these vectors have "
            "skewed or varying pixels; use inrgrad's own projector"
        )
    poses = (np.ascontiguousarray(part, np.float32) for part in (source, middle, v, u))
    return leapct.set_modularbeam(*geometry.shape, dv.mean(), du.mean(), *poses)


def _set_volume(leapct: Any, geometry: Geometry, grid: Grid) -> bool:
    nz, ny, nx = (1, *grid.shape)[-3:]
    height, width = (leapct.get_pixelHeight(), *grid.spacing)[-3:-1]
    z, y, x = (0.0, *grid.center)[-3:]
    if isinstance(geometry, ConeBeam):
        z += _height_at_zero(leapct) - geometry.z_offset
    if isinstance(geometry, ParallelBeam) and grid.ndim == 3:
        rows = (np.arange(geometry.det_shape[0]) - geometry.det_center[0]) * geometry.det_spacing[0]
        same_count = nz == len(rows) and math.isclose(height, geometry.det_spacing[0], rel_tol=1e-6)
        if not same_count or np.abs(grid.positions()[0] - rows).max() > 1e-3 * height:
            raise ValueError(
                f"LEAP needs one slice in each row of a parallel beam: give the grid {len(rows)} "
                f"slices of {geometry.det_spacing[0]:g} mm centred at z = {rows.mean():g}"
            )
        height = leapct.get_pixelHeight()
    accepted = leapct.set_volume(nx, ny, nz, width, height, x, y, z)
    if accepted and not math.isclose(leapct.get_voxelHeight(), height, rel_tol=1e-5):
        raise ValueError(f"LEAP needs cubic voxels for these vectors, got spacing {grid.spacing}")
    return accepted


def _set_fov(leapct: Any, grid: Grid) -> None:
    """The least circle that holds the field of view, and a mask if the circle holds more."""
    mask, radii = grid.mask().reshape(-1, *grid.shape[-2:]), _radii(grid)
    radius = float(radii[mask.any(0)].max()) * (1 + 1e-6) + 1e-6 * grid.spacing[-1]
    leapct.set_diameterFOV(2 * radius)
    if not torch.equal((radii <= radius * (1 + 2e-6)).expand(mask.shape), mask):
        leapct.set_volume_mask(mask.float().contiguous().numpy())
