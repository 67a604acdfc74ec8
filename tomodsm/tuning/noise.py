"""Measures of noise that the object does not disturb."""

import numpy as np

from tomodsm.numerics.arrays import Array

_MOMENTS = 8
_SAFETY = 1.35  # Moments weigh the detector's ends more, where photon noise is less.


def deviation(values: Array) -> float:
    """Return the standard deviation of zero-mean Gaussian values, unmoved by a minority of others."""
    if values.size == 0:
        return 0.0
    sizes = np.abs(values.ravel()[:: 1 + values.size // 8191]).astype(float)
    # The median only sorts out the others: alone it would follow the steps of whole counts.
    return float(np.sqrt(np.mean(sizes[sizes <= 5.5 * np.median(sizes)] ** 2)))


def roughness(rows: Array) -> float:
    """Return the white noise that would explain the rows' second differences."""
    return deviation(np.diff(rows[:: 1 + len(rows) // 16].astype(float), 2)) / np.sqrt(6)


def noise_ceiling(rows: Array, angles: Array) -> float:
    """Return a variance that the white noise does not exceed, however fine the object's detail.

    The k-th moment of any object's views is a trigonometric polynomial of degree k in the angle
    (Helgason and Ludwig), so what such a fit leaves is noise. Truncation only adds to it.
    """
    moments = rows @ np.linalg.qr(np.vander(np.linspace(-1, 1, rows.shape[1]), _MOMENTS, increasing=True))[0]
    spare = 4 if len(rows) >= 60 else 0  # Harmonics for a fan, which keeps the rule only roughly.
    phases = angles[:, None] * np.arange(1, _MOMENTS + spare)
    waves = np.column_stack([np.ones(len(rows)), np.stack([np.cos(phases), np.sin(phases)], -1).reshape(len(rows), -1)])
    parts = np.linalg.qr(waves)[0].T @ moments
    squares = freedom = 0
    for k, moment in enumerate(moments.T):
        if (fitted := 2 * (k + spare) + 1) < len(rows):
            squares, freedom = (
                squares + moment @ moment - parts[:fitted, k] @ parts[:fitted, k],
                freedom + len(rows) - fitted,
            )
    return max(squares, 0) / freedom * (_SAFETY + 3 * np.sqrt(2 / freedom)) if freedom > 20 else np.inf
