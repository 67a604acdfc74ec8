"""What all the volumes of a batch are made like: the choices for the noisiest scan that holds a sample."""

import contextlib
import dataclasses
import math
import shutil
import statistics
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from tomodsm.calibration.axis import rows_of_sample
from tomodsm.calibration.registration import Likeness, registered
from tomodsm.engine.planning import tuned
from tomodsm.io.output.volumes import Record
from tomodsm.io.reader import Opener
from tomodsm.pipeline import destination
from tomodsm.pipeline.batch.items import Item
from tomodsm.pipeline.examination import Alignment, Examination
from tomodsm.pipeline.inspection import examining
from tomodsm.pipeline.like import repeated
from tomodsm.pipeline.request import Request
from tomodsm.pipeline.run import opened_job
from tomodsm.preparation.layout import Layout
from tomodsm.settings import DEFAULTS
from tomodsm.survey.rows import GLANCE_VIEWS, evenly, holds_sample
from tomodsm.watcher import Doubt, Minutes, Recorder, current, watching

# Limits:
_FRAMES_SURVEYED, _FRAMES_FOR_THE_AXIS = 16, 3  # Of one scan's time frames.
_MOST_TRIED = 3  # Scans, if the geometry of the noisiest is in doubt.
BAD_SCAN = OSError, ValueError, MemoryError, ImportError  # Its own volume will fail, and say why.


def reference_for(items: Sequence[Item], shared: Request, path: Path, opener: Opener) -> Record | None:
    """Return the record that the best item would get, and save any model beside `path`. None if all items are bad."""
    for item in _best_first(items, shared, opener):
        with contextlib.suppress(*BAD_SCAN):
            return _planned(item.request(shared), path, opener)
    return None


def axis_of(frames: Sequence[Item], shared: Request, opener: Opener) -> dict[str, float]:
    """Return the centre and the tilt that a scan's time frames share. It is a median, so no one frame can spoil it."""
    found = []
    for at in evenly(len(frames), _FRAMES_FOR_THE_AXIS):
        with contextlib.suppress(*BAD_SCAN), _quietly(frames[at].request(shared), opener) as (examination, heard):
            acquired = examination.acquired
            if acquired.setup.align or acquired.layout.given or examination.geometry.placed.shifts is not None:
                return {}  # Each frame then has its own.
            found.append((examination.geometry.placed, _has_doubts(heard)))
    axes = [axis for axis, is_unsure in found if not is_unsure] or [axis for axis, _ in found]
    return {name: statistics.median_low(getattr(each, name) for each in axes) for name in ("center", "tilt") if axes}


class Registrar:
    """Moves separate scans of one sample onto the first of them that can be read."""

    def __init__(self, opener: Opener) -> None:
        self._opener = opener
        self._first: tuple[Path, Likeness] | None = None

    def onto_first(self, request: Request, requests: Iterable[Request]) -> Alignment:
        """Return one scan's geometry. `requests` are those of all the scans, in order."""
        for each in () if self._first else requests:
            with contextlib.suppress(*BAD_SCAN):
                self._first = each.path, self._looked_at(each)[1]
                break
        aligned, own, layout = self._looked_at(request)
        assert self._first
        first, likeness = self._first
        if request.path == first or own.volume.shape != likeness.volume.shape:
            return aligned
        if not (moved := registered(aligned.found.placed, layout, own, likeness)):
            return aligned
        found = dataclasses.replace(
            aligned.found, placed=moved[0], calibration=aligned.found.calibration.with_found([moved[1]])
        )
        return Alignment(found, [*aligned.notices, f"corrected {moved[1]}"])

    def _looked_at(self, request: Request) -> tuple[Alignment, Likeness, Layout]:
        with _quietly(request, self._opener) as (examination, heard):
            found = examination.geometry
            scan = found.applied_to(examination.under(found.convention).scan)
            return Alignment(found, heard.messages), Likeness.of(scan), scan.layout


def _best_first(items: Sequence[Item], shared: Request, opener: Opener) -> Iterator[Item]:
    by_scan: dict[Path, list[Item]] = {}
    for item in items:
        by_scan.setdefault(item.scan, []).append(item)
    some = [frames[at] for frames in by_scan.values() for at in _spread(len(frames)) if not frames[at].problem]
    if len(some) > 1:
        with current.get().stage("choosing the filter", len(some), unit="scan") as advance:
            noises = {}
            for item in some:
                noises[item] = _noise_of(item.request(shared), opener)
                advance(1)
        some.sort(key=lambda item: -noises[item])
        sound = (item for item in some[:_MOST_TRIED] if noises[item] >= 0 and _is_sound(item.request(shared), opener))
        yield from sound
    yield from some


def _spread(count: int) -> list[int]:
    """Return some of a scan's frames. The last is among them, since a beam fades."""
    return np.unique(np.linspace(0, count - 1, _FRAMES_SURVEYED).round().astype(int)).tolist()


def _noise_of(request: Request, opener: Opener) -> float:
    """Return the noise that the views leave together, or less than zero if they show no sample.

    It is that of the air, since motion would pass for noise within the sample.
    """
    try:
        with _quietly(request, opener) as (examination, _):
            scan, acquired = examination.scan, examination.acquired
            views = scan.layout.shape[0]
            if not holds_sample(scan.glance(rows_of_sample(scan), evenly(views, GLANCE_VIEWS))).any():
                return -1.0
            draft = acquired.draft(acquired.layout, DEFAULTS)
            found = tuned(scan, draft, draft.sample(scan)).found
    except BAD_SCAN:
        return -2.0
    assert found
    return found.typical.noise.in_air / math.sqrt(views)


def _is_sound(request: Request, opener: Opener) -> bool:
    """Return whether its axis is found with no doubt, and its views fit the geometry."""
    try:
        with _quietly(request, opener) as (examination, heard):
            _ = examination.geometry
            return not _has_doubts(heard)
    except BAD_SCAN:
        return False


@contextlib.contextmanager
def _quietly(request: Request, opener: Opener) -> Iterator[tuple[Examination, Minutes]]:
    """Nothing is said, since the item's own run will say it."""
    with watching(Minutes(Recorder(current.get()))) as heard:
        like = repeated(request)
        like = like._replace(request=like.request.without("calibrate", "calibrate_only", "dtype", "range"))
        with examining(
            like.acquired(opener), "a look at the scan", 0, "raise --memory", request.resources
        ) as examination:
            yield examination, heard


def _has_doubts(heard: Minutes) -> bool:
    return any(isinstance(message, Doubt) for message in heard.messages)


class _OnlyProgress(Minutes):
    def notice(self, message: str) -> None:
        pass

    warn = notice


def _planned(request: Request, path: Path, opener: Opener) -> Record:
    one_row = request.with_options(rows="0").without("strict", "measure", "resume")
    watcher = _OnlyProgress(current.get())
    with opened_job(one_row, path.with_suffix(".tif"), watcher, opener=opener) as job, job.workspace.locked():
        job.workspace = job.workspace.begin(job.stored)
        try:
            _, record = job.planned()
            if job.model:
                shutil.copyfile(job.workspace.model, destination.model_of(path))
        finally:
            job.workspace.discard()
    return record
