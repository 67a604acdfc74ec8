"""The resolution of a scan: where the volumes of its odd and of its even views stop agreeing.

Both are one pass with almost no smoothing. A linear filter would not change their correlation, and a prior would only
make them agree on what it expects.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.fft
from scipy import ndimage

from tomodsm import backends, fitted
from tomodsm.axes import Image, Indices, Vector, Volume
from tomodsm.engine.coarsening import sharp_pass
from tomodsm.engine.plan import Plan
from tomodsm.engine.slabs import run
from tomodsm.geometry import Grid, Lattice
from tomodsm.numerics.arrays import block_means
from tomodsm.operators.projector import overlap
from tomodsm.rows import Rows
from tomodsm.survey.findings import Findings, survey
from tomodsm.tuning.sampling import Sampling
from tomodsm.watcher import Recorder, current, notice, watching

CRITERION = "Fourier shell correlation of 1/7"
# There the volume of all the views correlates with the truth by a half (Rosenthal and Henderson 2003).
_THRESHOLD = 1 / 7
# Limits:
_DEPTH, _SIDE = 32, 384  # Voxels of the box that is compared.
_SHELLS_AN_OCTAVE, _FEWEST_VIEWS = 8, 16
_STEEPEST = 2  # A frequency over its part within the slices. Nearer to the axis, a thin box would leak.
# Cells of the spectrum between a half's views. By the probe's model of streaks, they then move the figure by a tenth.
_MOST_APART = 1.3


def resolution(plan: Plan, rows: Rows, index: int) -> float | None:
    """Return the period at which the correlation falls to the threshold, round one slice, in the user's unit."""
    sharp, geometry = sharp_pass(plan), plan.projector.geometry
    order = np.argsort(geometry.positions(np.pi), kind="stable")
    if len(order) < _FEWEST_VIEWS:
        notice(f"there are too few views to measure the resolution: {len(order)}")
        return None
    slices = overlap(range(index - _DEPTH // 2, index + _DEPTH // 2), plan.one_pass.shown_slices)
    with watching(Recorder(current.get())):
        sharp = _on(sharp, _fullest_part(sharp, rows, index))
        odd, even = (_made(sharp.with_views(np.sort(order[first::2])), rows, slices) for first in (0, 1))
    frequency = _crossing(*shell_correlation(odd, even, sharp.projector.lattice))
    if frequency is None:
        notice("the resolution cannot be measured, since the odd and the even views agree on nothing")
        return None

    typical = (plan.found or _surveyed(plan, rows)).typical
    assert typical.spectrum
    step = 2 * Sampling.of(typical.scan).step
    finest = _MOST_APART / (step * math.sqrt(typical.spectrum.area) * fitted.STREAK_LENGTH)
    if frequency > finest:
        notice(
            f"there are too few views to measure the resolution: it is finer than {1 / finest:.2g} detector pixels, "
            "beyond which half of the views leave streaks"
        )
        return None
    return plan.projector.scan.pixel / frequency


def shell_correlation(one: Volume, other: Volume, lattice: Lattice) -> tuple[Vector, Vector]:
    """Return rising frequencies, in cycles a detector pixel, and the volumes' correlation in the shell at each."""
    windows = np.ix_(*(np.hanning(side + 2)[1:-1].astype(np.float32) for side in one.shape))
    unit = np.float32(np.abs(one).max() or 1)  # Squares are taken in single precision.
    first, second = (scipy.fft.rfftn((each - each.mean()) / unit * math.prod(windows)) for each in (one, other))
    up, down, along = np.ix_(
        np.fft.fftfreq(len(one), lattice.thickness),
        np.fft.fftfreq(one.shape[1], lattice.grid.voxel),
        np.fft.rfftfreq(one.shape[2], lattice.grid.voxel),
    )
    within = np.hypot(down, along)
    frequency, nyquist = np.hypot(up, within), 0.5 / max(lattice.grid.voxel, 1)
    lowest = 4 / (min(one.shape[1:]) * lattice.grid.voxel)
    count = max(math.ceil(_SHELLS_AN_OCTAVE * math.log2(nyquist / lowest)), 1)
    edges = nyquist * 2.0 ** (np.arange(-count, 1) / _SHELLS_AN_OCTAVE)
    shells: Indices = np.digitize(frequency, edges) * (frequency <= _STEEPEST * within)

    def summed(values: Volume) -> Vector:
        sums = np.bincount(shells.ravel(), values.ravel(), count + 2)[1:-1]
        return ndimage.convolve1d(sums, [0.25, 0.5, 0.25], mode="nearest")

    powers = summed(np.abs(first) ** 2) * summed(np.abs(second) ** 2)
    return np.sqrt(edges[:-1] * edges[1:]), summed((first * second.conj()).real) / np.sqrt(powers + 1e-300)


def _crossing(frequencies: Vector, correlations: Vector) -> float | None:
    """Return where they fall to the threshold. A short dip, as at a round body's null, does not count."""
    above = np.cumsum(np.minimum(correlations, 2 * _THRESHOLD) - _THRESHOLD)
    last = int(above.argmax())
    if above[last] <= 2 * _THRESHOLD:
        return None
    if last == len(frequencies) - 1:  # The pixels, and not the noise, are the limit.
        return float(frequencies[-1] * 2 ** (0.5 / _SHELLS_AN_OCTAVE))
    return float(np.interp(_THRESHOLD, correlations[[last + 1, last]], frequencies[[last + 1, last]]))


def _surveyed(plan: Plan, rows: Rows) -> Findings:
    """A plan whose settings were all given has not looked at the data."""
    return survey(rows, plan.projector.geometry, plan.tuner.options, plan.sample(rows), across=False)


def _fullest_part(plan: Plan, rows: Rows, index: int) -> Grid:
    """Return the square of a slice that holds most of the sample."""
    grid = plan.projector.lattice.grid
    if max(grid.shape) <= _SIDE:
        return grid
    block = min(16, *grid.shape)
    masses: Image = np.abs(block_means(_made(plan, rows, range(index, index + 1))[0], block, block))
    masses = ndimage.gaussian_filter(masses, _SIDE / block / 6, mode="constant")
    middle = (np.array(np.unravel_index(masses.argmax(), masses.shape)) + 0.5) * block
    firsts = np.clip(middle - _SIDE / 2, 0, np.maximum(np.subtract(grid.shape, _SIDE), 0)).astype(int).tolist()
    down, along = (range(first, min(first + _SIDE, side)) for first, side in zip(firsts, grid.shape, strict=True))
    return grid.part(down, along)


def _on(plan: Plan, grid: Grid) -> Plan:
    """Return the plan for part of a slice. It cuts nothing away, since both halves would agree on that outline."""
    one_pass = plan.one_pass
    projector = replace(one_pass.projector, lattice=replace(one_pass.lattice, grid=grid))
    bounds = one_pass.bounds and replace(one_pass.bounds, support=None)
    settings = replace(one_pass.settings, support="uncut")
    return replace(
        plan, one_pass=replace(one_pass, projector=projector, settings=settings, backend=backends.native, bounds=bounds)
    )


def _made(plan: Plan, rows: Rows, slices: range) -> Volume:
    run(plan, rows, slices, out := np.empty((len(slices), *plan.projector.lattice.grid.shape), np.float32))
    return out
