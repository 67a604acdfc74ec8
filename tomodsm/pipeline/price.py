"""Tell the user early what a long run will cost."""

import threading
import time

from tomodsm.progress import duration
from tomodsm.watcher import current

# Limits, in seconds:
_WATCHED = 10  # The pace is taken over at least so long.
_LONG = 120  # A shorter run is not worth a line.


class Price:
    """An `Advance`. Once the pace is known, it says how long the slices that are `left` will take."""

    def __init__(self, left: int, memory: float, disk: float) -> None:
        """The last two are bytes."""
        self._left, self._sizes = float(left), f"{memory / 1e9:.2g} GB of memory and {disk / 1e9:.2g} GB of disk"
        self._watcher, self._lock = current.get(), threading.Lock()
        self._start: float | None = None
        self._done, self._is_told = 0.0, False

    def __call__(self, amount: float) -> None:
        with self._lock:
            self._left -= amount
            if self._start is None:  # What came before includes compiling.
                self._start = time.monotonic()
                return
            self._done += amount
            seconds = time.monotonic() - self._start
            if seconds < _WATCHED or self._is_told or not self._done:
                return
            self._is_told = True
        if (rest := seconds * self._left / self._done) > _LONG:
            self._watcher.inform(f"the slices will take about {duration(rest)} more, with up to {self._sizes}")
