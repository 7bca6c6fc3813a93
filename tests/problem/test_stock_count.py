"""Stock counts as shops' systems write them. The inputs are made up, in the shapes of real exports."""

import json
import shlex
import tomllib

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxnv
from jaxnv.errors import AmbiguityError
from jaxnv.files.overrides import parse_overrides

pytestmark = pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")

PROBLEM = """\
products = "products.csv"
[defaults]
lead_time = 2
holding_cost = 0.01
[demand]
history = "sales.csv"
[substitution]
rule = "none"
[replenishment]
stock = "stock.csv"
[constraints]
integer = true
"""
PRODUCTS = "name,price,cost\nbolt,3,1\nnut,3,1\n"
DAYS = pd.date_range("2025-01-01", "2025-01-14").strftime("%Y-%m-%d")  # Today is the 15th.
SHOPIFY = "Handle,Title,Option1 Name,Option1 Value,SKU,HS Code,COO"
SHOPIFY_STATES = (
    f"{SHOPIFY},Location,Bin name,Incoming (not editable),Unavailable (not editable),Committed (not editable),"
    "Available (not editable),On hand (current),On hand (new)\n"
    "bolt,Bolt,Title,Default Title,B1,,,north,,20,0,2,10,12,\n"
    "bolt,Bolt,Title,Default Title,B1,,,south,,0,0,0,5,5,\n"
    "nut,Nut,Title,Default Title,N1,,,north,,0,0,0,8,8,\n"
    "nut,Nut,Title,Default Title,N1,,,south,," + "not stocked," * 5 + "\n"
)
LOYVERSE = (
    "Handle,SKU,Name,Category,Cost,Quantity of included item,Track stock,Available for sale [Mill Lane],"
    "Price [Mill Lane],In stock [Mill Lane],Low stock [Mill Lane]\n"
    "bolt,10001,bolt,Fixings,1.20,,Y,Y,3.00,15.000,5.000\nnut,10002,nut,Parts,0.00,,Y,Y,2.50,8.000,5.000\n"
)


def sales_of(*names, header="date,product,quantity", stores=("",)):
    rows = (f"{day},{store + ',' * bool(store)}{name},10\n" for day in DAYS for store in stores for name in names)
    return f"{header}\n{''.join(rows)}"


SALES = "date,bolt,nut\n" + "".join(f"{day},10,10\n" for day in DAYS)
TWO_STORES = sales_of("bolt", "nut", header="date,store,product,quantity", stores=("north", "south"))


@pytest.fixture
def counted(shop):
    """The problem of a shop that sells ten bolts and ten nuts a day, with this count."""

    def load(stock, overrides=None, **files):
        contents = {"problem": PROBLEM, "products": PRODUCTS, "sales": SALES, "stock": stock}
        return jaxnv.load(shop(**contents | files), overrides)

    return load


def held(problem):
    """Each product's units on the shelf, and on order."""
    return tuple(units.sum(axis=1).tolist() for units in problem.stock)


def said(problem):
    return "\n".join(problem.messages())


@pytest.mark.parametrize(
    ("stock", "on_shelf", "on_order", "message"),
    [
        ("SKU,Title,On hand\nB-1,bolt,15\n", 15, 0, "took 'Title' as the product, 'On hand' as the quantity"),
        ("name,quantity\nbolt,15\nwasher,40\n", 15, 0, "not being planned: 1 other product ('washer')"),
        ("name,quantity\nbolt,-3\n", 0, 0, "a negative count is taken as 0: 'bolt'"),
        ("name,quantity\nbolt,\n", 0, 0, "a blank or untracked count is taken as 0: 'bolt'"),
        ("name,quantity\nbolt,15\nbolt,not stocked\n", 15, 0, "has no row for 'nut'"),
        ("name,quantity,Incoming (not editable)\nbolt,15,0\n", 15, 0, "as what is on order"),
        ("name,quantity,Scheduled Date\nbolt,15,\nbolt,100,2025-02-20\n", 15, 100, "due later than an order placed"),
        ("name,quantity,arrives_in\nbolt,15,0\nbolt,100,7\n", 15, 100, "due later than an order placed"),
    ],
)
def test_an_untidy_count_is_read_and_explained(counted, stock, on_shelf, on_order, message):
    problem = counted(stock)
    assert held(problem) == ([on_shelf, 0], [on_order, 0])
    assert message in said(problem)


def test_an_order_that_comes_too_late_does_not_reduce_todays(counted):
    plan = jaxnv.solve(counted("Item,On hand,On order,ETA\nbolt,15,100,2025-01-22\nnut,15,100,2025-01-16\n"))
    assert plan.to_frame()["order"].tolist() == [10, 0]


EXPORTS = {
    "Shopify, all states": (SHOPIFY_STATES, 20),
    "Shopify, a column for each location": (
        f"{SHOPIFY},New York,Stock Room,12 Price St\n"
        "bolt,Bolt,Title,Default Title,B1,,,10,3,2\nnut,Nut,Title,Default Title,N1,,,8,not stocked,0\n",
        0,
    ),
    "Shopify's products, with variants and images": (
        "Handle,Title,Option1 Name,Option1 Value,Variant Grams,Variant Inventory Tracker,Variant Inventory Qty,"
        "Variant Price,Image Position\nb,Bolt,Size,M4,5,shopify,10,3,1\nb,,,M6,7,shopify,5,3,2\nb,,,,,,,,3\n"
        "n,Nut,Title,Default Title,2,shopify,8,3,1\n",
        0,
    ),
    "Square": (
        "Token,Item Name,Variation Name,SKU,Price,Sellable,Enabled A,Current Quantity A,New Quantity A,"
        "Stock Alert Count A,Enabled B,Current Quantity B,New Quantity B\n"
        "X1,bolt,Regular,,3,,Y,10,,2,Y,5,\nX2,nut,Regular,,3,,Y,8,,2,N,,\n",
        0,
    ),
    "Loyverse": (LOYVERSE, 0),
    "Lightspeed X": (
        "id,handle,sku,composite_quantity,name,supply_price,track_inventory,inventory_Main_Outlet,"
        "reorder_point_Main_Outlet,inventory_Annex\na1,b,10,,bolt,1,1,10,4,5\na2,n,11,,nut,1,1,8,4,\n",
        0,
    ),
    "Lightspeed R": ("System ID,UPC,Item,Qty.,Price,MSRP\n2.1E+11,,bolt,15,$3.00,4\n2.1E+11,,nut,8,$3.00,4\n", 0),
    "Odoo's stock": (
        "Product,Unit Cost,On Hand,Free to Use,Incoming,Outgoing\n[B1] bolt,1,17,15,20,2\n[N1] nut,1,8,8,0,0\n",
        20,
    ),
    "Odoo's quants": (
        "Location,Product,Inventoried Quantity,Reserved Quantity,Counted Quantity,Scheduled Date\n"
        "WH/Stock,[B1] bolt,17,2,0,2025-12-31\nWH/Stock,[N1] nut,8,0,0,2025-12-31\n"
        "Partners/Customers,[N1] nut,80,0,0,\n",
        0,
    ),
    "Odoo, grouped": ("Location,Product,Quantity\nA (2),,18\nA,bolt,10\nA,nut,8\nB (1),,5\nB,bolt,5\n", 0),
    "ERPNext's balance": (
        "Item,Item Name,Warehouse,Balance Qty,Balance Value,Opening Qty,In Qty,Out Qty,Reserved Stock\n"
        "B1,bolt,Stores - A,17,17,9,10,2,2\nN1,nut,Stores - A,8,8,9,0,1,0\nTotal,,,25,25,18,10,3,2\n",
        0,
    ),
    "ERPNext's projection": (
        "Item Code,Item Name,Warehouse,Actual Qty,Planned Qty,Ordered Qty,Reserved Qty,Projected Qty,Shortage Qty\n"
        "B1,bolt,Stores - A,17,0,20,2,35,5\nN1,nut,Stores - A,8,0,0,0,8,0\n",
        20,
    ),
    "WooCommerce": ("ID,SKU,Name,In stock?,Stock,Low stock amount\n1,B1,bolt,1,15,2\n2,N1,nut,1,8,2\n", 0),
    "a stock book": ("Item,Opening Stock,Stock In,Stock Out,Balance\nbolt,9,10,4,15\nnut,9,0,1,8\n", 0),
    "packs and money": ("Item,Pack Qty,Qty,Rate,Amount\nbolt,12,15,2,30\nnut,6,8 pcs,2,16\n", 0),
    "title and total": ("Stock take\n\nItem,Stock\nbolt,15\nnut,8\n,23\n", 0),
    "subtotals": ("Item,Location,Qty\nbolt,A,10\nbolt,B,5\nbolt,,15\nnut,A,8\nnut,Total,8\n", 0),
    "subtotals of lots": ("Item,Lot,Qty\nbolt,A,10\nbolt,B,5\nbolt,Total,15\nnut,C,8\n", 0),
    "merged names": ("Item,Store,Stock\nbolt,A,5\n,B,5\n,C,5\nnut,A,8\n", 0),
    "rooms": ("Item,Shop floor,Stock room\nbolt,5,10\nnut,8,0\n", 0),
    "movements": ("Item,Qty\nbolt,50\nbolt,-35\nnut,8\n", 0),
    "states": ("Item,Qty,Status\nbolt,15,In stock\nbolt,20,On order\nnut,8,Not ordered\nnut,3,Damaged\n", 20),
    "German": ("Artikel;Bestand;Mindestbestand;Bestellt\nbolt;15,0;10;20\nnut;8,0;3;\nSumme;23,0;;20\n", 20),
    "French, as Windows saves it": ("Désignation;Quantité en stock\r\nbolt;15\r\nnut;8\r\n".encode("cp1252"), 0),
    "Unicode text": ("Producto\tExistencias\tPor recibir\nbolt\t15\t20\nnut\t8\t0\n".encode("utf-16"), 20),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_each_systems_layout(counted, export):
    stock, on_order = EXPORTS[export]
    assert held(counted(stock)) == ([15, 8], [on_order, 0])


def test_a_workbooks_count_is_found_beside_other_sheets(counted, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx", {"default_date_format": "dd/mm/yyyy"}) as book:
        book.add_worksheet("Sold").write_row(0, 0, ["Date", "Item", "Qty"])
        sheet, due = book.add_worksheet("Count"), pd.Timestamp("2025-01-18")
        rows = [["Stock take"], [], ["Item", "On hand", "On order", "Due"], ["bolt", 15, 20, due], ["nut", 8]]
        for at, row in enumerate([*rows, ["Total", 23, 20]]):
            sheet.write_row(at, 0, row)
    problem = counted("", {"replenishment.stock": "book.xlsx"})
    assert held(problem)[0] == [15, 8]
    assert problem.stock.on_order[0].tolist() == [0, 0, 20]


DOUBTS = {
    "unnamed columns": ("Item,Boston,New York\nbolt,5,20\n", [(25, 0), (5, 0), (20, 0)]),
    "a location named like money": ("Item,Leeds,Rs Online\nbolt,5,20\n", [(25, 0), (5, 0), (20, 0)]),
    "a room beside the shelf": ("Item,On shelf,Back room\nbolt,5,20\n", [(5, 0), (25, 0), (20, 0)]),
    "two counts": ("Item,System Qty,Physical Qty\nbolt,14,12\n", [(14, 0), (12, 0)]),
    "available may be a flag": ("Item,Available,Qty\nbolt,1,12\n", [(1, 0), (12, 0)]),
    "more available than on hand": ("Item,Available,On hand\nbolt,30,12\n", [(30, 0), (12, 0)]),
    "orders may have come": ("Item,On hand,Ordered,Received\nbolt,5,100,100\n", [(5, 100), (5, 0)]),
    "a date on the only row": ("Item,Qty,Next delivery\nbolt,5,2025-01-20\n", [(0, 5), (5, 0)]),
    "a status on the only row": ("Item,Qty,Status\nbolt,5,Ordered\n", [(0, 5), (5, 0)]),
    "stock on each order's row": (
        "Item,On hand,On order,ETA\nbolt,5,20,2025-01-16\nbolt,5,30,2025-01-26\n",
        [(5, 50), (10, 50)],
    ),
    "orders on each lot's row": ("Item,Lot,On hand,On order\nbolt,a,4,20\nbolt,b,4,20\n", [(8, 20), (8, 40)]),
    "several days": (
        "Date,Item,Qty\n2025-01-14,bolt,5\n2025-01-16,bolt,3\n",
        [(3, 0), (5, 3), (3, 0), (8, 0)],
    ),
    "a point": ("Item;Stock\nbolt;1.250\n", [(1.25, 0), (1250, 0)]),
    "day or month": ("Item,On hand,On order,ETA\nbolt,1,20,01/02/2025\n", [(1, 20), (1, 20)]),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubt_gets_one_question_and_each_answer_works(counted, doubt):
    stock, expected = DOUBTS[doubt]
    with pytest.raises(AmbiguityError) as asked:
        counted(stock)
    answers = [parse_overrides(shlex.split(reading.flags)[1::2]) for reading in asked.value.readings]
    assert [tuple(units[0] for units in held(counted(stock, keys))) for keys in answers] == expected


@pytest.mark.parametrize(
    ("stock", "message"),
    [
        ("bolt,15\nnut,8\n", "its first line has the product 'bolt'"),
        ("bolt,nut\n15,8\n", "its first line has the product 'bolt'"),
        (",north,south\nItem,On hand,On hand\nbolt,15,1\n", "column 'On hand': appears more than once; give each"),
        ("Item,Qty\nbolt,5 boxes\n", "line 2, column 'Qty': '5 boxes' is not a number"),
        ("Item,Qty\nbolt,5\n,3\n", "line 3, column 'Item': the name is missing"),
        ("Item,Precio Plan Z\nbolt,5\n", "has no column of the units in stock"),
        ("SKU,Qty\nB1,15\nN1,8\n", "none of the 2 being planned can be found in it"),
        ("name,quantity,arives_in\nbolt,5,1\n", "did you mean 'arrives_in'"),
    ],
)
def test_what_cannot_be_read_is_refused(counted, stock, message):
    with pytest.raises(jaxnv.InputError) as refused:
        counted(stock)
    assert message in str(refused.value)


@pytest.mark.parametrize(
    ("stock", "message"),
    [
        ("Item,Stock\nNorth,\nbolt,15\nSouth,\nbolt,1\n", "added up, as each has several rows: 'bolt'"),
        ("Item,Location,Stock\nbolt,A,n/a\nbolt,B,4\n", "a blank or untracked count is taken as 0: 'bolt'"),
        ("Item,Stock,Van\nbolt,15,4\n", "not taken as stock, though they hold numbers: 'Van'"),
        ("Date,Item,Stock\n2024-11-13,bolt,5\n", "taken on 2024-11-13, and what was sold from then until 2025-01-14"),
        ("Item,Stock,Unit\nbolt,2,Case\n", "it counts in 'Case'"),
        (SHOPIFY_STATES, "'Available (not editable)' is taken as the stock, and not 'On hand (current)'"),
        (SHOPIFY_STATES, "the stock of 2 locations is added up ('north', 'south')"),
        (LOYVERSE.replace("Y,Y,3.00,15", "N,Y,3.00,-90"), "a blank or untracked count is taken as 0: 'bolt'"),
    ],
)
def test_nothing_is_assumed_in_silence(counted, stock, message):
    assert message in said(counted(stock))


def test_a_location_that_was_added_after_columns_were_written_is_named(counted):
    stock = f"{SHOPIFY},Leeds,York\nbolt,Bolt,Title,Default Title,B1,,,10,3\n"
    problem = counted(stock, {"replenishment.columns.quantity": "Leeds"})
    assert "columns leaves them out: 'York'" in said(problem)


def test_a_missing_product_is_named_with_a_remedy_that_works(counted):
    stock = "Item,Qty\nbolts,15\nnut,8\n"
    message = next(message for message in counted(stock).messages() if "has no row for 'bolt'" in message)
    assert "(is it 'bolts'?)" in message
    remedy = message.partition("set [replenishment] ")[2]
    assert held(counted(stock, problem=PROBLEM.replace("[constraints]", f"{remedy}\n[constraints]")))[0] == [15, 8]


@pytest.mark.parametrize(
    "files",
    [
        {"products": "name,SKU,price,cost\nbolt,0071,3,1\nnut,0072,3,1\n"},
        {"sales": sales_of("0071,bolt", "0072,nut", header="date,SKU,product,quantity")},
    ],
)
def test_codes_in_the_count_and_names_in_the_plan(counted, files):
    columns = {"demand.columns.product": "product"} if "sales" in files else {}
    assert held(counted("SKU,On hand\n72,8\n71,15\n", columns, **files))[0] == [15, 8]


def test_variants_are_apart_only_if_the_plan_has_them_apart(counted):
    stock = "Item Name,Variation Name,Current Quantity A\nbolt,M4,10\nbolt,M6,5\nnut,Regular,8\n"
    names = ("bolt - M4", "bolt - M6", "nut")
    apart = counted(stock, sales=sales_of(*names), products="name,price,cost\n" + ",3,1\n".join([*names, ""]))
    assert (held(apart)[0], held(counted(stock))[0]) == ([10, 5, 8], [15, 8])


BY_LOCATION = {
    "rows": "Item,Location,Qty\nbolt,North,10\nbolt,South,5\nnut,North,8\nnut,South,2\n",
    "merged rows": "Store,Item,Qty\nnorth,bolt,10\n,nut,8\nsouth,bolt,5\n,nut,2\n",
    "columns": "Item,north,south,Total\nbolt,10,5,15\nnut,8,2,10\n",
    "columns beside their sum": "Item,Qty.,north,south\nbolt,15,10,5\nnut,10,8,2\n",
    "brackets": "Name,In stock [north],In stock [south]\nbolt,10,5\nnut,8,2\n",
}


@pytest.mark.parametrize("shape", BY_LOCATION)
def test_locations_are_summed_or_chosen(counted, shape):
    choices = ({}, {"demand.where": {"store": "south"}}, {"replenishment.locations": "north"})
    found = [held(counted(BY_LOCATION[shape], keys, sales=TWO_STORES))[0] for keys in choices]
    assert found == [[15, 10], [5, 2], [10, 8]]


def test_a_count_with_no_location_is_said_to_be_the_one_stores(counted):
    problem = counted("Item,Qty\nbolt,15\nnut,8\n", {"demand.where": {"store": "south"}}, sales=TWO_STORES)
    assert "all of it is taken to be at store 'south'" in said(problem)


def test_each_store_has_its_own_stock_and_one_that_has_none_is_named(counted):
    problem = counted("Item,Location,Qty\nbolt,north,300\nnut,north,300\nbolt,South Street,300\n", sales=TWO_STORES)
    with pytest.warns(jaxnv.InputWarning, match=r"has nothing for store 'south' \(is 'south' 'South Street'\?\)"):
        plans = jaxnv.solve_each(problem, by="store")
    assert [plans[store].to_frame()["order"].tolist() for store in ("north", "south")] == [[0, 0], [10, 10]]
    plans = jaxnv.solve_each(problem.changed({"replenishment.names": {"south": "South Street"}}), by="store")
    assert plans["south"].to_frame()["order"].tolist() == [0, 10]


def test_dates_of_arrival_become_periods(counted):
    rows = [("2025-01-10", 1), ("2025-01-15", 2), ("2025-01-16", 4), ("2025-01-18", 8), ("", 16), ("2031-01-01", 32)]
    problem = counted("Item,On hand,On order,Expected\n" + "".join(f"bolt,,{units},{day}\n" for day, units in rows))
    assert problem.stock.on_shelf[0].tolist() == [2]
    assert problem.stock.on_order[0].tolist() == [1 + 4 + 16, 0, 8]
    for message in ("overdue", "due now", "on order with no date", "left out, as it is due more than"):
        assert message in said(problem)


def test_dates_of_expiry_become_life_left(counted):
    stock = "Item,Qty,Best before\nbolt,1,14.01.2025\nbolt,2,15.01.2025\nbolt,4,17.01.2025\nbolt,8,\n"
    problem = counted(stock, {"defaults.shelf_life": 4})
    assert problem.stock.on_shelf[0].tolist() == [2, 0, 4, 8]
    assert "left out, as it has expired: stock of 'bolt'" in said(problem)


@settings(max_examples=10)
@given(
    units=st.lists(st.tuples(*[st.integers(-5, 500)] * 2), min_size=2, max_size=5),
    header=st.sampled_from(["On hand", "Qty", "In stock", "Bestand", "Available"]),
    order=st.permutations(range(4)),
    shuffled=st.randoms(use_true_random=False),
)
def test_the_stock_is_the_same_however_the_count_is_laid_out(units, header, order, shuffled):
    names = [f"part {letter}" for letter in "abcde"[: len(units)]]
    wide = pd.DataFrame([*units, (7, 9)], columns=["A", "B"]).assign(Item=[*names, "washer"], Price=2.5)
    long = wide.melt(["Item", "Price"], var_name="Location", value_name=header)
    for count in (long, wide.rename(columns={place: f"{header} [{place}]" for place in "AB"})):
        problem = jaxnv.Problem(
            {"name": names, "price": 3, "cost": 1, "lead_time": 1, "holding_cost": 0.1},
            np.ones((3, len(names))),
            jaxnv.Substitution(rule="none"),
            replenishment=jaxnv.Replenishment(count.iloc[shuffled.sample(range(len(count)), len(count)), order]),
        )
        assert held(problem)[0] == np.clip(units, 0, None).sum(axis=1).tolist()


@settings(max_examples=15)
@given(lots=st.lists(st.tuples(st.integers(1, 99), st.integers(1, 40)), max_size=6, unique_by=lambda lot: lot[1]))
def test_an_order_comes_as_many_days_after_the_count_as_its_date_says(lots):
    today = pd.Timestamp("2024-02-20")
    rows = [("bolt", 5, None), *(("bolt", units, today + pd.Timedelta(days=days)) for units, days in lots)]
    count = pd.DataFrame(rows, columns=["Item", "Qty", "Due"])
    problem = jaxnv.Problem(
        {"name": "bolt", "price": 3, "cost": 1, "lead_time": 1, "holding_cost": 0.1},
        [[1], [2]],
        replenishment=jaxnv.Replenishment(count, counted_on=today.date()),
    )
    coming = problem.stock.on_order[0]
    assert {(coming[at], at + 1) for at in np.flatnonzero(coming)} == set(lots)
    assert held(problem)[0] == [5]


def history_until(last_sale, first_sale="2023-06-01", seasonal=False):
    """Bolts sell 20 a day until June 2024, and nuts as many for a time."""
    days = pd.date_range("2023-01-01", "2024-06-02")
    selling = (days >= first_sale) & (days <= last_sale) & (not seasonal or days.month == 1)
    return pd.DataFrame({"date": days, "bolt": 20, "nut": 20 * selling}).to_csv(index=False)


@pytest.mark.parametrize(("last_sale", "row"), [("2024-05-30", "nut,0\n"), ("2024-04-30", "")])
def test_a_product_with_no_stock_and_no_recent_sales_keeps_its_demand(counted, last_sale, row):
    problem = counted(f"name,quantity\nbolt,60\n{row}", sales=history_until(last_sale, "2023-01-01"))
    assert f"out of stock: 'nut' last sold {last_sale}" in said(problem)
    assert problem.scenarios.mean == pytest.approx([20, 20])


def test_it_is_ordered_again_unless_it_is_said_to_be_withdrawn(counted):
    problem = counted("name,quantity\nbolt,60\nnut,0\n", sales=history_until("2024-05-20", "2023-01-01"))
    assert jaxnv.solve(problem).to_frame()["order"][1] == 20
    assert problem.changed({"demand.discontinued": "drop"}).scenarios.mean[1] == 0


RARELY_IN_JANUARY = pd.DataFrame({"date": pd.date_range("2023-01-01", "2024-09-30"), "bolt": 20}).assign(
    nut=lambda sales: 2 * ((sales["date"].dt.month == 1) & (sales["date"].dt.day % 6 == 0))
)


@pytest.mark.parametrize(
    ("sales", "row"),
    [
        (history_until("2023-12-31"), "nut,0\n"),
        (history_until("2023-12-31"), ""),
        (history_until("2024-05-01"), "nut,50\n"),
        (history_until("2024-06-01", "2023-01-01", seasonal=True), "nut,0\n"),
        (RARELY_IN_JANUARY.to_csv(index=False), "nut,0\n"),
    ],
    ids=["long gone", "long gone and not counted", "unsold though in stock", "out of season", "rare and out of season"],
)
def test_a_product_that_has_left_the_range_is_not_ordered(counted, sales, row):
    problem = counted(f"name,quantity\nbolt,60\n{row}", sales=sales)
    assert problem.periods.dropped.tolist() == [False, True]
    assert "no longer selling: 'nut'" in said(problem)


@pytest.fixture
def init(cli, tmp_path):
    def run(sales, stock, *flags):
        (tmp_path / "sales.csv").write_text(sales)
        if stock is not None:
            (tmp_path / "count.csv").write_text(stock)
            flags += ("--set", f"replenishment.stock={tmp_path / 'count.csv'}")
        return cli("init", tmp_path / "out", "--from", tmp_path / "sales.csv", *flags)

    return run


def test_init_writes_the_columns_and_says_what_it_understood(init, tmp_path):
    run = init(sales_of("bolt", "nut"), SHOPIFY_STATES)
    assert "23 on hand and 20 on order" in run.out
    assert "2 of the 2 products" in run.out
    assert tomllib.loads((tmp_path / "out/problem.toml").read_text())["replenishment"] == {
        "stock": "../count.csv",
        "columns": {
            "product": "Title",
            "quantity": "Available (not editable)",
            "on_order": "Incoming (not editable)",
            "location": "Location",
        },
    }


@pytest.mark.parametrize("export", ["Shopify, a column for each location", "Square", "Odoo's quants", "states"])
def test_what_init_writes_reads_the_count_in_the_same_way(init, tmp_path, export):
    stock, on_order = EXPORTS[export]
    assert init(sales_of("bolt", "nut"), stock).code == 0
    problem = jaxnv.load(tmp_path / "out/problem.toml", {"defaults.price": 3, "defaults.cost": 1})
    assert held(problem) == ([15, 8], [on_order, 0])


@pytest.mark.parametrize("doubt", ["unnamed columns", "a date on the only row", "stock on each order's row"])
def test_init_keeps_the_answer_to_its_question(init, tmp_path, doubt):
    stock, expected = DOUBTS[doubt]
    asked = init(sales_of("bolt"), stock)
    assert asked.code == 2
    last_answer = shlex.split(asked.err.rpartition("--set")[2].partition(" (")[0])
    assert init(sales_of("bolt"), stock, "--set", *last_answer).code == 0
    problem = jaxnv.load(tmp_path / "out/problem.toml", {"defaults.price": 3, "defaults.cost": 1})
    assert tuple(units[0] for units in held(problem)) == expected[-1]


def test_init_takes_from_the_count_what_the_sales_lack(init, tmp_path):
    stock = f"{LOYVERSE}pin,10003,pin,Parts,0.40,,Y,Y,1.00,3.000,\n"
    facts = json.loads(init(sales_of("bolt", "nut", "pin"), stock, "--json").out)["stock"]
    assert facts["taken"]["cost"] == {"column": "Cost", "products": 2}
    products = pd.read_csv(tmp_path / "out/products.csv", dtype=str, keep_default_na=False)
    assert products[["price", "cost", "category"]].to_dict("list") == {
        "price": ["3", "2.5", "1"],
        "cost": ["1.2", "", "0.4"],
        "category": ["Fixings", "Parts", "Parts"],
    }


def test_init_takes_categories_from_the_sales(init, tmp_path):
    sales = sales_of("Bread,bap", "Bread,rye", "Cakes,tart", header="Date,Category,Item,Qty")
    assert "taken from 'Category'" in init(sales, None).out
    assert pd.read_csv(tmp_path / "out/products.csv")["category"].tolist() == ["Bread", "Bread", "Cakes"]
