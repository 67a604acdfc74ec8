"""The watcher that shows progress in a terminal or a notebook."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tomodsm.watcher import Advance, Watcher, current, unwatched

_PATIENCE = 1.5  # Limit: seconds between signs of life.


def watcher_for(progress: bool | Watcher) -> Watcher:
    """Return the watcher that a caller's `progress` asks for."""
    return progress if isinstance(progress, Watcher) else ProgressBars() if progress else current.get()


class ProgressBars(Watcher):
    """One line at a time: that of the innermost stage."""

    def __init__(self) -> None:
        super().__init__()
        self._bars: list[Any] = []

    @contextmanager
    def stage(self, label: str, total: int | None = None, done: int = 0, unit: str = "slice") -> Iterator[Advance]:
        from tqdm.auto import tqdm

        if total is None:
            clock = tqdm(desc=label, bar_format="{desc}: {elapsed}", delay=_PATIENCE, position=0)
            with self._shown(clock), self._ticking(clock):
                yield unwatched
            return
        layout = "{l_bar}{bar}| {n:.0f}/{total} [{elapsed}<{remaining}, {rate_fmt}]"
        bar = tqdm(total=total, initial=done, desc=label, unit=unit, bar_format=layout, position=0)

        def advance(amount: float) -> None:
            with bar.get_lock():
                bar.update(min(amount, total - bar.n))

        with self._shown(bar):
            yield advance

    @contextmanager
    def _shown(self, bar: Any) -> Iterator[None]:
        self._bars.append(bar)
        try:
            with bar:
                yield
        finally:
            self._bars = [each for each in self._bars if each is not bar]

    @contextmanager
    def _ticking(self, clock: Any) -> Iterator[None]:
        """A bar is drawn only when it is updated, and a stage without steps never does that."""
        finished = threading.Event()

        def tick() -> None:
            while not finished.wait(_PATIENCE):
                if self._bars[-1] is clock:
                    clock.update()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            finished.set()
            ticker.join()


def say(line: str) -> None:
    """Print a line to standard error, clear of any bars."""
    from tqdm import tqdm

    tqdm.write(line, sys.stderr)


def duration(seconds: float) -> str:
    """Return it in a unit that suits it.

    >>> [duration(each) for each in (0.2, 200, 9000)]
    ['1 s', '3 min', '2.5 h']
    """
    if seconds <= 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
