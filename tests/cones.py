"""A lopsided solid in a cone beam, with exact line integrals."""

import functools

import numpy as np
import samples

from tomodsm import ConeBeam

SIZE, SLICES, ROWS, COLUMNS, CENTER, CENTER_ROW = 64, 44, 60, 76, 39.3, 27.6
SHAPE = SLICES, SIZE, SIZE
TURN = np.arange(0, 360, 1.5)


def beam(degrees=TURN, magnification=2.0, source=200, **changes):
    """One unit is a voxel."""
    distances = {"source_origin": source, "origin_detector": source * (magnification - 1)}
    placed = {"center": CENTER, "center_row": CENTER_ROW, "pixel_size": magnification} | changes
    return ConeBeam(np.radians(degrees), **distances, **placed)


def data(geometry, solid=samples.LOPSIDED, rows=ROWS, columns=COLUMNS):
    return samples.through_cone(solid, geometry, SIZE, rows, columns, voxel=1)


@functools.cache
def truth():
    return samples.volume(samples.LOPSIDED, SIZE, SLICES)


@functools.cache
def full_turn():
    return data(beam())
