"""Where tasks run: in this process, or on a dask.distributed cluster."""

import abc
import functools
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from tomodsm.progress import Advance, unwatched

log = logging.getLogger("tomodsm.pipeline")


class Task(abc.ABC):
    """Work on one part of a scan. It reads and writes for itself, here or on a cluster, and may be run twice."""

    @abc.abstractmethod
    def read(self, part: range) -> Any: ...

    @abc.abstractmethod
    def compute(self, part: range, data: Any, advance: Advance) -> Any: ...

    @abc.abstractmethod
    def write(self, part: range, result: Any) -> None: ...

    def __call__(self, part: range, advance: Advance = unwatched) -> None:
        self.write(part, self.compute(part, self.read(part), advance))


Executor = Callable[[Task, list[range], Advance], None]


@contextmanager
def executor(scheduler: str | None, overlap: Callable[[], bool]) -> Iterator[Executor]:
    """`overlap` says whether there is memory, in this process, for two parts at once."""
    if scheduler is None:
        yield functools.partial(_here, overlap)
        return
    try:
        import distributed
    except ImportError:
        raise ImportError("--scheduler needs dask.distributed; run `pip install distributed`") from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach --scheduler {scheduler}: {error}") from None

    def on_cluster(task: Task, parts: list[range], advance: Advance) -> None:
        if parts and not client.nthreads():
            log.warning("waiting for a worker to join %s", scheduler)
        # The scheduler gives a lost worker's tasks to another.
        futures = {client.submit(task, part, pure=False): part for part in parts}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            future.result()
            advance(len(futures.pop(future)))

    with client:
        yield on_cluster


def _here(overlap: Callable[[], bool], task: Task, parts: list[range], advance: Advance) -> None:
    if len(parts) > 1 and overlap():
        return _overlapped(task, parts, advance)
    for part in parts:
        task(part, advance)
    return None


def _overlapped(task: Task, parts: list[range], advance: Advance) -> None:
    """Read the next part, and write the last, while one is computed."""
    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
        reading: Future[Any] = reader.submit(task.read, parts[0])
        writing: Future[None] = writer.submit(lambda: None)
        for part, following in zip(parts, [*parts[1:], None], strict=True):
            data = reading.result()
            if following:
                reading = reader.submit(task.read, following)
            result = task.compute(part, data, advance)
            writing.result()
            writing = writer.submit(task.write, part, result)
            del data, result
        writing.result()
