"""Trial slices, from which a centre or a laminography angle is chosen by eye."""

import dataclasses
import math

import numpy as np

from tomodsm import backends
from tomodsm.axes import Image, Vector
from tomodsm.core.probe import Probe
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import tuned, whole_volume
from tomodsm.engine.slabs import run
from tomodsm.operators import projector_for
from tomodsm.pipeline.acquisition import Placement
from tomodsm.pipeline.placement import Placer
from tomodsm.rows import InMemory
from tomodsm.settings import DEFAULTS, Settings
from tomodsm.tuning.tuner import Choice

# Limits:
TRIALS = 9  # Of each kind on a sheet.
_MOST_VIEWS = 400  # In a turn, where each trial must read whole frames.
_PROBE = Probe(0.5, 0.5, 8)  # One sharp probe for all. An automatic one would just smooth a worse trial more.
_ONE_FILTER = Settings(gamma=_PROBE.gamma, width=_PROBE.width, alpha=_PROBE.alpha)


def trial_slices(placer: Placer, placed: Placement, step: float) -> dict[str, Image]:
    """Return them by their titles, `step` columns or degrees apart."""
    acquired, offsets = placer.acquired, step * (np.arange(TRIALS) - TRIALS // 2)
    centers = [
        each
        for each in (placed.center + offsets).tolist()
        if 0 <= acquired.region.our_column(each) <= acquired.shape[2] - 1
    ]
    titles = [f"{each:g}{' (used)' * (each == placed.center)}" for each in centers]
    if not acquired.rays.sinogram_rows:
        return _from_frames(placer, placed, dict(zip(titles, centers, strict=True)), offsets)
    return dict(zip(titles, _from_a_row(placer, placed, centers), strict=True))


def _from_a_row(placer: Placer, placed: Placement, centers: list[float]) -> list[Image]:
    acquired, setup = placer.acquired, placer.acquired.setup
    rows = placer.rows if setup.rows is None else np.array([acquired.rows[len(acquired.rows) // 2]])
    is_at_hand = setup.rows is None and not placed.moves_frames
    sample = (placer.sample if is_at_hand else placer.preparer.scan(placed, DEFAULTS.outliers).read(rows)).values
    sinogram = InMemory(sample[np.lexsort((-sample.std((1, 2)), placer.slants(rows)))[0]])
    sizes, backend = ((1, acquired.shape[2]), setup.size, setup.voxel_size), backends.named(setup.backend)
    drafts = (Plan.draft(projector_for(acquired.row_beam(each), *sizes), _ONE_FILTER, backend) for each in centers)
    return [whole_volume(sinogram, draft, 1)[0] for draft in drafts]


def _from_frames(placer: Placer, placed: Placement, centers: dict[str, float], offsets: Vector) -> dict[str, Image]:
    acquired, setup, scan = placer.acquired, placer.acquired.setup, placer.preparer.scan(placed)
    draft, slices = acquired.draft(placed.center, _ONE_FILTER), acquired.rows
    if setup.rows is None:
        slices = tuned(scan, draft, sample := draft.sample(scan)).one_pass.slices_holding(sample)
    index, lattice = slices[len(slices) // 2], draft.projector.lattice
    views = np.arange(0, acquired.shape[0], math.ceil(acquired.rays.views_a_turn / _MOST_VIEWS))

    def trial(center: float, degrees: float | None) -> Image:
        varied = dataclasses.replace(acquired, setup=dataclasses.replace(setup, laminography=degrees))
        projector = dataclasses.replace(varied.projector(center), lattice=lattice)
        plan = Plan.draft(projector, _ONE_FILTER, draft.one_pass.backend).with_views(views)
        plan = dataclasses.replace(plan, choice=Choice(_PROBE), threads=placer.preparer.budget.threads)
        run(plan, scan, range(index, index + 1), image := np.empty((1, *lattice.grid.shape), np.float32))
        return image[0]

    trials = {title: trial(center, setup.laminography) for title, center in centers.items()}
    if given := setup.laminography:
        # The last has the other sign, which is the commonest mistake.
        angles = [each for each in (*(given + offsets[:-1]).tolist(), -given) if 1 <= abs(each) <= 88]
        trials |= {f"{each:g} degrees{' (given)' * (each == given)}": trial(placed.center, each) for each in angles}
    return trials
