"""A private store of compiled code. Its absence or damage costs only time.

JAX writes an entry in place, never replaces it, and under some compressors runs it without a checksum. So each entry
is given a checksum once a run has ended, and one that does not match its checksum is removed before the next begins.
"""

import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs

_CHECKSUM = ".crc32"
_MOST_BYTES = 50_000_000  # Every entry is read at each start, so the oldest beyond this size are removed.


@contextmanager
def compile_cache() -> Iterator[None]:
    folder = None if jax.config.values["jax_compilation_cache_dir"] else _private_folder()
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show, unreadable, sound = warnings.showwarning, [], _keep_only_sound_entries(folder)

    def show_others(message: Warning | str, *place: Any, **keys: Any) -> None:
        if "reading persistent compilation cache" in str(message):
            unreadable.append(message)
        elif "persistent compilation cache" not in str(message):
            show(message, *place, **keys)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", message=".*persistent compilation cache")
            warnings.showwarning = show_others
            yield
    finally:
        for entry in _entries(folder):
            if unreadable:  # It was not written whole, as on a full disk, and JAX does not say which file it is.
                _remove(entry)
            elif entry not in sound:
                with suppress(OSError):
                    _checksum_file(entry).write_bytes(_checksum(entry))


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


def _keep_only_sound_entries(folder: Path) -> set[Path]:
    sound = {}
    for entry in _entries(folder):
        with suppress(OSError):
            if entry.is_file() and (file := _checksum_file(entry)).is_file() and file.read_bytes() == _checksum(entry):
                sound[entry] = entry.stat()
        if entry not in sound:
            _remove(entry)
    size = 0
    for entry in sorted(sound, key=lambda each: -sound[each].st_mtime):
        if (size := size + sound[entry].st_size) > _MOST_BYTES:
            _remove(entry)
            del sound[entry]
    return set(sound)


def _entries(folder: Path) -> list[Path]:
    """Only files with JAX's own ending are touched, as the user may have chosen a folder that holds others."""
    return list(folder.glob("*-cache"))


def _checksum(entry: Path) -> bytes:
    return b"%08x" % zlib.crc32(entry.read_bytes())


def _checksum_file(entry: Path) -> Path:
    return entry.with_name(entry.name + _CHECKSUM)


def _remove(entry: Path) -> None:
    for each in (entry, _checksum_file(entry)):
        with suppress(OSError):
            each.rmdir() if each.is_dir() else each.unlink()
