"""Examine a scan before its volume is planned: correct what the data prove, and refuse what they disprove."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tomodsm.calibration.axis import FoundAxis, axis_in, rows_of_sample
from tomodsm.calibration.coarse import CoarseScan
from tomodsm.calibration.conventions import Convention, better_convention, refined_motion, shows_sense
from tomodsm.calibration.hearing import Hearing
from tomodsm.calibration.mistakes import likely_mistake
from tomodsm.calibration.placement import Aligner, leaning, settled, shows_jitter
from tomodsm.calibration.results import KINDS, Calibration, Finding
from tomodsm.calibration.search import Wanted, find_calibration
from tomodsm.checks import TooLargeError
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.cache import DiskCache
from tomodsm.pipeline.found import Found
from tomodsm.pipeline.source import scan_of
from tomodsm.preparation import steps
from tomodsm.preparation.alignment.search import alignment_memory
from tomodsm.preparation.blocks import Block
from tomodsm.preparation.center.tilt import UNSURE_TILT
from tomodsm.preparation.layout import Placement
from tomodsm.preparation.rings import remove_rings
from tomodsm.preparation.scan import Scan
from tomodsm.watcher import Recorder, current, doubt, notice, replay, watching

_COLUMNS, _VIEWS, _FEWEST_ROWS = 96, 128, 24  # Limit: of the one coarse scan on which all quick checks are made.


class Alignment(NamedTuple):
    """A geometry that was settled before a job, which need not settle it again."""

    found: Found
    notices: list[str]


@dataclass(frozen=True, eq=False)
class Examination:
    """Of a scan under one convention. Each part is worked out when it is first needed."""

    acquired: Acquisition
    cache: DiskCache
    memory: float  # Bytes for alignment and calibration.
    _others: dict[Convention, "Examination"] = dataclasses.field(default_factory=dict)

    def found(self, geometry: Found | None = None) -> Found:
        """Return all that is to be corrected. The `geometry` may be settled already."""
        geometry = geometry or self.geometry
        examination = self.under(geometry.convention)
        with current.get().stage("checking the frames"):
            calibration = examination._calibration(geometry.placed)
        findings = (*geometry.calibration.findings, *calibration.findings)
        _tell(calibration.findings)
        return dataclasses.replace(geometry, calibration=dataclasses.replace(calibration, findings=findings))

    def under(self, convention: Convention) -> "Examination":
        """Return that of the scan by some convention."""
        if convention == self.acquired.convention:
            return self
        if convention not in self._others:
            self._others[convention] = Examination(self.acquired.with_convention(convention), self.cache, self.memory)
        return self._others[convention]

    @cached_property
    def geometry(self) -> Found:
        """The convention and the placement, with their findings."""
        with current.get().stage("finding the axis"):
            examination, findings = self._convention()
            _ = examination.scan
            replay(examination._unsaid.heard)
            examination._refuse_mistakes()
        placed, is_aligned, more = examination._placement()
        _tell(findings + more)
        return Found(examination.acquired.convention, placed, is_aligned, Calibration((*findings, *more)))

    @cached_property
    def scan(self) -> Scan:
        """As it was saved."""
        with watching(self._unsaid):
            return scan_of(self.acquired, self.cache)

    @cached_property
    def _unsaid(self) -> Recorder:
        """What was heard on opening it. That is said only if this convention proves to be the one."""
        return Recorder(current.get())

    @cached_property
    def sample(self) -> Block:
        """The rows that stand for the sample. Unless they are sinograms, only their numbers are of use."""
        scan, (views, _, columns) = self.scan, self.scan.layout.shape
        rows = rows_of_sample(scan)
        if not scan.layout.rays.sinogram_rows:
            return Block.of(np.empty((len(rows), 0, columns), np.float32), rows, np.zeros(0, int))
        block = scan.mending("auto").read(rows)
        if not self.acquired.files.logged and (blank := np.count_nonzero((block.repairs == columns).all(axis=0))):
            doubt(f"{blank} of the {views} frames hold only zeros, as when a scan is aborted")
        return dataclasses.replace(block, values=remove_rings(block.values)) if self.acquired.setup.rings else block

    @cached_property
    def _coarse(self) -> CoarseScan:
        """It is not straightened. Its bins are too wide for phase retrieval to matter."""
        scan = self.scan.without(steps.Hardening, steps.Phase, steps.Straightening)
        return CoarseScan.of(scan, _COLUMNS, _VIEWS, _FEWEST_ROWS)

    @cached_property
    def _axis(self) -> FoundAxis | None:
        known, layout, is_judged = self.acquired.axis, self.acquired.layout, not self.acquired.setup.as_given
        is_needed = known.center is None or is_judged
        return axis_in(self.scan, self.sample, known, is_judged) if is_needed and not layout.given else None

    @cached_property
    def _hearing(self) -> Hearing:
        known, found = self.acquired.axis, self._axis
        first = known.as_known(self.acquired.layout)
        if found and (known.center is None or found.is_sure):
            first = found.placed
        return Hearing(self._coarse.about(first))

    def _convention(self) -> tuple["Examination", list[Finding]]:
        """Return the examination under the convention that the views fit, and the findings if that is another."""
        examination, findings, setup = self, [], self.acquired.setup
        if not setup.as_given and self._hearing.is_possible:
            if other := better_convention(self._hearing, self.acquired.open_to_doubt):
                examination = self.under(self.acquired.convention.then(other[0]))
                findings.append(other[1])
            elif _is_sense_assumed(self.acquired) and not shows_sense(self._hearing):
                doubt(
                    "which way the stage turned is unsure, and these views do not show it; "
                    "if slices are blurred, negate --angles"
                )
        is_refined = "geometry" in setup.kinds and self.acquired.layout.moves and not self.acquired.repeated
        if is_refined and examination._hearing.is_possible and (other := refined_motion(examination._hearing)):
            examination = self.under(examination.acquired.convention.then(other[0]))
            findings.append(other[1])
        return examination, findings

    def _refuse_mistakes(self) -> None:
        is_heard = not self.acquired.setup.as_given and self._hearing.is_possible
        if is_heard and (mistake := likely_mistake(self._hearing)):
            raise ValueError(f"{mistake}, or add --as-given to go on")

    def _placement(self) -> tuple[Placement, bool, list[Finding]]:
        """Return it, whether that aligns the views, and its findings."""
        known, layout, setup = self.acquired.axis, self.acquired.layout, self.acquired.setup
        start = known.as_known(layout)
        if start.tilt and known.tilt is None:
            notice(f"the file says that the axis tilts by {start.tilt:g} degrees, which is corrected")
        if layout.given:
            return start, False, []
        is_aligning = known.align or self._may_have_moved
        with watching(Recorder(current.get())) as recorder:
            found = self._axis or (FoundAxis(start, False, False, []) if is_aligning else None)
            placed, findings = settled(None if setup.as_given else self._coarse, known, found, start)
        if tilted := self._tilted(placed):
            placed, findings = tilted[0], [*findings, tilted[1]]
            recorder.heard = [each for each in recorder.heard if each[1] != UNSURE_TILT]
        if is_aligning:
            self._check_memory(alignment_memory(layout.shape), "aligning its views")
            with current.get().stage("aligning the views"):
                if aligned := Aligner(self.scan, known, self._axis).better_than(placed):
                    return aligned[0], True, [aligned[1]]
            if not self._axis:
                settled(None, known, None, start)  # Which refuses the scan, unless its centre is given.
            if known.align:
                notice("the views are left where they are, since they fit no better once they are aligned")
        replay(recorder.heard)
        return placed, False, findings

    def _tilted(self, placed: Placement) -> tuple[Placement, Finding] | None:
        """Return it with a tilt that the rows' centres have missed, if the judge finds one."""
        acquired = self.acquired
        if acquired.setup.as_given or placed.tilt or acquired.axis.any_tilt is not None or acquired.layout.moves:
            return None
        return (
            leaning(self._coarse, placed, tilt) if self._hearing.is_possible and (tilt := self._hearing.tilt) else None
        )

    @property
    def _may_have_moved(self) -> bool:
        if self.acquired.setup.as_given or not Aligner.suits(self.scan):
            return False
        return self._hearing.shows_motion or shows_jitter(self.sample.values, self.acquired.layout.angles)

    def _calibration(self, placed: Placement) -> Calibration:
        setup, repeated = self.acquired.setup, self.acquired.repeated
        kinds = setup.kinds or (() if setup.as_given else KINDS)
        if not (kinds or setup.rings):
            return Calibration()
        wanted = Wanted(kinds, bool(setup.kinds), setup.rings, repeated)
        quick = None if setup.kinds else self._coarse.about(placed)
        return find_calibration(
            self.scan.about(placed), wanted, quick, lambda needed: self._check_memory(needed, "correcting its frames")
        )

    def _check_memory(self, needed: float, what: str) -> None:
        if needed > self.memory:
            raise TooLargeError(
                f"{what} needs {(needed - self.memory) / 1e6 + 1:,.0f}MB more memory; raise --memory, or add --bin, "
                "or add --as-given to correct nothing"
            )


def _tell(findings: Iterable[Finding]) -> None:
    for finding in findings:
        notice(f"corrected {finding}")


def _is_sense_assumed(acquired: Acquisition) -> bool:
    """Return whether the angles come from a scanner's header that does not say which way they count."""
    scanner, angles = acquired.files.scanner, acquired.files.angles
    if not scanner or scanner.is_sense_known or not angles:
        return False
    return angles.source in (str(scanner.path), scanner.listed and scanner.listed.source)
