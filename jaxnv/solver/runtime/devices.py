"""Which device to run on, and on how many threads."""

import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import jax
from threadpoolctl import ThreadpoolController

from jaxnv.errors import InputError


def find_device(name: str) -> jax.Device:
    """The device called "auto", "cpu", "gpu", "cuda" or "tpu", or a numbered one such as "gpu:1"."""
    if name == "auto":
        default = jax.default_device.value
        return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]
    place = "[solver] device"
    platform, _, number = name.partition(":")
    if platform not in ("cpu", "gpu", "cuda", "tpu") or not (number or "0").isdecimal():
        raise InputError(
            f"{name!r} is not a device; choose auto, cpu, gpu, or a numbered one such as gpu:1", place=place
        )
    try:
        devices = jax.local_devices(backend=platform)
    except RuntimeError:
        devices = []
    if int(number or 0) < len(devices):
        return devices[int(number or 0)]
    present = ", ".join(f"{device.platform}:{device.id}" for device in jax.local_devices())
    remedy = "" if devices or platform == "tpu" else "for an NVIDIA GPU install jaxnv's `cuda` extra, or "
    raise InputError(f"the device {name!r} is absent (JAX finds {present}); {remedy}choose one of those", place=place)


def find_devices(name: str) -> list[jax.Device]:
    """Every local device of that kind, unless the name has a number."""
    device = find_device(name)
    return [device] if ":" in name else jax.local_devices(backend=device.platform)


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
