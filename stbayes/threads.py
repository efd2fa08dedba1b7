"""Spread work over the cores, safely beside Dask's, joblib's and BLAS's own threads."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numba
import scipy.linalg  # noqa: F401  # loads SciPy's own BLAS, so that the controller finds it
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_in_forked_child = False
_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_holders = 0


def _note_fork() -> None:
    global _in_forked_child, _blas_lock
    _in_forked_child, _blas_lock = True, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def may_start_threads() -> bool:
    # The workqueue layer aborts if two threads enter it, and GNU OpenMP does not survive a fork.
    return threading.current_thread() is threading.main_thread() and not _in_forked_child


def thread_count() -> int:
    """How many threads a parallel kernel gets if it is called from here."""
    return int(numba.get_num_threads()) if may_start_threads() else 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas(wanted: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread. The limit is the process's, so the last thread to leave lifts it."""
    global _blas_holders
    with _blas_lock:
        if wanted and _blas_holders == 0:
            _blas_limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _blas_holders += wanted
    try:
        yield
    finally:
        with _blas_lock:
            _blas_holders -= wanted
            if _blas_holders == 0:
                _blas_limit.close()


def _from_pool(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    pool = ThreadPoolExecutor(thread_count())
    with serial_blas():
        try:
            yield from pool.map(function, items)
        finally:
            pool.shutdown(cancel_futures=True)


def map_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order, for work that calls parallel kernels.

    Even a single thread is a worker, so that results come from one build at any thread count.
    """
    return list(_from_pool(function, items))


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Like `map_threads`, but lazily, and without a pool where there is nothing to spread."""
    spreads = len(items) > 1 and thread_count() > 1
    return _from_pool(function, items) if spreads else map(function, items)
