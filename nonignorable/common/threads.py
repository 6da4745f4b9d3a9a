"""Spreading compiled work over the cores, in pieces short enough for Ctrl-C to get through."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from threading import RLock
from typing import Any

EXCLUSIVE = RLock()
"""Held by whatever runs a cached PyTensor function, whose storage every caller shares, or changes
BLAS's threads. Fits from several threads therefore take turns; each uses all the cores."""

_LIMIT: ContextVar[int | None] = ContextVar("cores", default=None)


def cores() -> int:
    """How many cores the current work may use."""
    if hasattr(os, "sched_getaffinity"):
        return _LIMIT.get() or len(os.sched_getaffinity(0))
    return _LIMIT.get() or os.cpu_count() or 1


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def using_cores(limit: int | None) -> Iterator[None]:
    """Cap the cores used. BLAS gets one: our matrices are small, and its threads only spin."""
    token = _LIMIT.set(limit or _LIMIT.get())
    try:
        with EXCLUSIVE, _pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMIT.reset(token)


def pieces(rows: int, row_size: int, piece_size: int = 5000) -> list[slice]:
    """Cut rows into slices. The cuts ignore the cores, so that seeded results do too."""
    step = max(1, piece_size // max(row_size, 1))
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def each[T, R](work: Callable[[T], R], items: Sequence[T], most: int | None = None) -> list[R]:
    """Map `work`, which should release the GIL, over `items`, in at `most` so many threads."""
    workers = min(cores(), len(items), most or len(items))
    if workers <= 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
