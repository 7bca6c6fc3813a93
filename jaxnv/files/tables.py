"""The one reader of tables: products, histories, matrices, points and plans, in any of the formats."""

import codecs
import csv
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from jaxnv import limits
from jaxnv.errors import InputError, listing, suggestion, warn
from jaxnv.files.text import opened, reading
from jaxnv.options import options
from jaxnv.table import Table, as_text, folded, unescaped

_SEPARATORS = ",;\t|"
_LINES_FOR_A_TITLE = 40
_LARGE = 2**23  # bytes; past this, plain numbers are parsed as they are read, which takes far less memory
_CELLS_AT_ONCE = 2**20


@options("files")
class Conventions:
    """What settles a file that could be read in two ways. A file that is clear is read as it is.

    Attributes:
        encoding: the code page of files that are not Unicode, such as "cp1250".
        decimal: the decimal mark of numbers such as 1.500.
        escaped_names: in the product table, the apostrophe of a name such as '=1+1 only keeps it from being a formula.
    """

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    escaped_names: bool = False

    def __post_init__(self) -> None:
        try:
            "".encode(codecs.lookup(self.encoding or "ascii").name)
        except LookupError:
            raise InputError(
                f'{self.encoding!r} is not a code page; give one such as "cp1252"', place="[files] encoding"
            ) from None


def split_sheet(path: Path) -> tuple[Path, str | None]:
    """`book.xlsx#Sales` is a sheet of a workbook."""
    match = re.fullmatch(r"(.*\.(?:xls[xmb]?|ods))#(.+)", path.name, re.IGNORECASE)
    return (path.with_name(match[1]), match[2]) if match else (path, None)


def read_table(
    path: Path, expected: Collection[str] = (), labels: Collection[str] = (), conventions: Conventions | None = None
) -> Table:
    """Read CSV, TSV, a workbook or Parquet, as its content shows it to be.

    The header is the row with the most `expected` words. Text stays as typed, so that 007 and NA survive; in a
    large file that holds for the columns named in `labels`.
    """
    (path, sheet), conventions = split_sheet(path), conventions or Conventions()
    with reading(path) as start:
        if start.startswith(b"PAR1"):
            return Table(_parquet(path), str(path), decimal=conventions.decimal, unit="row")
        if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            frame, source = _workbook(path, sheet, set(map(folded, expected)))
            return Table(frame, source, decimal=conventions.decimal, unit="row")
    frame, separator = _delimited(path, expected, set(map(folded, labels)), conventions.encoding)
    return Table(frame, str(path), decimal=conventions.decimal, separator=separator, escapes=True)


def _delimited(
    path: Path, expected: Collection[str], labels: set[str], code_page: str | None
) -> tuple[pd.DataFrame, str]:
    with opened(path, code_page, expected) as stream:
        lines = [line[: csv.field_size_limit()] for line in itertools.islice(stream, 10 * _LINES_FOR_A_TITLE)]
        readings = {separator: _records(lines, separator) for separator in _SEPARATORS}
        words = set(map(folded, expected))
        found = {separator: _header_row([cells for _, cells in rows], words) for separator, rows in readings.items()}
        separator = max(_SEPARATORS, key=lambda each: found[each][1])
        if not found[separator][1][1]:
            raise InputError("the file is empty; it needs a header line and at least one row", str(path))
        rows, at = readings[separator], found[separator][0]
        (line, headers), width = rows[at], max(len(cells) for _, cells in rows[at:])
        _say_if_skipped([cells for _, cells in rows[:at]], str(path))
        if len(headers) == 1:  # one column, in which a comma can only be part of a number
            separator, width = "\t", 1

        typed = separator != "," or path.stat().st_size < _LARGE
        as_typed = {
            at: str for at in range(width) if typed or at == 0 or folded((headers + [""] * width)[at]) in labels
        }
        stream.seek(0)
        for _ in range(line):
            stream.readline()
        keys: dict[str, Any] = {"header": None, "names": range(width), "index_col": False, "dtype": as_typed}
        keys |= {"keep_default_na": False, "na_values": [""], "skip_blank_lines": False, "skipinitialspace": True}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                warnings.simplefilter("error", pd.errors.ParserWarning)
                parts = []
                for part in pd.read_csv(stream, sep=separator, chunksize=_CELLS_AT_ONCE // width + 1, **keys):
                    parts.append(part)
                    limits.check_file(
                        len(part) + part.index[0] if len(part) else 0,
                        limits.FILE_CELLS // width,
                        "rows of this width",
                        str(path),
                    )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise _malformed(str(error), path, line, len(headers)) from None
    frame = pd.concat(parts) if parts else pd.DataFrame(columns=range(width))
    frame.index = pd.RangeIndex(line + 1, line + 1 + len(frame))
    if (beyond := frame.iloc[:, len(headers) :].notna().any(axis="columns")).any():
        raise _malformed(f"in line {beyond.argmax() + 1}", path, line, len(headers))
    return _trimmed(frame, [unescaped(header.strip()) for header in headers]), separator


def _records(lines: Sequence[str], separator: str) -> list[tuple[int, list[str]]]:
    """The first records, each with the number of its last line."""
    reader, records = csv.reader(lines, delimiter=separator, skipinitialspace=True), []
    try:
        for cells in reader:
            records.append((reader.line_num, cells))
    except csv.Error:
        pass  # a cell of absurd length is not part of a header
    return records


def _header_row(rows: Sequence[Sequence[Any]], expected: set[str]) -> tuple[int, tuple[int, int]]:
    """Which row is the header, and how much it looks like one: its expected words, and its cells."""
    filled = (
        (at, [text for cell in row if (text := as_text(cell).strip(_SEPARATORS + " "))]) for at, row in enumerate(rows)
    )
    candidates = list(itertools.islice(((at, cells) for at, cells in filled if cells), _LINES_FOR_A_TITLE))
    if not candidates:
        return 0, (0, 0)
    hits = [len({folded(unescaped(cell)) for cell in cells} & expected) for _, cells in candidates]
    widest = max(len(cells) for _, cells in candidates)
    # A title has a cell or two, and a row of data may hold one expected word: a product's name.
    wide = [number for number, (_, cells) in enumerate(candidates) if len(cells) > min(widest / 2, widest - 1)]
    best = (
        hits.index(max(hits)) if max(hits) > 1 or (max(hits) and hits.index(1) < wide[0] and widest <= 2) else wide[0]
    )
    return candidates[best][0], (hits[best], len(candidates[best][1]))


def _say_if_skipped(rows: Iterable[Sequence[Any]], source: str) -> None:
    texts = [text for row in rows if (text := " ".join(as_text(cell) for cell in row).strip(_SEPARATORS + " "))]
    if texts := [text for text in texts if text.rstrip("=") != "sep"]:
        warn(f"{source}: skipped as a title above the header: {listing((text[:40] for text in texts), most=2)}")


def _trimmed(frame: pd.DataFrame, headers: Sequence[str]) -> pd.DataFrame:
    """Without empty rows, or the columns that have neither a header nor a value, which spreadsheets pad rows with."""
    frame = frame.dropna(how="all")
    used = [at for at, header in enumerate(headers) if header or frame.iloc[:, at].notna().any()]
    return frame.iloc[:, used].set_axis([headers[at] for at in used], axis="columns")


def _malformed(message: str, path: Path, header_line: int, columns: int) -> InputError:
    if quote := re.search(r"inside string starting at row (\d+)", message):
        return InputError("a quotation mark is never closed", str(path), f"line {header_line + int(quote[1]) + 1}")
    line = re.search(r"in line (\d+)", message)
    cause = (
        f"has more values than the header's {columns}; put any text or number that holds a separator in double quotes"
    )
    return InputError(cause, str(path), f"line {header_line + int(line[1] if line else 1)}")


def _workbook(path: Path, sheet: str | None, expected: set[str]) -> tuple[pd.DataFrame, str]:
    import python_calamine as calamine

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                limits.check_file(
                    sum(part.file_size for part in archive.infolist()),
                    limits.WORKBOOK_BYTES,
                    "bytes unpacked",
                    str(path),
                )
        with path.open("rb") as raw, calamine.CalamineWorkbook.from_filelike(raw) as book:
            if sheet is not None and sheet not in book.sheet_names:
                raise InputError(f"has no sheet {sheet!r}; {suggestion(sheet, book.sheet_names)}", str(path))
            sheets = {name: book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)}
            for each in sheets.values():
                limits.check_file(
                    (each.total_height + 1) * (each.total_width + 1), limits.FILE_CELLS, "cells", str(path)
                )
            tops = {
                name: each.to_python(skip_empty_area=False, nrows=10 * _LINES_FOR_A_TITLE)
                for name, each in sheets.items()
                if each.height
            }
            found = {name: _header_row(rows, expected) for name, rows in tops.items()}
            most = max((score[0] for _, score in found.values()), default=0)
            names = [name for name, (_, score) in found.items() if score[0] == most and score[1]]
            if len(names) != 1:
                cause = (
                    f"any of the sheets {listing(names)} could be meant; name one, as in {path.name}#{names[0]}"
                    if names
                    else "is empty"
                )
                raise InputError(cause, str(path))
            rows, at = sheets[names[0]].to_python(skip_empty_area=False), found[names[0]][0]
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"is not a workbook that can be read ({error}); save it again as xlsx", str(path)) from None
    source = str(path) if len(sheets) == 1 and sheet is None else f"{path}#{names[0]}"
    _say_if_skipped(rows[:at], source)
    frame = pd.DataFrame(rows[at + 1 :], index=range(at + 2, len(rows) + 1), columns=range(len(rows[at])), dtype=object)
    return _trimmed(frame.mask(frame == ""), [as_text(cell) for cell in rows[at]]), source


def _parquet(path: Path) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            limits.check_file(file.metadata.num_rows * file.metadata.num_columns, limits.FILE_CELLS, "cells", str(path))
            frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"is not Parquet that can be read ({error})", str(path)) from None
    if frame.index.names == [None] and not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.rename_axis("")  # a matrix's names, or a history's dates
    return Table.of(frame, "").frame.dropna(how="all")
