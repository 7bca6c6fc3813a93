"""Open a user's text file, whichever way their editor saved it."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from jaxnv.errors import InputError, nearest


@contextmanager
def opened(path: Path) -> Iterator[TextIO]:
    """UTF-8, or UTF-16 with its mark. Any failure to read becomes an input error."""
    encoding = "utf-8-sig"
    try:
        with path.open("rb") as raw:
            start = raw.read(4096)
        if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif b"\0" in start or start.startswith((b"PK\3\4", b"PAR1")):
            raise InputError("is not a text file; save it as CSV UTF-8", str(path))
        with path.open(encoding=encoding, newline="") as stream:
            yield stream
    except FileNotFoundError:
        match = nearest(path.name, (sibling.name for sibling in path.parent.glob("*")), likeness=0.8)
        raise InputError(
            f"no such file; {f'did you mean {match!r}?' if match else 'check the path'}", str(path)
        ) from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})", str(path)) from None
    except UnicodeDecodeError:
        text = path.read_bytes().decode(encoding, errors="replace")
        line = text.count("\n", 0, text.find("\N{REPLACEMENT CHARACTER}")) + 1
        raise InputError("the text is not UTF-8; save the file as UTF-8", str(path), f"line {line}") from None
