"""Any slices of a cone's volume: one pass, and perhaps refinement."""

import dataclasses
import functools

import numpy as np

from tomodsm import checks
from tomodsm.axes import Volume
from tomodsm.backends.cone_projector import ConeProjector
from tomodsm.cone.choice import ConeChoice
from tomodsm.cone.one_pass import ConeIndexFunction
from tomodsm.cone.slab_plan import SlabPlan
from tomodsm.cone.view_faults import ROWS_READ, ReadRows, row_brief
from tomodsm.geometry import Cone, Lattice
from tomodsm.numerics import machine
from tomodsm.progress import Advance, unwatched
from tomodsm.refinement.slab import Slab, Slice
from tomodsm.refinement.solver import Steps
from tomodsm.settings import Settings
from tomodsm.survey.surveyor import Survey, Surveyor
from tomodsm.tuning.tuner import Tuner


class ConeReconstructor:
    def __init__(self, cone: Cone, lattice: Lattice, settings: Settings, choice: ConeChoice) -> None:
        self._settings = settings
        self._choice = choice
        self._lattice = lattice
        self._views = len(cone.scan.angles)
        self._cone = cone = dataclasses.replace(cone, scan=cone.scan.without(choice.faults.bad_views))
        tuner = Tuner(cone.scan, lattice.grid, settings)
        grid = lattice.grid
        self._slab_plan = SlabPlan(cone, lattice, settings)
        self._surveyor = Surveyor(cone.scan, row_brief(tuner.brief))
        # Refinement must explain all the data, not only a region of interest.
        if settings.refine and not tuner.given:
            grid = grid.spanning([-tuner.reach] * 2, [tuner.reach] * 2)
        self._pass_lattice = dataclasses.replace(lattice, grid=grid)
        reach = SlabPlan(cone, self._pass_lattice, settings).reach
        self._index = ConeIndexFunction(cone, self._pass_lattice, reach, settings.taper, choice, self._surveyor)

    def run(self, read: ReadRows, wanted: range, out: Volume, workers: int, advance: Advance = unwatched) -> None:
        """Write the wanted slices, in the user's unit. Those that lie beyond the detector at the axis are zero."""
        seen = self._cone.slices_in_view(self._lattice)
        done = 0
        with machine.team(workers):
            for kept in self._slab_plan.slabs(wanted):
                images = out[done : done + len(kept)]
                done += len(kept)
                if kept[-1] < seen.start or kept[0] >= seen.stop:
                    advance(len(kept))
                else:
                    self._slab(read, kept, images, workers, functools.partial(_times, advance, len(kept)))
                for index, image in zip(kept, images, strict=True):
                    if index not in seen:
                        image[:] = 0
                    image /= np.float32(self._cone.scan.pixel)
                    if not checks.is_finite(image):
                        raise ValueError(f"slice {index} overflows single precision; scale the sinograms down")
        self._choice.faults.report.warn(self._views)

    def _slab(self, read: ReadRows, kept: range, out: Volume, workers: int, advance: Advance) -> None:
        if self._settings.refine:
            self._refine(read, kept, out, Steps(self._settings.refine, workers, advance))
        elif kept.step == 1:
            self._index.write(read, kept, out, workers, advance)
        else:
            slices = range(kept[0], kept[-1] + 1)
            whole = np.empty((len(slices), *out.shape[1:]), np.float32)
            self._index.write(read, slices, whole, workers, advance)
            out[:] = whole[:: kept.step]

    def _refine(self, read: ReadRows, kept: range, out: Volume, steps: Steps) -> None:
        cone, lattice, choice = self._cone, self._pass_lattice, self._choice
        assert choice.prior  # The settings ask for refinement.
        rows, slices = self._slab_plan.refined_extent(kept[0], choice.support)
        start = np.empty((len(slices), *lattice.grid.shape), np.float32)
        self._index.write(read, slices, start, steps.workers, unwatched)
        surveys = self._surveyed(read, rows, steps.workers)
        level = np.round(cone.row_at(lattice.height(np.array(slices)))).astype(int).clip(rows[0], rows[-1])
        slab = Slab(
            [Slice(image, surveys[row - rows[0]], choice.support) for image, row in zip(start, level, strict=True)],
            cone.scan, lattice.grid, slices.start,
        )  # fmt: skip
        del start
        lattice = dataclasses.replace(lattice, grid=slab.grid)
        pair = ConeProjector(cone.cropped(rows), lattice, slices, slab.reach, steps.workers)
        truncated = [choice.support.truncated] * len(rows)
        problem = slab.problem(surveys, truncated, pair, choice.prior, steps.workers)
        del surveys
        result = slab.solved(problem, steps)
        for index, image in zip(kept, out, strict=True):
            slab.grid.copy(result[index - slices.start], self._lattice.grid, image)

    def _surveyed(self, read: ReadRows, rows: range, workers: int) -> list[Survey]:
        """Return the surveys of these rows, with their data as the projector pair has them."""
        surveys, columns = [], np.arange(self._cone.scan.columns)
        for first in range(0, len(rows), ROWS_READ):
            some = rows[first : first + ROWS_READ]
            found = self._choice.faults.surveyed(read, some, self._surveyor, workers)
            for row, survey in zip(some, found, strict=True):
                weighted = survey.sinogram * self._cone.cosines(row, columns)
                surveys.append(dataclasses.replace(survey, sinogram=weighted))
        return surveys


def _times(advance: Advance, slices: int, share: float) -> None:
    advance(slices * share)
