"""Where tasks run: in this process, or on a dask.distributed cluster."""

import abc
import contextvars
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from tomodsm.numerics import machine
from tomodsm.pipeline.cluster import Cluster
from tomodsm.watcher import Advance, current, unwatched


class Task(abc.ABC):
    """Work on one part of a scan. It reads and writes for itself, here or on a cluster, and may be run twice."""

    def read(self, part: range) -> Any:
        """Return whatever can be read ahead of `compute`."""
        return None

    @abc.abstractmethod
    def compute(self, part: range, data: Any, advance: Advance) -> Any: ...

    @abc.abstractmethod
    def write(self, part: range, result: Any) -> None: ...

    def __call__(self, part: range, advance: Advance = unwatched) -> None:
        self.write(part, self.compute(part, self.read(part), advance))


@dataclass(frozen=True)
class Executor:
    """Runs a task on each of its parts, as one stage of the watcher's."""

    threads: int
    overlap: bool = False  # Whether there is memory, in this process, for two parts at once.
    cluster: Cluster | None = None

    def __call__(self, task: Task, parts: list[range], total: int, label: str, unit: str) -> None:
        """`total` counts the parts' items, and those that are done already."""
        if not parts:
            return
        done = total - sum(map(len, parts))
        with current.get().stage(label, total, done, unit) as advance, machine.team(self.threads):
            if self.cluster:
                self.cluster.run(task, parts, advance)
            elif self.overlap and len(parts) > 1:
                _overlapped(task, parts, advance)
            else:
                machine.each(functools.partial(task, advance=advance), parts, 1)


def _overlapped(task: Task, parts: list[range], advance: Advance) -> None:
    """Read the next part, and write the last, while one is computed."""
    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:

        def submit(pool: ThreadPoolExecutor, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
            return pool.submit(contextvars.copy_context().run, function, *arguments)  # With this thread's watcher.

        reading, writing = submit(reader, task.read, parts[0]), submit(writer, lambda: None)
        for part, following in zip(parts, [*parts[1:], None], strict=True):
            machine.check_cancelled()
            data = reading.result()
            if following:
                reading = submit(reader, task.read, following)
            result = task.compute(part, data, advance)
            writing.result()
            writing = submit(writer, task.write, part, result)
            del data, result
        writing.result()
