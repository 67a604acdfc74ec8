"""Where tasks run: in this process, or on a dask.distributed cluster."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tomodsm.slicewise import Advance

log = logging.getLogger("tomodsm.pipeline")

Task = Callable[[range, Advance], None]
Executor = Callable[[Task, list[range], Advance], None]


@contextmanager
def executor(scheduler: str | None) -> Iterator[Executor]:
    if scheduler is None:
        yield _here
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
        futures = {client.submit(task, part, float, pure=False): part for part in parts}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            future.result()
            advance(len(futures.pop(future)))

    with client:
        yield on_cluster


def _here(task: Task, parts: list[range], advance: Advance) -> None:
    for part in parts:
        task(part, advance)
