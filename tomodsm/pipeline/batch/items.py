"""The volumes of a batch: one for each scan, or for each of its time frames."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tomodsm import checks
from tomodsm.engine.series import frames_of
from tomodsm.io.scan_files import Reading
from tomodsm.io.views import chosen_views
from tomodsm.pipeline.inspection import opened
from tomodsm.pipeline.request import Request
from tomodsm.watcher import Recorder, notice, watching

_MOST_VOLUMES = 100_000  # Limit.


class Timing(NamedTuple):
    """How a batch's volumes follow each other."""

    views_per_frame: int | None = None
    frame_step: int | None = None
    in_time: bool | None = None  # By default only the frames of one scan inform each other.

    def frame(self) -> tuple[int, int] | None:
        """Return the views in a time frame, and from one frame's start to the next one's."""
        if self.views_per_frame is None:
            if self.frame_step is not None:
                raise ValueError(f"--frame-step is for time frames, got {self.frame_step}; add --views-per-frame")
            return None
        size = checks.count("--views-per-frame", self.views_per_frame, 2)
        return size, size if self.frame_step is None else checks.count("--frame-step", self.frame_step, 1)

    @property
    def stride(self) -> int:
        """By how many frames apart they share no views."""
        size, step = self.frame() or (1, 1)
        return math.ceil(size / step)


APART = Timing()


class Item(NamedTuple):
    scan: Path
    name: str  # Of its volume.
    views: str | None = None  # Of a time frame.
    problem: str = ""  # If it is known already that it cannot be made.

    def request(self, shared: Request) -> Request:
        """Return its own, from the one whose options all items share."""
        own = Request(self.scan, shared.given)
        return own.with_options(views=self.views) if self.views else own


def items_of(scans: Sequence[Path], request: Request, timing: Timing = APART) -> list[Item]:
    """Return the volumes to make. Scans of one name are told apart by their folders, or else by their order."""
    stems = [path.absolute().name if path.is_dir() else path.stem for path in scans]
    for more in (lambda at: scans[at].absolute().parent.name, lambda at: f"{at + 1:0{len(str(len(scans)))}d}"):
        counts = Counter(stem.casefold() for stem in stems)  # Some file systems ignore the case.
        stems = [f"{stem}-{more(at)}" if counts[stem.casefold()] > 1 else stem for at, stem in enumerate(stems)]
    items = [Item(path, f"{stem}.tif") for path, stem in zip(scans, stems, strict=True)]
    if framing := timing.frame():
        items = [frame for item in items for frame in _time_frames(item, request.reading, *framing)]
    if len(items) > _MOST_VOLUMES or len({item.name.casefold() for item in items}) < len(items):
        raise ValueError(
            f"a batch makes up to {_MOST_VOLUMES} volumes with names of their own; rename or split the scans"
        )
    return items


def _time_frames(item: Item, reading: Reading, size: int, apart: int) -> list[Item]:
    try:
        with watching(Recorder()):  # Each frame will say the same.
            count = opened(item.scan, dataclasses.replace(reading, views=None, skip_views=None)).projections.shape[0]
        views = chosen_views(dataclasses.replace(reading, skip_views=None), count)
    except (OSError, ValueError) as error:
        return [item._replace(problem=str(error))]
    if not (frames := frames_of(len(views), size, apart)):
        return [item._replace(problem=f"--views-per-frame must be at most its {len(views)} views, got {size}")]
    if left := len(views) - 1 - frames[-1][-1]:
        notice(f"unused: the last {left} views of {item.scan.name}, which fill no frame of {size}")
    step, digits = views[1] - views[0], max(len(str(len(frames) - 1)), 3)
    spans = (f"{views[some[0]]}:{views[some[-1]] + 1}" + f":{step}" * int(step > 1) for some in frames)
    return [Item(item.scan, f"{item.name[:-4]}-{at:0{digits}d}.tif", span) for at, span in enumerate(spans)]
