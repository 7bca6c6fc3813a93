"""A table from a sheet of an xlsx, xlsb, xls or ods workbook."""

import itertools
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxnv import limits
from jaxnv.errors import InputError, listing, suggestion, warn
from jaxnv.files.headers import LINES_FOR_A_TITLE, Heading, Likeness, header_row, say_where, trimmed
from jaxnv.files.valueless import valueless_cells
from jaxnv.tables.table import as_text, why_uncalculated

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

_TOP_ROWS = 10 * LINES_FOR_A_TITLE


def read_workbook(path: Path, sheet: str | None, likeness: Likeness, heading: Heading) -> tuple[pd.DataFrame, str]:
    """The table, and what to call its source. Without a `sheet`, it is the visible one with the likeliest header."""
    import python_calamine as calamine

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(part.file_size for part in archive.infolist())
            limits.check_file(unpacked, limits.WORKBOOK_BYTES, "bytes unpacked", str(path))
        with path.open("rb") as raw, calamine.CalamineWorkbook.from_filelike(raw) as book:
            chosen = _chosen_sheet(book, path, sheet, likeness)
            source = str(path) if len(book.sheet_names) == 1 and sheet is None else f"{path}#{chosen.name}"
            rows, number = chosen.to_python(skip_empty_area=False), book.sheet_names.index(chosen.name)
        _fill_in(rows, valueless_cells(path, number, len(rows)), source)
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"is not a workbook that can be read ({error}); save it again as xlsx", str(path)) from None
    header = heading(rows, header_row(rows[:_TOP_ROWS], likeness)[0])
    _, at, headers = header
    for cell in itertools.chain(*rows[header.first : at + 1]):
        if cause := why_uncalculated(as_text(cell)):  # without its header there is no telling whether a column is used
            raise InputError(cause, source, f"row {at + 1}")
    say_where(header, rows, source)
    frame = pd.DataFrame(rows[at + 1 :], index=range(at + 2, len(rows) + 1), columns=range(len(headers)), dtype=object)
    return trimmed(frame.mask(frame == ""), headers), source


def _chosen_sheet(book: "CalamineWorkbook", path: Path, sheet: str | None, likeness: Likeness) -> "CalamineSheet":
    from python_calamine import SheetVisibleEnum

    if sheet is not None and sheet not in book.sheet_names:
        raise InputError(f"has no sheet {sheet!r}; {suggestion(sheet, book.sheet_names)}", str(path))
    hidden = [each.name for each in book.sheets_metadata if each.visible != SheetVisibleEnum.Visible and not sheet]
    offered = [sheet] if sheet else [name for name in book.sheet_names if name not in hidden]
    best, hits = _likeliest(book, path, offered, likeness)
    if len(best) > 1:
        names = [each.name for each in best]
        cause = f"any of the sheets {listing(names)} could be meant; name one, as in {path.name}#{names[0]}"
        raise InputError(cause, str(path))
    if not hits:
        unseen, unseen_hits = _likeliest(book, path, hidden, likeness)
        if unseen and (unseen_hits or not best):
            remedy = f"to read the hidden sheet {unseen[0].name!r}, name it, as in {path.name}#{unseen[0].name}"
            if not best:
                raise InputError(f"its visible sheets are empty; {remedy}", str(path))
            warn(f"{path}: no visible sheet has the expected headers; {remedy}")
    if not best:
        raise InputError("is empty", str(path))
    return best[0]


def _likeliest(
    book: "CalamineWorkbook", path: Path, names: Iterable[str], likeness: Likeness
) -> tuple[list["CalamineSheet"], int]:
    """The sheets that are not empty and whose header is the likeliest, and its likeness."""
    found = []
    for sheet in (book.get_sheet_by_name(name, load_merged_cells=False) for name in names):
        limits.check_file((sheet.total_height + 1) * (sheet.total_width + 1), limits.FILE_CELLS, "cells", str(path))
        top = sheet.to_python(skip_empty_area=False, nrows=_TOP_ROWS) if sheet.height else []
        hits, cells = header_row(top, likeness)[1]
        if cells:
            found.append((sheet, hits))
    most = max((hits for _, hits in found), default=0)
    return [sheet for sheet, hits in found if hits == most], most


def _fill_in(rows: list[list[Any]], texts: dict[tuple[int, int], str], source: str) -> None:
    """Put each text at its row and column, which may lie beyond the last cell that has a value."""
    if not texts:
        return
    height = max(len(rows), 1 + max(row for row, _ in texts))
    width = max(len(rows[0]), 1 + max(column for _, column in texts))
    limits.check_file(height * width, limits.FILE_CELLS, "cells", source)
    rows.extend([] for _ in range(height - len(rows)))
    for cells in rows:
        cells.extend([""] * (width - len(cells)))
    for (row, column), text in texts.items():
        rows[row][column] = text
