"""Where line integrals come from: an array in memory, or a prepared scan on disk."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tomodsm import checks
from tomodsm.axes import AnyShape, Indices, Sinogram, Sinograms
from tomodsm.numerics.arrays import block_means


@dataclass(eq=False)
class Measured:
    """Line integrals, and which of them were made up for dead pixels and zingers, if any were."""

    values: Sinograms
    made_up: Sinograms | None

    def row(self, index: int) -> tuple[Sinogram, Sinogram | None]:
        return self.values[index], None if self.made_up is None else self.made_up[index]


class Rows(Protocol):
    @property
    def view_numbers(self) -> Indices:
        """Each view's index as the user counts it."""

    def read(self, rows: Indices, views: Indices | None = None) -> Measured:
        """Return rising views, by default all, of rising detector rows: float32, finite, contiguous, maybe shared."""

    def glance(self, rows: Indices, views: Indices) -> Sinograms:
        """Return a few views of many rows, well enough to tell which rows hold the sample."""


class InMemory:
    """A caller's sinogram or stack of them, of any real type."""

    def __init__(self, sinograms: AnyShape, made_up: Sinograms | None = None, name: str = "sinograms") -> None:
        self._given, self._name = sinograms, name
        self._stack = sinograms if sinograms.ndim == 3 else sinograms[None]
        self._made_up = made_up
        self.view_numbers = np.arange(sinograms.shape[-2])

    def read(self, rows: Indices, views: Indices | None = None) -> Measured:
        some: Any = as_slice(rows) if views is None else np.ix_(rows, views)
        with np.errstate(over="ignore"):
            # Writable too, though it is never written to: a read-only array would compile every kernel again.
            values = np.require(self._stack[some], np.float32, ("C", "A", "W"))
        if not all(map(checks.is_finite, values)):
            checks.finite(self._name, self._given, checks.FIX_THE_LOGARITHM)
        return Measured(values, None if self._made_up is None else self._made_up[some])

    def glance(self, rows: Indices, views: Indices) -> Sinograms:
        return self._stack[np.ix_(rows, views)]


@dataclass(frozen=True, eq=False)
class _SomeViews:
    rows: Rows
    views: Indices  # Rising.

    @property
    def view_numbers(self) -> Indices:
        return self.rows.view_numbers[self.views]

    def read(self, rows: Indices, views: Indices | None = None) -> Measured:
        if views is not None:
            return self.rows.read(rows, self.views[views])
        measured = self.rows.read(rows)  # Stripes may show only in whole sinograms.
        made_up = None if measured.made_up is None else measured.made_up.take(self.views, axis=1)
        return Measured(measured.values.take(self.views, axis=1), made_up)

    def glance(self, rows: Indices, views: Indices) -> Sinograms:
        return self.rows.glance(rows, self.views[views])


@dataclass(frozen=True, eq=False)
class BinnedRows:
    """The means of bins of `down` rows and `across` columns. The detector's last row and column fill the last bins."""

    rows: Rows
    count: int  # Of its rows.
    down: int
    across: int

    @property
    def view_numbers(self) -> Indices:
        return self.rows.view_numbers

    def read(self, rows: Indices, views: Indices | None = None) -> Measured:
        # Whole sinograms are large, so only one bin of them is held at a time.
        batches = np.split(rows, len(rows)) if views is None and self.down > 1 else [rows]
        values, made_up = [], []
        for batch in batches:
            wanted, places = self._rows_in(batch)
            measured = self.rows.read(wanted, views)
            values.append(self._means(measured.values, places))
            made_up.append(np.zeros(values[-1].shape, bool))
            if measured.made_up is not None and measured.made_up.any():
                made_up[-1] = self._means(measured.made_up, places) > 0.5
        return Measured(np.concatenate(values), np.concatenate(made_up) if any(map(np.any, made_up)) else None)

    def glance(self, rows: Indices, views: Indices) -> Sinograms:
        wanted, places = self._rows_in(rows)
        return self._means(self.rows.glance(wanted, views), places)

    def _rows_in(self, bins: Indices) -> tuple[Indices, Indices]:
        """Return the rows of some bins, and where among them each (bin, row in it) is."""
        rows = np.minimum(bins[:, None] * self.down + np.arange(self.down), self.count - 1)
        return np.unique(rows), np.searchsorted(np.unique(rows), rows)

    def _means(self, rays: Sinograms, places: Indices) -> Sinograms:
        _, views, columns = rays.shape
        by_rows = np.zeros((len(places), views, columns + -columns % self.across), np.float32)
        for total, rows in zip(by_rows, places, strict=True):
            for row in rows:
                total[:, :columns] += rays[row]
        by_rows[..., columns:] = by_rows[..., columns - 1 : columns]
        return block_means(by_rows, 1, self.across) / np.float32(self.down)


def some_views(rows: Rows, views: Indices | None) -> Rows:
    """Return some rising views of the rows. None is all of them."""
    return rows if views is None or len(views) == len(rows.view_numbers) else _SomeViews(rows, views)


def as_slice(indices: Indices) -> slice | Indices:
    """Return rising indices as a slice if they are consecutive, since indexing by a slice makes no copy."""
    return slice(indices[0], indices[-1] + 1) if indices[-1] - indices[0] < len(indices) else indices
