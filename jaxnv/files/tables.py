"""The one reader of delimited tables: products, histories, matrices and plans."""

import csv
import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import TextIO

import pandas as pd

from jaxnv.errors import InputError
from jaxnv.files.text import opened
from jaxnv.table import Table, folded

_SEPARATORS = ",;\t"


def read_table(path: Path, text: Collection[str | int] | None = None) -> Table:
    """Read a file whose first line that is not blank is its header.

    The `text` columns, given by header or position, stay as typed, so 007 and NA survive; by default all do.
    The rest are parsed as they are read, which takes a fraction of the memory.
    """
    with opened(path) as stream:
        headers, separator, header_line = _header(stream, path)
        wanted = {folded(column) if isinstance(column, str) else column for column in text or ()}
        all_text = text is None or separator == ";"
        as_typed = {at: str for at, header in enumerate(headers) if all_text or {at, folded(header)} & wanted}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                warnings.simplefilter("error", pd.errors.ParserWarning)
                frame = pd.read_csv(
                    stream,
                    sep=separator,
                    header=None,
                    names=range(len(headers)),
                    index_col=False,
                    dtype=as_typed,
                    keep_default_na=False,
                    na_values=[""],
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise _malformed(error, path, header_line, len(headers)) from None
    frame.index = pd.RangeIndex(header_line + 1, header_line + 1 + len(frame))
    frame = frame.dropna(how="all")
    # Spreadsheets pad rows with separators, which make columns that have neither a header nor a value.
    used = [at for at, header in enumerate(headers) if header or frame[at].notna().any()]
    return Table(
        frame[used].set_axis([headers[at] for at in used], axis="columns"),
        source=str(path),
        points_may_group=separator == ";",
    )


def _header(stream: TextIO, path: Path) -> tuple[list[str], str, int]:
    for number, line in enumerate(iter(stream.readline, ""), start=1):
        if line.strip(_SEPARATORS + " \r\n"):
            separator = max(_SEPARATORS, key=re.sub(r'"[^"]*"', "", line).count)
            try:
                headers = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"is not a header ({error})", str(path), f"line {number}") from None
            if len(headers) > 2 and not any(header.strip() for header in headers[1:]):
                raise InputError(
                    "looks like a title; remove it, so that the header comes first", str(path), f"line {number}"
                )
            return [header.strip() for header in headers], separator, number
    raise InputError("the file is empty; it needs a header line and at least one row", str(path))


def _malformed(error: Exception, path: Path, header_line: int, columns: int) -> InputError:
    if quote := re.search(r"inside string starting at row (\d+)", str(error)):
        return InputError("a quotation mark is never closed", str(path), f"line {header_line + int(quote[1]) + 1}")
    line = re.search(r"in line (\d+)", str(error))
    cause = f"has more values than the header's {columns}; put any text that holds a separator in double quotes"
    cause += ", and remove any title above the header"
    return InputError(cause, str(path), f"line {header_line + int(line[1] if line else 1)}")
