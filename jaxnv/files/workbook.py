"""A table from a sheet of an xlsx, xlsb, xls or ods workbook."""

import zipfile
from pathlib import Path

import pandas as pd

from jaxnv import limits
from jaxnv.errors import InputError, listing, suggestion
from jaxnv.files.headers import LINES_FOR_A_TITLE, header_row, say_if_skipped, trimmed
from jaxnv.table import as_text


def read_workbook(path: Path, sheet: str | None, expected: set[str]) -> tuple[pd.DataFrame, str]:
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
                name: each.to_python(skip_empty_area=False, nrows=10 * LINES_FOR_A_TITLE)
                for name, each in sheets.items()
                if each.height
            }
            found = {name: header_row(rows, expected) for name, rows in tops.items()}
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
    say_if_skipped(rows[:at], source)
    frame = pd.DataFrame(rows[at + 1 :], index=range(at + 2, len(rows) + 1), columns=range(len(rows[at])), dtype=object)
    return trimmed(frame.mask(frame == ""), [as_text(cell) for cell in rows[at]]), source
