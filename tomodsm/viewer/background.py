"""Work that runs beside the window, one job at a time."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from qtpy.QtCore import QObject, Signal

from tomodsm.watcher import Advance, Watcher, watching

Errand = tuple[Callable[[Watcher], Any], Callable[[Any], object]]  # The work, and what takes its result in the window.

_PATIENCE = 1.0  # Limit: seconds. A younger job is left to finish, so that the picture follows a slider as it moves.


class Background(QObject):
    """The latest job takes the place of any that is waiting. Its signals reach the window's thread."""

    said = Signal(str)  # A line, as the command would print it.
    advanced = Signal(str, float)  # A stage, and the share of it that is done, or -1 if that is not known.
    busy = Signal(bool)
    failed = Signal(str)
    _returned = Signal(object, object)

    def __init__(self) -> None:
        super().__init__()
        self._watcher: Watcher | None = None
        self._waiting: Errand | None = None
        self._since = 0.0
        self._returned.connect(self._finish)

    @property
    def is_busy(self) -> bool:
        return self._watcher is not None

    def start(self, work: Callable[[Watcher], Any], then: Callable[[Any], object]) -> None:
        if self._watcher:
            self._waiting = work, then
            if time.monotonic() - self._since > _PATIENCE:
                self._watcher.cancelled.set()
            return
        self._watcher, self._since = _Signalling(self), time.monotonic()
        self.busy.emit(True)
        watcher = self._watcher
        # Not a worker of napari's, which would ask a question of its own when the window is closed.
        threading.Thread(target=lambda: self._returned.emit(self._attempt(work, watcher), then)).start()

    def cancel(self) -> None:
        self._waiting = None
        if self._watcher:
            self._watcher.cancelled.set()

    def _attempt(self, work: Callable[[Watcher], Any], watcher: Watcher) -> list[Any]:
        """Return the result in a list, which is empty if there is none."""
        try:
            with watching(watcher):
                return [work(watcher)]
        except CancelledError:
            return []
        except Exception as error:
            self.failed.emit(" ".join(str(error).split()) or type(error).__name__)
            return []

    def _finish(self, results: list[Any], then: Callable[[Any], object]) -> None:
        waiting, self._waiting, self._watcher = self._waiting, None, None
        if waiting:
            self.start(*waiting)
        for result in results:
            then(result)
        self.busy.emit(self.is_busy)


class _Signalling(Watcher):
    def __init__(self, background: Background) -> None:
        super().__init__()
        self._background = background

    @contextmanager
    def stage(self, label: str, total: int | None = None, done: int = 0, unit: str = "slice") -> Iterator[Advance]:
        count = float(done)

        def advance(amount: float) -> None:
            nonlocal count
            count += amount
            self._background.advanced.emit(label, count / total if total else -1)

        advance(0)
        yield advance

    def notice(self, message: str) -> None:
        self._background.said.emit(f"notice: {' '.join(message.split())}")

    warn = notice
