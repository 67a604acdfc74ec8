"""The sheet on which methods are compared."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import ndimage

from tomodsm.axes import Image
from tomodsm.io.output.durable import atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DETAIL, _MOST_DETAIL = 4, 160  # Limit: a detail is this part of a slice's side, and at most so many pixels.
_INCHES = 3.4
_BOX = {"color": "black", "pad": 1.5}


class Captioned(NamedTuple):
    title: str
    caption: str
    image: Image


def save_comparison(path: Path, title: str, groups: Sequence[Sequence[Captioned]], voxel: float, unit: str) -> None:
    """Save a column for each panel: its slice, a detail, and what it removed from FBP's.

    Each group's first panel is its FBP, and the second ones set the grey scale of all.
    """
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    panels = [(panel, group[0] if panel is not group[0] else groups[0][0]) for group in groups for panel in group]
    values = np.concatenate([group[1].image[group[1].image != 0] for group in groups] + [np.zeros(1)])
    low, high = np.percentile(values, [1, 99.5])
    top, left, side = _busiest(groups[0][1].image)
    figure = Figure((_INCHES * len(panels), 3 * _INCHES + 2.2), layout="constrained")
    scale = f"grey scale {low:.3g} to {high:.3g}; what was removed is shown with four times the contrast"
    figure.suptitle(f"{title.encode(errors='replace').decode()}: {scale}", parse_math=False)
    for (panel, reference), (whole, detail, removed) in zip(panels, figure.subplots(3, len(panels)).T, strict=True):
        _show(whole, panel.image, low, high, f"{panel.title}\n{panel.caption}")
        whole.add_patch(Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color="yellow", linewidth=0.8))
        _show(detail, panel.image[top : top + side, left : left + side], low, high, "detail")
        _scale_bar(whole, panel.image.shape, voxel, unit)
        _scale_bar(detail, (side, side), voxel, unit)
        removed.set_axis_off()
        if panel is not reference:
            change = reference.image - panel.image
            _show(removed, change, (low - high) / 8, (high - low) / 8, f"removed from {reference.title}")
    with atomic(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name may be in any script.
        figure.savefig(file, format="png", dpi=100)


def _show(axes: "Axes", image: Image, low: float, high: float, title: str) -> None:
    axes.imshow(image, cmap="gray", vmin=low, vmax=high)
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()


def _busiest(image: Image) -> tuple[int, int, int]:
    """Return the top, the left and the side of the square that has the most edges, among the dense ones."""
    side = max(min(min(image.shape) // _DETAIL, _MOST_DETAIL), 1)
    smooth = ndimage.gaussian_filter(image, 1 + side / 80)
    edges = np.sqrt(ndimage.gaussian_gradient_magnitude(smooth, 1) * np.maximum(smooth, 0))
    middle = np.unravel_index(ndimage.uniform_filter(edges, side, mode="constant").argmax(), image.shape)
    top, left = np.clip(np.subtract(middle, side // 2), 0, np.subtract(image.shape, side)).tolist()
    return top, left, side


def _scale_bar(axes: "Axes", shape: tuple[int, ...], voxel: float, unit: str) -> None:
    """Draw a round length of up to a third of the picture."""
    most = shape[1] * voxel / 3
    decade = 10.0 ** math.floor(math.log10(most))
    length = decade * max(each for each in (1, 2, 5) if each * decade <= most * (1 + 1e-9))
    left, height = 0.05 * shape[1], 0.95 * shape[0] - 0.5
    axes.plot([left, left + length / voxel], [height, height], color="yellow", linewidth=3, solid_capstyle="butt")
    axes.text(left, height - 0.03 * shape[0], f"{length:g} {unit}{'s' * (unit == 'pixel')}", color="yellow", bbox=_BOX)
