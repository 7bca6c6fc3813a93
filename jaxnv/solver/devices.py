"""Which device to run on, and how much work to hand it at a time."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass

import jax
from threadpoolctl import ThreadpoolController

from jaxnv.errors import InputError

_CPU_CELLS = 12_288  # products × scenarios × candidates: a few float32 arrays of this size fit a core's cache
_WIDTH_FOR_RISK = 4096
_BYTES_PER_CELL = 64  # a generous count of the float32 arrays that a step keeps alive


@dataclass(frozen=True)
class Layout:
    width: int  # scenarios in a chunk
    batch: int  # candidates vmapped together
    capacity: int  # batches in one call
    threads: int  # calls in flight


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


def one_blas_thread() -> AbstractContextManager[object]:
    """After each NumPy product, idle BLAS threads spin on the cores that the ascent needs next."""
    return _thread_pools().limit(limits=1, user_api="blas")


def layout_for(
    device: jax.Device, products: int, scenarios: int, has_matrix: bool, has_risk: bool = False, depth: int = 1
) -> Layout:
    """It depends on shapes alone, so that new numbers never recompile. A product × scenario holds `depth` numbers."""
    products *= depth
    # CVaR is taken within each chunk, so it needs wide ones.
    widest = min(max(1 << (scenarios - 1).bit_length(), 32), _WIDTH_FOR_RISK) if has_risk else None
    if device.platform == "cpu":
        # XLA splits one small operation across cores badly; a call on each core does far better.
        width = widest or (32 if scenarios <= 32 else 128)
        batch = min(max(_CPU_CELLS // (width * products), 1), 16)
        return Layout(width=width, batch=batch, capacity=32, threads=cores())
    width = widest or 512
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    per_candidate = _BYTES_PER_CELL * products * (width + products // depth * has_matrix)
    batch = min(int(memory // 4 // per_candidate), 2**22 // (products * width))
    return Layout(width=width, batch=max(batch, 1), capacity=4, threads=1)
