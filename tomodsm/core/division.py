"""From a numerator to an image: divide by each domain's normalisation map, and cut to the domain."""

from collections.abc import Callable, Sequence

import numpy as np

from tomodsm.axes import Image
from tomodsm.core.domain import Domain
from tomodsm.core.normalisation import NormalisationMap
from tomodsm.core.polygon import InPlace
from tomodsm.geometry import Grid


def division_by_map(
    make_map: Callable[[], NormalisationMap],
    domain: Domain,
    grid: Grid,
    mean_density: Callable[[Image], float] | None,
) -> InPlace:
    """Return what divides by the map of `domain.body`.

    `mean_density` gives the object's, from its numerator. It is None if the image holds only noise.
    """
    cut = domain.body.cutter(grid)

    def divide(image: Image) -> None:
        make_map().divide(image, mean_density(image) if mean_density else 0)
        cut(image)

    def divide_and_show_more(image: Image) -> None:
        normalisation = make_map()
        outside = domain.pixels(grid) & ~domain.body.pixels(grid) & (mean_density is not None)
        around = normalisation.beyond(image, outside)
        normalisation.divide(image, mean_density(image) if mean_density else 0)
        image -= around
        cut(image)
        domain.cutter(grid)(around)
        image += around

    return divide_and_show_more if domain.shows_more else divide


def mixed(divisions: Sequence[InPlace], shares: Sequence[float]) -> InPlace:
    """Return what gives each division its share of the image."""

    def mix(image: Image) -> None:
        numerator = image.copy()
        image[:] = 0
        for divide, share in zip(divisions, shares, strict=True):
            part = numerator.copy()
            divide(part)
            image += np.float32(share) * part

    return divisions[0] if len(divisions) == 1 else mix
