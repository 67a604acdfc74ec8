"""Slices that are neighbours in one object, and inform each other.

All is chosen once, from a fixed sample of the volume. Refinement works on fixed, overlapping slabs. So a slice comes
out the same whichever others are asked for with it.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from tomodsm import checks
from tomodsm.axes import Image, Indices, Vector, Volume
from tomodsm.core.probe import Probe
from tomodsm.geometry import Grid, Scan
from tomodsm.numerics import machine
from tomodsm.progress import Advance
from tomodsm.refinement.slab import Slice
from tomodsm.refinement.slices import refine_slices
from tomodsm.refinement.solver import Steps
from tomodsm.settings import Settings
from tomodsm.slicewise import Reconstructor, Stack, working_memory
from tomodsm.survey.report import Report
from tomodsm.survey.surveyor import Surveyor
from tomodsm.tuning import across
from tomodsm.tuning.prior import Prior, choose_prior
from tomodsm.tuning.probe_choice import choose_probe
from tomodsm.tuning.tuner import Tuner, evidence_of

_SLAB = 24  # Slices that are kept from one solve. More would save little time, and cost memory.
OVERLAP = 5  # Slices solved beyond them, to each side. What lies farther off moves a slice by well under 1%.
ARRAYS_OF_VOXELS, ARRAYS_OF_RAYS = 13, 5  # That refinement holds at once.
LEAST_TAP = 1e-4  # A slice with a smaller share is left out.
_MOST_ACROSS = 1.5  # However alike the slices are, since a few may yet differ.


@dataclass(frozen=True, eq=False)
class VolumeChoice:
    probe: Probe  # Within slices.
    taps: Vector  # The probe across them.
    prior: Prior | None
    count: int  # Of slices in the whole volume.

    @classmethod
    def of(
        cls,
        stack: Stack,
        pairs: Indices,
        count: int,
        scan: Scan,
        grid: Grid,
        settings: Settings,
        thickness: float = 1.0,
    ) -> "VolumeChoice":
        """Choose from the slices of `stack` at `pairs`, and the one after each. A voxel is `thickness` rows deep."""
        tuner = Tuner(scan, grid, settings)
        surveyor = Surveyor(scan, dataclasses.replace(tuner.brief, outline=lambda _: False, spectrum=True))
        surveys, likeness = surveyor.pairs(
            (stack.surveyed(i, surveyor), stack.surveyed(i + 1, surveyor)) for i in pairs
        )
        evidence = evidence_of(surveys)
        taps = across.choose_taps(evidence, likeness, settings)
        probe = choose_probe(across.averaged(evidence, likeness, taps), settings)
        # Total variation keeps a real step, so it can afford to take the slices as alike when in doubt.
        coupling = grid.voxel / thickness * min(1 / max(likeness.least_stretch, 1e-3), _MOST_ACROSS)
        prior = choose_prior(surveys, settings, min(coupling, _MOST_ACROSS)) if settings.refine else None
        return cls(probe, taps, prior, count)


def tuning_pairs(sample_rows: Indices, count: int) -> Indices:
    """Return the first slice of each pair that stands for a volume of `count`."""
    return np.unique(np.minimum(sample_rows, count - 2))


def paired_rows(sample_rows: Indices, count: int) -> Indices:
    """Return both slices of each such pair."""
    firsts = tuning_pairs(sample_rows, count)
    return np.union1d(firsts, firsts + 1)


def slabs(wanted: range, count: int, refine: bool) -> list[tuple[range, range]]:
    """Return runs of the wanted slices, each with the slices that it is made from."""
    total = math.ceil(count / _SLAB)
    reach = OVERLAP if refine else across.REACH
    if count <= _SLAB + 2 * OVERLAP:
        total = 1
    found = []
    for first, stop in ((part * count // total, (part + 1) * count // total) for part in range(total)):
        kept = wanted[np.searchsorted(wanted, first) : np.searchsorted(wanted, stop)]
        if kept:
            first, stop = (first, stop) if refine else (kept[0], kept[-1] + 1)
            found.append((kept, range(max(first - reach, 0), min(stop + reach, count))))
    return found


def most_slices(count: int, settings: Settings) -> int:
    """Return how many slices a slab may be made from."""
    return min(count, _SLAB + 2 * (OVERLAP if settings.refine else across.REACH))


def slab_memory(scan: Scan, grid: Grid, settings: Settings, count: int) -> float:
    """Return an upper estimate of the bytes that a slab needs, beyond the workers' own."""
    rays = len(scan.angles) * scan.columns
    voxels = math.prod(grid.shape)
    if not settings.refine:
        return most_slices(count, settings) * 4.0 * (voxels + rays)
    voxels = max(math.ceil(2 * scan.radii[1] / grid.voxel) ** 2, voxels)
    return most_slices(count, settings) * 4.0 * (ARRAYS_OF_VOXELS * voxels + ARRAYS_OF_RAYS * rays)


def run_volume(
    job: Reconstructor,
    choice: VolumeChoice,
    stack: Stack,
    first: int,
    wanted: range,
    out: Volume,
    workers: int,
    advance: Advance,
) -> None:
    """Write the wanted slices of a volume to `out`. `stack` starts at slice `first`, and has all that they need."""
    job.check_shapes(stack, out, len(wanted))
    needed = slab_memory(job.scan, job.grid, job.settings, choice.count) + working_memory(
        job.scan, job.grid, job.settings
    )
    checks.fits("a slab with volumetric=True", needed, "bin the data, or leave volumetric off")
    report, known = Report(), dict[int, Slice]()
    for kept, used in slabs(wanted, choice.count, choice.prior is not None):
        known = {index: each for index, each in known.items() if index in used}  # Slabs overlap.

        def one_pass(indices: range) -> list[Slice]:
            images = np.empty((len(indices), *job.pass_grid.shape), np.float32)
            return job.one_pass(stack, range(indices.start - first, indices.stop - first), images, report, choice.probe)

        batches = job.batches(used[len(known) :], workers)
        for indices, slices in zip(batches, list(machine.threaded(one_pass, batches, workers)), strict=True):
            known.update(zip(indices, slices, strict=True))
        results = out[wanted.index(kept[0]) : wanted.index(kept[-1]) + 1]
        with machine.team(workers):
            _slab(job, choice, known, kept, results, workers, advance)
        for index, image in zip(kept, results, strict=True):
            job.finish(index, image)
    report.warn(len(job.scan.angles))


def _slab(
    job: Reconstructor,
    choice: VolumeChoice,
    known: dict[int, Slice],
    kept: range,
    out: Volume,
    workers: int,
    advance: Advance,
) -> None:
    if choice.prior is None:
        machine.each(lambda at: _average(known, kept[at], choice.taps, out[at]), range(len(kept)), workers)
        advance(len(kept))
        return
    used = sorted(known)
    steps = Steps(job.settings.refine, workers, lambda share: advance(share * len(kept)))
    slices = [dataclasses.replace(known[index], image=np.empty(job.pass_grid.shape, np.float32)) for index in used]
    machine.each(lambda at: _average(known, used[at], choice.taps, slices[at].image), range(len(used)), workers)
    slab, grid = refine_slices(slices, job.scan, job.pass_grid, choice.prior, steps, used[0])
    for index, image in zip(kept, out, strict=True):
        grid.copy(slab[index - used[0]], job.grid, image)


def _average(known: dict[int, Slice], index: int, taps: Vector, out: Image) -> None:
    """Apply the probe across slices. At the volume's ends the same sum over a constant is less, and divides it."""
    near = {
        index + apart: tap
        for apart, tap in enumerate(taps, -across.REACH)
        if index + apart in known and tap > LEAST_TAP
    }
    out[:] = 0
    for other, tap in near.items():
        out += np.float32(tap / sum(near.values())) * known[other].image
