"""From a real detector to a facing one, by Lanczos's kernel. It keeps most of the detail, and the noise's spectrum."""

import numpy as np

from tomodsm.axes import Indices, Matrix, Projection
from tomodsm.numerics.jit import kernel

REACH = 3  # Pixels to each side. With fewer, a quarter of the highest frequencies' power is lost.
_PHASES = 256  # Limit: places between two pixels.
# As (phase, tap):
_APART = np.arange(1 - REACH, REACH + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
_LANCZOS = np.sinc(_APART) * np.sinc(_APART / REACH)
_TAPS = (_LANCZOS / _LANCZOS.sum(axis=1, keepdims=True)).astype(np.float32)


def resample(frame: Projection, places: Indices, homography: Matrix, rows: Indices, out: Projection) -> None:
    """Write some facing rows. `places` has each real row's index in `frame`. Edge pixels go on beyond the edges."""
    padded = np.pad(frame, ((0, 0), (REACH, REACH + 1)), "edge")
    _resample(padded, np.pad(places, (REACH, REACH + 1), "edge"), homography, rows, _TAPS, out)


def real_pixels(homography: Matrix, rows: Indices, columns: int) -> tuple[Projection, Projection]:
    """Return the real row and column of each pixel in some facing rows."""
    by_row = homography[:, 1, None, None] * rows[:, None] + homography[:, 2, None, None]
    across, down, depth = by_row.astype(np.float32) + (homography[:, 0, None, None] * np.arange(columns)).astype(
        np.float32
    )
    depth = np.maximum(depth, np.float32(1e-6))
    return down / depth, across / depth


@kernel
def _resample(padded: Projection, places: Indices, h: Matrix, rows: Indices, taps: Matrix, out: Projection) -> None:
    last_row, last_column = len(places) - 2 * REACH - 2, padded.shape[1] - 2 * REACH - 2
    for i in range(len(rows)):
        for j in range(out.shape[1]):
            zoom = 1 / max(h[2, 0] * j + h[2, 1] * rows[i] + h[2, 2], 1e-6)
            column = min(max((h[0, 0] * j + h[0, 1] * rows[i] + h[0, 2]) * zoom, 0.0), last_column)
            row = min(max((h[1, 0] * j + h[1, 1] * rows[i] + h[1, 2]) * zoom, 0.0), last_row)
            top, left = np.uintp(row), np.uintp(column)
            down, across = np.uintp((row - top) * _PHASES + 0.5), np.uintp((column - left) * _PHASES + 0.5)
            total = np.float32(0)
            for a in range(2 * REACH):
                line, part = np.uintp(places[top + np.uintp(a + 1)]), np.float32(0)
                for b in range(2 * REACH):
                    part += taps[across, b] * padded[line, left + np.uintp(b + 1)]
                total += taps[down, a] * part
            out[i, j] = total
