"""Waits on a Dask cluster without blocking, and notices when its scheduler or its last worker is gone."""

from __future__ import annotations

import asyncio
import functools
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, wait
from typing import Any, NoReturn

from rarelang.support.budget import Halt, Halted
from rarelang.support.deadline import Deadline

_POLL = 0.02  # seconds
_ASK_EVERY = 0.5  # seconds, how many workers there are
_WAIT_FOR_A_WORKER = 10.0  # seconds. A nanny restarts one in two or three
_LONGEST_SILENCE = 30.0  # seconds, of a scheduler that keeps the connection open

_NO_SCHEDULER = "the connection to the cluster's scheduler was lost"
_NO_WORKER = "the cluster lost its last worker"


class Lifeline:
    """A failure ends the run as its deadline would, so that it keeps what it has."""

    def __init__(self, client: Any, deadline: Deadline) -> None:
        self._client, self._deadline = client, deadline
        self._census: Future[Any] | None = None
        self._asked_at = time.monotonic()
        self._deserted_at: float | None = None

    def answer(self, request: Callable[..., Awaitable[Any]], halt: Halt) -> Any:
        """Of a method of the client. Called as usual, it would hold up Ctrl-C for as long as the cluster is silent."""
        self._require_scheduler()
        answer = self._started(request)
        while not wait([answer], _POLL).done:  # if cut, it is left to end: cancelled, it would log a traceback
            self._check(halt)
        try:
            return answer.result()
        except Exception as error:  # Dask has many ways to say that a task or its scheduler is gone
            self.fail_from(error)

    def result(self, task: Any, halt: Halt) -> Any:
        """It is fetched only when done, since a request that waits would keep Dask from dropping the task."""
        began = time.monotonic()
        while not task.done():
            self._check(halt)
            time.sleep(min(0.001 + (time.monotonic() - began) / 20, _POLL))
        return self.answer(functools.partial(self._client.gather, task), halt)

    def fail_from(self, error: Exception) -> NoReturn:
        self._require_scheduler()
        if isinstance(error, OSError) or "scheduler-connection-lost" in str(error):
            self._fail(_NO_SCHEDULER)
        cause = str(error).partition("\n")[0][:200]
        self._fail(f"the cluster failed ({type(error).__name__}: {cause})")

    def _started(self, request: Callable[..., Awaitable[Any]]) -> Future[Any]:
        async def ask() -> Any:
            return await request(asynchronous=True)

        return asyncio.run_coroutine_threadsafe(ask(), self._client.loop.asyncio_loop)

    def _fail(self, cause: str) -> NoReturn:
        self._deadline.fail(cause)
        raise Halted

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            self._fail(_NO_SCHEDULER)

    def _check(self, halt: Halt) -> None:
        self._require_scheduler()
        if self._deserted_at is not None and self._deadline.halt.is_set and not self._deadline.was_interrupted:
            self._fail(_NO_WORKER)  # more time would not have helped
        halt.check()
        now = time.monotonic()
        if self._census is None:
            if now > self._asked_at + _ASK_EVERY:
                self._census, self._asked_at = self._started(self._client.nthreads), now
        elif self._census.done():
            census, self._census = self._census, None
            self._count(census)
        elif now > self._asked_at + _LONGEST_SILENCE:
            self._fail(f"the cluster's scheduler has not answered for {_LONGEST_SILENCE:g} s")

    def _count(self, census: Future[Any]) -> None:
        if census.cancelled() or census.exception() is not None:
            self._fail(_NO_SCHEDULER)
        if census.result():
            self._deserted_at = None
        elif self._deserted_at is None:
            self._deserted_at = self._asked_at
        elif self._asked_at > self._deserted_at + _WAIT_FOR_A_WORKER:
            self._fail(f"{_NO_WORKER}, and no other joined in {_WAIT_FOR_A_WORKER:g} s")
