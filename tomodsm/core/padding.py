"""Views of an object wider than the detector are continued, since a step would give a bright rim."""

import numpy as np

from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel


@kernel
def overhang(views: Array) -> tuple[Array, Array]:
    """Return the value at both ends of each view, and how far a cylinder's shadow would go on.

    A cylinder's squared chord is a parabola, which its slope at the end of the detector
    fixes. An end that is lost in its own noise is air, and has no overhang.
    """
    value, length, columns = np.zeros((2, len(views))), np.zeros((2, len(views))), views.shape[1]
    band = min(max(columns // 24, 8), columns // 2)
    few, end = max(band // 8, 2), np.empty(band)
    for view in range(len(views) if band >= 4 else 0):
        for side in range(2):
            noise = 0.0
            for j in range(band):
                end[j] = views[view, columns - 1 - j if side else j]
                noise += abs(end[j] - 2 * end[j - 1] + end[j - 2]) if j > 1 else 0
            outer, inner = end[:few].mean(), end[-few:].mean()
            if abs(outer) > 5 * noise / (band - 2) / 2 / np.sqrt(few):
                linear = (band - few) / max((inner / outer) ** 2 - 1, 1e-9) - few / 2
                radius = np.sqrt(columns**2 / 4 + max(linear, 0) * (columns - band))
                value[side, view], length[side, view] = end[0], min(radius - columns / 2, columns / 2)
    return value, length


def padded(views: Array, margin: int | None = None) -> tuple[Array, int]:
    """Return the views continued by `margin` columns to each side (by default as far as needed), and that."""
    value, length = overhang(views)
    margin = int(length.max()) if margin is None else margin
    if margin == 0:
        return views, 0
    wide = np.zeros((len(views), views.shape[1] + 2 * margin), np.float32)
    wide[:, margin:-margin] = views
    _continue(wide, margin, value, length)
    return wide, margin


@kernel
def _continue(wide: Array, margin: int, value: Array, length: Array) -> None:
    columns = wide.shape[1] - 2 * margin
    for view in range(len(wide)):
        for end, (edge, outward) in enumerate(((margin, -1), (wide.shape[1] - margin - 1, 1))):
            for beyond in range(1, min(int(length[end, view]), margin) + 1):
                squared = (1 - beyond / length[end, view]) * (1 + beyond / (columns + length[end, view]))
                fall = np.sqrt(max(squared, 0))
                wide[view, edge + outward * beyond] = value[end, view] * fall
