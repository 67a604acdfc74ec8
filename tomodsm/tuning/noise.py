"""Robust measures of scatter."""

import numpy as np

from tomodsm.numerics.arrays import Array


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
