"""The cells of a sheet that hold an error, or a formula that was never calculated.

calamine gives them as blanks or zeros, which would pass for what the user meant. So they are looked for in the file
itself, by a search of its bytes first, since most sheets have none.
"""

import io
import itertools
import re
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from jaxnv import limits
from jaxnv.errors import InputError
from jaxnv.files.binary_sheets import xls_errors, xlsb_errors
from jaxnv.tables.table import UNCALCULATED

_Cell = tuple[int, int, str]  # the row and the column, from zero, and the text to show there

_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_ERROR = r"#[A-Z/0]+[!?]|#N/A|Err:\d+"
_ODS_SIGNS = (rb"value-type=.error", rb">#[A-Z]", rb">Err:", rb"table-cell (?![^>]*value-type)[^>]*:formula=")
_XLSX_CELL = re.compile(rb"<(?:\w+:)?c\b([^>]*?)(?:/>|>(.*?)</(?:\w+:)?c>)", re.DOTALL)
_XLSX_FORMULA = re.compile(rb"<(?:\w+:)?f\b([^>]*)>")
_XLSX_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)\b[^>]*>(?:<(?:\w+:)?t\b[^>]*>)?([^<]*)")
_XLSX_ATTRIBUTE = re.compile(rb"""([\w:]+)\s*=\s*["']([^"']*)""")
_ZERO = rb"0(?:\.0*)?"


def valueless_cells(path: Path, sheet: int, height: int) -> dict[tuple[int, int], str]:
    """The text for each such cell of the sheet with this number, whose values fill `height` rows."""
    try:
        return {(row, column): text for row, column, text in _cells(path, sheet, height)}
    except InputError:
        raise
    except (ElementTree.ParseError, LookupError, ValueError, struct.error) as error:
        raise InputError(f"is not a workbook that can be read ({error}); save it again as xlsx", str(path)) from None


def _cells(path: Path, sheet: int, height: int) -> Iterator[_Cell]:
    with path.open("rb") as raw:
        if raw.read(2) != b"PK":  # an xls may hold a zip of its own, so only its start tells
            yield from xls_errors(path.read_bytes(), sheet)
            return
    with zipfile.ZipFile(path) as archive:
        parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}

        def read(part: str) -> bytes:
            return archive.read(parts[part.lower()])

        def linked(part: str) -> list[ElementTree.Element]:
            folder, slash, name = part.rpartition("/")
            return list(ElementTree.fromstring(read(f"{folder}{slash}_rels/{name}.rels")))

        if "content.xml" in parts:
            yield from _of_ods(read("content.xml"), sheet, str(path))
            return
        usual = [part for part in parts if part in ("xl/workbook.xml", "xl/workbook.bin")]
        mains = usual or [
            link.attrib["Target"] for link in linked("") if link.attrib["Type"].endswith("/officeDocument")
        ]
        main = mains[0].lstrip("/")
        targets = {link.attrib["Id"]: link.attrib["Target"] for link in linked(main)}

        def read_sheet(link: str) -> bytes:
            target = targets[link].lstrip("/")
            return read(target if target.lower() in parts else main[: main.rfind("/") + 1] + target)

        if main.endswith(".bin"):
            yield from xlsb_errors(read(main), sheet, read_sheet)
            return
        book = ElementTree.fromstring(read(main))
        link = [value for key, value in book.findall("{*}sheets/{*}sheet")[sheet].items() if key.endswith("}id")].pop()
        stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.findall("{*}calcPr"))
        yield from _of_xlsx(read_sheet(link), stale, height, str(path))


def _of_xlsx(xml: bytes, stale: bool, height: int, source: str) -> Iterator[_Cell]:
    """`stale` says that the workbook asks to be calculated when it is opened, so that a stored 0 is a placeholder."""
    start = re.search(rb"<(\w+:|)sheetData\b", xml)
    if start is None:
        return
    prefix = start[1]
    no_value = rb"(?!\s*<%bv>%b[^<])" % (prefix, rb"(?!%b<)" % _ZERO if stale else b"")
    signs = [re.compile(rb"t=[\"']e[\"']")]
    signs += [re.compile(end % prefix + no_value) for end in (rb"</%bf>", rb"<%bf\b[^>]*/>")]
    signs = [sign for sign in signs if sign.search(xml, start.end())]
    if not signs:
        return
    row = -1
    for line in xml[start.end() : xml.rfind(b"</%bsheetData>" % prefix)].split(b"<%brow" % prefix)[1:]:
        number = re.match(rb"[^>]*?\sr=[\"'](\d+)", line)
        row = int(number[1]) - 1 if number else row + 1
        if any(sign.search(line) for sign in signs):
            yield from _of_xlsx_row(line, row, stale, height, source)


def _of_xlsx_row(xml: bytes, row: int, stale: bool, height: int, source: str) -> Iterator[_Cell]:
    column = -1
    for tag, content in _XLSX_CELL.findall(xml):
        attributes = dict(_XLSX_ATTRIBUTE.findall(tag))
        row, column = _position(attributes[b"r"]) if b"r" in attributes else (row, column + 1)
        formula, kind = _XLSX_FORMULA.search(content), attributes.get(b"t")
        if not formula and kind != b"e":
            continue
        stored = _XLSX_VALUE.search(content)
        value = stored[1].strip() if stored else b""
        # A spreadsheet stores the result of a formula such as =IF(A1, 1, "") as an empty text.
        is_empty_text = stored and kind in (b"str", b"inlineStr") and not stale
        is_placeholder = stale and kind not in (b"b", b"s") and re.fullmatch(_ZERO, value)
        if kind == b"e" and value:
            yield row, column, value.decode(errors="replace")
        elif formula and (is_placeholder or not (value or is_empty_text)):
            last_row, last_column, about = row, column, dict(_XLSX_ATTRIBUTE.findall(formula[1]))
            if about.get(b"t") == b"array" and b"ref" in about:  # only the first cell of its range holds the formula
                last_row, last_column = _position(about[b"ref"].split(b":")[-1])
                limits.check_file(height * (last_column + 1), limits.FILE_CELLS, "cells", source)
            rows = range(row, max(row + 1, min(last_row + 1, height)))
            for place in itertools.product(rows, range(column, last_column + 1)):
                yield *place, _uncalculated(*place)


def _of_ods(xml: bytes, sheet: int, source: str) -> Iterator[_Cell]:
    if not any(re.search(sign, xml) for sign in _ODS_SIGNS):
        return
    sheets_passed = row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag == f"{_ODS_TABLE}table" and (sheets_passed := sheets_passed + 1) > sheet:
            return
        if element.tag != f"{_ODS_TABLE}table-row":
            continue
        if sheets_passed == sheet:
            column, rows = 0, range(row, row := row + int(element.get(f"{_ODS_TABLE}number-rows-repeated", 1)))
            for cell in element:
                columns = range(column, column := column + int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1)))
                if (text := _ods_text(cell)) is not None:
                    limits.check_file(row * column, limits.FILE_CELLS, "cells", source)
                    for place in itertools.product(rows, columns):
                        yield *place, text or _uncalculated(*place)
        element.clear()


def _ods_text(cell: ElementTree.Element) -> str | None:
    """An error's text, '' for a formula that was never calculated, and None for any other cell."""
    kinds = [value for key, value in cell.items() if key.endswith("}value-type")]
    if f"{_ODS_TABLE}formula" not in cell.attrib and "error" not in kinds:
        return None
    shown = cell.find("{*}p")
    text = "" if shown is None else "".join(shown.itertext())
    if "error" in kinds or re.fullmatch(_ODS_ERROR, text):
        return text or "#VALUE!"
    return "" if shown is None and not kinds else None


def _position(address: bytes) -> tuple[int, int]:
    letters, column = address.rstrip(b"0123456789"), 0
    for letter in letters.upper().replace(b"$", b""):
        column = 26 * column + letter - ord("A") + 1
    return int(address[len(letters) :]) - 1, column - 1


def _uncalculated(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{UNCALCULATED}{letters}{row + 1}"
