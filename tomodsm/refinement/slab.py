"""Set up refinement for a slab and the detector rows that see it, whatever the beam. One slice is a slab of one."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Image, Polygon, Sinograms, Volume
from tomodsm.core.domain import Domain, Support
from tomodsm.geometry import Grid, Scan
from tomodsm.refinement.bridging import Bridges
from tomodsm.refinement.misfit import Misfit, dot
from tomodsm.refinement.projector import Projector
from tomodsm.refinement.solver import Problem, ProjectorPair, Steps, refined
from tomodsm.survey.surveyor import Survey
from tomodsm.tuning.prior import Prior, ray_weights


@dataclass(frozen=True, eq=False)
class Slice:
    """A slice after one pass, with the survey of the detector row at its height."""

    image: Image
    survey: Survey
    support: Support


class Slab:
    """The unknowns. They lie on the part of the slices' grid, continued if need be, that the supports fill."""

    def __init__(self, slices: Sequence[Slice], scan: Scan, given_grid: Grid, first: int = 0) -> None:
        """`first` is the index in its volume of the first slice."""
        corners = np.vstack([_solved_for(each.support) for each in slices])
        is_given = slices[0].support.widest.kind == "given"
        self.grid = grid = given_grid if is_given else given_grid.spanning(corners.min(axis=0), corners.max(axis=0))
        self.reach = float(np.hypot(*corners.T).max()) + grid.voxel
        self.in_plane = Projector(scan, grid, self.reach, sharp=True)
        self._scan = scan
        self._origin = (first, *given_grid.place_of(grid))
        # Squares are taken in single precision, so the data are scaled to about 1.
        self._unit = np.float32(max(np.abs(each.survey.sinogram).max() for each in slices) or 1)
        self._start, self._inside = np.zeros((2, len(slices), *grid.shape), np.float32)
        self._held: list[Image | None] = [None] * len(slices)
        for index, each in enumerate(slices):
            given_grid.copy(each.image / self._unit, grid, self._start[index])
            self._inside[index] = each.support.weights(grid)
            if each.support.truncated and each.support.widest.kind == "field of view":
                self._continue_beyond_view(index, each)

    def problem(
        self, surveys: Sequence[Survey], truncated: Sequence[bool], pair: ProjectorPair, prior: Prior, workers: int
    ) -> Problem:
        """Return the problem of fitting these detector rows, which the `pair` projects the slab to."""
        data = np.zeros((len(surveys), len(self._scan.angles), self._scan.columns), np.float32)
        bridges: list[Bridges | None] = [None] * len(surveys)
        for row, survey in enumerate(surveys):
            data[row, survey.good_views] = survey.sinogram / self._unit
            if survey.made_up is not None:
                made_up = np.zeros(data.shape[1:], bool)
                made_up[survey.good_views] = survey.made_up
                bridges[row] = Bridges(made_up)
        misfit = Misfit(self._scan, prior.knee, self._trust(surveys, pair), bridges, truncated, workers)
        unit = float(self._unit)
        scaled = dataclasses.replace(prior, weight=max(prior.weight / unit, 1e-12), rounding=prior.rounding / unit)
        return Problem(data, pair, misfit, scaled, self._inside, self._origin, self._held)

    def solved(self, problem: Problem, steps: Steps) -> Volume:
        """Return the refined slab, on `grid`."""
        if not problem.data.any():
            return np.zeros_like(self._start)
        slab = refined(problem, self._start, steps)
        for image, held in zip(slab, self._held, strict=True):
            image *= self._unit if held is None else self._unit * (held > 0)
        if not slab.any():
            warnings.warn(
                "refinement found nothing in a slice; if it is not empty, use positive=False or refine=0", stacklevel=2
            )
        return slab

    def _trust(self, surveys: Sequence[Survey], pair: ProjectorPair) -> Sinograms:
        """Return the root of each ray's weight. That of a bad view is 0."""
        weights = [ray_weights(survey) for survey in surveys]
        trust = np.zeros((len(surveys), len(self._scan.angles), self._scan.columns), np.float32)
        if any(each.vary for each in weights):
            # The rays' own noise must not enter their weights, so their line integrals are read from the image.
            pair.forward(self._start, trust)
        for row, survey, each in zip(trust, surveys, weights, strict=True):
            row[:] = each.at(row * self._unit) if each.vary else 1
            row[survey.bad_views] = 0
        return trust

    def _continue_beyond_view(self, index: int, given: Slice) -> None:
        """Free the part of the object that overhangs the detector, and give it the density that the views lack."""
        image, good = self._start[index], given.survey.good_views
        shown = given.support.widest.pixels(self.grid)
        self._inside[index] = Domain.hull(given.support.widest.corners).pixels(self.grid)
        unseen = (self._inside[index] > 0) & ~shown
        chords = self.in_plane.forward(unseen.astype(np.float32))[good]
        if size := dot(chords, chords):
            lacking = given.survey.sinogram / self._unit - self.in_plane.forward(image)[good]
            image[unseen] = dot(lacking, chords) / size
        # Truncated views hardly fix the mean level, so it is held near that of the start.
        self._held[index] = shown / np.float32(math.sqrt(max(shown.sum(), 1)))


def _solved_for(support: Support) -> Polygon:
    """Return points round all that must be solved for."""
    widest = support.widest
    return widest.visible if widest.kind == "field of view" and not support.truncated else widest.corners
