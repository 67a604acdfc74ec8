"""Slices as PNG pictures."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tomodsm.io.durable import atomic
from tomodsm.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(
    figure: "Figure", images: Mapping[str, Array], columns: int, limits: tuple[float, float] | None, inches: float
) -> None:
    """Lay titled images side by side, on one grey scale."""
    shown = {title: _binned(image, round(200 * inches)) for title, image in images.items()}
    low, high = limits or np.percentile(np.concatenate([image.ravel() for image in shown.values()]), [0.2, 99.8])
    rows = math.ceil(len(shown) / columns)
    figure.set_size_inches(inches * columns, (inches + 0.3) * rows)
    figure.set_layout_engine("constrained")
    for place, (title, image) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.imshow(image, cmap="gray", vmin=low, vmax=high)
        axes.set_title(title.encode(errors="replace").decode(), parse_math=False, fontsize=min(4.4 * inches, 12))
        axes.set_axis_off()


def save_sheet(
    path: Path, images: Mapping[str, Array], columns: int, limits: tuple[float, float] | None = None, inches: float = 4
) -> None:
    from matplotlib.figure import Figure

    draw(figure := Figure(), images, columns, limits, inches)
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=100)


def _binned(image: Array, most: int) -> Array:
    factor = min(max(max(image.shape) // most, 1), min(image.shape))
    rows, columns = (side // factor for side in image.shape)
    return image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor).mean((1, 3))
