"""TomoPy hands an algorithm chunks of slices, in several threads. These find the call that they belong to."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from tomodsm.axes import AnyShape, Sinograms, Vector, Volume
from tomodsm.watcher import Advance, current, unwatched

Shared = TypeVar("Shared")

_MOST_CALLS = 8  # Limit: that are kept. A chunk of an older one only plans again.
_FINGERPRINT = 4096  # Limit: values of a stack by which it is told from another that had the same memory.


class Chunk(NamedTuple):
    stack: Sinograms  # All that TomoPy was given.
    centers: Vector  # One for each of its slices.
    slices: range  # Those of the chunk.
    is_cut_off: bool  # Whether there are more slices, which cannot be reached. The stack is then the chunk itself.

    @classmethod
    def of(cls, tomo: Sinograms, center: Vector, recon: Volume) -> "Chunk":
        """TomoPy cuts the data, the centres and the result alike.

        Each may be part of a larger array of the user's, so the shorter of the last two tells the stack's extent.
        """
        places = [place for part in (center, recon) if (place := _place_of(part))]
        count, first = min(places, default=(len(tomo), 0))
        stack, centers = _around(tomo, first, count), _around(center, first, count)
        if stack is None:
            return cls(tomo, center, range(len(tomo)), count > len(tomo))
        if centers is None:  # They were copied, so those of other chunks are taken to be like these.
            centers = np.pad(center, (first, count - first - len(tomo)), "edge")
        return cls(stack, centers, range(first, first + len(tomo)), False)

    @property
    def identity(self) -> Hashable:
        values = self.stack.flat[:: 1 + self.stack.size // _FINGERPRINT]
        return self.stack.ctypes.data, self.stack.shape, values.tobytes(), self.centers.tobytes()


@dataclass
class _Call(Generic[Shared]):
    waiting: set[int]  # The slices that no chunk has asked for yet.
    unfinished: int
    planning: threading.Lock = field(default_factory=threading.Lock)
    shared: Shared | None = None
    bar: ExitStack = field(default_factory=ExitStack)
    advance: Advance = unwatched


class Calls(Generic[Shared]):
    """Those that are under way. A call ends once each of its slices has been made, or one has failed."""

    def __init__(self) -> None:
        self._calls: dict[Hashable, _Call[Shared]] = {}
        self._lock = threading.Lock()

    @contextmanager
    def joined(self, chunk: Chunk, request: Hashable, plan: Callable[[], Shared]) -> Iterator[tuple[Shared, Advance]]:
        """Give what the call's chunks share, and its progress. The first chunk calls `plan` while the others wait."""
        key, count = (chunk.identity, request), len(chunk.stack)
        with self._lock:
            call = self._calls.get(key)
            if call is None or not call.waiting.issuperset(chunk.slices):
                call = self._calls[key] = _Call(set(range(count)), count)
            call.waiting.difference_update(chunk.slices)
            for stale in list(self._calls)[:-_MOST_CALLS]:  # One that was interrupted never ends.
                del self._calls[stale]
        done = count
        try:
            with call.planning:
                if call.shared is None:
                    call.shared = plan()
                    call.advance = call.bar.enter_context(current.get().stage("reconstructing", count))
            yield call.shared, call.advance
            done = len(chunk.slices)
        finally:
            with self._lock:
                call.unfinished -= done
                if call.unfinished <= 0:
                    call.bar.close()
                    if self._calls.get(key) is call:
                        del self._calls[key]


def _place_of(part: AnyShape) -> tuple[int, int] | None:
    """Return how many slices the array that this is part of could hold, and which of them is the part's first."""
    base = part if part.base is None else part.base
    if not (isinstance(base, np.ndarray) and base.flags.forc and part.flags.c_contiguous):
        return None
    return base.nbytes // part[:1].nbytes, (part.ctypes.data - base.ctypes.data) // part[:1].nbytes


def _around(part: AnyShape, first: int, count: int) -> AnyShape | None:
    """Return `count` slices of the same array, of which the part begins at `first`, if it has them."""
    place = _place_of(part)
    if place is None or not 0 <= place[1] - first <= place[0] - count:
        return None
    base = part if part.base is None else part.base
    start = part.ctypes.data - base.ctypes.data - first * part[:1].nbytes
    memory = base.reshape(-1, order="A").view(np.uint8)[start : start + count * part[:1].nbytes]
    return memory.view(part.dtype).reshape(-1, *part.shape[1:])
