"""Showing that work goes on."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float], object]  # Is told of each part of a slice, or number of slices, that gets done.

_PATIENCE = 1.5  # Seconds between signs of life.
_line_is_open = threading.Event()


def unwatched(_: float) -> None:
    """The `Advance` of work that nobody follows."""


@contextmanager
def progress_bar(
    total: int, shown: bool, done: int = 0, label: str | None = None, unit: str = "slice"
) -> Iterator[Advance]:
    """Yield what moves a bar on, from any thread and by any part of a unit."""
    if not shown:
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
def stopwatch(label: str, shown: bool) -> Iterator[None]:
    """Show the running time of a stage that has no steps to count, if it takes long enough to wonder."""
    if not shown:
        yield
        return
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
