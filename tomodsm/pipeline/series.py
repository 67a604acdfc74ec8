"""Many scans, or the time frames of one, made alike in one process."""

import csv
import dataclasses
import gc
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import NamedTuple

from tomodsm import checks
from tomodsm.io.durable import atomic
from tomodsm.io.views import chosen_views
from tomodsm.pipeline.inspection import opened
from tomodsm.pipeline.like import Orders, Recipe
from tomodsm.pipeline.notices import as_flags
from tomodsm.pipeline.result import Result
from tomodsm.pipeline.run import make_volume
from tomodsm.watcher import Recorder, Watcher, notice, watching

SUMMARY = "summary.csv"
_MOST_VOLUMES = 100_000  # Limit.


class Item(NamedTuple):
    scan: Path
    name: str  # Of its volume.
    views: str | None = None  # Of a time frame.
    problem: str = ""  # If it is known already that it cannot be made.


class Outcome(NamedTuple):
    """A row of the summary."""

    volume: str
    scan: str
    views: str
    status: str  # done, doubtful or failed.
    center: float | None = None
    noise: float | None = None
    smallest_pore: float | None = None
    resolution: float | None = None
    unit: str = ""
    notices: str = ""  # For one that failed, the error.


def items_of(scans: Sequence[Path], recipe: Recipe, views_per_frame: int | None) -> list[Item]:
    """Return the volumes to make. Scans of one name are told apart by their folders, or else by their order."""
    stems = [path.absolute().name if path.is_dir() else path.stem for path in scans]
    for more in (lambda at: scans[at].absolute().parent.name, lambda at: f"{at + 1:0{len(str(len(scans)))}d}"):
        counts = Counter(stem.casefold() for stem in stems)  # Some file systems ignore the case.
        stems = [f"{stem}-{more(at)}" if counts[stem.casefold()] > 1 else stem for at, stem in enumerate(stems)]
    items = [Item(path, f"{stem}.tif") for path, stem in zip(scans, stems, strict=True)]
    if views_per_frame is not None:
        size = checks.count("--views-per-frame", views_per_frame, 2)
        items = [frame for item in items for frame in _time_frames(item, recipe, size)]
    if len(items) > _MOST_VOLUMES or len({item.name.casefold() for item in items}) < len(items):
        raise ValueError(
            f"a batch makes up to {_MOST_VOLUMES} volumes with names of their own; rename or split the scans"
        )
    return items


def _time_frames(item: Item, recipe: Recipe, size: int) -> list[Item]:
    try:
        with watching(Recorder()):  # Each frame will say the same.
            count = opened(
                item.scan, dataclasses.replace(recipe.reading, views=None, skip_views=None)
            ).projections.shape[0]
        views = chosen_views(dataclasses.replace(recipe.reading, skip_views=None), count)
    except (OSError, ValueError) as error:
        return [item._replace(problem=str(error))]
    frames = len(views) // size
    if not frames:
        return [item._replace(problem=f"--views-per-frame must be at most its {len(views)} views, got {size}")]
    if left := len(views) % size:
        notice(f"unused: the last {left} views of {item.scan.name}, which fill no frame of {size}")
    step, digits = views[1] - views[0], max(len(str(frames - 1)), 3)
    spans = (
        f"{some[0]}:{some[-1] + 1}" + f":{step}" * int(step > 1) for some in views[: frames * size].reshape(-1, size)
    )
    return [Item(item.scan, f"{item.name[:-4]}-{at:0{digits}d}.tif", span) for at, span in enumerate(spans)]


def make_series(
    items: Sequence[Item], folder: Path, recipe: Recipe, orders: Orders, watcher_for: Callable[[Item], Watcher]
) -> Iterator[Outcome]:
    """Make each volume like the first that succeeds, and yield its outcome once that is in the summary."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"--output must be a folder, and {folder} is a file; choose another")
    if (folder / SUMMARY).exists() and not (orders.resume or orders.overwrite):
        raise FileExistsError(f"{folder} holds an earlier batch; add --resume, or --overwrite to start again")
    if orders.like:
        with watching(Recorder()):
            orders.applied(recipe)  # A fault in it would fail every scan.
        if orders.like.resolve() in {(folder / item.name).resolve() for item in items}:
            raise ValueError(
                f"--like {orders.like} is one of this batch's own volumes; leave it out, or copy it elsewhere"
            )
    folder.mkdir(parents=True, exist_ok=True)
    outcomes, axes = list[Outcome](), dict[Path, Result]()
    for item in items:
        own = _for_frame(recipe, item, axes.get(item.scan)) if item.views else recipe
        try:
            if item.problem:
                raise ValueError(item.problem)
            result = make_volume(item.scan, folder / item.name, own, orders._replace(measure=True), watcher_for(item))
        except CancelledError:
            raise
        except Exception as error:  # One bad scan must not cost the night.
            message = as_flags(" ".join(str(error).split())) or type(error).__name__
            outcomes.append(Outcome(item.name, str(item.scan), item.views or "", "failed", notices=message))
        else:
            outcomes.append(_outcome(item, result))
            orders = orders._replace(like=orders.like or result.output)
            axes = axes if item.scan in axes else {item.scan: result}
        _save(folder / SUMMARY, outcomes)
        gc.collect()
        yield outcomes[-1]


def _for_frame(recipe: Recipe, item: Item, first: Result | None) -> Recipe:
    """One scan has one axis, which its first frame finds. Alignment must find each frame's own."""
    setup = recipe.setup
    if first and not (first.shifts or "vectors" in (first.trajectory or ())):
        setup = dataclasses.replace(setup, center=first.center, tilt=first.tilt)
    return recipe._replace(reading=dataclasses.replace(recipe.reading, views=item.views), setup=setup)


def _outcome(item: Item, result: Result) -> Outcome:
    quality = result.quality
    figures = (quality.noise, quality.smallest_pore, quality.resolution) if quality else (None, None, None)
    status, notices = "doubtful" if result.doubts else "done", " | ".join(result.notices)
    return Outcome(item.name, str(item.scan), item.views or "", status, result.center, *figures, result.unit, notices)


def _save(path: Path, outcomes: Sequence[Outcome]) -> None:
    text = io.StringIO()
    rows = ([_as_text(cell) if isinstance(cell, str) else cell for cell in each] for each in outcomes)
    csv.writer(text).writerows([Outcome._fields, *rows])
    content = text.getvalue()
    with atomic(path) as file:  # Excel needs a mark to read anything but ASCII as UTF-8.
        file.write(content.encode("ascii" if content.isascii() else "utf-8-sig", "backslashreplace"))


def _as_text(cell: str) -> str:
    """Return it with an apostrophe before it, if a spreadsheet would take it for a formula, a number or a time.

    >>> [_as_text(each) for each in ("=1+1.h5", "0012", "0:60", "1e5", "001.h5")]
    ["'=1+1.h5", "'0012", "'0:60", "'1e5", '001.h5']
    """
    return f"'{cell}" if re.match(r"\s*[-=+@]|[\t\r]|[\d\s.,:/eE%-]*\d[\d\s.,:/eE%-]*$", cell) else cell
