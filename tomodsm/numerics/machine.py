"""What this process may use of the machine, and a thread pool that keeps to it."""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

import psutil
from numpy.typing import NDArray

from tomodsm import watcher

Item = TypeVar("Item")
Result = TypeVar("Result")

_leader, _worker = threading.local(), threading.local()
_turn = threading.Lock()


def cores() -> int:
    """Return the number of cores that this process may use, by its affinity and any container's quota."""
    from joblib import cpu_count

    return int(cpu_count())


def memory() -> float:
    """Return the bytes of memory in the machine, or those that this job may use if they are fewer."""
    limits = [psutil.virtual_memory().total, *cgroup_limits()]
    with suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(address_space)
    return float(min(limits))


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits of this process's control group and of those above it, where Slurm sets its own."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        groups = [["0", "", "/"]]
    for _, controllers, name in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 has a tree for each controller, and version 2 one for all.
        tree, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / tree / folder / file).read_text())


def threaded(function: Callable[[Item], Result], items: Sequence[Item], workers: int) -> Iterator[Result]:
    """Yield the results in order. An error, or Ctrl-C, cancels the rest, and stops those that `check_cancelled`."""

    def unless_cancelled(item: Item) -> Result:
        check_cancelled()
        return function(item)

    if min(workers, len(items)) <= 1:
        yield from map(unless_cancelled, items)
        return
    leaders_watcher = watcher.current.get()

    def watched(item: Item) -> Result:
        watcher.current.set(leaders_watcher)  # It may have changed since the team began.
        return unless_cancelled(item)

    with team(workers) as pool:
        yield from pool.map(watched, items)


@contextmanager
def team(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Keep one pool for all that this thread hands out meanwhile, so that its threads keep their work arrays."""
    if hasattr(_leader, "pool"):
        yield _leader.pool
        return
    cancelled = threading.Event()

    def join() -> None:
        _worker.cancelled = cancelled

    pool = _leader.pool = ThreadPoolExecutor(workers, initializer=join)
    try:
        yield pool
    finally:
        del _leader.pool
        cancelled.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(task: Callable[[], object], workers: int) -> Iterator[None]:
    """Give a task to one thread of the team, while the others do what is handed out. It is done by the end."""
    if workers == 1:
        task()
        yield
        return
    with team(workers) as pool:
        future = pool.submit(contextvars.copy_context().run, task)
        yield
        future.result()


@contextmanager
def in_turn(wanted: bool = True) -> Iterator[None]:
    """Run a stretch of many short NumPy calls while no other thread runs one.

    Two such stretches at once take longer than in turn, since each call hands the GIL to a thread that must first wake.
    """
    with _turn if wanted else nullcontext():
        yield


def check_cancelled() -> None:
    """End a long task whose result is no longer wanted. Ctrl-C itself reaches only the main thread."""
    if watcher.current.get().cancelled.is_set() or (hasattr(_worker, "cancelled") and _worker.cancelled.is_set()):
        raise CancelledError


def each(function: Callable[[Item], object], items: Sequence[Item], workers: int) -> None:
    """Call a function on every item, for its effect."""
    for _ in threaded(function, items, workers):
        pass


def by_slice(function: Callable[..., object], workers: int, *stacks: Sequence[Any] | NDArray[Any]) -> None:
    """Call a function on the first slice of each stack, on the second, and so on."""
    each(lambda at: function(*(stack[at] for stack in stacks)), range(len(stacks[0])), workers)
