"""The watcher that shows progress in a terminal or a notebook."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tomodsm.watcher import Advance, Watcher, current, unwatched

_PATIENCE = 1.5  # Limit: seconds between signs of life.
_line_is_open = threading.Event()


def watcher_for(progress: bool | Watcher) -> Watcher:
    """Return the watcher that a caller's `progress` asks for."""
    return progress if isinstance(progress, Watcher) else ProgressBars() if progress else current.get()


class ProgressBars(Watcher):
    @contextmanager
    def stage(self, label: str, total: int | None = None, done: int = 0, unit: str = "slice") -> Iterator[Advance]:
        if total is None:
            with _stopwatch(label):
                yield unwatched
            return
        from tqdm.auto import tqdm

        layout = "{l_bar}{bar}| {n:.0f}/{total} [{elapsed}<{remaining}, {rate_fmt}]"
        with tqdm(total=total, initial=done, desc=label, unit=unit, bar_format=layout) as bar:

            def advance(amount: float) -> None:
                with bar.get_lock():
                    bar.update(min(amount, total - bar.n))

            yield advance


def fresh_line() -> str:
    """Return what must be printed first, if a message is not to run on from a stopwatch."""
    was_open = _line_is_open.is_set()
    _line_is_open.clear()
    return "\n" if was_open else ""


@contextmanager
def _stopwatch(label: str) -> Iterator[None]:
    """Show the running time of a stage, if it takes long enough to wonder."""
    finished, start = threading.Event(), time.monotonic()

    def tick() -> None:
        while not finished.wait(_PATIENCE):
            print(f"\r{label}: {time.monotonic() - start:.0f} s", end="", file=sys.stderr, flush=True)
            _line_is_open.set()
        print(fresh_line(), end="", file=sys.stderr)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        finished.set()
        ticker.join()


def duration(seconds: float) -> str:
    """Return it in a unit that suits it.

    >>> [duration(each) for each in (0.2, 200, 9000)]
    ['1 s', '3 min', '2.5 h']
    """
    if seconds <= 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
