"""Trial slices, from which a centre or a laminography angle is chosen by eye."""

import dataclasses
import math

import numpy as np

from tomodsm.axes import Image, Indices, Vector
from tomodsm.calibration.axis import slants
from tomodsm.core.probe import Probe
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import tuned, whole_volume
from tomodsm.engine.slabs import run
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.preparation.layout import Layout
from tomodsm.preparation.scan import Scan
from tomodsm.rows import InMemory
from tomodsm.settings import DEFAULTS, Settings
from tomodsm.tuning.tuner import Choice

# Limits:
TRIALS = 9  # Of each kind on a sheet.
_MOST_VIEWS = 400  # In a turn, where each trial must read whole frames.
_PROBE = Probe(0.5, 0.5, 8)  # One sharp probe for all. An automatic one would just smooth a worse trial more.
_ONE_FILTER = Settings(gamma=_PROBE.gamma, width=_PROBE.width, alpha=_PROBE.alpha)


def trial_slices(scan: Scan, acquired: Acquisition, center: float, rows: Indices, step: float) -> dict[str, Image]:
    """Return them by their titles, `step` columns or degrees apart. The `rows` stand for the sample."""
    layout, offsets = scan.layout, step * (np.arange(TRIALS) - TRIALS // 2)
    centers = {
        f"{each:g}{' (used)' * (each == center)}": each
        for each in (center + offsets).tolist()
        if 0 <= layout.region.our_column(each) <= layout.shape[2] - 1
    }
    if not layout.rays.sinogram_rows:
        return _from_frames(scan, acquired, centers, offsets)
    rows = rows if acquired.setup.rows is None else np.array([acquired.rows[len(acquired.rows) // 2]])
    sample = scan.mending(DEFAULTS.outliers).read(rows).values
    sinogram = InMemory(sample[np.lexsort((-sample.std((1, 2)), slants(layout, rows)))[0]])
    one_row = dataclasses.replace(layout, shape=(layout.shape[0], 1, layout.shape[2]), is_cone=False, center_row=None)
    drafts = {title: acquired.draft(one_row.about(each), _ONE_FILTER) for title, each in centers.items()}
    return {title: whole_volume(sinogram, draft, 1)[0] for title, draft in drafts.items()}


def _from_frames(scan: Scan, acquired: Acquisition, centers: dict[str, float], offsets: Vector) -> dict[str, Image]:
    layout, slices = scan.layout, acquired.rows
    draft = acquired.draft(layout, _ONE_FILTER)
    if acquired.setup.rows is None:
        slices = tuned(scan, draft, sample := draft.sample(scan)).one_pass.slices_holding(sample)
    index, lattice = slices[len(slices) // 2], draft.projector.lattice
    views = np.arange(0, layout.shape[0], math.ceil(layout.rays.views_a_turn / _MOST_VIEWS))

    def trial(varied: Layout) -> Image:
        projector = dataclasses.replace(varied.projector, lattice=lattice)
        plan = Plan.draft(projector, _ONE_FILTER, draft.one_pass.backend).with_views(views)
        plan = dataclasses.replace(plan, choice=Choice(_PROBE), threads=scan.workers)
        run(plan, scan, range(index, index + 1), image := np.empty((1, *lattice.grid.shape), np.float32))
        return image[0]

    trials = {title: trial(layout.about(center)) for title, center in centers.items()}
    if given := layout.laminography:
        # The last has the other sign, which is the commonest mistake.
        for each in (*(given + offsets[:-1]).tolist(), -given):
            if 1 <= abs(each) <= 88:
                title = f"{each:g} degrees{' (given)' * (each == given)}"
                trials[title] = trial(dataclasses.replace(layout, laminography=each))
    return trials
