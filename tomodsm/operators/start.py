"""One pass as the start of refinement, completed where the views say little."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from tomodsm.axes import Image, Mask, PerView, Sinogram, Volume
from tomodsm.backends.plane_projector import SliceProjector
from tomodsm.core.weights import Circle
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import dot

# Empirical, from trials on limited-angle scans:
_BLUR = 0.04  # Of the image's width: about the error of that guess.
_STEPS = 3  # With none, a wall that left the view had a rim of 1.4 times its density; with these, 1.1.
_RISE = 0.2  # Radians into a gap, over which the blur comes in.


class Unseen(NamedTuple):
    """The pixels of each slice that are solved for, but lie beyond the field of view."""

    masks: Sequence[Mask]
    grid: Grid
    reach: float


class LevelRow(NamedTuple):
    """The detector row that is level with a slice."""

    sinogram: Sinogram  # Bad views are zero.
    is_good: PerView
    truncated: float  # As in `Support`.


def continue_beyond_view(
    slab: Volume, unseen: Unseen, rows: Sequence[LevelRow], scan: ScanGeometry, workers: int
) -> None:
    """Give the unseen part of each slice what its row's good views lack.

    Few views see that part, so refinement would be slow to fill it, and would meanwhile put its mass on the rim.
    """
    projector = SliceProjector(scan, unseen.grid, unseen.reach, sharp=True)

    def one(image: Image, mask: Mask, row: LevelRow) -> None:
        def seen(pixels: Image) -> Sinogram:
            return projector.forward(pixels) * row.is_good[:, None]

        image[mask] = 0
        lacking, chords = row.sinogram - seen(image), seen(mask.astype(np.float32))
        image[mask] = density = np.float32(dot(lacking, chords) / (dot(chords, chords) or 1))
        lacking -= density * chords

        # Conjugate gradients then shape it, as far as air in most views fixes their level.
        direction, last_square = np.zeros_like(image), 1.0
        for _ in range(_STEPS if row.truncated < 1 else 0):
            gradient = mask * projector.back(lacking)
            square = dot(gradient, gradient)
            direction = gradient + np.float32(square / last_square) * direction
            chords = seen(direction)
            size = np.float32(dot(lacking, chords) / (dot(chords, chords) or 1))
            image += np.float32(1 - row.truncated) * size * direction
            lacking -= size * chords
            last_square = square or 1.0

    machine.by_slice(one, workers, slab, unseen.masks, rows)


def blur_unseen_edges(slab: Volume, angles: PerView, workers: int) -> None:
    """With a limited angle, the edges in the missing directions are a guess, which total variation would keep."""
    half_turn = Circle.of(angles, np.pi)
    if not half_turn.gap.any():
        return
    rows, columns = slab.shape[1:]
    sigma = _BLUR * max(rows, columns)
    padded = [scipy.fft.next_fast_len(round(side + 3 * sigma), real=True) for side in (rows, columns)]
    up, right = -np.fft.fftfreq(padded[0]).astype(np.float32)[:, None], np.fft.rfftfreq(padded[1]).astype(np.float32)
    directions, unseen = np.arctan2(up, right), np.zeros((len(up), len(right)), np.float32)
    for start, width in zip(
        half_turn.angles[half_turn.gap].tolist(), half_turn.spacing[half_turn.gap].tolist(), strict=True
    ):
        onward = (directions - start) % np.pi
        unseen += np.clip(np.minimum(onward, width - onward) / _RISE, 0, 1)
    response = np.exp(-2 * (np.pi * sigma * unseen) ** 2 * (up**2 + right**2))

    def blur(image: Image) -> None:
        image[:] = scipy.fft.irfft2(scipy.fft.rfft2(image, padded) * response, padded)[:rows, :columns]

    machine.by_slice(blur, workers, slab)
