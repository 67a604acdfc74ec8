"""Measures of noise that the object does not disturb."""

from functools import lru_cache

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
    spare = 4 if len(rows) >= 60 else 0  # Harmonics for a fan, which keeps the rule only roughly.
    polynomials, waves = _bases(rows.shape[1], angles.tobytes(), _MOMENTS + spare)
    # Not BLAS, whose threads would fight ours.
    moments = np.einsum("kc,vc->kv", polynomials, rows)
    parts = np.einsum("kv,wv->kw", moments, waves)
    fitted = 2 * (np.arange(_MOMENTS) + spare) + 1
    left = (moments**2).sum(1) - (parts**2 * (np.arange(len(waves)) < fitted[:, None])[: len(parts)]).sum(1)
    freedom = np.maximum(len(rows) - fitted[: len(parts)], 0).sum()
    return max(left.sum(), 0) / freedom * (_SAFETY + 3 * np.sqrt(2 / freedom)) if freedom > 20 else np.inf


@lru_cache(maxsize=4)
def _bases(columns: int, angles: bytes, harmonics: int) -> tuple[Array, Array]:
    """Return orthonormal polynomials along the detector, and waves along the angles, by rising degree."""
    phases = np.frombuffer(angles)[:, None] * np.arange(1, harmonics)
    waves = np.column_stack(
        [np.ones(len(phases)), np.stack([np.cos(phases), np.sin(phases)], -1).reshape(len(phases), -1)]
    )
    powers = np.vander(np.linspace(-1, 1, columns), _MOMENTS, increasing=True)
    return np.linalg.qr(powers)[0].T.copy(), np.linalg.qr(waves)[0].T.copy()
