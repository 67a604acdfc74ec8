"""A scan: where its frames come from, where its rays are, and the steps that make line integrals of the frames."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from tomodsm.axes import Array, Indices, Projection, Projections, Sinograms
from tomodsm.numerics.arrays import Scratch
from tomodsm.preparation import blocks, rings, steps
from tomodsm.preparation.blocks import Block, Step
from tomodsm.preparation.layout import Layout, Placement
from tomodsm.settings import Auto
from tomodsm.survey.zingers import ZingerFilter

# Limits:
_BYTES_READ = 2**25  # Of raw frames, at once.
_GROUPS_READ = 8  # Of views, at once, while stripes are found.


class Source(Protocol):
    """Frames as they were saved: in files, or in an array. Rows are the detector's own, before any binning."""

    @property
    def key(self) -> str:
        """Tells it from any other that shares its cache."""

    @property
    def view_numbers(self) -> Indices:
        """Each view's index as the user counts it."""

    @property
    def row_bytes(self) -> int:
        """Those that reading one row of one view takes."""

    @property
    def flat_count(self) -> int: ...

    def read(self, rows: Indices, views: Indices) -> Block: ...

    def flat(self, number: int, rows: Indices) -> Projection: ...


@dataclass(frozen=True, eq=False)
class ArraySource:
    """A caller's line integrals, which are never changed."""

    sinograms: Sinograms
    flats: Projections  # As line integrals too.
    key: str = ""

    @property
    def view_numbers(self) -> Indices:
        return np.arange(self.sinograms.shape[1])

    @property
    def row_bytes(self) -> int:
        return self.sinograms[0, 0].nbytes

    @property
    def flat_count(self) -> int:
        return len(self.flats)

    def read(self, rows: Indices, views: Indices) -> Block:
        return Block.of(self.sinograms[np.ix_(rows, views)], rows, views)

    def flat(self, number: int, rows: Indices) -> Projection:
        return self.flats[number, rows]


class Cache:
    """Keeps what is costly to make of a scan. This one keeps it in memory, and copies no frames."""

    def __init__(self) -> None:
        self._stripes: dict[tuple[str, ...], Sinograms] = {}

    def copied(self, keys: tuple[str, ...], rows: Indices, views: Indices) -> Block | None:
        """Return some rays after the steps with these keys, if there is a copy of them."""
        return None

    def stripes(self, scan: "Scan", rows: Indices) -> Callable[[int], Sinograms]:
        """Find those of at least these rows, in a scan that ends in `Stripes`. Return what gives a tile of them."""
        if scan.keys() not in self._stripes:
            self._stripes[scan.keys()] = scan.find_stripes(range(scan.layout.shape[1]))
        found = self._stripes[scan.keys()]
        return lambda tile: found[tile * rings.TILE :][: rings.TILE]

    def kept(self, shape: tuple[int, ...], dtype: Any, parts: Iterable[Array]) -> Array:
        """Return an (item, ...) array for a step to hold, from `parts` of some items each."""
        return np.concatenate(list(parts), dtype=dtype).reshape(shape)


@dataclass(frozen=True, eq=False)
class Scan:
    """The engine's `Rows`. One of files holds no data, so it can be sent to another machine."""

    source: Source
    layout: Layout
    steps: tuple[Step, ...] = ()
    cache: Cache = field(default_factory=Cache)
    workers: int = 1

    @property
    def view_numbers(self) -> Indices:
        return self.source.view_numbers

    def keys(self, count: int | None = None) -> tuple[str, ...]:
        """Return what tells the result of its first so many steps from any other."""
        return self.source.key, *(step.key for step in self.steps[:count])

    @property
    def needs_frames(self) -> bool:
        return any(step.needs_frames for step in self.steps)

    def step(self, kind: type[Step]) -> Any:
        """Return its step of this kind, or None."""
        return next((step for step in self.steps if type(step) is kind), None)

    def with_steps(self, *added: Step | None) -> "Scan":
        """Return it with these steps at their places, and without any others of their kinds."""
        by_kind = {type(step): step for step in (*self.steps, *added) if step}
        return replace(self, steps=tuple(sorted(by_kind.values(), key=lambda step: steps.ORDER.index(type(step)))))

    def without(self, *kinds: type[Step]) -> "Scan":
        return replace(self, steps=tuple(step for step in self.steps if type(step) not in kinds))

    def before(self, kind: type[Step]) -> "Scan":
        """Return it with only the steps that come before one of this kind."""
        return self.without(*steps.ORDER[steps.ORDER.index(kind) :])

    def about(self, placed: Placement) -> "Scan":
        """Return it with its axis there, and its frames straightened if they must be."""
        layout, region = self.layout.about(placed.center), self.layout.region
        if placed.turn:
            layout = layout.with_beam(angles=layout.angles + np.radians(placed.turn))
        scan = replace(self, layout=layout).without(steps.Straightening)
        if not placed.moves_frames:
            return scan
        views, rows, _ = layout.shape
        shifts = np.zeros((views, 2)) if placed.shifts is None else placed.shifts / [region.down, region.across]
        return scan.with_steps(steps.Straightening(placed.tilt, region.our_column(placed.center), shifts, rows))

    def mending(self, outliers: bool | Auto) -> "Scan":
        """Return it with a step against zingers, if a later step would smear them before the survey sees them."""
        scan = self.without(steps.Zingers)
        if not (outliers and scan.needs_frames):
            return scan
        path, moved = self.layout.rays.path, self.step(steps.Straightening)
        jitter = np.abs(np.diff(moved.shifts[path.order], axis=0)).max(initial=0) if moved else 0
        return scan.with_steps(steps.Zingers(ZingerFilter(path, outliers is True, float(jitter)), self.layout.shape[1]))

    def read(self, rows: Indices, views: Indices | None = None) -> Block:
        views = np.arange(self.layout.shape[0]) if views is None else views
        _, last = blocks.split(self.steps)
        return blocks.by_sinograms(self._ready(last, rows), self.by_frames(rows, views), self.workers)

    def glance(self, rows: Indices, views: Indices) -> Sinograms:
        """Stripes stay in, since finding them would read every view."""
        return self.without(steps.Stripes).read(rows, views).values

    def flat(self, number: int, rows: Indices) -> Projection:
        """Return some rows of one flat as line integrals, as if it were the first view."""
        listed, first = self.before(steps.DeadRows).steps, np.zeros(1, int)
        wanted, _ = blocks.needed(listed, rows, first)
        block = Block.of(self.source.flat(number, wanted)[:, None].astype(np.float32), wanted, first)
        return blocks.applied(listed, block, rows, first).values[:, 0]

    def by_frames(self, rows: Indices, views: Indices) -> Block:
        """Return some rays after the steps that are run by frames. With no such step, they are as saved."""
        first, _ = blocks.split(self.steps)
        if not first:
            return self._longest_copy(first, rows, views)[1]
        if copied := self.cache.copied(self.keys(len(first)), rows, views):
            return copied
        out = Block.of(np.empty((len(rows), len(views), self.layout.shape[2]), np.float32), rows, views)
        frame_bytes = len(blocks.needed(first, rows, views)[0]) * self.source.row_bytes
        size, scratch = max(_BYTES_READ // frame_bytes, self.workers), Scratch()
        for some in np.split(views, range(size, len(views), size)):
            rest, start = self._longest_copy(first, rows, some)
            blocks.by_frames(self._ready(rest, rows), start, out.part(rows, some), self.workers, scratch)
        return out

    def find_stripes(self, rows: range) -> Sinograms:
        """Return the (row, group of views, column) stripes in whole tiles of rows, as the steps before leave them."""
        scan, (count, detector_rows, _) = self.before(steps.Stripes), self.layout.shape
        step = self.step(steps.Stripes)
        wanted = np.arange(max(rows.start - rings.HALO, 0), min(rows.stop + rings.HALO, detector_rows))
        centers = step.center + np.tan(np.radians(step.tilt)) * (np.array(rows) - (detector_rows - 1) / 2)
        groups, means = rings.groups(count), []
        for first in range(0, groups[-1] + 1, _GROUPS_READ):
            views = np.flatnonzero(groups // _GROUPS_READ == first // _GROUPS_READ)
            means.append(rings.group_means(scan.read(wanted, views).values, groups[views]))
        own = slice(rows.start - wanted[0], rows.stop - wanted[0])
        return rings.find_stripes_in_rows(np.concatenate(means, axis=1), own, count, centers, self.workers)

    def stripes_for(self, rows: Indices) -> Callable[[int], Sinograms] | None:
        """Have the cache find any stripes that these rows of the result need, and return what gives a tile of them."""
        if not (step := self.step(steps.Stripes)):
            return None
        wanted, _ = blocks.needed(self.steps[self.steps.index(step) + 1 :], rows, np.zeros(1, int))
        return self.cache.stripes(self.before(steps.Stripes).with_steps(step), wanted)

    def _longest_copy(self, listed: Sequence[Step], rows: Indices, views: Indices) -> tuple[Sequence[Step], Block]:
        """Return the steps that are left, and the rays that they need. A copy serves if its steps come first here."""
        for done in reversed(range(len(listed) + 1)):
            wanted = blocks.needed(listed[done:], rows, views)
            if block := self.cache.copied(self.keys(done), *wanted):
                return listed[done:], block
        return listed, self.source.read(*wanted)

    def _ready(self, listed: Sequence[Step], rows: Indices) -> list[Step]:
        """Return some of the steps, with the stripes that they need."""
        return [
            replace(step, in_tile=self.stripes_for(rows)) if isinstance(step, steps.Stripes) else step
            for step in listed
        ]


@dataclass(frozen=True, eq=False)
class HeldRows:
    """A scan, some of whose rows have been read ahead. It counts the pixels that were repaired in what it gives."""

    scan: Scan
    held: Block | None
    repairs: dict[int, int] = field(default_factory=dict)  # In each detector row that has been read whole,
    repairs_by_view: dict[int, int] = field(default_factory=dict)  # or else in each view.

    @property
    def view_numbers(self) -> Indices:
        return self.scan.view_numbers

    def read(self, rows: Indices, views: Indices | None = None) -> Block:
        if views is not None:
            block = self.scan.read(rows, views)
            self.repairs_by_view.update(zip(views.tolist(), block.repairs.sum(axis=0).tolist(), strict=True))
            return block
        held = self.held
        block = held.part(rows, held.views) if held and np.isin(rows, held.rows).all() else self.scan.read(rows)
        self.repairs.update(zip(rows.tolist(), block.repairs.sum(axis=1).tolist(), strict=True))
        return block

    def glance(self, rows: Indices, views: Indices) -> Sinograms:
        return self.scan.glance(rows, views)
