"""Where line integrals come from: an array in memory, or a prepared scan on disk."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tomodsm import checks
from tomodsm.axes import AnyShape, Indices, Sinogram, Sinograms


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


def some_views(rows: Rows, views: Indices | None) -> Rows:
    """Return some rising views of the rows. None is all of them."""
    return rows if views is None or len(views) == len(rows.view_numbers) else _SomeViews(rows, views)


def as_slice(indices: Indices) -> slice | Indices:
    """Return rising indices as a slice if they are consecutive, since indexing by a slice makes no copy."""
    return slice(indices[0], indices[-1] + 1) if indices[-1] - indices[0] < len(indices) else indices
