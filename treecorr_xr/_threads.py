"""Run short jobs on all processor cores."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

T = TypeVar("T")


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(jobs: Iterable[Callable[[], T]]) -> Iterator[T]:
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


_turn, _holder = threading.Lock(), threading.local()


def in_turn(job: Callable[[], T]) -> T:
    """Run a job while no other such job runs Python code.

    On small arrays, threads that pass the interpreter's own lock to and fro at every NumPy call
    are slower than one thread. These pass it on only at `out_of_turn`.
    """
    try:
        _take_turn()
        return job()
    finally:
        _give_up_turn()


@contextmanager
def out_of_turn() -> Iterator[None]:
    """Let other jobs have their turn while this one is in compiled code."""
    had_turn = _give_up_turn()
    yield
    if had_turn:
        _take_turn()


def _take_turn() -> None:
    _holder.has_turn = _turn.acquire()


def _give_up_turn() -> bool:
    had_turn, _holder.has_turn = getattr(_holder, "has_turn", False), False
    if had_turn:
        _turn.release()
    return had_turn
