"""What the core asks of a back end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from tomodsm.axes import AnyShape, Image, PerView, Sinograms, Volume
from tomodsm.core.filtering import Filtering
from tomodsm.geometry import Grid
from tomodsm.numerics import fft

# Empirical:
_MARGIN = 12  # Columns between the last pixel and the wrap-around of a Fourier back end.


@dataclass(frozen=True, eq=False)
class Rays:
    """Parallel views with samples one pixel apart."""

    angles: PerView
    columns: int  # A length that `numerics.fft` takes.
    center: float
    reach: float  # Pixels farther from the axis do not matter, and may come out as anything.
    attenuation: float = 0.0

    @classmethod
    def covering(cls, grid: Grid, reach: float, angles: PerView, center: float, attenuation: float = 0.0) -> "Rays":
        """Return rays out to `reach` or the grid's corners, in step with a detector's columns."""
        reach = min(reach, grid.radius)
        columns = fft.fast_length(2 * (reach + _MARGIN * max(grid.voxel, 1)))
        return cls(angles, columns, columns // 2 + center % 1, reach, attenuation)

    def first_column(self, center: float) -> int:
        """Return the column of that detector at which they begin."""
        return round(center - self.center)


class Backprojector(Protocol):
    batch: int  # How many slices it does in the time of one.
    croppable: bool  # Whether it is worth making one for the part of the grid that a slice fills.
    calibrated: bool  # Whether its scale can be relied on without a normalisation map.

    def __call__(self, views: Sinograms, out: Volume) -> None:
        """Sum (slice, view, column) `views` along their rays into (slice, row, column) `out`."""


@runtime_checkable
class Filters(Protocol):
    """A back-projector that filters as it goes."""

    def filtered(self, filtering: Filtering, image: Image) -> Callable[[], None]:
        """Return the call that writes the image. It needs no Python, and must run in this thread."""


Backend = Callable[[Rays, Grid], Backprojector]


def aperture(frequency: AnyShape, voxel: float) -> AnyShape:
    """Return the response of linear interpolation on the coarser of detector and image.

    It is part of the method's filter, so a back end that works in Fourier space must apply it.
    """
    scaled = np.abs(frequency) * max(voxel, 1)
    return np.where(scaled < 0.5, np.sinc(scaled) ** 2, 0)
