"""Where tasks run: in this process, or on a dask.distributed cluster."""

import abc
import contextvars
import functools
import json
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomodsm.numerics import machine
from tomodsm.watcher import Advance, Recorder, current, notice, replay, unwatched, watching

_LOOK_EVERY, _WITHOUT_WORKERS = 1.0, 60.0  # Limit: seconds between looks at a cluster; and that it may be empty for.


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
    client: Any = None  # Of a cluster.

    def __call__(self, task: Task, parts: list[range], total: int, label: str, unit: str) -> None:
        """`total` counts the parts' items, and those that are done already."""
        if not parts:
            return
        done = total - sum(map(len, parts))
        with current.get().stage(label, total, done, unit) as advance, machine.team(self.threads):
            if self.client:
                _on_cluster(self.client, task, parts, advance)
            elif self.overlap and len(parts) > 1:
                _overlapped(task, parts, advance)
            else:
                machine.each(functools.partial(task, advance=advance), parts, 1)


@contextmanager
def connected(scheduler: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler, if there is one. It is a scheduler file, or else an address.

    TLS is set up by dask's own settings.
    """
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise ImportError("--scheduler needs dask.distributed; run `pip install distributed`") from None
    try:
        # Dask would wait for ever for a file that is not there.
        address = json.loads(Path(scheduler).read_bytes())["address"] if scheduler.endswith(".json") else scheduler
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise ConnectionError(f"cannot reach --scheduler {scheduler}: {error}") from None
    with client:
        yield client


def _on_cluster(client: Any, task: Task, parts: list[range], advance: Advance) -> None:
    import distributed

    if not client.nthreads():
        notice(f"waiting for a worker to join {client.scheduler.address}")
    # The scheduler gives a lost worker's tasks to another.
    futures = {client.submit(_recorded, task, part, pure=False): part for part in parts}
    emptied, had_workers = time.monotonic(), False
    while futures:
        machine.check_cancelled()
        if has_workers := bool(client.nthreads()):
            emptied = time.monotonic()
        had_workers |= has_workers
        if had_workers and time.monotonic() - emptied > _WITHOUT_WORKERS:
            raise ConnectionError("all the cluster's workers have gone; start others, and run it again with --resume")
        with suppress(TimeoutError), client.as_current():
            distributed.wait(list(futures), _LOOK_EVERY, "FIRST_COMPLETED")
        for future in [each for each in futures if each.done()]:
            try:
                replay(future.result())
            except distributed.KilledWorker:
                raise ConnectionError(
                    "one task has killed several workers, perhaps for lack of memory; lower --memory, and add --resume"
                ) from None
            advance(len(futures.pop(future)))


def _recorded(task: Task, part: range) -> list[tuple[str, str]]:
    """Run a task on a worker, and return what it had to say."""
    with watching(recorder := Recorder()):
        task(part)
    return recorder.heard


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
