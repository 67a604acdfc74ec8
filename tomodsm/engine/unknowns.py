"""What is solved for, among all that a slab's rays cross. The rest stays as one pass made it."""

from typing import NamedTuple

import numpy as np

from tomodsm.axes import Sinograms, Volume
from tomodsm.geometry import Grid
from tomodsm.operators.projector import Extent, Projector


class Unknowns(NamedTuple):
    slices: range
    grid: Grid
    reach: float  # The farthest from the axis that anything lies.

    def taken_from(self, volume: Volume, grid: Grid, extent: Extent) -> Volume:
        """Return these voxels of a volume that holds an extent's slices. They are left at zero there."""
        own = volume[self.slices.start - extent.slices.start :][: len(self.slices), *grid.places_of(self.grid)]
        taken = own.copy()
        own[:] = 0
        return taken

    def subtract_rest(
        self, rest: Volume, grid: Grid, projector: Projector, extent: Extent, rays: Sinograms, workers: int
    ) -> Sinograms:
        """Leave in an extent's rays only what the unknowns must explain. Return the projections of the `rest`."""
        projector.pair(extent, grid, self.reach, workers).forward(rest, projected := np.empty_like(rays))
        rays -= projected
        if self.grid != grid:  # A ray that passes beside the unknowns may cross what the rest does not hold.
            pair = projector.pair(extent._replace(slices=self.slices), self.grid, self.reach, workers)
            pair.forward(np.ones((len(self.slices), *self.grid.shape), np.float32), chords := np.empty_like(rays))
            rays *= chords > 0
        return projected
