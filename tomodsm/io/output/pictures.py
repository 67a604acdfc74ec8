"""Slices as PNG pictures."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tomodsm.axes import AnyShape, Image
from tomodsm.io.output.durable import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(
    figure: "Figure", images: Mapping[str, Image], columns: int, limits: tuple[float, float] | None, inches: float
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
    path: Path, images: Mapping[str, Image], columns: int, limits: tuple[float, float] | None = None, inches: float = 4
) -> None:
    from matplotlib.figure import Figure

    draw(figure := Figure(), images, columns, limits, inches)
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=100)


def save_preview(path: Path, title: str, cuts: Mapping[str, Image], values: AnyShape, unit: str) -> None:
    """Save three cuts through a volume, on one grey scale, and the histogram of some of its `values`."""
    from matplotlib.figure import Figure

    low, high = np.percentile(values, [0.2, 99.8])
    figure = Figure((11, 11))
    figure.subplots_adjust(0.02, 0.06, 0.98, 0.93, 0.14, 0.08)
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    *panels, histogram = figure.subplots(2, 2).flat
    for axes, (name, cut) in zip(panels, cuts.items(), strict=True):
        axes.imshow(cut, cmap="gray", vmin=low, vmax=high, interpolation="nearest")
        axes.set_title(name, y=1)
        axes.set_axis_off()
    shown = values[values != 0] if values.any() else values  # Zero is what lies outside the support.
    counts, edges = np.histogram(shown, 200)
    histogram.stairs(np.log1p(counts), edges, fill=True, color="0.4")
    histogram.set(yticks=[], xlabel=f"attenuation per {unit}", title="sampled voxels, on a logarithmic scale")
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=100, pil_kwargs={"compress_level": 1})


def _binned(image: Image, most: int) -> Image:
    factor = min(max(max(image.shape) // most, 1), min(image.shape))
    rows, columns = (side // factor for side in image.shape)
    return image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor).mean((1, 3))
