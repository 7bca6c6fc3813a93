"""Write a file whole or not at all, and never over an input."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxnv.errors import InputError
from jaxnv.tables.table import escaped


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse a path that cannot be written, before the work that would fill it."""
    try:
        if path.is_dir():
            raise InputError("is a folder; name a file in it", str(path))
        if not path.parent.is_dir():
            raise InputError(f"the folder {str(path.parent)!r} does not exist; create it first", str(path))
        if path.exists() and any(path.samefile(source) for source in inputs):
            raise InputError("is one of the inputs; write to another file", str(path))
        draft = _draft(path.resolve())
        draft.touch()
        draft.unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


def write_whole(path: Path, content: str | bytes) -> None:
    target = path.resolve()  # through a link, not over it
    draft = _draft(target)
    try:
        with draft.open("xb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        draft.unlink(missing_ok=True)


def _draft(path: Path) -> Path:
    return path.with_name(f".jaxnv-{uuid.uuid4().hex}.tmp")


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot be written ({error.strerror}); choose another place", str(path))


def as_csv(frame: pd.DataFrame) -> str:
    def safe(cell: Any) -> Any:
        return escaped(cell) if isinstance(cell, str) else cell

    frame = frame.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(safe))
    text = frame.rename(columns=safe).to_csv(index=False, lineterminator="\n")
    return text if text.isascii() else "\N{ZERO WIDTH NO-BREAK SPACE}" + text  # or Excel takes it for a code page
