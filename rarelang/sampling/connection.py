"""Finds or starts a Dask cluster, and checks that it can do the work."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rarelang.errors import UsageError, extra
from rarelang.sampling.cluster import require_same_version

_PATIENCE = 4.0  # seconds, for the scheduler and again for a first worker


@contextlib.contextmanager
def connected(client: Any, scheduler: str | None, workers: int | None, threads: int) -> Iterator[Any]:
    """A caller's own client stays open. `threads` is for each of the local `workers`."""
    distributed = extra("distributed", "cluster", "a cluster")
    with contextlib.ExitStack() as stack:
        if client is None:
            stack.enter_context(_quiet())
            address = scheduler or stack.enter_context(_local(distributed, workers, threads))
            client = _client(distributed, address)
            stack.callback(client.close, _PATIENCE)
        elif not isinstance(client, distributed.Client) or client.asynchronous or client.status != "running":
            raise UsageError(f"client must be a running, synchronous distributed.Client, not {client!r}")
        try:
            _require_workers(client)
        except OSError as error:
            raise UsageError(f"cannot reach the cluster: {error}") from None
        yield client


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _local(distributed: Any, workers: int | None, threads: int) -> Any:
    try:
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # its health pages listen even with the dashboard off
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
    except (OSError, RuntimeError) as error:
        hint = 'in a script, put the call under if __name__ == "__main__":'
        raise UsageError(f"cannot start local workers ({error}); {hint}") from None


def _client(distributed: Any, address: Any) -> Any:
    try:
        if isinstance(address, str):
            _greet(distributed, address)
        return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except Exception:  # whatever else listens there may answer with anything
        raise UsageError(f"cannot reach a Dask scheduler at {address}; write it as tcp://HOST:PORT") from None


def _greet(distributed: Any, address: str) -> None:
    """A client would wait without end on a port that accepts, and then says nothing."""

    async def ask() -> None:
        settings = distributed.Security().get_connection_args("client")
        async with asyncio.timeout(_PATIENCE), distributed.rpc(address, connection_args=settings) as peer:
            if (await peer.identity())["type"] in ("Worker", "Nanny"):
                raise ValueError(address)

    with ThreadPoolExecutor(1) as apart:  # a notebook's own thread already runs a loop
        apart.submit(lambda: asyncio.run(ask())).result()


def _require_workers(client: Any) -> None:
    until = time.monotonic() + _PATIENCE
    while not client.nthreads():
        if time.monotonic() > until:
            raise UsageError("the cluster has no workers; start some, or wait until they have joined")
        time.sleep(0.1)
    own = "{}.{}.".format(*sys.version_info)
    for worker, versions in client.get_versions()["workers"].items():
        if not (python := versions["host"]["python"]).startswith(own):
            raise UsageError(f"the worker {worker} has Python {python}, and this is {own}x; install the same on both")
    require_same_version(client)
