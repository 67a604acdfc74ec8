"""Pose refinement's problem for a slab, from its one pass and its mended data. One slice is a slab of one."""

import dataclasses

import numpy as np

from tomodsm.axes import Indices, Sinogram, Sinograms, Volume
from tomodsm.core.domain import radius_beyond_view
from tomodsm.engine.unknowns import Unknowns
from tomodsm.numerics import machine
from tomodsm.operators.one_pass import OnePass, SlabData
from tomodsm.operators.projector import Extent, ProjectorPair
from tomodsm.operators.start import Unseen
from tomodsm.refinement.bridging import Bridges
from tomodsm.refinement.misfit import Misfit, weight_roots
from tomodsm.refinement.problem import NoiseViews, Problem, Subset
from tomodsm.refinement.region import FreeRegion
from tomodsm.tuning.prior import ray_weights

_MOST_CURVATURE = 1.4  # Limit: the shortcut takes the curvature as 1 and diverges at 2. This is their geometric mean.


class SlabProblem:
    """The `problem` and its start, whose unknowns lie on `grid`."""

    def __init__(
        self, one_pass: OnePass, extent: Extent, free: range, data: SlabData, images: Volume, knee: float, workers: int
    ) -> None:
        """Of the extent's slices, the `free` ones are solved for. The misfit's ramp levels off at `knee`.

        The data's values and the images are overwritten.
        """
        projector, scan, values, tile = one_pass.projector, one_pass.scan, data.values, one_pass.tile
        radius = radius_beyond_view(scan, data.overhang) if data.overhang else 0
        is_given = one_pass.given is not None or tile is not None
        region = FreeRegion(data.supports, radius, tile.free if tile else one_pass.grid, is_given)
        self.grid, self._workers = region.grid, workers
        self._masks = region.masks[free.start - extent.slices.start :][: len(free)]

        values *= projector.cosine_weights(extent.rows)
        self._unit = np.float32(max(values.max(), -values.min()))  # Squares are taken in single precision.
        values /= self._unit
        start, crossed = images, tile.crossed if tile else self.grid
        if crossed != one_pass.grid:
            start = np.empty((len(images), *crossed.shape), np.float32)
            machine.by_slice(lambda image, out: one_pass.grid.copy(image, crossed, out), workers, images, start)
        start /= self._unit
        unseen = Unseen([masks.unseen for masks in region.masks], self.grid, region.reach)
        one_pass.complete(start, unseen, data, extent, workers)
        of_rest = None
        if tile or free != extent.slices:
            unknowns = Unknowns(free, self.grid, region.reach)
            rest, start = start, unknowns.taken_from(start, crossed, extent)
            of_rest = unknowns.subtract_rest(rest, crossed, projector, extent, values, workers)
            del rest
        self._starts = [start]

        def pair_for(views: Indices | slice) -> ProjectorPair:
            some = extent._replace(slices=free, views=np.arange(len(scan.angles))[extent.views][views])
            return projector.pair(some, self.grid, region.reach, workers)

        pair = pair_for(slice(None))
        trust = self._trust(data, start, pair, of_rest)
        del of_rest
        is_even = all(each.min() == 1 for each in trust)
        roots = weight_roots(scan, extent.columns_in(scan), one_pass.ray_weights(data, extent), trust, data.truncated)
        bridges = [None if mask is None else Bridges(mask) for mask in data.made_up]
        by_direction, by_angle = (
            np.argsort(projector.geometry.positions(period)[extent.views], kind="stable")
            for period in (np.pi, 2 * np.pi)
        )
        count = one_pass.subsets(data, knee)
        subsets = [np.sort(by_angle[first::count]) for first in range(count)]
        likely = one_pass.likely_slices or free
        self.problem = Problem(
            values,
            pair,
            Misfit(roots, knee, bridges, data.truncated, workers),
            inside=[masks.free for masks in self._masks],
            held=[masks.held for masks in self._masks],
            unlikely=[at for at, index in enumerate(free) if index not in likely],
            by_angle=by_angle,
            noise_views=NoiseViews.of(by_direction, pair_for),
            unit=float(self._unit),
            origin=(free.start, *one_pass.whole_grid.place_of(self.grid)),
            workers=workers,
            subsets=[Subset(views, pair_for(views)) for views in subsets if len(subsets) > 1],
        )
        shortcut = one_pass.shortcut(data, self.grid, knee)
        # Uneven weights raise the curvature, most along a constant.
        if shortcut and (is_even or self.problem.curvature_along_a_constant() <= _MOST_CURVATURE):
            self.problem = dataclasses.replace(self.problem, shortcut=shortcut)

    def take_start(self) -> Volume:
        """Hand the start over, once, so that the solver can free it."""
        return self._starts.pop()

    def to_image(self, slab: Volume) -> None:
        """Scale a solution back in place, and cut it to what is shown."""
        machine.by_slice(
            lambda image, masks: np.multiply(image, self._unit * masks.shown, image), self._workers, slab, self._masks
        )

    def _trust(self, data: SlabData, start: Volume, pair: ProjectorPair, of_rest: Sinograms | None) -> list[Sinogram]:
        """Return for each row the roots of its rays' statistical weights: less for few photons, 0 in a bad view."""
        weights = [ray_weights(survey) for survey in data.surveys]
        if any(each.vary for each in weights):
            # The rays' own noise must not enter their weights, so their line integrals are read from the image.
            pair.forward(start, paths := np.empty_like(data.values))
            if of_rest is not None:
                paths += of_rest

        def one(row: int) -> Sinogram:
            trust = np.ones((data.values.shape[1], 1), np.float32)
            if weights[row].vary:
                trust = weights[row].at(paths[row] * self._unit).astype(np.float32)
            trust[~data.is_good[row]] = 0
            return trust

        return list(machine.threaded(one, range(len(weights)), self._workers))
