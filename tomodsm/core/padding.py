"""Views of an object wider than the detector are continued, since a step would give a bright rim."""

import numpy as np

from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel


def overhang(views: Array) -> tuple[Array, Array]:
    """Return the value at both ends of each view, and how far a cylinder's shadow would go on.

    A cylinder's squared chord is a parabola, which its slope at the end of the detector
    fixes. An end that is lost in its own noise is air, and has no overhang.
    """
    columns = views.shape[1]
    band = min(max(columns // 24, 8), columns // 2)
    if band < 4:
        return np.zeros((2, len(views))), np.zeros((2, len(views)))
    ends = np.stack([views[:, :band], views[:, : -band - 1 : -1]]).astype(float)
    few = max(band // 8, 2)
    outer, inner = ends[..., :few].mean(-1), ends[..., -few:].mean(-1)
    noise = np.abs(np.diff(ends, 2)).mean(-1) / 2 / np.sqrt(few)
    with np.errstate(divide="ignore", invalid="ignore"):
        length = (band - few) * outer**2 / np.maximum(inner**2 - outer**2, 0) - few / 2
        tangent = np.maximum(length, 0) * (1 - band / columns)
        length = np.sqrt(columns**2 / 4 + columns * tangent) - columns / 2
    length = np.where(np.abs(outer) > 5 * noise, np.minimum(length, columns / 2), 0)
    return ends[..., 0], length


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
