"""Settle where the axis is in each view. A guess at its centre, its tilt or the views' shifts must pass the judge."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tomodsm.axes import PerView, Shifts, Sinograms
from tomodsm.calibration.axis import FoundAxis, KnownAxis
from tomodsm.calibration.coarse import CoarseScan, binned_views
from tomodsm.calibration.hearing import Hearing
from tomodsm.calibration.judge import FEWEST, FOLDS, Verdict, verdict
from tomodsm.calibration.results import Finding
from tomodsm.core.weights import Circle
from tomodsm.geometry import VectorBeam
from tomodsm.numerics.arrays import block_means
from tomodsm.preparation.alignment import search as alignment
from tomodsm.preparation.alignment.frames import ReducedFrames
from tomodsm.preparation.center.search import NoCenterError
from tomodsm.preparation.layout import Placement
from tomodsm.preparation.scan import Scan
from tomodsm.survey.rows import evenly
from tomodsm.watcher import Recorder, current, doubt, replay, watching

# Limits:
_SAME_CENTER = 1.0  # Columns. A given centre that is so near to ours is left as it is.
_SAME_TILT = 2.0  # Degrees. If alignment's tilt is farther from the rows' own, it is also tried with theirs.
_TILT_ROUNDS = 3
_BAND = 16  # Binned rows, by which two placements are compared.
_COARSEST = 32  # Columns, likewise.
_MOST_COLUMNS = 320  # In which jitter is sought.
# Empirical, from trials on sound and moving scans:
_CLEARLY = 1.03  # The sure gain of a guess with many parameters. A false alignment gave under 1.01.
_LESS_TURNED = 1.15  # The same for a smaller tilt. The made-up corners of turned frames alone gave up to 1.08.
_SEEN, _WELL_SEEN = 0.15, 0.6  # Binned pixels: the least move that the judge can see, and that at which it looks.
_CORRELATED = 8  # Rays that count as one, with a margin.
_JITTER = 0.25  # Columns. Less does no harm.
_JITTER_SHARE = 0.04  # Of the change from view to view. Shifts must explain so much more than by chance.


@dataclass(frozen=True)
class Comparison:
    """Of a guess at the placement with another."""

    guess: Verdict
    other: Verdict

    @property
    def gain(self) -> float:
        return self.guess.gain_over(self.other)

    @property
    def is_clear(self) -> bool:
        return self.gain > _CLEARLY

    @property
    def is_likely(self) -> bool:
        return self.other.misfit > _CLEARLY * self.guess.misfit

    def finding(self, size: str) -> Finding:
        return Finding("geometry", size, self.other.misfit, self.guess.misfit)


def compared(coarse: CoarseScan, guess: Placement, other: Placement) -> Comparison | None:
    """Judge both in pixels that suit their difference. Return None if it is too small to be seen, or the scan is."""
    rows, views, columns = coarse.values.shape
    apart = _distance(coarse, guess, other)
    # With more pixels than views, no volume could predict a view.
    across = max(min(int(apart / _WELL_SEEN), columns // _COARSEST), columns // max(views, _COARSEST), 1)
    if apart < _SEEN * across or min(views, columns) < FEWEST:
        return None
    down = max(min(round(across * coarse.binning[1] / coarse.binning[0]), rows // _BAND), 1)
    some = np.argsort(coarse.layout.angles[coarse.views])[evenly(views, 2 * columns // across)]
    small, noise = coarse.with_views(np.sort(some)).binned(down, across), coarse.noise / math.sqrt(down * across)
    change = np.diff(small.values, axis=2).var(axis=1).sum(axis=1)
    first = int(np.convolve(change, np.ones(min(_BAND, len(change))), "valid").argmax())
    band = range(first, min(first + _BAND, len(change))) if coarse.layout.rays.sinogram_rows else None
    both = small.about(guess), small.about(other)

    def judged(fold: int) -> list[Verdict]:
        return [verdict(each, noise, forgiven="nothing", rows=band, fold=fold) for each in both]

    heard = Comparison(*judged(0))
    if heard.is_likely and not heard.is_clear:  # The rest of the views can settle it.
        for fold in range(1, FOLDS):
            of_guess, of_other = judged(fold)
            heard = Comparison(heard.guess.pooled(of_guess), heard.other.pooled(of_other))
    return heard


def settled(
    coarse: CoarseScan | None, known: KnownAxis, found: FoundAxis | None, start: Placement
) -> tuple[Placement, list[Finding]]:
    """Return the centre and the tilt to use: those that were `found`, as far as they beat what is known."""
    if not found:
        if known.center is None:
            raise NoCenterError(
                "the centre cannot be found, since the data show no object or too few views; give --center"
            )
        return start, []
    placed, findings = found.placed, []
    if coarse and placed.tilt != start.tilt:
        # The rows' centres have proven it already, so the judge need only not object.
        upright = replace(placed, tilt=start.tilt)
        if (heard := compared(coarse, placed, upright)) and heard.other.gain_over(heard.guess) > _CLEARLY:
            placed = upright
        else:
            size = f"the axis tilts by {placed.tilt:g} degrees"
            findings.append(heard.finding(size) if heard else Finding("geometry", size))
    if known.center is None:
        replay(found.heard)
        return placed, findings
    given = replace(placed, center=known.center)
    miss = abs(known.center - placed.center)
    if not coarse or miss <= _SAME_CENTER * coarse.layout.region.across:
        return given, findings
    layout, size = coarse.layout, f"the centre is {placed.center:g} in the middle row, and not {known.center:g}"
    is_of_another_row = (
        findings and miss < abs(math.tan(math.radians(placed.tilt))) * layout.shape[1] * layout.region.down
    )
    heard = compared(coarse, placed, given)
    if heard and heard.is_clear:
        return placed, [*findings, heard.finding(size)]
    if is_of_another_row and found.is_sure:
        return placed, [*findings, Finding("geometry", size)]
    if found.is_sure and not heard:
        doubt(
            f"the views put the centre at {placed.center:g}, and --center {known.center:g} is used; "
            "check it with `tomodsm center`"
        )
    return given, findings


def leaning(coarse: CoarseScan, upright: Placement, first: float) -> tuple[Placement, Finding] | None:
    """Return the tilt that the judge leads to from a `first` guess, if that is clearly better than none.

    With few rows their centres hardly differ, while the frames' sides still rise and fall.
    """
    tilted = replace(upright, tilt=round(first, 3))
    for _ in range(_TILT_ROUNDS):
        if not (left := Hearing(coarse.about(tilted)).tilt):
            break
        tilted = replace(tilted, tilt=round(tilted.tilt + left, 3))
    heard = compared(coarse, tilted, upright)
    return (tilted, heard.finding(f"the axis tilts by {tilted.tilt:g} degrees")) if heard and heard.is_clear else None


def shows_jitter(sinograms: Sinograms, angles: PerView) -> bool:
    """Return whether views differ from their neighbours as if they had moved along the rows."""
    if min(sinograms.shape[1:]) < FEWEST:
        return False
    order, across = np.argsort(angles, kind="stable"), math.ceil(sinograms.shape[2] / _MOST_COLUMNS)
    views = ndimage.gaussian_filter1d(block_means(sinograms, 1, across)[:, order], 1.0, mode="nearest")
    views -= ndimage.uniform_filter1d(views, FEWEST, mode="nearest")  # A beam's flicker goes with the low frequencies.
    between = (views[:, :-2] + views[:, 2:]) / 2
    change, slope = views[:, 1:-1] - between, np.gradient(between, axis=2)
    powers = np.einsum("rvc,rvc->v", slope, slope) + 1e-30
    shifts = np.einsum("rvc,rvc->v", change, slope) / powers
    sudden = np.diff(shifts) / 2  # The sample's own motion is smooth.
    share = np.mean(sudden**2 * powers[1:] / (np.einsum("rvc,rvc->v", change, change)[1:] + 1e-30))
    chance = _CORRELATED / views[:, 0].size
    return bool(share > _JITTER_SHARE + chance and across * sudden.std() > _JITTER)


@dataclass(frozen=True, eq=False)
class Aligner:
    """For a scan as it was saved."""

    scan: Scan
    known: KnownAxis
    found: FoundAxis | None

    @staticmethod
    def suits(scan: Scan) -> bool:
        views, _, columns = scan.layout.shape
        return min(views, columns) >= FEWEST and not (scan.layout.moves or scan.layout.given)

    def better_than(self, plain: Placement) -> tuple[Placement, Finding] | None:
        """Return the aligned placement, if the judge finds it clearly better. What alignment says is said only then."""
        layout, stated = self.scan.layout, self.known.as_saved(self.scan.layout)
        binning, views = alignment.reduction(layout.shape), np.arange(layout.shape[0])
        values = binned_views(self.scan.glance, layout.shape[1:], views, binning)
        evidence = ReducedFrames.of(np.ascontiguousarray(values.swapaxes(0, 1)))
        # The judge sees what alignment does: no trial volume could hold a grid bar, or a wide film's thickness.
        values = np.ascontiguousarray(evidence.values.swapaxes(0, 1))
        coarse = CoarseScan(values, binning, views, layout).with_views(np.flatnonzero(evidence.usable))
        plain = replace(plain, shifts=None)  # The values are without the stated ones.
        placed, heard = self._aligned(evidence, self.known.tilt)
        if self.known.any_tilt is None and self.found and abs(placed.tilt - plain.tilt) > _SAME_TILT:
            other, said = self._aligned(evidence, plain.tilt)
            if (comparison := compared(coarse, other, placed)) and comparison.gain > _LESS_TURNED:
                placed, heard = other, said
        comparison = compared(coarse, placed, plain)
        is_too_small = min(coarse.values.shape[1:]) < FEWEST  # To be judged. Alignment was then asked for.
        if not (is_too_small or (comparison and comparison.is_clear)):
            has_no_rival = not self.found and self.known.center is None  # As they are, the views show no centre.
            if not (has_no_rival and comparison and comparison.is_likely):
                return None
            doubt("the alignment is unsure, since the views fit only a little better for it; check the slices")
        replay(heard)
        assert placed.shifts is not None
        down, across = np.sqrt(np.mean(placed.shifts**2, axis=0))
        size = f"the views moved by {down:.2g} rows and {across:.2g} columns"
        size += f", and the axis tilts by {placed.tilt:g} degrees" if placed.tilt and self.known.tilt is None else ""
        shifts = placed.shifts + (0 if stated.shifts is None else stated.shifts)
        finding = comparison.finding(size) if comparison else Finding("geometry", size)
        return replace(placed, shifts=shifts.round(3)), finding

    def _aligned(self, evidence: ReducedFrames, tilt: float | None) -> tuple[Placement, list[tuple[str, str]]]:
        layout, region, known = self.scan.layout, self.scan.layout.region, self.known
        center, is_given = known.as_known(layout).center, known.center is not None
        # Without air at both sides or opposite views, a centre that is found before alignment is no guide.
        if not is_given and self.found and (evidence.is_isolated or not Circle.of(layout.angles, np.pi).gap.any()):
            center = self.found.placed.center if self.found.is_near else center
        beam = layout.about(center).beam
        assert not isinstance(beam, VectorBeam)
        search = alignment.Search(evidence, layout.shape, beam, self.scan.workers)
        with watching(Recorder(current.get())) as recorder:
            pose = search.pose(tilt, self.scan.view_numbers, is_given, start=known.any_tilt)
        shifts, usable = pose.shifts * [region.down, region.across], evidence.usable
        miss = shifts[usable, 1].mean()  # What all views share is the centre's own error.
        if not is_given and 0 <= region.our_column(center + miss) <= layout.shape[2] - 1:
            moved = round(center + float(miss), 2)
            shifts[usable, 1] -= moved - center
            center = moved
        return Placement(center, pose.tilt, shifts), recorder.heard


def _distance(coarse: CoarseScan, one: Placement, other: Placement) -> float:
    """Return the root mean square by which a pixel moves from one placement to the other, in binned columns."""
    layout = coarse.layout
    (views, rows, columns), pixel = layout.shape, layout.region.across

    def moves(placed: Placement) -> Shifts:
        return (np.zeros((views, 2)) if placed.shifts is None else placed.shifts)[coarse.views] + [0, placed.center]

    turn = math.radians(one.tilt - other.tilt) * math.hypot(rows, columns) * pixel / math.sqrt(12)
    return math.sqrt(np.square(moves(one) - moves(other)).sum(axis=1).mean() + turn**2) / (pixel * coarse.binning[1])
