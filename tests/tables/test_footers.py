"""Totals and notes in product tables, square tables and plans."""

import io

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import jaxnv
from jaxnv.errors import warnings_held

PROBLEM = (
    'products = "products.csv"\n[defaults]\nwalk_away = 0.5\nmean = 10\nstd = 2\n[demand]\ndistribution = "normal"\n'
)
TOP, BUN, TART, PIE, TEA = "name,price,cost\n", "bun,3,1\n", "tart,5,2\n", "pie,7,4\n", "tea,2,0.5\n"
LIST, NAMES = TOP + BUN + TART + PIE, ("bun", "tart", "pie")
DEFAULTS = {"defaults.price": 9, "defaults.cost": 6}
NOTES = [
    "Prices as of 1 May",
    "Printed by Ann",
    '"Printed by Ann, head office",,',
    "Printed by,Ann",
    "3 items",
    "12 products",
    "* All prices include VAT",
    "Source: till",
    "Generated 2024-05-01 09:00",
    "Page 1 of 1",
    "--- End of report ---",
    ",Prices in EUR",
]


@pytest.fixture
def load(shop):
    def loaded(products, keys=None, **files):
        with warnings_held() as said:
            problem = jaxnv.load(shop(problem=PROBLEM, products=products, **files), keys)
        return problem, [
            message for message in said if "does not use" not in message and "changes nothing" not in message
        ]

    return loaded


@pytest.mark.parametrize("keys", [{}, DEFAULTS])
@pytest.mark.parametrize(
    "footer",
    [
        *NOTES,
        *("Total,15,7", "TOTAL,,", "Total,,7", "Grand total,99,", "Total:,1,1", "Total (3 products),15,7"),
        *(",15,7", ",15,", "Average,5,2.33", "Summe,€15.00,€7.00", "Total,#REF!,#REF!"),
    ],
)
def test_a_footer_is_left_out_and_named(footer, keys, load):
    problem, (said,) = load(f"{LIST}{footer}\n", keys)
    assert (problem.names, problem.products["price"].tolist()) == (NAMES, [3, 5, 7])
    assert "line 5" in said


@pytest.mark.parametrize(
    ("products", "lines"),
    [
        (f"{TOP}Total,17,7.5\n{BUN}{TART}{PIE}{TEA}", [2]),
        (f"{TOP}{BUN}{TART}Subtotal,8,3\n{PIE}{TEA}Subtotal,9,4.5\nTotal,17,7.5\n\nPrinted by Ann\n", [4, 7, 8, 10]),
        (f"{TOP}{BUN}{TART},8,3\n{PIE}{TEA},9,4.5\n,17,7.5\n", [4, 7, 8]),
        (f"{TOP}{BUN}Total,3,1\n{TART}{PIE}{TEA}Total,14,6.5\nAverage,4.67,2.17\n", [3, 7, 8]),
        (f"{LIST}{TEA}4 products\nTotal,17,7.5\nAverage,4.25,1.88\n", [6, 7, 8]),
        (
            "group,name,price,cost\nSweet,bun,3,1\nSweet,tart,5,2\n,Sweet total,8,3\nOther,pie,7,4\nOther,tea,2,0.5\n"
            "Other total,,9,4.5\nTotal,,17,7.5\nPrices as of 1 May,,,\n",
            [4, 7, 8, 9],
        ),
        ("name,price,cost,stock\nbun,3,1,1\ntart,5,2,1\npie,7,4,2\ntea,2,0.5,2\nTotal,4.25,1.88,6\n", [6]),
    ],
)
def test_totals_anywhere_get_one_warning(products, lines, load):
    problem, (said,) = load(products)
    assert problem.names == (*NAMES, "tea")
    assert [line for line in range(1, 12) if f"line {line} " in said.replace(",", " ") + " "] == lines


@pytest.mark.parametrize(
    "name",
    ["roll", "Large sourdough loaf", "Total Cereal", "Printed mug", "Printed on demand mug", "12 eggs", "Note book"],
)
@pytest.mark.parametrize("after", ["", "Printed by Ann\n", "Total,15,7\n"])
def test_a_product_with_only_a_name_is_never_dropped(name, after, load):
    with pytest.raises(jaxnv.InputError, match=f"line 5, column 'price': for '{name}', the value is missing"):
        load(f"{LIST}{name},,\n{after}")
    assert load(f"{LIST}{name},,\n{after}", DEFAULTS)[0].names == (*NAMES, name)


@pytest.mark.parametrize("name", ["Total", "Total Cereal", "Colgate Total", "Average", "12 products", "Source: Evian"])
def test_a_product_with_its_own_price_stays(name, load):
    for products in (f"{LIST}{name},4,3\n", f"{TOP}{name},4,3\n{BUN}{TART}{PIE}", f"{TOP}{BUN}{name},3,1\n{TART}{PIE}"):
        problem, said = load(products)
        assert (set(problem.names), said) == ({*NAMES, name}, [])
    assert load(f"{LIST}{name},4,3\nTotal,19,10\n")[0].names == (*NAMES, name)


def test_a_product_called_total_may_cost_what_the_others_do(load):
    assert load(f"{TOP}a,3,1\nb,3,1\nTotal,3,1\n")[0].names == ("a", "b", "Total")
    assert load(f"{TOP}a,3,1\nb,3,1\nMean Bean,3,1\n")[0].names == ("a", "b", "Mean Bean")
    assert load("name,salvage\na,0\nb,0\nTotal Cereal,0\n", DEFAULTS)[0].names == ("a", "b", "Total Cereal")


@pytest.mark.parametrize(
    ("row", "keys", "cause"),
    [
        (",4,2", {}, "the name is missing"),
        ("Total Cereal,15,7", {}, "could be a product, but its numbers sum up the rows above"),
        ("Total,15,2", {}, "only some of its numbers are sums"),
        ("Total,,2", DEFAULTS, "could be a product or a total"),
        ("Ask Ann about these,,", {}, "remove the row if it is not a product"),
        ("Printed by Ann\ntea,2,1", {}, "the value is missing"),
    ],
)
def test_doubt_is_refused(row, keys, cause, load):
    with pytest.raises(jaxnv.InputError, match=f"line 5.*{cause}"):
        load(f"{LIST}{row}\n", keys)


def test_set_changes_no_rows_standing(load):
    assert load(f"{LIST}Subtotal,,\nSubtotal,,\nTotal,15,7\nPrinted by Ann\n", {"products.price": 8})[0].names == NAMES
    assert load(f"{TOP}{BUN}Total,4,1\n", {"products.price": 8})[0].names == ("bun", "Total")


def test_a_total_of_formulas_need_not_be_calculated(load, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([["name", "price", "cost"], ["bun", 3, 1], ["Total", "=SUM(B2)", "=SUM(C2)"]]):
            sheet.write_row(row, 0, cells)
    assert load("", {"products": "book.xlsx"})[0].names == ("bun",)


@pytest.mark.parametrize("header", ["", '""', "Unnamed: 0"])
def test_row_labels_are_harmless(header, load):
    numbered = f"{header},{TOP}1,{BUN}2,{TART}3,{PIE}"
    for products in (numbered, LIST.replace("name", header)):
        with warnings_held() as said:
            assert jaxnv.Problem(pd.read_csv(io.StringIO(products)).assign(walk_away=1), [[1, 2, 3]]).names == NAMES
        assert (load(products)[0].names, said) == (NAMES, [])
    for footer in ("4,,15,7", "4,Printed by Ann,,", "Total,,15,7", "4,,15,7\nPrinted by Ann"):
        assert load(f"{numbered}{footer}\n")[0].names == NAMES


MATRIX = [[0, 0.1, 0.2], [0.3, 0, 0.4], [0.5, 0.1, 0]]
SQUARE = ",bun,tart,pie\nbun,0,0.1,0.2\ntart,0.3,0,0.4\npie,0.5,0.1,0\n"
WIDER = ",bun,tart,pie,{}\nbun,0,0.1,0.2,0.3\ntart,0.3,0,0.4,0.7\npie,0.5,0.1,0,0.6\n"
BY_MATRIX = {"substitution.rule": "matrix", "substitution.matrix": "square.csv"}


@pytest.mark.parametrize(
    ("square", "named"),
    [
        (SQUARE + "Total,0.8,0.2,0.6\n", ["line 5"]),
        (SQUARE + ",0.8,0.2,0.6\nSource: survey\n", ["line 5", "line 6"]),
        (WIDER.format("Total"), ["column 'Total'"]),
        (WIDER.format("Row sum") + "Total,0.8,0.2,0.6,1.6\n", ["line 5", "column 'Row sum'"]),
        (WIDER.format("") + ",0.8,0.2,0.6,1.6\n", ["line 5", "no header"]),
    ],
)
def test_a_matrix_loses_its_margins(square, named, load):
    problem, (said,) = load(LIST, BY_MATRIX, square=square)
    assert problem.customers.matrix.tolist() == MATRIX
    assert all(part in said for part in named)


@pytest.mark.parametrize("index", [None, 0])
@pytest.mark.parametrize(
    "square", [SQUARE + "All,1,1,1\n", WIDER.format("Total"), "wanted" + WIDER.format("All") + "All,1,1,1,3\n"]
)
def test_a_frame_loses_its_margins(square, index):
    rule = jaxnv.Substitution("matrix", pd.read_csv(io.StringIO(square), index_col=index))
    with pytest.warns(jaxnv.InputWarning, match="left out"):
        assert jaxnv.Problem(pd.read_csv(io.StringIO(LIST)), [[1, 2, 3]], rule).customers.matrix.tolist() == MATRIX


def test_a_matrix_keeps_its_products_and_refuses_strangers(load):
    problem, said = load(LIST.replace("pie", "Total"), BY_MATRIX, square=SQUARE.replace("pie", "Total"))
    assert (problem.customers.matrix.tolist(), said) == (MATRIX, [])
    for row in ("Total Cereal,0.1,0,0", "Large sourdough loaf,,,"):
        with pytest.raises(jaxnv.InputError, match="down the first column is not a product"):
            load(LIST, BY_MATRIX, square=f"{SQUARE}{row}\n")


def test_a_correlation_loses_its_average_and_note(load):
    square, keys = ",bun,tart,pie\nbun,1,,\ntart,0.5,1,\npie,-0.2,0,1\n", {"demand.correlation": "square.csv"}
    problem, (said,) = load(LIST, keys, square=square + "Average,0.43,0.5,1\nSource: till\n")
    assert np.array_equal(problem.scenarios.demand, load(LIST, keys, square=square)[0].scenarios.demand)
    assert "line 5 ('Average'), line 6 ('Source: till')" in said


def test_a_plan_loses_its_total_and_note(load):
    plan = pd.DataFrame({"name": [*NAMES, "Total", "Printed by Ann"], "order": [1, 2, 3, 6, None]})
    with pytest.warns(jaxnv.InputWarning, match="row 4 .*row 5"):
        assert jaxnv.evaluate(load(LIST)[0], plan).orders.tolist() == [1, 2, 3]
