"""TOML as Windows editors and word processors leave it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from jaxnv.errors import InputError
from jaxnv.files.tables import Conventions
from jaxnv.files.text import opened, reading

_PATH = re.compile(
    r'''^(\s*(?:\w+\.)?(?:products|history|in_stock|future|matrix|correlation)\s*=\s*")([^"\n]*)"''', re.MULTILINE
)
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "„": '"', "\u00a0": " ", "\ufeff": None, "\x1a": None})


def read_toml(path: Path) -> dict[str, Any]:
    with reading(path):
        raw = path.read_bytes()
    declared = re.search(rb"""^\s*encoding\s*=\s*["']([\w-]+)""", raw, re.MULTILINE)
    only_in_comments = re.sub(rb"""(?m)#[^"'\n]*$""", b"", raw).isascii()  # then any code page will do
    code_page = "latin-1" if only_in_comments else declared and Conventions(declared[1].decode()).encoding
    with opened(path, code_page) as stream:
        text = stream.read()
    try:
        return tomllib.loads(_with_plain_paths(text))
    except tomllib.TOMLDecodeError as error:
        try:
            return tomllib.loads(_with_plain_paths(text.translate(_TYPOGRAPHY)))
        except tomllib.TOMLDecodeError:
            raise InputError(f"is not valid TOML: {error}") from None


def _with_plain_paths(text: str) -> str:
    """In a path a backslash parts folders, though TOML would read the one in "data\\new.csv" as a line break."""
    return _PATH.sub(lambda match: match[1] + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", match[2]) + '"', text)
