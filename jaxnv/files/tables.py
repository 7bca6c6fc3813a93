"""The one reader of tables: products, histories, matrices, points and plans, in any of the formats."""

import codecs
import csv
import itertools
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from jaxnv import limits
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.errors import InputError
from jaxnv.files.headers import (
    LINES_FOR_A_TITLE,
    SEPARATORS,
    Heading,
    Likeness,
    header_row,
    one_row,
    say_where,
    trimmed,
    words_found,
)
from jaxnv.files.text import opened, reading
from jaxnv.files.workbook import read_workbook
from jaxnv.options import options
from jaxnv.tables.table import Table, folded, unescaped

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
    path: Path,
    expected: Collection[str] = (),
    labels: Collection[str] = (),
    conventions: Conventions | None = None,
    likeness: Likeness | None = None,
    heading: Heading = one_row,
) -> Table:
    """Read CSV, TSV, a workbook or Parquet, as its content shows it to be.

    The header is the row with the most `expected` words, or else with the greatest `likeness`. Text stays as typed,
    so that 007 and NA survive; in a large file that holds for the columns named in `labels`, and for those that look
    like ids.
    """
    likeness = likeness or words_found(expected)
    (path, sheet), conventions = split_sheet(path), conventions or Conventions()
    with reading(path) as start:
        if start.startswith(b"PAR1"):
            return Table(_parquet(path), str(path), decimal=conventions.decimal, unit="row")
        if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            frame, source = read_workbook(path, sheet, likeness, heading)
            return Table(frame, source, decimal=conventions.decimal, unit="row")
    frame, separator = _delimited(path, expected, likeness, heading, set(map(folded, labels)), conventions.encoding)
    return Table(frame, str(path), decimal=conventions.decimal, separator=separator, escapes=True)


def _delimited(
    path: Path, expected: Collection[str], likeness: Likeness, heading: Heading, labels: set[str], code_page: str | None
) -> tuple[pd.DataFrame, str]:
    with opened(path, code_page, expected) as stream:
        lines = [line[: csv.field_size_limit()] for line in itertools.islice(stream, 10 * LINES_FOR_A_TITLE)]
        readings = {separator: _records(lines, separator) for separator in SEPARATORS}
        found = {separator: header_row([cells for _, cells in rows], likeness) for separator, rows in readings.items()}
        separator = max(SEPARATORS, key=lambda each: found[each][1])
        if not found[separator][1][1]:
            raise InputError("the file is empty; it needs a header line and at least one row", str(path))
        rows = readings[separator]
        records = [cells for _, cells in rows]
        header = heading(records, found[separator][0])
        _, at, headers = header
        line, width = rows[at][0], max(map(len, [headers, *records[at:]]))
        say_where(header, records, str(path))
        if _has_row_names(lines[line:], [cells for _, cells in rows[at + 1 :]], len(headers)):
            headers = ["", *headers]
        if len(headers) == 1:  # one column, in which a comma can only be part of a number
            separator, width = "\t", 1

        typed = separator != "," or path.stat().st_size < _LARGE
        as_typed = {
            column: str
            for column, name in enumerate((headers + [""] * width)[:width])
            if typed or column == 0 or folded(name) in labels or _may_be_ids(name, column, rows[at + 1 :])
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
    return trimmed(frame, [unescaped(name) for name in headers]), separator


def _has_row_names(lines: Sequence[str], rows: Sequence[Sequence[str]], headers: int) -> bool:
    """R's `write.table` starts each row with its number, and gives that column no place in the header."""
    rows = [cells for cells in rows if cells]
    if not rows or not all(
        len(cells) == headers + 1 and cells[-1] and re.fullmatch("[0-9]{1,9}", cells[0]) for cells in rows
    ):
        return False
    counting = [int(later[0]) == int(earlier[0]) + 1 for earlier, later in itertools.pairwise(rows)]
    dated_next = all(re.match(r"\d+[-/]\d+[-/]\d", cells[1]) for cells in rows)  # so not a decimal comma's first half
    return all(line.startswith('"') for line in lines if line.strip()) or (dated_next and 2 * sum(counting) > len(rows))


def _may_be_ids(header: str, column: int, records: Sequence[tuple[int, list[str]]]) -> bool:
    """Whether reading a column as numbers could lose a leading zero."""
    padded = any(re.fullmatch(r"0\d+", cells[column]) for _, cells in records if column < len(cells))
    return padded or (read_name(header).meaning == "product" and read_name(header).generic)


def _records(lines: Sequence[str], separator: str) -> list[tuple[int, list[str]]]:
    """The first records, each with the number of its last line."""
    reader, records = csv.reader(lines, delimiter=separator, skipinitialspace=True), []
    try:
        for cells in reader:
            records.append((reader.line_num, cells))
    except csv.Error:
        pass  # a cell of absurd length is not part of a header
    return records


def _malformed(message: str, path: Path, header_line: int, columns: int) -> InputError:
    if quote := re.search(r"inside string starting at row (\d+)", message):
        return InputError("a quotation mark is never closed", str(path), f"line {header_line + int(quote[1]) + 1}")
    line = re.search(r"in line (\d+)", message)
    cause = (
        f"has more values than the header's {columns}; put any text or number that holds a separator in double quotes"
    )
    return InputError(cause, str(path), f"line {header_line + int(line[1] if line else 1)}")


def _parquet(path: Path) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            limits.check_file(file.metadata.num_rows * file.metadata.num_columns, limits.FILE_CELLS, "cells", str(path))
            table = file.read()
        while any(pa.types.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()
        for at, column in enumerate(table.schema):
            if pa.types.is_nested(column.type):  # a list can be neither a name nor a quantity
                table = table.set_column(at, column.name, pa.repeat("(a list)", len(table)))
        frame = table.to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"is not Parquet that can be read ({error})", str(path)) from None
    if frame.index.names == [None] and not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.rename_axis("")  # a matrix's names, or a history's dates
    return Table.of(frame, "").frame.dropna(how="all")
