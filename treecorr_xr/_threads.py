"""Run short jobs on all processor cores."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any, TypeVar, cast

from greenlet import getcurrent, greenlet

T = TypeVar("T")


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(jobs: Iterable[Callable[[], T]]) -> Generator[T, None, None]:
    """Give what the jobs return, in their order.

    They are made in the calling thread, and only a few ahead: little is held in memory, random
    numbers are drawn in one order, and an interrupt leaves little to finish.
    """
    jobs, n = iter(jobs), cores()
    for job in islice(jobs, 1 if n > 1 else None):  # The first may have to wait for the compiler.
        yield job()
    pool = ThreadPoolExecutor(n)
    running: deque[Future[T]] = deque()
    try:
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > 2 * n:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


_MOST_STARTED = 32
_interleaving = threading.Lock()


class _Job(greenlet):
    """A job that pauses in `aside`, while a thread runs its kernel."""


def interleaved(jobs: Iterable[Callable[[], T]]) -> Generator[T, None, None]:
    """Give what many small jobs return, in their order, with their kernels run on all cores.

    The jobs' Python code all runs in this thread. On small arrays, threads that pass the
    interpreter from core to core are slower than one, so two callers also take turns.
    """
    jobs, started = iter(jobs), deque[_Job]()
    for job in islice(jobs, 1):  # The first may have to wait for the compiler.
        yield job()
    returned: dict[_Job, Any] = {}
    ready = SimpleQueue[tuple[_Job, Future[Any]]]()

    def resume(job: _Job, *result: Any) -> None:
        """Run a job up to its end, or up to its next kernel, which goes to the pool."""
        value = job.switch(*result)
        if job.dead:
            returned[job] = value
        else:
            pool.submit(value).add_done_callback(lambda done: ready.put((job, done)))

    with _interleaving, ThreadPoolExecutor(cores()) as pool:
        for following in chain(jobs, [None]):
            while len(started) > (_MOST_STARTED if following else 0) or not ready.empty():
                if started[0] in returned:
                    yield returned.pop(started.popleft())
                else:
                    paused, done = ready.get()
                    resume(paused, done.result())
            if following:
                started.append(_Job(following))
                resume(started[-1])


def aside(kernel: Callable[..., T], *args: Any) -> T:
    """Call a kernel. Inside `interleaved`, other jobs go on meanwhile."""
    if isinstance(job := getcurrent(), _Job) and job.parent is not None:
        return cast(T, job.parent.switch(partial(kernel, *args)))
    return kernel(*args)
