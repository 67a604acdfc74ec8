"""Views of an object wider than the detector are continued, since a step would give a bright rim.

The continuation is the projection of a cylinder, as in Hsieh et al. (2004).
"""

import numpy as np

from tomodsm.axes import AtEnds, Sinogram
from tomodsm.numerics.jit import kernel

WIDEST_OBJECT = 2  # Limit: detector widths. A view is never continued farther.
# Empirical:
_SIGMAS = 4  # An end is continued from this many standard deviations of its noise, and in full from 1.5 times that.


def end_band(columns: int) -> int:
    """Return how many columns at each end of the detector show what lies beyond it."""
    return min(max(columns // 24, 8), columns // 2)


def end_means(views: Sinogram) -> AtEnds:
    """Return the (side, view) means of those columns."""
    return _means(views, 0, end_band(views.shape[1]))


def overhang(views: Sinogram, noise: float) -> tuple[AtEnds, AtEnds]:
    """Return the value at both ends of each view, and how far a cylinder's shadow would go on, as (side, view).

    A cylinder's squared chord is a parabola, which its slope at the end of the detector fixes.
    An end that is lost in the `noise` of one ray is air, and has no overhang.
    """
    columns = views.shape[1]
    band = end_band(views.shape[1])
    if band < 4:
        return np.zeros((2, len(views))), np.zeros((2, len(views)))
    few = max(band // 8, 2)
    outer = _means(views, 0, few)
    values = views[:, :: columns - 1].T.astype(float, order="C")
    if np.abs(outer).max() <= _SIGMAS * noise:
        return values, np.zeros_like(values)
    inner = _means(views, band - few, few)
    with np.errstate(divide="ignore", invalid="ignore"):
        sure = np.clip(2 * np.abs(outer) / (_SIGMAS * noise) - 2, 0, 1)
        to_zero = (band - few) / np.maximum((inner / outer) ** 2 - 1, 1e-9) - few / 2  # Were the parabola straight.
    radius = np.sqrt(columns**2 / 4 + np.maximum(to_zero, 0) * (columns - band))
    length = np.minimum(radius, WIDEST_OBJECT * columns / 2) - columns / 2
    return values, np.where(outer != 0, length * sure, 0)


def _means(views: Sinogram, inward: int, count: int) -> AtEnds:
    """Return the (side, view) means of `count` columns, so far in from either end."""
    firsts = inward, views.shape[1] - inward - count
    return np.array([np.einsum("vc->v", views[:, first : first + count]) for first in firsts], float) / count


def padded(views: Sinogram, noise: float, margin: int | None = None) -> tuple[Sinogram, int]:
    """Return the views continued by `margin` columns to each side (by default as far as needed), and that."""
    value, length = overhang(views, noise)
    margin = int(length.max()) if margin is None else margin
    if margin == 0:
        return views, 0
    wide = np.zeros((len(views), views.shape[1] + 2 * margin), np.float32)
    wide[:, margin:-margin] = views
    _continue(wide, margin, value, length)
    return wide, margin


@kernel
def _continue(wide: Sinogram, margin: int, value: AtEnds, length: AtEnds) -> None:
    columns = wide.shape[1] - 2 * margin
    for view in range(len(wide)):
        for end, (edge, outward) in enumerate(((margin, -1), (wide.shape[1] - margin - 1, 1))):
            for beyond in range(1, min(int(length[end, view]), margin) + 1):
                squared = (1 - beyond / length[end, view]) * (1 + beyond / (columns + length[end, view]))
                fall = np.sqrt(max(squared, 0))
                wide[view, edge + outward * beyond] = value[end, view] * fall
