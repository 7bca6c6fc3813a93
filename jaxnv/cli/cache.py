"""A private store of compiled code. Its absence or damage costs only time."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs


@contextmanager
def compile_cache() -> Iterator[None]:
    folder = None if jax.config.values["jax_compilation_cache_dir"] else _private_folder()
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show, damaged = warnings.showwarning, []

    def show_others(message: Warning | str, *place: Any, **keys: Any) -> None:
        if "reading persistent compilation cache" in str(message):
            damaged.append(message)
        elif "persistent compilation cache" not in str(message):
            show(message, *place, **keys)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", message=".*persistent compilation cache")
        warnings.showwarning = show_others
        yield
    if damaged:
        _empty(folder)  # JAX never replaces a damaged entry, so every later run would compile too.


def _private_folder() -> Path | None:
    """The entries are machine code, so a folder that someone else can write to is not used."""
    root = os.environ.get("JAXNV_CACHE_DIR")
    if root == "":
        return None
    try:
        folder = Path(root or platformdirs.user_cache_dir("jaxnv"), "compiled")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    shared = hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022)
    return None if shared else folder


def _empty(folder: Path) -> None:
    for entry in folder.glob("jit_*-cache"):
        with suppress(OSError):
            entry.unlink()
