"""Error cells, formulas that were never calculated, and hidden sheets."""

import struct
import zipfile

import pytest
import xlsxwriter

import jaxnv

HEADER = ["name", "price", "cost", "max_order"]
NAVY, RED = ["navy", 9, 6, 12], ["red", 10, 6, 5]
BY_A_SPREADSHEET = {' fullCalcOnLoad="1"': ""}
UNCALCULATED = "the formula in cell {} was never calculated; open and save the workbook"


def write(path, sheets, edits=None):
    """A tuple is a formula and its stored value. `edits` replace text in the XML, to write as other programs do."""
    with xlsxwriter.Workbook(path) as book:
        for name, rows in (sheets if isinstance(sheets, dict) else {"Sheet1": sheets}).items():
            sheet = book.add_worksheet(name)
            if name.startswith("Hidden"):
                sheet.very_hidden() if "very" in name else sheet.hide()
            else:
                sheet.activate()
            for row, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    if isinstance(cell, tuple):
                        sheet.write_formula(row, column, cell[0], None, cell[1])
                    else:
                        sheet.write(row, column, cell)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in (edits or {}).items():
        assert any(old in text for text in parts.values())
        parts = {name: text.replace(old, new) for name, text in parts.items()}
    zipped(path, parts)


def zipped(path, parts):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


@pytest.fixture
def book(tmp_path):
    return tmp_path / "book.xlsx"


@pytest.fixture
def load(shop):
    path = shop(sales="date,navy,red\nmon,10,4\ntue,14,6\n", products="name,price,cost\nnavy,9,6\nred,10,6\n")
    return lambda products="book.xlsx", **keys: jaxnv.load(path, {"products": products} | keys)


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#REF!", "#NAME?", "#SPILL!", "#CALC!"])
@pytest.mark.parametrize("edits", [None, BY_A_SPREADSHEET | {"<f>NA()</f>": ""}])
def test_an_error_is_refused_as_its_text_is(error, edits, book, load):
    write(book, [["Price list"], [], HEADER, NAVY, [*RED[:3], ("=NA()", error)]], edits)
    with pytest.warns(jaxnv.InputWarning, match="title"), pytest.raises(jaxnv.InputError) as raised:
        load()
    assert f"row 5, column 'max_order': '{error}' is not a number" in str(raised.value)


@pytest.mark.parametrize("cell", [("=NA()", "#N/A"), "=B2-C2"])
def test_a_column_that_is_not_used_may_hold_either(cell, book, load):
    write(book, [[*HEADER, "margin"], [*NAVY, cell], [*RED, cell]])
    with pytest.warns(jaxnv.InputWarning, match="does not use: 'margin'"):
        assert load().products["max_order"].tolist() == [12, 5]
    write(book, [["date", "navy", "red", "takings"], ["mon", 1, 2, cell], ["tue", 3, 4, cell]])
    assert load("products.csv", **{"demand.history": "book.xlsx"}).scenarios.mean.tolist() == [2, 3]


@pytest.mark.parametrize(
    "edits",
    [
        None,
        {"</f><v>0</v>": "</f><v></v>"},
        BY_A_SPREADSHEET | {"</f><v>0</v>": "</f><v />"},
        BY_A_SPREADSHEET | {"</f><v>0</v>": "</f>"},
        {"<f>B3*4</f>": '<f t="shared" si="0"/>'},
        {'<c r="D3">': "<c>", '<row r="3"': "<row"},
        {"<worksheet ": '<worksheet xmlns:x="http://schemas.openxmlformats.org/spreadsheetml/2006/main" '}
        | {
            f"<{end}{tag}": f"<{end}x:{tag}"
            for end, tags in (
                ("", ["sheetData", "row ", "c ", "f>", "v>"]),
                ("/", ["sheetData", "row", "c>", "f>", "v>"]),
            )
            for tag in tags
        },
    ],
)
def test_a_formula_that_was_never_calculated_is_refused(edits, book, load):
    write(book, {"Notes": [["=1+1"], ["x"]], "List": [HEADER, NAVY, [*RED[:3], "=B3*4"]]}, edits)
    with pytest.raises(jaxnv.InputError, match="#List: row 3, column 'max_order': " + UNCALCULATED.format("D3")):
        load()


@pytest.mark.parametrize(
    ("rows", "cell"),
    [
        ([HEADER, NAVY, ['="red"', 10, 6]], "A3"),
        ([HEADER, NAVY, ['="red"', "=10", "=6"]], "A3"),
        ([[*HEADER[:3], '="max_order"'], NAVY, RED], "D1"),
        ([[*HEADER, "required"], NAVY, [*RED, "=B3>5"]], "E3"),
        ([[*HEADER, *[None] * 23, "pack"], NAVY, [*RED, *[None] * 23, "=2*3"]], "AB3"),
    ],
)
@pytest.mark.parametrize("edits", [None, {"</f><v>0</v>": "</f><v/>"}])
def test_names_headers_and_flags_must_be_calculated_too(rows, cell, edits, book, load):
    write(book, rows, edits)
    with pytest.raises(jaxnv.InputError, match=UNCALCULATED.format(cell)):
        load()


def test_an_array_formula_leaves_its_whole_range_uncalculated(book, load):
    rows = [["remark", *HEADER[::-1]], ["=A9", 0, 6, 9, "navy"], [0, 0, 6, 10, "red"]]
    write(book, rows, {"<f>": '<f t="array" ref="A2:B3">'})
    with pytest.warns(jaxnv.InputWarning), pytest.raises(jaxnv.InputError, match=UNCALCULATED.format("B2")):
        load()


def test_a_history_must_be_calculated_where_it_is_used(book, load):
    write(book, [["date", "product", "demand"], ["2024-01-01", "navy", 3], ["2024-01-01", "red", "=2+2"]])
    with pytest.raises(jaxnv.InputError, match=UNCALCULATED.format("C3")):
        load("products.csv", **{"demand.history": "book.xlsx"})


def test_stored_values_are_read(book, load):
    write(book, [HEADER, [('="navy"', "navy"), ("=3*3", 9), 6, ("=1/2", 0.5)], [*RED[:3], 0]])
    assert load().products["max_order"].tolist() == [0.5, 0]
    rows = [HEADER, [*NAVY[:3], ("=1-1", 0)], [*RED[:3], ('=""', "EMPTY")]]
    write(book, rows, BY_A_SPREADSHEET | {"EMPTY": ""})
    assert load().products["max_order"].tolist() == [0, float("inf")]


@pytest.mark.parametrize("hidden", ["Hidden", "Hidden very"])
@pytest.mark.parametrize("columns", [3, 4])
def test_a_hidden_sheet_is_read_only_by_name(hidden, columns, book, load):
    now = [row[:columns] for row in (HEADER, NAVY, RED)]
    write(book, {hidden: [HEADER, ["navy", 7, 6], ["red", 8, 6]], "Now": now})
    assert load().products["price"].tolist() == [9, 10]
    assert load(f"book.xlsx#{hidden}").products["price"].tolist() == [7, 8]


def test_a_hidden_sheet_is_pointed_out_where_no_visible_one_will_do(book, load):
    write(book, {"Cover": [], "Hidden": [HEADER, NAVY, RED]})
    with pytest.raises(jaxnv.InputError, match=r"visible sheets are empty.*as in book\.xlsx#Hidden"):
        load()
    write(book, {"Cover": [["Our shop"], ["May"]], "Hidden": [HEADER, NAVY, RED]})
    with pytest.warns(jaxnv.InputWarning, match=r"as in book\.xlsx#Hidden"), pytest.raises(jaxnv.InputError):
        load()


def write_ods(path, last_cell):
    def row(cells, more=""):
        texts = (
            f'<table:table-cell office:value-type="string"><text:p>{cell}</text:p></table:table-cell>' for cell in cells
        )
        return f"<table:table-row>{''.join(texts)}{more}</table:table-row>"

    spaces = [
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    ]
    content = (
        f'<office:document-content {" ".join(spaces)} xmlns:calcext="urn:calcext"><office:body><office:spreadsheet>'
        f'<table:table table:name="Notes">{row(["May"])}</table:table><table:table table:name="List">'
        '<table:table-row table:number-rows-repeated="2"><table:table-cell/></table:table-row>'
        f"{row(HEADER)}{row(NAVY)}{row(RED[:3], last_cell)}</table:table>"
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    zipped(path, {"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


@pytest.mark.parametrize(
    ("rest", "outcome"),
    [
        (
            'office:value-type="string" office:string-value="" calcext:value-type="error"><text:p>#N/A</text:p>',
            "'#N/A'",
        ),
        ('office:value-type="float" office:value="0"><text:p>Err:502</text:p>', "'Err:502' is not a number"),
        (">", UNCALCULATED.format("D5")),
        ('office:value-type="float" office:value="0"><text:p>0</text:p>', 0),
        ("><text:p/>", float("inf")),
    ],
)
def test_ods(rest, outcome, book, load):
    write_ods(book, f'<table:table-cell table:formula="of:=[.B1]" {rest}</table:table-cell>')
    if isinstance(outcome, str):
        with pytest.raises(jaxnv.InputError, match=f"row 5, column 'max_order': {outcome}"):
            load()
    else:
        assert load().products["max_order"].tolist() == [12, outcome]


def write_xls(path, code, formula):
    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def start(kind):
        return record(0x809, struct.pack("<HH12x", 0x600, kind))

    sheet = start(0x10)
    for row, cells in enumerate([HEADER, NAVY, RED[:3]]):
        for column, text in enumerate(map(str, cells)):
            sheet += record(0x204, struct.pack("<4HB", row, column, 0, len(text), 0) + text.encode())
    place = struct.pack("<3H", 2, 3, 0)
    sheet += (
        record(6, place + struct.pack("<BxB3xH6xHBB", 2, code, 0xFFFF, 2, 0x1C, code))
        if formula
        else record(0x205, place + bytes([code, 1]))
    )
    stream = start(5) + record(0x85, struct.pack("<IHBB", 40, 0, 4, 0) + b"List") + record(10) + sheet + record(10)

    def entry(name, kind, first, size):
        name = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3i36xiQ", name, len(name), kind, 1, -1, -1, 1 if kind == 5 else -1, first, size)

    header = struct.pack(
        "<8s16x5H6x9i", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", 62, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, -2, 0, -2, 0
    )
    table = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    directory = entry("Root Entry", 5, -2, 0) + entry("Workbook", 2, 2, 4096)
    sectors = (header + bytes(4)).ljust(512, b"\xff") + table.ljust(512, b"\xff") + directory.ljust(512, b"\0")
    path.write_bytes(sectors + stream.ljust(4096, b"\0"))


def write_xlsb(path, code, formula):
    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind % 128 + 128, kind // 128]) + bytes([len(body)]) + body

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, 2, 0, 3)) + record(145)
    for row, cells in enumerate([HEADER, NAVY, RED[:3]]):
        sheet += record(0, struct.pack("<I13x", row))
        for column, cell in enumerate(cells):
            sheet += record(6, struct.pack("<I4x", column) + wide(str(cell)))
    error = struct.pack("<I4xB", 3, code)
    sheet += record(11, error + struct.pack("<2xIBB4x", 2, 0x1C, code)) if formula else record(3, error)
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = f'<Relationships><Relationship Id="rId1" Type="{kind}/{{}}" Target="{{}}"/></Relationships>'
    entry = record(156, struct.pack("<II", 0, 1) + wide("rId1") + wide("List"))
    parts = {
        "_rels/.rels": links.format("officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": record(131) + record(143) + entry + record(144) + record(157, bytes(26)) + record(132),
        "xl/_rels/workbook.bin.rels": links.format("worksheet", "worksheets/sheet1.bin"),
        "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
    }
    zipped(path, parts)


@pytest.mark.parametrize("writer", [write_xls, write_xlsb])
@pytest.mark.parametrize(("code", "text", "formula"), [(42, "#N/A", False), (7, "#DIV/0!", True)])
def test_errors_in_binary_workbooks(writer, code, text, formula, book, load):
    writer(book, code, formula)
    with pytest.raises(jaxnv.InputError, match=f"row 3, column 'max_order': '{text}' is not a number"):
        load()
