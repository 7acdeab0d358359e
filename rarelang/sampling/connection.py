"""Finds or starts a Dask cluster, and checks that it can do the work."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
import ssl
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rarelang.errors import UsageError, extra
from rarelang.sampling.cluster import require_same_version

_PATIENCE = 4.0  # seconds, for the scheduler and again for a first worker
_TLS_FILES = {
    "ca_file": ("the certificate of the cluster's authority", "DASK_DISTRIBUTED__COMM__TLS__CA_FILE"),
    "cert": ("your certificate", "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT"),
    "key": ("your private key", "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY"),
}


@contextlib.contextmanager
def connected(client: Any, scheduler: str | None, workers: int | None, threads: int) -> Iterator[Any]:
    """A caller's own client stays open. `threads` is for each of the local `workers`."""
    distributed = extra("distributed", "cluster", "a cluster")
    with contextlib.ExitStack() as stack:
        if client is None:
            stack.enter_context(_quiet())
            address = scheduler or stack.enter_context(_local(distributed, workers, threads))
            client = _client(distributed, address)
            stack.callback(_close, client)
        elif not isinstance(client, distributed.Client) or client.asynchronous or client.status != "running":
            raise UsageError(f"client must be a running, synchronous distributed.Client, not {client!r}")
        try:
            _require_workers(client)
        except OSError as error:
            raise UsageError(f"cannot reach the cluster: {error}") from None
        yield client


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, ("distributed", "distributed.client"))}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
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
    uses_tls = isinstance(address, str) and address.strip().lower().startswith(("tls:", "wss:"))
    settings = _connection_settings(distributed, address, uses_tls)
    try:
        if isinstance(address, str):
            _greet(distributed, address, settings)
        return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except Exception as error:  # whatever else listens there may answer with anything
        hint = "write it as tcp://HOST:PORT, or as tls://HOST:PORT if the scheduler uses TLS"
        if uses_tls:
            hint = _tls_fault(error) or "check that it runs there with TLS, and that it trusts your certificate"
        elif settings["require_encryption"] or settings["ssl_context"]:
            hint = "Dask is set up for TLS here, so write it as tls://HOST:PORT"
        raise UsageError(f"cannot reach a Dask scheduler at {address}; {hint}") from None


def _connection_settings(distributed: Any, address: Any, uses_tls: bool) -> dict[str, Any]:
    security = distributed.Security()
    given = security.get_tls_config_for_role("client")
    lacking = [f"{what} ({variable})" for key, (what, variable) in _TLS_FILES.items() if not given[key]]
    if uses_tls and not (given["ca_file"] and given["cert"]):  # the key may be in the certificate's file
        raise UsageError(f"{address} needs TLS files that Dask's configuration does not name: {', '.join(lacking)}")
    try:
        return security.get_connection_args("client")
    except OSError as error:
        for key, (what, variable) in _TLS_FILES.items():
            if given[key] and "\n" not in given[key] and not os.path.isfile(given[key]):
                raise UsageError(f"{variable} gives {given[key]} as {what}, and there is no such file") from None
        hint = f"it lacks {lacking[0]}" if lacking else "each must be PEM, and the key must be the certificate's"
        raise UsageError(f"the TLS files in Dask's configuration cannot be used ({error.strerror}); {hint}") from None


def _tls_fault(error: BaseException | None) -> str | None:
    while error is not None:
        if isinstance(error, ssl.SSLCertVerificationError):
            setting = _TLS_FILES["ca_file"][1]
            return f"its certificate is not trusted ({error.verify_message}), so check {setting}"
        error = getattr(error, "real_error", None) or error.__cause__ or error.__context__
    return None


def _close(client: Any) -> None:
    """A client whose scheduler is gone cannot say goodbye."""
    with contextlib.suppress(Exception):
        client.close(_PATIENCE)


def _greet(distributed: Any, address: str, settings: dict[str, Any]) -> None:
    """A client would wait without end on a port that accepts, and then says nothing."""

    async def ask() -> None:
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
