"""The one way in which work reports its progress and its notices, and learns that it is cancelled.

A watcher is set for a stretch of work, and holds in the threads which that work starts.
"""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Advance = Callable[[float], object]  # Is told of each amount of work that gets done, from any thread.

log = logging.getLogger("tomodsm.pipeline")


def unwatched(_: float) -> None:
    """The `Advance` of work that nobody follows."""


class DoubtWarning(UserWarning):
    """The data do not bear out a choice, such as the centre or the geometry, so the result may be wrong."""


class Doubt(str):
    """A message that says so. It is told as any notice or warning is."""


class Watcher:
    """This one shows no progress, logs notices, and raises warnings. Subclasses show them elsewhere."""

    def __init__(self) -> None:
        self.cancelled = threading.Event()  # Once it is set, the work soon raises `CancelledError`.

    @contextmanager
    def stage(self, label: str, total: int | None = None, done: int = 0, unit: str = "slice") -> Iterator[Advance]:
        """Follow one stage of the work. Without a `total` it has no steps to count."""
        yield unwatched

    def notice(self, message: str) -> None:
        """Hear what was found in a scan, left out of it, or is unsure."""
        if not isinstance(message, Doubt) or log.hasHandlers():  # With no handler, a doubt would be printed twice.
            log.warning("%s", message)
        if isinstance(message, Doubt):
            self.warn(message)

    def inform(self, message: str) -> None:
        """Hear how the work is going. That says nothing of the result, and is not recorded."""
        log.info("%s", message)

    def warn(self, message: str) -> None:
        """Hear of a result that may not be what the caller asked for."""
        warnings.warn(str(message), DoubtWarning if isinstance(message, Doubt) else UserWarning, stacklevel=3)


class Recorder(Watcher):
    """Keeps what it hears, as the name of the method and the message. It is cancelled with any `outer` watcher."""

    def __init__(self, outer: Watcher | None = None) -> None:
        super().__init__()
        self.cancelled = outer.cancelled if outer else self.cancelled
        self.heard: list[tuple[str, str]] = []

    def notice(self, message: str) -> None:
        self.heard.append(("notice", message))

    def warn(self, message: str) -> None:
        self.heard.append(("warn", message))


class Minutes(Watcher):
    """Passes everything on to an outer watcher, and keeps each message once."""

    def __init__(self, outer: Watcher) -> None:
        self._outer, self.cancelled = outer, outer.cancelled
        self._messages: dict[str, None] = {}

    def stage(self, *arguments: Any, **keywords: Any) -> AbstractContextManager[Advance]:  # type: ignore[override]
        return self._outer.stage(*arguments, **keywords)

    def notice(self, message: str) -> None:
        self._messages.setdefault(message)
        self._outer.notice(message)

    def warn(self, message: str) -> None:
        self._messages.setdefault(message)
        self._outer.warn(message)

    def inform(self, message: str) -> None:
        self._outer.inform(message)

    @property
    def messages(self) -> list[str]:
        return list(self._messages)


def replay(heard: list[tuple[str, str]]) -> None:
    """Tell the current watcher what a `Recorder` heard."""
    for method, message in heard:
        getattr(current.get(), method)(message)


AnyWatcher = TypeVar("AnyWatcher", bound=Watcher)
current = ContextVar("watcher", default=Watcher())  # noqa: B039  (Nothing ever cancels the default.)


@contextmanager
def watching(watcher: AnyWatcher) -> Iterator[AnyWatcher]:
    token = current.set(watcher)
    try:
        yield watcher
    finally:
        current.reset(token)


def notice(message: str) -> None:
    current.get().notice(message)


def doubt(message: str) -> None:
    notice(Doubt(message))


def warn(message: str) -> None:
    current.get().warn(message)
