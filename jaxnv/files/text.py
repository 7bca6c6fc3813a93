"""Open a user's file, whichever way their editor saved it."""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from jaxnv import limits
from jaxnv.errors import InputError, nearest, warn

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
)
_WESTERN = "àáâãäåæçèéêëìíîïñòóôõöøœùúûüßÿÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØŒÙÚÛÜ€£¥¢°®©™½¼¾²³ºª×–—‘’“”„«»…•·\u00a0"
_BLOCK = 2**22
_SAMPLE_WORDS = 400


@contextmanager
def reading(path: Path) -> Iterator[bytes]:
    """The file's first bytes. Any failure to read becomes an input error."""
    try:
        with path.open("rb") as raw:
            start = raw.read(4096)
        limits.check_file(path.stat().st_size, limits.FILE_BYTES, "bytes", str(path))
        yield start
    except FileNotFoundError:
        match = nearest(path.name, (sibling.name for sibling in path.parent.glob("*")), likeness=0.8)
        raise InputError(
            f"no such file; {f'did you mean {match!r}?' if match else 'check the path'}", str(path)
        ) from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})", str(path)) from None


@contextmanager
def opened(path: Path, code_page: str | None = None, expected: Iterable[str] = ()) -> Iterator[TextIO]:
    """Text with any line ending. `code_page`, or else the `expected` words, settle a file that is not Unicode."""
    with reading(path) as start:
        encoding = _unicode(path, start) or code_page or _code_page(path, set(expected))
        try:
            with path.open(encoding=encoding) as stream:
                yield stream
        except UnicodeError:
            text = path.read_bytes().decode(encoding, errors="replace")
            line = text.count("\n", 0, text.find("\N{REPLACEMENT CHARACTER}")) + 1
            cause = f"the text is not valid {encoding.removesuffix('-sig')}; save the file as UTF-8"
            raise InputError(cause, str(path), f"line {line}") from None


def _unicode(path: Path, start: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if start.startswith(marks):
            return encoding
    if b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 8 or min(even, odd) > len(start) / 50:
            raise InputError("is not a text file; save it as CSV, xlsx or Parquet", str(path))
        return "utf-16-be" if even > odd else "utf-16-le"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in _blocks(path):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(path: Path, expected: set[str]) -> str:
    """A file does not say which it is in, so it is guessed only where there is little doubt, and never silently."""
    words: dict[bytes, None] = {}
    for block in _blocks(path):
        if len(words) < _SAMPLE_WORDS and not block.isascii():
            words |= dict.fromkeys(cell.strip() for cell in re.split(rb'[,;\t"\r\n]', block) if not cell.isascii())
    sample = b"\n".join(list(words)[:_SAMPLE_WORDS])
    readings = {
        page: text
        for page in _CODE_PAGES
        if "\N{REPLACEMENT CHARACTER}" not in (text := sample.decode(page, "replace"))
    }
    for page, text in readings.items():
        if expected & set(text.split("\n")):
            return page
    if any(
        re.search(rb"[\xc3-\xc5][\x80-\xbf]", word) and word.decode("utf-8", "ignore").encode() == word
        for word in words
    ):
        return "utf-8"  # with some other text pasted into it, which the error will point to
    western = readings.get("cp1252", "\0\x80")
    plausible = all(sign.isascii() or sign in _WESTERN for sign in western) and not re.search(
        r"[À-ÿ]{3}|[^\W\d][£¥³¼½¾º][^\W\d]", western
    )
    if plausible:
        warn(
            f"{path}: is not Unicode, and was read as Western Windows text, as in {_example(western)!r}; "
            "if that is wrong, set [files] encoding"
        )
        return "cp1252"
    from charset_normalizer import from_bytes

    likely = [codecs.lookup(match.encoding).name for match in from_bytes(sample, cp_isolation=list(readings))]
    choices = {
        _example(readings[page]): page for page in reversed([*(page for page in likely if page in readings), *readings])
    }
    shown = ", ".join(f'"{page}" for {text!r}' for text, page in list(reversed(choices.items()))[:4])
    raise InputError(
        f"is not Unicode, and its code page is unclear; save it as UTF-8, or set [files] encoding: {shown}", str(path)
    )


def _example(text: str) -> str:
    return max(text.split("\n")[:20], key=lambda word: sum(not sign.isascii() for sign in word))[:40]


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as raw:
        while block := raw.read(_BLOCK) + raw.readline(_BLOCK):
            yield block
