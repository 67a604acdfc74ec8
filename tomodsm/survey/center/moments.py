"""The centre from the views' centres of mass, which follow a sinusoid about it (Azevedo et al., 1990).

It serves any angles, however few or limited, but only an object that stays in view. Every view then has the same mass,
and there is flat air at both ends. How far the data depart from that goes into the error.
"""

import math

import numpy as np

from tomodsm.axes import PerColumn, PerView, Sinogram
from tomodsm.survey.center.estimate import Estimate
from tomodsm.survey.rows import evenly
from tomodsm.survey.statistics import SURE, median, robust_sigma

_MOST_RAYS = 400_000  # Limit: with so many, the error is the model's and not the noise's.
# Empirical, from trials on scans with a known centre:
_FAINTEST = 0.02  # Of the peak line integral. What is fainter and outside it counts as air.
_BLOCKS = 48  # Across the detector, in which a shadow is looked for.
_SECTORS = 12  # Ranges of angle. Noise averages out over one, and a fault of the model does not.
_MASS_LEVER = 0.5  # Mass that a view gains or loses lies about this many radii of gyration off its centre.


def by_moments(views: Sinogram, angles: PerView) -> Estimate | None:
    """Return the centre of parallel (view, column) views, or None if some view holds no mass."""
    if len(views) < 3:
        return None
    order = np.argsort(angles % (2 * np.pi))[evenly(len(angles), max(_MOST_RAYS // views.shape[1], 100))]
    views, angles, columns = views[order].astype(float), angles[order], np.arange(views.shape[1])
    block = max(len(columns) // _BLOCKS, 2)
    at_ends = np.broadcast_to(np.minimum(columns, columns[::-1]) < block, views.shape)
    shadows = _shadows(_above_air(views, at_ends), block)
    in_air = at_ends | ~shadows
    views = _above_air(views, in_air)
    masses = (views * shadows).sum(axis=1)
    if masses.min() * masses.max() <= 0:
        return None
    shares = views * shadows / masses[:, None]  # (view, column)
    centroids = shares @ columns
    sinusoid = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    solver = np.linalg.pinv(sinusoid)
    residuals = centroids - sinusoid @ (solver @ centroids)
    weights = solver[0]  # Of each view, in the centre.

    levers = (columns - centroids[:, None]) * shadows
    gyration = math.sqrt(abs(float((shares * levers**2).sum(axis=1).mean())))
    gain = float(np.linalg.norm(weights)) * math.sqrt(len(views))  # 1 on a full turn, and more the less is measured.
    by_noise = gain * math.sqrt(residuals @ residuals / max(len(views) - 3, 1) / len(views))
    by_misfit = gain * math.hypot(_steady(residuals), _MASS_LEVER * gyration * _steady(masses / masses.mean() - 1))
    by_air = _error_from_air(views, in_air, (weights / masses) @ levers)
    too_few = len(columns) if len(views) < 6 else 0  # Three parameters then leave too few residuals to judge by.
    return Estimate(float(weights @ centroids), math.hypot(by_noise, by_misfit, by_air, too_few))


def _above_air(views: Sinogram, in_air: Sinogram) -> Sinogram:
    """Take away each view's level of air, and the slope that all share. Both arrays are (view, column)."""
    columns = np.arange(views.shape[1])
    counts = in_air.sum(axis=1, keepdims=True)
    across = columns - (columns * in_air).sum(axis=1, keepdims=True) / counts
    views = views - (views * in_air).sum(axis=1, keepdims=True) / counts
    return views - across * (views * across)[in_air].sum() / (across**2)[in_air].sum()


def _shadows(views: Sinogram, block: int) -> Sinogram:
    """Return which (view, column) rays lie between the first and the last that hold material, or just beyond."""
    sums = np.cumsum(views, axis=1)
    means = np.abs(sums[:, block:] - sums[:, :-block]) / block
    noise = robust_sigma(np.diff(views[:: 1 + len(views) // 32], 2)) / math.sqrt(6 * block)
    peak = median(means.max(axis=1))
    holds = means > np.clip(SURE * noise, _FAINTEST * peak, peak / 2)
    first = holds.argmax(axis=1)
    stop = views.shape[1] - holds[:, ::-1].argmax(axis=1)
    columns = np.arange(views.shape[1])
    return (first[:, None] - block < columns) & (columns < stop[:, None] + block)


def _steady(values: PerView) -> float:
    """Return the size of what is left of (view) values about zero, once their noise is averaged away."""
    sectors = np.array([part.mean() for part in np.array_split(values, min(_SECTORS, len(values)))])
    noise = np.mean(np.diff(values, 2) ** 2) / 6 * len(sectors) / len(values)
    return math.sqrt(max(np.mean(sectors**2) - noise, 0))


def _error_from_air(views: Sinogram, in_air: Sinogram, influence: PerColumn) -> float:
    """Return how far the flat field's faults, as the air shows them, could move the centre.

    `influence` is how far it moves for each unit that is added to a column.
    """
    columns = np.arange(views.shape[1])
    counts = in_air.sum(axis=0)
    profile = (views * in_air).sum(axis=0) / np.maximum(counts, 1)
    always = counts >= 0.9 * len(views)
    sides = np.split(columns, [int(np.argmin(counts))])
    sides = [side[always[side]] for side in sides]
    if min(map(len, sides)) < 2:
        return float(len(columns))
    stripes = robust_sigma(np.diff(views.mean(axis=0), 2)) / math.sqrt(6)
    # Air that slopes by itself at one end is a curved flat field, or no air at all.
    left, right = (np.polyfit(side, profile[side], 1)[0] for side in sides)
    near, far = map(np.mean, sides)
    by_slope = max(abs(left), abs(right)) * float(influence @ columns) / 2
    by_curve = (right - left) / (2 * (far - near)) * float(influence @ ((columns - near) * (columns - far)))
    return math.hypot(stripes * float(np.linalg.norm(influence)), by_slope, by_curve)
