"""What the analysis of raw frames asks of a stack of them, wherever it lies."""

from collections.abc import Iterator, Sequence
from typing import Protocol, Self

from tomodsm.axes import Indices, Projection, Projections


class Stack(Protocol):
    name: str

    @property
    def shape(self) -> tuple[int, int, int]:
        """(frame, row, column)"""

    def read(self, rows: Indices, frames: Sequence[int] | Indices | None = None) -> Projections: ...

    def pick(self, frames: Indices) -> Self: ...

    def __iter__(self) -> Iterator[Projection]: ...
