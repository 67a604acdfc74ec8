"""The exact line integrals of small balls, along any beam's rays."""

import math

import numpy as np

from tomodsm.axes import Array, Sinograms, Vector
from tomodsm.numerics.jit import kernel
from tomodsm.operators.projector import Extent, Projector

_SAMPLES = 4  # Limit: along each side of a pixel.


def ball_paths(projector: Projector, extent: Extent, middles: Array, radii: Vector, densities: Vector) -> Sinograms:
    """Return them for an extent's facing rays. `middles` is (ball, xyz), and all lengths are in detector pixels."""
    places = np.array(projector.seen_at(middles[:, None], extent.views))  # (row or column, ball, view)
    moves = np.array([projector.seen_at((middles + step)[:, None], extent.views) for step in np.eye(3)]) - places
    zooms = np.sqrt(np.square(moves).sum(axis=0))  # A ball is small, so its shadow is an ellipse.
    places[0] -= extent.rows.start
    places[1] -= extent.columns.start if extent.columns else 0
    out = np.zeros(extent.shape_in(projector.scan), np.float32)
    _add_shadows(places, zooms * radii[:, None], 2 * radii * densities, out)
    return out


@kernel
def _add_shadows(places: Array, half_sides: Array, peaks: Vector, out: Sinograms) -> None:
    """The first two are (row or column, ball, view)."""
    for ball in range(len(peaks)):
        for view in range(out.shape[1]):
            row, column = places[0, ball, view], places[1, ball, view]
            height, width = half_sides[0, ball, view], half_sides[1, ball, view]
            for i in range(max(math.ceil(row - height - 0.5), 0), min(math.floor(row + height + 1.5), len(out))):
                for j in range(
                    max(math.ceil(column - width - 0.5), 0), min(math.floor(column + width + 1.5), out.shape[2])
                ):
                    total = 0.0
                    for down in range(_SAMPLES):
                        y = (i - row + (down + 0.5) / _SAMPLES - 0.5) / height
                        for across in range(_SAMPLES):
                            x = (j - column + (across + 0.5) / _SAMPLES - 0.5) / width
                            total += math.sqrt(max(1 - x * x - y * y, 0))
                    out[i, view, j] += peaks[ball] * total / _SAMPLES**2
