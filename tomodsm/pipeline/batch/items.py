"""The volumes of a batch: one for each scan, or for each of its time frames."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tomodsm import checks
from tomodsm.io.scan_files import Reading
from tomodsm.io.views import chosen_views
from tomodsm.pipeline.inspection import opened
from tomodsm.pipeline.request import Request
from tomodsm.watcher import Recorder, notice, watching

_MOST_VOLUMES = 100_000  # Limit.


class Item(NamedTuple):
    scan: Path
    name: str  # Of its volume.
    views: str | None = None  # Of a time frame.
    problem: str = ""  # If it is known already that it cannot be made.

    def request(self, shared: Request) -> Request:
        """Return its own, from the one whose options all items share."""
        own = Request(self.scan, shared.given)
        return own.with_options(views=self.views) if self.views else own


def items_of(scans: Sequence[Path], request: Request, views_per_frame: int | None) -> list[Item]:
    """Return the volumes to make. Scans of one name are told apart by their folders, or else by their order."""
    stems = [path.absolute().name if path.is_dir() else path.stem for path in scans]
    for more in (lambda at: scans[at].absolute().parent.name, lambda at: f"{at + 1:0{len(str(len(scans)))}d}"):
        counts = Counter(stem.casefold() for stem in stems)  # Some file systems ignore the case.
        stems = [f"{stem}-{more(at)}" if counts[stem.casefold()] > 1 else stem for at, stem in enumerate(stems)]
    items = [Item(path, f"{stem}.tif") for path, stem in zip(scans, stems, strict=True)]
    if views_per_frame is not None:
        size = checks.count("--views-per-frame", views_per_frame, 2)
        items = [frame for item in items for frame in _time_frames(item, request.reading, size)]
    if len(items) > _MOST_VOLUMES or len({item.name.casefold() for item in items}) < len(items):
        raise ValueError(
            f"a batch makes up to {_MOST_VOLUMES} volumes with names of their own; rename or split the scans"
        )
    return items


def _time_frames(item: Item, reading: Reading, size: int) -> list[Item]:
    try:
        with watching(Recorder()):  # Each frame will say the same.
            count = opened(item.scan, dataclasses.replace(reading, views=None, skip_views=None)).projections.shape[0]
        views = chosen_views(dataclasses.replace(reading, skip_views=None), count)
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
