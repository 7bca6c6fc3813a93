"""How many threads to run on."""

import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def workers(threads: int) -> ThreadPoolExecutor:
    """Kept between solves: new threads start cold, which costs a small solve a sixth of its time."""
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxnv")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


_LIMITING = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """After each NumPy product, idle BLAS threads spin on the cores that the ascent needs next.

    The limit holds for the whole process, and threadpoolctl lets only the thread that set it lift it again. So the
    first to enter sets it and lifts it, and any solve that overlaps with that one leaves it alone.
    """
    with ExitStack() as held:
        if _LIMITING.acquire(blocking=False):
            held.callback(_LIMITING.release)
            held.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield
