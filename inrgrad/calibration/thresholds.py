"""The constants of calibration."""


class Thresholds:
    """Pairs are for 2D and 3D. A ratio is of held-out errors, with a correction and without."""

    fewest_views = 8  # of which two are held out
    # The fit takes the views that hold so many readings, within these numbers. The others get their
    # own values against its object.
    readings, views = 1 << 19, (36, 64)
    narrowest = 24  # pixels, of the coarsest level, where an axis far off is still near
    # Voxels of the first search, of the level that confirms a fault, and of the finest. Fewer hide
    # a fault behind their own errors, and more only cost time and memory.
    first_voxels = 1 << 13, 1 << 16
    deciding_voxels = 1 << 17, 1 << 19
    most_voxels = 1 << 20, 1 << 22
    possible = 0.96  # the ratio for what the object can nearly hold, and so gains little
    kept = 0.8  # for the others: a false one gains some percent from the voxels' own errors
    sure = 0.4  # for what can deform the object unseen; below it, nothing is tried again
    steps = 5  # of the object in a round, which follow a small change of the data
    rounds = 8  # of a fit
    ring_rounds = 6, 12  # of the object alone, and then of the pixels' gains too
    refresh = 4  # rounds that share the derivatives by the poses, which cost two projections
    most_runs = 5  # of further rounds, for the curve and the roll
    settled = 2e-3  # a run's change of the line integrals that ends them: under their noise
    settled_deg = 0.03  # and of the roll: a twentieth of a pixel, 100 pixels from the middle
    momentum = 0.6  # on those two, of which the object takes up most steps; worth up to 3.5 dB
    own_steps, own_settled = 10, 1e-2  # for the other views: the most, and a gain that ends them
    weight = 3.0  # on TV's λ: so much that the object cannot fit a fault's streaks
    firm_weight = 20.0  # so much that it cannot hold a background or cupping either
    ring_weight = 0.8  # so little that it can hold a true ring
    edge = 0.07  # of the typical attenuation: TV spares a larger jump
    ring_ridge = 0.03  # the last weight of the gains' squares; without it they take edges
    # Less than these can come from the voxels' own errors.
    faint_air = 3e-3  # of the largest measurement
    faint_curve = 0.1  # of the slope
    faint_contrast = 5e-4  # its spread over the views
    faint_angles = 2e-3  # degrees, likewise
    faint_rings = 1e-4  # of the largest measurement
    rings_stand_out = 2.5  # well above 1, since an outline is much alike in all views
    # Gains are as even as odd about the axis. Within these pixels, chance gives up to this ratio.
    mirror_blur, mirrored = 6.0, 4.0
    round = 0.02  # the spread of the views' mean depths, under which a curve must even the object
    broadest = 40.0, 12.0  # pixels: gains have little broader, objects much
