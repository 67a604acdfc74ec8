"""A dask.distributed cluster, which is never waited for once all its workers have gone."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tomodsm.numerics import machine
from tomodsm.watcher import Advance, Recorder, notice, replay, watching

_LOOK_EVERY = 1.0  # Limit: seconds.
_WITHOUT_WORKERS = 60.0  # Limit: seconds for which a cluster that has had workers may have none.


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._has_had_workers = bool(client.nthreads())  # Until then, they may be waiting in a queue.

    def run(self, task: Callable[[range], None], parts: list[range], advance: Advance) -> None:
        """Run the task on each part. The scheduler gives a lost worker's parts to another."""
        import distributed

        client = self._client
        if not client.nthreads():
            notice(f"waiting for a worker to join {client.scheduler.address}")
        futures = {client.submit(_recorded, task, part, pure=False): part for part in parts}
        last_seen = time.monotonic()
        while futures:
            machine.check_cancelled()
            if client.nthreads():
                last_seen, self._has_had_workers = time.monotonic(), True
            elif self._has_had_workers and time.monotonic() - last_seen > _WITHOUT_WORKERS:
                raise ConnectionError(
                    "all the cluster's workers have gone; start others, and run it again with --resume"
                )
            with suppress(TimeoutError), client.as_current():
                distributed.wait(list(futures), _LOOK_EVERY, "FIRST_COMPLETED")
            for future in [each for each in futures if each.done()]:
                if (heard := _fetched(future)) is not None:
                    replay(heard)
                    advance(len(futures.pop(future)))


@contextmanager
def connected(scheduler: str | None) -> Iterator[Cluster | None]:
    """Yield the cluster of a scheduler file or an address, if one is given. Dask's own settings set up TLS."""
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
        yield Cluster(client)


def _recorded(task: Callable[[range], None], part: range) -> list[tuple[str, str]]:
    """Run a task on a worker, and return what it had to say."""
    with watching(recorder := Recorder()):
        task(part)
    return recorder.heard


def _fetched(future: Any) -> list[tuple[str, str]] | None:
    """Return a finished task's result, or None if it is not to be had now: it may have gone with its worker."""
    import distributed

    try:
        return list(future.result(_LOOK_EVERY))
    except distributed.KilledWorker:
        raise ConnectionError(
            "one task has killed several workers, perhaps for lack of memory; lower --memory, and add --resume"
        ) from None
    except TimeoutError:
        if future.status == "error":  # The task's own, as from a network file system.
            raise
        return None
