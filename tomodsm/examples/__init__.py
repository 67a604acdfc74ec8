"""Made-up scans, a baseline and a way to look at slices, for the notebooks and for trying things out."""

from collections.abc import Mapping

from tomodsm.axes import Image
from tomodsm.examples import phantoms
from tomodsm.io.output.pictures import draw

__all__ = ["phantoms", "show"]


def show(images: Mapping[str, Image], columns: int | None = None, limits: tuple[float, float] | None = None) -> None:
    """Show titled images side by side, on one grey scale."""
    from matplotlib import pyplot

    draw(pyplot.figure(dpi=80), images, columns or len(images), limits, inches=3.2)
    pyplot.show()
