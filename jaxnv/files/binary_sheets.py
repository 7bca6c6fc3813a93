"""The error cells of xls and xlsb sheets, each as its row, its column and its text."""

import re
import struct
from collections.abc import Callable, Iterator, Sequence

_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_OTHER_ERROR = "#VALUE!"

_XLS_FORMULA, _XLS_END, _XLS_SHEET, _XLS_FLAG_OR_ERROR, _XLS_START = 0x06, 0x0A, 0x85, 0x205, 0x809
_XLS_SIGNS = (rb"\x05\x02\x08\x00.{7}\x01", rb"\x06\x00.{8}\x02.{5}\xff\xff")
_XLSB_ROW, _XLSB_ERROR, _XLSB_FORMULA_ERROR, _XLSB_SHEET = 0, 3, 11, 156
_XLSB_SIGNS = (rb"\x03\x09..\x00\x00", rb"\x0b[\x80-\xff]?[\x01-\x7f]..\x00\x00")

_LAST_SECTOR = 0xFFFFFFFA  # higher numbers mark the end of a chain, or a sector that is free
_SMALL_STREAM = 4096  # A stream of fewer bytes than this is stored in small sectors.
_SMALL_SECTOR = 64  # bytes


def xls_errors(file: bytes, sheet: int) -> Iterator[tuple[int, int, str]]:
    stream = _workbook_stream(file)
    if not any(re.search(sign, stream, re.DOTALL) for sign in _XLS_SIGNS):
        return
    starts = [struct.unpack_from("<I", body)[0] for kind, body in _xls_records(stream, 0) if kind == _XLS_SHEET]
    for kind, body in _xls_records(stream, starts[sheet]):
        if kind == _XLS_FLAG_OR_ERROR and body[7]:
            code = body[6]
        elif kind == _XLS_FORMULA and body[6] == 2 and body[12:14] == b"\xff\xff":
            code = body[8]
        else:
            continue
        row, column = struct.unpack_from("<HH", body)
        yield row, column, _ERRORS.get(code, _OTHER_ERROR)


def xlsb_errors(book: bytes, sheet: int, read_sheet: Callable[[str], bytes]) -> Iterator[tuple[int, int, str]]:
    """`read_sheet` gives the part that a link of the workbook leads to."""
    entry = [body for kind, body in _xlsb_records(book) if kind == _XLSB_SHEET][sheet]
    stream, row = read_sheet(entry[12 : 12 + 2 * struct.unpack_from("<I", entry, 8)[0]].decode("utf-16-le")), 0
    if not any(re.search(sign, stream, re.DOTALL) for sign in _XLSB_SIGNS):
        return
    for kind, body in _xlsb_records(stream):
        if kind == _XLSB_ROW:
            row = struct.unpack_from("<I", body)[0]
        elif kind in (_XLSB_ERROR, _XLSB_FORMULA_ERROR):
            yield row, struct.unpack_from("<I", body)[0], _ERRORS.get(body[8], _OTHER_ERROR)


def _xls_records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Those of the section that starts `at`, without the sections inside it, which are charts."""
    depth = 0
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        depth += (kind == _XLS_START) - (kind == _XLS_END)
        if depth <= 0:
            return
        if depth == 1:
            yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _xlsb_records(stream: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0

    def number() -> int:
        """Seven bits come from each byte, whose eighth says that another follows."""
        nonlocal at
        value = 0
        for shift in (0, 7, 14, 21):
            value, at = value | (stream[at] & 0x7F) << shift, at + 1
            if stream[at - 1] < 0x80:
                break
        return value

    while at < len(stream):
        kind, size = number(), number()
        yield kind, stream[at : at + size]
        at += size


def _workbook_stream(file: bytes) -> bytes:
    """An xls is a small file system, whose tables give the sector that follows each."""
    size = 1 << struct.unpack_from("<H", file, 30)[0]
    directory_at, _, _, small_table_at, _, index_at, index_sectors = struct.unpack_from("<7I", file, 48)
    body, index = file[size:], _numbers(file[76:512])
    for _ in range(min(index_sectors, len(body) // size)):
        *more, index_at = _numbers(body[index_at * size : (index_at + 1) * size])
        index += more
    used = [at for at in index if at <= _LAST_SECTOR][: len(body) // size]
    table = _numbers(b"".join(body[at * size : (at + 1) * size] for at in used))
    directory = _chain(body, size, table, directory_at)
    entries = [directory[at : at + 128] for at in range(0, len(directory), 128)]
    for name in ("Workbook", "Book"):
        for entry in entries:
            if entry[:64].decode("utf-16-le", "replace").partition("\0")[0].casefold() == name.casefold():
                start, length = struct.unpack_from("<II", entry, 116)
                if length >= _SMALL_STREAM:
                    return _chain(body, size, table, start)[:length]
                small = _chain(body, size, table, struct.unpack_from("<I", entries[0], 116)[0])
                return _chain(small, _SMALL_SECTOR, _numbers(_chain(body, size, table, small_table_at)), start)[:length]
    return b""


def _numbers(data: bytes) -> list[int]:
    return list(struct.unpack_from(f"<{len(data) // 4}I", data))


def _chain(body: bytes, size: int, table: Sequence[int], at: int) -> bytes:
    sectors: list[bytes] = []
    while at < len(table) and len(sectors) * size < len(body):  # a damaged table may lead in a circle
        sectors.append(body[at * size : (at + 1) * size])
        at = table[at]
    return b"".join(sectors)
