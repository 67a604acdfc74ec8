"""A batch as one job. Its folder holds a lock, the summary, and the reference that every volume is made like."""

import gc
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm.io.output.durable import atomic
from tomodsm.io.output.volumes import Record, volume_for
from tomodsm.io.reader import Opener
from tomodsm.pipeline import destination
from tomodsm.pipeline.batch.items import Item
from tomodsm.pipeline.batch.reference import axis_of, reference_for
from tomodsm.pipeline.batch.summary import SUMMARY, Outcome, read_summary, save_summary
from tomodsm.pipeline.like import record_at, repeated
from tomodsm.pipeline.notices import as_flags
from tomodsm.pipeline.record import with_scale
from tomodsm.pipeline.request import OPTIONS_OF, Request, flag, plain
from tomodsm.pipeline.run import make_volume
from tomodsm.pipeline.workspace import exclusively
from tomodsm.preparation.quantisation import Scale
from tomodsm.watcher import Recorder, Watcher, current, watching

REFERENCE = "reference.json"
_LOCK = ".tomodsm-batch.lock"


class Batch:
    """The `request` has the options that all scans share. `watcher_for` takes a volume's name."""

    def __init__(self, request: Request, folder: Path, watcher_for: Callable[[str], Watcher]) -> None:
        self._request, self._folder, self._watcher_for = request, folder, watcher_for
        self._path, self._opener = folder / REFERENCE, Opener()
        self._reference: Record | None = None
        self._outcomes: dict[str, Outcome] = {}

    def make(self, items: Sequence[Item]) -> Iterator[Outcome]:
        """Yield each item's outcome once that is in the summary."""
        self._check(items)
        self._folder.mkdir(parents=True, exist_ok=True)
        with exclusively(self._folder / _LOCK, f"another batch is writing {self._folder}"):
            self._take_up()
            self._reference = self._reference or self._new_reference(items)
            for item in items:
                outcome = self._finished(item) or self._made(item, items)
                if outcome.status != "failed" or not self._has_volume(item.name):  # Or else that is another scan's.
                    self._outcomes[item.name] = outcome
                save_summary(self._folder / SUMMARY, self._outcomes.values())
                yield outcome
            self._share_one_range()
            self._note(overwrite=False)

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
        try:
            if item.problem:
                raise ValueError(item.problem)
            request, watcher = self._request_for(item, items), self._watcher_for(item.name)
            return Outcome.of(item, make_volume(request, self._folder / item.name, watcher, opener=self._opener))
        except CancelledError:
            raise
        except Exception as error:  # One bad scan must not cost the night.
            message = as_flags(" ".join(str(error).split())) or type(error).__name__
            return Outcome(item.name, str(item.scan), item.views or "", "failed", notices=message)
        finally:
            gc.collect()

    def _request_for(self, item: Item, items: Sequence[Item]) -> Request:
        request = item.request(self._request).with_options(measure=True)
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
