"""Where tasks run: in this process, or on a dask.distributed cluster."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("tomodsm.pipeline")

Task = Callable[[range], None]
Executor = Callable[[Task, list[range]], Iterator[range]]  # Yields each part once it is done.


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

    def on_cluster(task: Task, parts: list[range]) -> Iterator[range]:
        if parts and not client.nthreads():
            log.warning("waiting for a worker to join %s", scheduler)
        # The scheduler gives a lost worker's tasks to another.
        futures = {client.submit(task, part, pure=False): part for part in parts}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            future.result()
            yield futures.pop(future)

    with client:
        yield on_cluster


def _here(task: Task, parts: list[range]) -> Iterator[range]:
    for part in parts:
        task(part)
        yield part
