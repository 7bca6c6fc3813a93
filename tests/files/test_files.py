"""Each way of saving each kind of table gives the clean file's result, or a message with the key that settles it."""

import csv
import io
import json
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import jaxnv
from jaxnv.demand.dates import read_dates
from jaxnv.files.plans import read_plan
from jaxnv.tables.table import Table

NAMES = ["007", "NA", "café crème"]
TABLES = {
    "products": [["name", "price", "cost"], ["007", 1250.5, 800], ["NA", 9.25, 6], ["café crème", 12000, 7000.75]],
    "wide": [["date", *NAMES], ["2024-01-13", 1200, 4.5, 7], ["2024-01-14", 14, 6, 2], ["2024-01-15", 8, 1900.25, 5]],
    "matrix": [["wanted", *NAMES], ["007", 0, 0.07, 0.125], ["NA", 0.4, 0, 0.1], ["café crème", 0.25, 0, 0]],
    "plan": [["name", "order"], ["007", 1100], ["NA", 12.5], ["café crème", 3]],
}
TABLES["long"] = [
    ["date", "product", "demand"],
    *([row[0], *pair] for row in TABLES["wide"][1:] for pair in zip(NAMES, row[1:], strict=True)),
]
PROBLEM = 'products = "products"\n[demand]\nhistory = "{}"\n[substitution]\nrule = "matrix"\nmatrix = "matrix"\n'


def text(rows, number=str, separator=",", end="\n"):
    stream = io.StringIO()
    cells = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows]
    csv.writer(stream, delimiter=separator, lineterminator=end).writerows(cells)
    return stream.getvalue()


def german(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def workbook(rows, offset=0, sheets=("Sheet1",)):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream) as book:
        book.add_worksheet("Notes").write(0, 0, "Ask the buyer") if offset else None
        for sheet in map(book.add_worksheet, sheets):
            sheet.write(0, 0, "Spring range") if offset else None
            for at, row in enumerate(rows):
                for column, cell in enumerate(row):
                    if re.fullmatch(r"2024-.*", str(cell)):
                        sheet.write_datetime(
                            at + offset, column + offset, pd.Timestamp(cell), book.add_format({"num_format": "d/m/yy"})
                        )
                    else:
                        sheet.write(at + offset, column + offset, cell)
    return stream.getvalue()


def with_dates(rows, spelling):
    return [
        [pd.Timestamp(cell).strftime(spelling) if str(cell).startswith("2024-") else cell for cell in row]
        for row in rows
    ]


FORMS = {
    "mark": lambda rows: text(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: text(rows, separator="\t", end="\r\n").encode("utf-16"),
    "UTF-16, no mark": lambda rows: text(rows).encode("utf-16-be"),
    "Windows-1252": lambda rows: text(rows, end="\r\n").encode("cp1252"),
    "old Mac lines": lambda rows: text(rows, end="\r"),
    "tabs": lambda rows: text(rows, separator="\t"),
    "semicolons": lambda rows: text(rows, separator=";"),
    "sep= line": lambda rows: "sep=;\n" + text(rows, separator=";"),
    "decimal commas": lambda rows: text(rows, german, ";"),
    "quoted decimal commas": lambda rows: text(rows, german),
    "thousands": lambda rows: text(rows, "{:,}".format),
    "spaced thousands": lambda rows: text(rows, lambda number: german(number).replace(".", "\u202f"), ";"),
    "apostrophes": lambda rows: text(rows, lambda number: f"{number:,}".replace(",", "'"), ";"),
    "dollars": lambda rows: text(rows, "${:,}".format),
    "euros": lambda rows: text(rows, lambda number: german(number) + " €", ";").encode("cp1252"),
    "percent": lambda rows: text(rows, lambda number: f"{100 * number:.2f}%"),
    "headers": lambda rows: text([[f" {header.upper()} " for header in rows[0]], *rows[1:]]),
    "title": lambda rows: "Spring range, as of today\n\n" + text(rows),
    "padded title": lambda rows: text(
        [["Spring range", *[""] * (len(rows[0]) - 1)], [""] * len(rows[0]), *rows], separator=";"
    ),
    "empty rows": lambda rows: text([rows[0], [], *rows[1:3], [""] * len(rows[0]), *rows[3:], [], [" "]]),
    "trailing separators": lambda rows: text([[*row, "", ""] for row in rows]),
    "trailing separators below": lambda rows: text([rows[0], *([*row, ""] for row in rows[1:])]),
    "day first": lambda rows: text(with_dates(rows, "%d/%m/%Y")),
    "month names": lambda rows: text(with_dates(rows, "%a, %b %d, %Y")),
    "xlsx": workbook,
    "xlsx, with notes and a title": lambda rows: workbook(rows, offset=2),
    "Parquet": lambda rows: pd.DataFrame(rows[1:], columns=rows[0]).to_parquet(),
}


def priced(folder, kind=None, content=None, extra=""):
    for name, rows in TABLES.items():
        saved = content if name == kind else text(rows)
        (folder / name).write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    (folder / "p.toml").write_text(PROBLEM.format("long" if kind == "long" else "wide") + extra)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxnv.InputWarning)
        problem = jaxnv.load(folder / "p.toml")
        return jaxnv.evaluate(problem, read_plan(folder / "plan", problem)).to_dict()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", TABLES)
def test_a_table_as_people_save_it(kind, form, tmp_path):
    result = priced(tmp_path, kind, FORMS[form](TABLES[kind]))
    assert [product["name"] for product in result["products"]] == NAMES
    assert result == priced(tmp_path)


@pytest.mark.parametrize(
    ("kind", "content", "key", "setting"),
    [
        ("plan", "name;order\n007;1.100\nNA;12\ncafé crème;3\n", "[files] decimal", '[files]\ndecimal = ","'),
        ("plan", "name\torder\n007\t1,100\nNA\t12\ncafé crème\t3\n", "[files] decimal", '[files]\ndecimal = "."'),
    ],
)
def test_an_ambiguous_number_names_its_key(kind, content, key, setting, tmp_path):
    with pytest.raises(jaxnv.InputError, match=re.escape(key)):
        priced(tmp_path, kind, content)
    assert priced(tmp_path, kind, content, setting)["total_order"] == 1115


@pytest.mark.parametrize(("name", "page"), [("Хлеб ржаной", "cp1251"), ("Żółty ser", "cp1250"), ("食パン", "cp932")])
def test_a_code_page_is_settled_by_its_key_or_by_a_known_name(name, page, shop):
    path = shop(products=f"name,price,cost\n{name},9,6\n".encode(page), sales=f"day,{name}\n1,4\n".encode(page))
    with pytest.raises(jaxnv.InputError, match=r"set \[files\] encoding"):
        jaxnv.load(path)
    assert jaxnv.load(path, {"files.encoding": page}).names == (name,)
    assert jaxnv.load(
        shop(products=f"name,price,cost\n{name},9,6\n", sales=f"day,{name}\n1,4\n".encode(page))
    ).names == (name,)


def test_sheets_are_named_where_more_than_one_could_be_meant(shop):
    path = shop()
    path.with_name("book.xlsx").write_bytes(workbook([["navy", "red", "olive"], [1, 2, 3]], sheets=("May", "June")))
    with pytest.raises(jaxnv.InputError, match=r"as in book\.xlsx#May"):
        jaxnv.load(path, {"demand.history": "book.xlsx"})
    assert list(jaxnv.load(path, {"demand.history": "book.xlsx#June"}).scenarios.mean) == [1, 2, 3]


def test_columns_and_products_go_by_other_names(shop):
    path = shop(
        problem='products = "products.csv"\n[columns]\nname = "SKU"\nprice = "Retail"\n'
        '[substitution]\nrule = "none"\n'
        '[demand]\nhistory = "sales.csv"\nnames = { navy = "J-1" }\n'
        'columns = { period = "Tag", product = "Art", quantity = "n" }',
        products="sku,retail,cost\nnavy,9,6\nTotal,9,6\n",
        sales="Tag,Art,n\n1,J-1,4\n2,J-1,6\n",
    )
    with pytest.warns(jaxnv.InputWarning, match="line 3 was left out as a row of totals"):
        problem = jaxnv.load(path)
    assert (problem.names, problem.products["price"][0], problem.scenarios.mean[0]) == (("navy",), 9, 5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("history", ['"new\\table.csv"', '"new\\\\table.csv"', "'new\\table.csv'", "“new\\table.csv”"])
@pytest.mark.filterwarnings("ignore:.*Western Windows")
def test_the_problem_file_survives_windows_editors(encoding, history, shop):
    path = shop(
        problem=f'# café\r\nproducts = "products.csv"\r\n[defaults]\r\nwalk_away = 0.5\r\n'
        f"[demand]\r\nhistory = {history}\r\n".encode(encoding)
    )
    path.with_name("new").mkdir()
    path.with_name("sales.csv").rename(path.parent / "new" / "table.csv")
    assert len(jaxnv.load(path).scenarios) == 3


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=5),
    st.sampled_from(["{}", "${}", "{} €", "CHF {}"]),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_any_amount_of_money_reads_back(cents, pattern, marks):
    cells = [pattern.format(f"{each / 100:,.2f}".translate(str.maketrans(",.", marks))) for each in cents]
    assert list(Table.of({"x": cells}, "").numbers("x", signed=True)) == [float(f"{each / 100:.2f}") for each in cents]


def test_round_prices_and_accountants_signs():
    cells = ["10,-", "1.200,- €", "(3,5)", "4-", "−2", "-", "Rs. 7"]
    assert Table.of({"x": cells}, "").numbers("x", blanks=True, signed=True) == pytest.approx(
        [10, 1200, -3.5, -4, -2, np.nan, 7], nan_ok=True
    )


@pytest.mark.parametrize(
    "cell", ["1,2,3", "1.2.3", "12 34", "1,23.4", "5 kg", "$", "1-2", "0x10", "1_000", "True", "5%%"]
)
def test_what_is_not_a_number_is_not_taken_for_one(cell):
    with pytest.raises(jaxnv.InputError, match=r"not a number|missing"):
        Table.of({"x": [cell]}, "").numbers("x")


@pytest.mark.parametrize(
    "label",
    [
        "2024-01-31", "2024/1/31", "20240131", "31.01.2024", "31.1.24", "1/31/2024", "31-Jan-24", "January 31st, 2024",
        "Wednesday 31 January 2024", "2024-01-31T23:10:00+01:00", "1/31/24 9:05 PM", "45322",
    ],
)  # fmt: skip
def test_the_usual_spellings_of_a_date(label):
    assert read_dates([label], None) == (np.datetime64("2024-01-31"), None)


ODD = ["=1+1", "<b>$5^$ & co", "'=x", "007", "[red]NA", "é"]


@pytest.mark.parametrize("ending", ["csv", "xlsx", "json"])
def test_odd_names_stay_text_and_a_saved_plan_reads_back(ending, shop, cli):
    entries = ", ".join(f"{{name = {json.dumps(name)}, price = 9, cost = 6}}" for name in ODD)
    path = shop(
        problem=f'products = [{entries}]\n[substitution]\nrule = "none"\n[demand]\nhistory = "sales.csv"',
        sales=text([[f"'{name}" if "=" in name else name for name in ODD], range(1, 7)]),
    )
    out = path.with_name(f"plan.{ending}")
    shown = cli("solve", path, "--out", out).out
    assert all(name in shown for name in ODD)
    again = json.loads(cli("evaluate", path, "--plan", out, "--json").out)
    assert [(product["name"], product["order"]) for product in again["products"]] == list(
        zip(ODD, range(1, 7), strict=True)
    )
    if ending == "csv":
        assert not re.search(r"^[=+@-]", out.read_text(encoding="utf-8"), re.MULTILINE)
    if ending == "xlsx":
        with zipfile.ZipFile(out) as book:
            assert b"<f>" not in book.read("xl/worksheets/sheet1.xml")


def test_a_file_past_the_limit_is_refused_unread(shop):
    path = shop()
    with path.with_name("sales.csv").open("r+b") as sales:
        sales.truncate(2_000_000_001)
    with pytest.raises(jaxnv.InputError, match="limit of 2,000,000,000 bytes"):
        jaxnv.load(path)
