"""Which device compiled code runs on."""

from contextlib import AbstractContextManager
from typing import Any

import jax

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


def on_device(name: str) -> AbstractContextManager[Any]:
    """Within it, this thread's JAX work runs there. JAX does not pass that on to other threads."""
    return jax.default_device(find_device(name))
