"""A cone's whole volume, from data that are all in memory."""

import math

import numpy as np

from tomodsm import checks
from tomodsm.axes import Sinograms, Volume
from tomodsm.cone.choice import ConeChoice
from tomodsm.cone.reconstructor import ConeReconstructor
from tomodsm.cone.slab_plan import SlabPlan
from tomodsm.geometry import Cone, Lattice
from tomodsm.progress import progress_bar
from tomodsm.settings import Settings, warn_if_idle
from tomodsm.slicewise import Stack, log

_FIX = "use a smaller shape or larger voxels, or stream the scan with `tomodsm recon --cone`"


def reconstruct_cone(
    data: Sinograms, cone: Cone, lattice: Lattice, settings: Settings, workers: int, progress: bool = False
) -> Volume:
    warn_if_idle(settings)
    what, result = f"a volume of shape {lattice.shape}", 4.0 * math.prod(lattice.shape)
    checks.fits(what, result, _FIX)
    plan, choice = SlabPlan(cone, lattice, settings), choice_for(data, cone, lattice, settings)
    pillars = plan.thickest_slab * plan.slice_memory / 2
    checks.fits(what, result + pillars + plan.shared_memory(choice.support) + workers * plan.thread_memory, _FIX)
    job = ConeReconstructor(cone, lattice, settings, choice)
    out = np.empty(lattice.shape, np.float32)
    with progress_bar(lattice.count, progress) as advance:
        job.run(lambda rows: Stack(data[rows]), range(lattice.count), out, workers, advance)
    return out


def choice_for(data: Sinograms, cone: Cone, lattice: Lattice, settings: Settings) -> ConeChoice:
    # Rows are read in any order, so a fault is sought here, where its index can be told.
    if not max(float(data.max()), -float(data.min())) <= np.finfo(np.float32).max:
        checks.finite("sinograms", data, checks.FIX_THE_LOGARITHM)
    choice = ConeChoice.of(lambda rows: Stack(data[rows]), Stack(data).sample_rows(), cone, lattice, settings)
    probe = choice.probe
    log.info("gamma=%g, width=%g, alpha=%g, support=%s", probe.gamma, probe.width, probe.alpha, choice.support)
    return choice
