"""Connect to Dask, which is an optional dependency."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from safefilter._errors import SafeFilterError, UsageError

# Given no host, Dask would listen on every interface and look for its own address outside.
_LOOPBACK = "127.0.0.1"


def import_distributed() -> ModuleType:
    try:
        import distributed
    except ImportError as error:
        raise SafeFilterError(
            "a sweep needs Dask, which is the package's `sweep` extra. "
            'Install it with: pip install "dask[distributed]"'
        ) from error
    return distributed


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """A client of new worker processes, each of which solves one table at a time."""
    distributed = import_distributed()
    with (
        distributed.LocalCluster(
            host=_LOOPBACK,
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            memory_limit=0,  # Dask would stop a worker that takes more than an even share.
            silence_logs=logging.CRITICAL,
            # Even without a dashboard there is an HTTP server, by default on a fixed port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            dashboard_address=None,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def given_client(scheduler: Any) -> Iterator[Any]:
    """A client of the caller's scheduler, which is left running."""
    distributed = import_distributed()
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    if not scheduler:
        raise UsageError("the scheduler's address is empty")
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise SafeFilterError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        yield client
