"""A batch as one job. Its folder holds a lock, the summary, and the reference that every volume is made like."""

import dataclasses
import gc
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm.calibration.results import Calibration
from tomodsm.engine.quality import Quality
from tomodsm.engine.series import MOST_FRAMES, Window, window_size, windows
from tomodsm.io.output.durable import atomic
from tomodsm.io.output.volumes import Record, volume_for
from tomodsm.io.reader import Opener
from tomodsm.io.views import NOT_CHOSEN
from tomodsm.pipeline import destination
from tomodsm.pipeline.batch.in_time import Together, are_alike, member_for, room_for_a_window
from tomodsm.pipeline.batch.items import APART, Item, Timing
from tomodsm.pipeline.batch.reference import Registrar, axis_of, reference_for
from tomodsm.pipeline.batch.summary import SUMMARY, Outcome, read_summary, save_summary
from tomodsm.pipeline.examination import Alignment
from tomodsm.pipeline.found import Found
from tomodsm.pipeline.like import record_at, repeated
from tomodsm.pipeline.notices import as_flags
from tomodsm.pipeline.pieces import InTimeSlabs
from tomodsm.pipeline.record import with_scale
from tomodsm.pipeline.request import OPTIONS_OF, Request, flag, plain
from tomodsm.pipeline.run import make_volume
from tomodsm.pipeline.workspace import exclusively
from tomodsm.preparation.layout import Placement
from tomodsm.preparation.quantisation import Scale
from tomodsm.watcher import Minutes, Recorder, Watcher, current, notice, watching

REFERENCE = "reference.json"
_LOCK = ".tomodsm-batch.lock"


class _OfAFrame(Minutes):
    """The views that a time frame leaves out are those of the others."""

    def notice(self, message: str) -> None:
        if not message.endswith(NOT_CHOSEN):
            super().notice(message)


class Batch:
    """The `request` has the options that all scans share. `watcher_for` takes a volume's name."""

    def __init__(
        self, request: Request, folder: Path, watcher_for: Callable[[str], Watcher], timing: Timing = APART
    ) -> None:
        self._request, self._folder = request, folder
        self._watcher_for = (lambda name: _OfAFrame(watcher_for(name))) if timing.views_per_frame else watcher_for
        self._path, self._opener = folder / REFERENCE, Opener()
        self._timing, self._registrar = timing, Registrar(self._opener)
        self._members: dict[Item, InTimeSlabs | None] = {}  # The unfinished volumes that a window has taken up.
        self._problems: dict[Item, str] = {}  # Why a window could not.
        self._reference: Record | None = None
        self._outcomes: dict[str, Outcome] = {}

    def make(self, items: Sequence[Item]) -> Iterator[Outcome]:
        """Yield each item's outcome once that is in the summary."""
        self._check(items)
        self._folder.mkdir(parents=True, exist_ok=True)
        with exclusively(self._folder / _LOCK, f"another batch is writing {self._folder}"):
            self._take_up()
            self._reference = self._reference or self._new_reference(items)
            for item in self._solved(items) if self._is_in_time else items:
                outcome = self._finished(item) or self._made(item, items)
                if outcome.status != "failed" or not self._has_volume(item.name):  # Or else that is another scan's.
                    self._outcomes[item.name] = outcome
                save_summary(self._folder / SUMMARY, self._outcomes.values())
                yield outcome
            self._share_one_range()
            self._note(overwrite=False)

    @property
    def measured(self) -> Record:
        """The figures of a series that was refined in time, if they were asked for."""
        return (self._reference or {}).get("batch", {}).get("measured", {})

    @property
    def measured_in_words(self) -> str:
        assert self._reference
        quality, unit, frames = (
            Quality(**self.measured["quality"]),
            self._reference["unit"],
            self.measured["frames_to_change"],
        )
        change = f"shows within {frames} frame{'s' * (frames > 1)}" if frames else "could not be tried"
        lines = (
            f"measured  {quality.in_words(unit)}; a sudden change {change}",
            f"resolves  {quality.resolution_in_words(unit)}",
        )
        return "\n".join(lines)

    @property
    def _is_in_time(self) -> bool:
        in_time, refines = self._timing.in_time, bool(self._reference and self._reference["settings"]["refine"])
        if in_time and self._reference and not refines:
            raise ValueError("--in-time is a part of refinement; add --refine 15")
        return refines and (bool(self._timing.views_per_frame) if in_time is None else in_time)

    def _solved(self, items: Sequence[Item]) -> Iterator[Item]:
        """Yield each item once no window needs its workspace any more."""
        by_scan = itertools.groupby(items, lambda item: item.scan if self._timing.views_per_frame else None)
        for series in (list(group) for _, group in by_scan):
            size = self._window_size(series, items)
            cover, done = windows(len(series), size, self._timing.stride), 0
            for at, window in enumerate(cover):
                self._solve(series, window, size, items, is_middle=at == len(cover) // 2)
                free = min((each.frames.start for each in cover[at + 1 :][: self._timing.stride]), default=len(series))
                yield from series[done:free]
                done = max(done, free)

    def _window_size(self, series: Sequence[Item], items: Sequence[Item]) -> int:
        """It is kept, so that a resumed batch has the same windows."""
        assert self._reference
        if "window" not in self._reference["batch"]:
            if not (first := next(filter(None, (self._member(item, items) for item in series)), None)):
                return MOST_FRAMES
            self._note(window=window_size(first.plan.method, len(series), room_for_a_window(self._request.resources)))
        return int(self._reference["batch"]["window"])

    def _member(self, item: Item, items: Sequence[Item]) -> InTimeSlabs | None:
        """Return None for a volume that is finished, or cannot be made."""
        if item not in self._members and not (item.problem or self._finished(item)):
            self._members[item] = None
            with self._noting_failure([item]):
                request, watcher = self._request_for(item, items), self._watcher_for(item.name)
                aligned = self._alignment_for(item, request, items)
                self._members[item] = member_for(request, self._folder / item.name, watcher, aligned, self._opener)
        return self._members.get(item)

    def _solve(self, series: Sequence[Item], window: Window, size: int, items: Sequence[Item], is_middle: bool) -> None:
        if all(self._finished(series[at]) for at in window.own):
            return
        members = {at: member for at in window.frames if (member := self._member(series[at], items))}
        for at in list(members)[1:]:
            if not are_alike(members[at], next(iter(members.values()))):
                notice(f"{series[at].name} has another shape than the volumes before it, so it is refined alone")
                del members[at]
        own = [place for place, at in enumerate(members) if at in window.own]
        if not own or len(members) < 2:
            return
        with (
            self._noting_failure([series[at] for at in window.own]),
            watching(self._watcher_for(series[window.own[0]].name)),
        ):
            together = Together.of(list(members.values()), own, size, self._request.resources)
            together.make(self._request.resources)
            if is_middle and self._request.run.measure and not self.measured:
                with current.get().stage("measuring"):
                    quality, frames = together.measured()
                self._note(measured={"quality": dataclasses.asdict(quality), "frames_to_change": frames})

    @contextmanager
    def _noting_failure(self, items: Sequence[Item]) -> Iterator[None]:
        try:
            yield
        except CancelledError:
            raise
        except Exception as error:  # One bad scan must not cost the night.
            self._problems |= dict.fromkeys(items, as_flags(" ".join(str(error).split())) or type(error).__name__)
        finally:
            gc.collect()

    def _check(self, items: Sequence[Item]) -> None:
        folder, like = self._folder, self._request.run.like
        if folder.exists() and not folder.is_dir():
            raise FileExistsError(f"--output must be a folder, and {folder} is a file; choose another")
        volumes = [folder / item.name for item in items]
        written = {path.resolve() for path in (*volumes, *map(destination.preview_of, volumes))}
        for scan in {item.scan for item in items}:
            if scan.resolve() in written:
                raise ValueError(f"a volume would replace the scan {scan}; choose another --output")
        if like:
            with watching(Recorder()):
                repeated(self._request)  # A fault in it would fail every scan.
            if like.resolve() in written:
                raise ValueError(
                    f"--like {like} is one of this batch's own volumes; leave it out, or copy it elsewhere"
                )

    def _take_up(self) -> None:
        """Go on from what the folder holds, or clear it."""
        options, summary = self._request.run, self._folder / SUMMARY
        outcomes = read_summary(summary) if summary.exists() else {}
        reference = _reference_in(self._path)
        if (summary.exists() or reference) and not (options.resume or options.overwrite):
            raise FileExistsError(f"{self._folder} holds an earlier batch; add --resume, or --overwrite to start again")
        if not options.resume:
            summary.unlink(missing_ok=True)
            self._path.unlink(missing_ok=True)
            return
        self._outcomes, self._reference = outcomes, reference
        if reference and (changed := _changed(reference["batch"]["options"], self._options)):
            raise ValueError(
                f"the batch in {self._folder} was made with another {changed}; run it as before, "
                "or start again with --overwrite in place of --resume"
            )

    def _new_reference(self, items: Sequence[Item]) -> Record | None:
        if like := self._request.run.like or next(iter(self._volumes), None):  # Releases before 0.5 kept no reference.
            record: Record | None = record_at(like)
            if (model := destination.model_of(like)).exists():
                destination.model_of(self._path).write_bytes(model.read_bytes())
        else:
            record = reference_for(items, self._request, self._path, self._opener)
        if record is None:
            return None
        # Each volume first gets the range of its own values.
        self._reference = {name: value for name, value in record.items() if name != "range"}
        self._note(options=self._options, overwrite=self._request.run.overwrite, axes={}, range=record.get("range"))
        return self._reference

    def _note(self, **facts: Any) -> None:
        """Keep these facts about the batch in its reference."""
        if self._reference:
            self._reference["batch"] = self._reference.get("batch", {}) | facts
            with atomic(self._path) as file:
                file.write(json.dumps(self._reference, indent=2).encode())

    @property
    def _options(self) -> dict[str, Any]:
        """Those that must be the same for all the volumes."""
        names = *OPTIONS_OF["method"], *OPTIONS_OF["instrument"], "like"
        given = self._request.without_defaults().given
        options = {name: plain(given[name]) for name in names if name in given}
        options |= {
            name: value
            for name, value in self._timing._asdict().items()
            if value is not None and name != "views_per_frame"
        }
        return options | {name: Path(options[name]).name for name in ("model", "support", "like") if name in options}

    def _has_volume(self, name: str) -> bool:
        return name in self._outcomes and self._outcomes[name].status != "failed" and (self._folder / name).exists()

    @property
    def _volumes(self) -> list[Path]:
        return [self._folder / name for name in self._outcomes if self._has_volume(name)]

    def _finished(self, item: Item) -> Outcome | None:
        if not self._has_volume(item.name):
            return None
        outcome = self._outcomes[item.name]
        return outcome if (outcome.scan, outcome.views) == (str(item.scan), item.views or "") else None

    def _made(self, item: Item, items: Sequence[Item]) -> Outcome:
        is_begun = self._members.pop(item, None) is not None
        if not (item.problem or item in self._problems):
            with self._noting_failure([item]):
                request, watcher = self._request_for(item, items), self._watcher_for(item.name)
                request = request.with_options(resume=True) if is_begun else request
                aligned = None if is_begun else self._alignment_for(item, request, items)
                return Outcome.of(item, make_volume(request, self._folder / item.name, watcher, aligned, self._opener))
        return Outcome(
            item.name, str(item.scan), item.views or "", "failed", notices=item.problem or self._problems[item]
        )

    def _alignment_for(self, item: Item, request: Request, items: Sequence[Item]) -> Alignment | None:
        """Return a geometry that a volume's own job is not to settle: its scan's, or one that is registered."""
        if item.views and self._reference and (axis := self._reference["batch"]["axes"][item.name.rpartition("-")[0]]):
            convention = Found.from_record(self._reference).convention._replace(motion=1.0)
            return Alignment(Found(convention, Placement(**axis), False, Calibration()), [])
        if not item.views and self._is_in_time:
            return self._registrar.onto_first(
                request, (self._request_for(each, items) for each in items if not each.problem)
            )
        return None

    def _request_for(self, item: Item, items: Sequence[Item]) -> Request:
        # A frame that its neighbours inform is measured with them.
        request = item.request(self._request).with_options(measure=not self._is_in_time)
        if not self._reference:
            return request
        facts = self._reference["batch"]
        request = request.with_options(like=self._path, overwrite=request.run.overwrite or facts["overwrite"])
        if not item.views:
            return request
        scan = item.name.rpartition("-")[0]
        if scan not in facts["axes"]:
            frames = [each for each in items if each.scan == item.scan]
            self._note(axes=facts["axes"] | {scan: axis_of(frames, request, self._opener)})
        return Request(request.path, self._reference["batch"]["axes"][scan] | dict(request.given))

    def _share_one_range(self) -> None:
        """Store all volumes of integers with the one range that covers them, unless a flag gave it."""
        if not self._reference or self._request.setup.range:
            return
        if self._reference["request"]["dtype"] == "float32" and self._request.setup.dtype == "float32":
            return
        ranges = {path: volume_for(path, path).record().get("range") for path in self._volumes}
        known = [each for each in (*ranges.values(), self._reference["batch"]["range"]) if each]
        widest = [min(low for low, _ in known), max(high for _, high in known)] if known else None
        others = [path for path, own in ranges.items() if own and own != widest]
        with current.get().stage("giving all one range", len(others), unit="volume") as advance:
            for path in others:
                assert widest
                _store_with_range(path, *widest)
                advance(1)


def _reference_in(path: Path) -> Record | None:
    if not path.exists():
        return None
    try:
        reference: Record = json.loads(path.read_bytes())
        reference["batch"]["options"]
    except (ValueError, KeyError, TypeError):
        raise FileExistsError(f"{path} is not a batch's, so it is never replaced; choose another --output") from None
    return reference


def _changed(earlier: dict[str, Any], now: dict[str, Any]) -> str:
    return " and ".join(
        flag(name) for name in sorted(earlier.keys() | now.keys()) if earlier.get(name) != now.get(name)
    )


def _store_with_range(path: Path, low: float, high: float) -> None:
    """Rounding a second time adds at most half of the volume's own, finer step."""
    old, temporary = volume_for(path, path), path.with_name(f".{path.name}.writing")
    record, new = old.record(), volume_for(path, temporary)
    scale = Scale(record["dtype"], low, high)
    temporary.unlink(missing_ok=True)
    new.create(with_scale(record, scale))
    for index in range(record["shape"][0]):
        values = record["offset"] + record["scale"] * old.read(index).astype(np.float64)
        new.write(index, scale.quantised(values)[0][None])
    temporary.replace(path)
