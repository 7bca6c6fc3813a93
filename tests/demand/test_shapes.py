"""Each shape of sales file is read as what it is, or gets a question. None gives a traceback or a wrong plan."""

import contextlib
import io
import json
import shlex
import sys
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxnv
from jaxnv.demand.dates import read_dates
from jaxnv.files.from_sales import describe_sales
from jaxnv.report.account import account
from jaxnv.tables.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")

COSTS = {"defaults.price": 3, "defaults.cost": 1}
SHOPIFY = """\
Name,Email,Financial Status,Paid at,Subtotal,Total,Created at,Lineitem quantity,Lineitem name,Lineitem price,\
Lineitem compare at price,Lineitem sku,Billing Name,Cancelled at,Refunded Amount,Location
#1004,a@example.com,paid,2024-03-16 09:00:00 -0700,12,12,2024-03-15 23:30:00 -0700,4,Mug - Blue,3.00,4.00,M1,A,,0,
#1003,b@example.com,refunded,,27,27,2024-03-15 10:00:00 -0700,9,Mug - Blue,3.00,,M1,B,2024-03-15 11:00:00 -0700,27,
#1003,b@example.com,,,,,2024-03-15 10:00:00 -0700,9,Tray,8.00,,,,,,
#1002,c@example.com,voided,,3,3,2024-03-14 12:00:00 -0700,7,Mug - Blue,3.00,,M1,C,,0,
#1001,d@example.com,paid,2024-03-14 09:00:05 -0700,22,22,2024-03-14 09:00:00 -0700,2,Mug - Blue,3.00,,M1,D,,0,
#1001,,,,,,,2,Tray,8.00,,,,,,
"""
SQUARE = """\
Date,Time,Time Zone,Category,Item,Qty,Price Point Name,SKU,Modifiers Applied,Gross Sales,Discounts,Net Sales,Tax,\
Transaction ID,Device Name,Event Type,Location,Customer Name,Unit,Count
03/14/2024,09:00:00,Pacific Time (US & Canada),Drinks,Latte,2.0,Regular,,Oat,$8.00,$0.00,$8.00,$0.64,a,Pad,Payment,Pier,,ea,2
03/14/2024,09:10:00,Pacific Time (US & Canada),Drinks,Latte,1.0,Large,,,$5.00,$0.00,$5.00,$0.40,b,Pad,Payment,Pier,,ea,1
03/14/2024,09:20:00,Pacific Time (US & Canada),None,Custom Amount,1.0,,,,$2.00,$0.00,$2.00,$0.00,c,Pad,Payment,Pier,,ea,1
03/15/2024,10:00:00,Pacific Time (US & Canada),Drinks,Latte,5.0,Regular,,,$20.00,-$2.00,$18.00,$1.44,d,Pad,Payment,Pier,,ea,5
03/15/2024,10:30:00,Pacific Time (US & Canada),Drinks,Latte,-1.0,Regular,,,-$4.00,$0.00,-$4.00,-$0.32,e,Pad,Refund,Pier,,ea,-1
"""  # noqa: E501

# A file, and each product's demand in each period.
FILES = {
    "numbered products, their takings and an index": (
        ",Date,Q-P1,Q-P2,Q-P3,Q-P4,S-P1\n0,2024-05-13,7,1,2,30,22.19\n1,2024-05-14,9,5,2,31,28.53\n"
        "2,2024-05-15,2,4,8,32,6.34\n3,2024-05-16,3,1,1,33,9.51",
        {"Q-P1": [7, 9, 2, 3], "Q-P2": [1, 5, 4, 1], "Q-P3": [2, 2, 8, 1], "Q-P4": [30, 31, 32, 33]},
    ),
    "adjustments beside the sales": (
        "date,item,daily_sales,transaction_count,adjustment_qty\n2024-05-13,rye,7,3,0\n2024-05-14,rye,9,4,1",
        {"rye": [7, 9]},
    ),
    "counts among ids": (
        "detail_id,dish_name,counts,order_time,emp_id\n754,rye,2,2024-05-13 14:01,12\n753,rye,5,2024-05-13 14:09,15\n"
        "790,rye,9,2024-05-14 12:00,12",
        {"rye": [7, 9]},
    ),
    "a multipack, which is no list of items": (
        'date,item,qty\n2024-05-13,"6x Cola, can",7\n2024-05-14,"6x Cola, can",9',
        {"6x Cola, can": [7, 9]},
    ),
    "unique_id, ds and y": (
        "unique_id,ds,y,unit_price\nrye,2024-05-13,7,2.5\nrye,2024-05-14,9,2.5\noat,2024-05-13,1,4\noat,2024-05-14,2,4",
        {"rye": [7, 9], "oat": [1, 2]},
    ),
    "numbers for ids, among money and flags": (
        "dt,promo,art_no,net_revenue,sold_out_hours,sales,is_open\n"
        "2024-05-13,0,17,31.50,0,7,1\n2024-05-13,1,23,8.00,4,2,1\n2024-05-14,1,17,40.50,2,9,1\n2024-05-14,0,23,4.00,0,1,1",
        {"17": [7, 9], "23": [2, 1]},
    ),
    "R's row names": (
        '"","store","brand","week","move"\n"1",5,1,7,64\n"2",5,1,8,32\n"3",5,2,7,16\n"4",5,2,8,24',
        {"1": [64, 32], "2": [16, 24]},
    ),
    "R's row names with no header": (
        '"date","rye","oat"\n"1","2024-05-13",7,1\n"2","2024-05-14",9,2',
        {"rye": [7, 9], "oat": [1, 2]},
    ),
    "a pandas index": (",date,rye,oat\n0,2024-05-13,7,1\n1,2024-05-14,9,2", {"rye": [7, 9], "oat": [1, 2]}),
    "an index of dates": (",rye,oat\n2024-05-14,9,2\n2024-05-13,7,1", {"rye": [7, 9], "oat": [1, 2]}),
    "names in no known language": (
        "Päivä,Tuote,Kpl\n13.5.2024,ruis,7\n13.5.2024,kaura,1\n14.5.2024,ruis,9\n14.5.2024,kaura,2",
        {"ruis": [7, 9], "kaura": [1, 2]},
    ),
    "a line for each unit": (
        "Day,Clock,Ticket,Article\n2024-05-13,8:01 AM,1,rye\n2024-05-13,8:01 AM,1,rye\n2024-05-13,1:15 PM,2,oat\n"
        "2024-05-14,9:00 AM,3,rye",
        {"rye": [2, 1], "oat": [1, 0]},
    ),
    "a line for each unit, with only a customer beside it": (
        "Member_number,Date,itemDescription\n1808,2024-05-13,rye\n2552,2024-05-14,oat",
        {"rye": [1, 0], "oat": [0, 1]},
    ),
    "an index with no header": (
        "date,rye\n0,2024-05-13,7\n1,2024-05-14,9\n2,2024-05-15,8",
        {"rye": [7, 9, 8]},
    ),
    "receipts": (
        "when,total,rye,oat\n13/05/2024 8am,9.5,2,\n13/05/2024 9.30,4,,1\n"
        "13/05/2024 14h05,7.5,3,\n14/05/2024 8:00,4,1,1",
        {"rye": [5, 1], "oat": [1, 1]},
    ),
    "receipts with the time apart": (
        "date,time,rye,oat\n2024-05-13,08:00,2,0\n2024-05-13,09:00,3,1\n2024-05-14,08:00,1,1",
        {"rye": [5, 1], "oat": [1, 1]},
    ),
    "Unix seconds": ("ts,rye,oat\n1715590800,2,0\n1715594400,3,1\n1715677200,1,1", {"rye": [5, 1], "oat": [1, 1]}),
    "Unix milliseconds": (
        "created,item,qty\n1715590800000,rye,2\n1715594400000,rye,3\n1715677200000,rye,1",
        {"rye": [5, 1]},
    ),
    "weeks across, with more beside them": (
        "Code,Group,W1,W2,W3,Total,Max,Normalized 1,Normalized 2,Normalized 3\n"
        "A7,bread,4,5,6,15,6,0,0.5,1\nB2,bread,1,0,2,3,2,0.5,0,1\nTotal,,5,5,8,18,8,,,",
        {"A7": [4, 5, 6], "B2": [1, 0, 2]},
    ),
    "dates across, for two stores": (
        "Store,Product,2024-05-20,2024-05-13\n1,70,9,7\n2,70,1,1\n2,71,2,3",
        {"70": [8, 10], "71": [3, 2]},
    ),
    "months across": ("Item,Jan-24,Feb-24,Mar-24,YTD\nrye,7,9,8,24\nPrinted in April", {"rye": [7, 9, 8]}),
    "a pivot, whose blanks are zeros": (
        "Row Labels,Mon,Tue,Wed,Grand Total\nrye,7,,8,15\noat,,2,,2\nspelt,1,,1,2\nGrand Total,8,2,9,19",
        {"rye": [7, 0, 8], "oat": [0, 2, 0], "spelt": [1, 0, 1]},
    ),
    "a year by its values, and lags beside the quantity": (
        "Vuosi,week,item,demand,demand_t_1,demand_t_2\n2024,52,rye,7,1,1\n2025,1,rye,9,7,1",
        {"rye": [7, 9]},
    ),
    "year, month and day": (
        "Year,Month,Day,Item,Units\n2024,Jan,31,rye,7\n2024,Feb,1,rye,9\n2024,Jan,30,rye,3",
        {"rye": [3, 7, 9]},
    ),
    "year and month, wide": ("year,month,rye\n2024,1,9\n2023,12,7\n2023,11,3", {"rye": [3, 7, 9]}),
    "a day of NA": (
        "t,Date,Rye,Oat,Sales\n1,5/13/24,7,1,21.5\n2,5/14/24,NA,NA,\n3,5/15/24,9,2,30.5",
        {"Rye": [7, 9], "Oat": [1, 2]},
    ),
    "products with ordinary words for names": (
        "date,Date loaf,Product 2,Beef stock,rye,rye waste,temperature,Total\n"
        "2024-05-13,1,2,3,4,1,11.5,10\n2024-05-14,5,6,7,8,0,14,26",
        {"Date loaf": [1, 5], "Product 2": [2, 6], "Beef stock": [3, 7], "rye": [4, 8]},
    ),
    "subtotals among the products": (
        "day,rye,oat,Breads,tea,bun,Total Tea and Oat\n1,7,1,8,2,9,3\n2,9,2,11,5,1,7\n3,3,4,7,1,1,5\n4,1,1,2,8,3,9\n"
        "5,6,3,9,4,4,7\n6,2,2,4,3,7,5",
        {"rye": [7, 9, 3, 1, 6, 2], "oat": [1, 2, 4, 1, 3, 2], "tea": [2, 5, 1, 8, 4, 3], "bun": [9, 1, 1, 3, 4, 7]},
    ),
    "a wide table of two outlets": (
        "date,kiosk,rye,oat\n2024-05-13,A,7,\n2024-05-13,B,1,2\n2024-05-14,A,9,\n2024-05-14,B,1,3",
        {"rye": [8, 10], "oat": [2, 3]},
    ),
    "the date of the order, not of its shipping": (
        "Ship Date,Order Date,Product ID,Product Name,Category,Sales,Quantity\n"
        "2024-05-20,2024-05-13,F-1,Lamp,Home,21.96,2\n2024-05-20,2024-05-14,F-1,Lamp,Home,32.94,3",
        {"Lamp": [2, 3]},
    ),
    "files joined with their headers": (
        "date,item,qty\n" + "2024-05-13,rye,1\n" * 5 + "date,item,qty\n" + "2024-05-14,rye,2\n" * 5,
        {"rye": [5, 10]},
    ),
    "Shopify": (SHOPIFY, {"Mug - Blue": [2, 4], "Tray": [2, 0]}),
    "Square": (SQUARE, {"Latte": [2, 4], "Latte - Large": [1, 0]}),
}
# Only `init` settles these on the evidence, and writes the key that does so.
NEED_A_KEY = ("a pivot, whose blanks are zeros", "files joined with their headers")


def demand_of(problem):
    return dict(zip(problem.names, problem.scenarios.demand.tolist(), strict=True))


def products(names):
    return {"name": list(names), "price": 3, "cost": 1, "walk_away": 1}


@pytest.fixture
def init(cli, tmp_path):
    def run(text, *more):
        (tmp_path / "sales.csv").write_text(text, encoding="utf-8")
        return cli("init", tmp_path / "shop", "--from", tmp_path / "sales.csv", *more)

    run.problem, run.products = tmp_path / "shop" / "problem.toml", tmp_path / "shop" / "products.csv"
    return run


@pytest.mark.parametrize("case", FILES)
def test_init_solve_and_history_read_each_shape_alike(case, init, shop):
    text, expected = FILES[case]
    run = init(text, "--json")
    assert run.code == 0, run.err
    assert demand_of(jaxnv.load(init.problem, COSTS)) == expected
    means = {product["name"]: product["mean"] for product in json.loads(run.out)["history"]["products"]}
    assert means == pytest.approx({name: np.mean(demand) for name, demand in expected.items()})
    if case not in NEED_A_KEY:
        table = pd.DataFrame(products(expected)).to_csv(index=False)
        assert demand_of(jaxnv.load(shop(products=table, sales=text))) == expected
        assert demand_of(jaxnv.Problem(products(expected), pd.read_csv(io.StringIO(text)))) == expected


QUESTIONS = {
    "dashes for blanks": (
        "date,item,Payout ID,qty\n2024-05-13,rye,5725,7\n2024-05-13,rye,5725,--\n2024-05-14,rye,5726,--\n"
        "2024-05-14,rye,5726,--\n2024-05-14,rye,5726,9",
        {"rye": [7, 9]},
    ),
    "two quantities": ("date,item,qty_a,qty_b\n2024-05-13,rye,7,1\n2024-05-14,rye,9,2", {"rye": [7, 9]}),
    "two unknown numbers": ("date,item,abc,xyz\n2024-05-13,rye,7,1\n2024-05-14,rye,9,2", {"rye": [7, 9]}),
    "two kinds of sales": (
        "date,item,retail sales,warehouse sales\n2024-05-13,rye,7,1\n2024-05-14,rye,9,2",
        {"rye": [7, 9]},
    ),
    "two dates": ("start,end,item,qty\n2024-05-13,2024-06-01,rye,7\n2024-05-14,2024-06-02,rye,9", {"rye": [7, 9]}),
    "day or month": ("date,rye\n02/03/2024,9\n01/03/2024,7", {"rye": [7, 9]}),
    "units or money": ("date,item,sales\n2024-05-13,rye,7.25\n2024-05-14,rye,9.95", {"rye": [7.25, 9.95]}),
    "a blank": ("date,rye,oat\n2024-05-13,7,0\n2024-05-14,,2\n2024-05-15,9,1", {"rye": [7, 0, 9], "oat": [0, 2, 1]}),
    "a repeated day": ("date,rye\n2024-05-13,7\n2024-05-13,1\n2024-05-14,9", {"rye": [8, 9]}),
    "a decimal mark": ("date;rye\n2024-05-13;7.500\n2024-05-14;9", {"rye": [7.5, 9]}),
    "periods or products": ("who,P1,P2\nrye,7,9\noat,1,2", {"rye": [7, 9], "oat": [1, 2]}),
    "rows of two measures": ("item,figure,W1,W2\nrye,Units,7,9\nrye,Revenue,21,27", {"rye": [7, 9]}),
    "years down and months across": ("item,year,Jan,Feb\nrye,2023,1,1\nrye,2024,7,9", {"rye": [7, 9]}),
    "a year and a weekday": (
        "year,weekday,item,qty\n2023,Mon,rye,7\n2023,Tue,rye,9\n2024,Mon,rye,8",
        {"rye": [7, 9, 8]},
    ),
    "stores or products": (
        "store,date,sales\n1,2024-05-13,7\n2,2024-05-13,1\n1,2024-05-14,9\n2,2024-05-14,2",
        {"1": [7, 9], "2": [1, 2]},
    ),
}


@pytest.mark.parametrize("case", QUESTIONS)
def test_a_doubt_exits_with_a_set_that_settles_it(case, init):
    text, expected = QUESTIONS[case]
    run = init(text)
    assert (run.code, run.err.count("\n"), init.problem.exists()) == (2, 1, False)
    first = shlex.split(run.err[run.err.index("--set") :].partition(" (")[0])
    assert init(text, *first).code == 0
    assert demand_of(jaxnv.load(init.problem, COSTS)) == expected


def test_at_a_terminal_it_asks_and_writes_the_answer(init, monkeypatch):
    monkeypatch.setattr("jaxnv.cli.commands.can_ask", lambda: True)
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n"))
    assert init(QUESTIONS["two quantities"][0]).code == 2
    monkeypatch.setattr(sys, "stdin", io.StringIO("7\n2\n"))
    assert "2: the quantity is 'qty_b'" in init(QUESTIONS["two quantities"][0]).err
    assert demand_of(jaxnv.load(init.problem, COSTS)) == {"rye": [1, 2]}


def test_the_account_and_the_keys(init):
    days = pd.date_range("2024-01-01", periods=28)
    lines = [
        (f"{day:%d/%m/%Y} 09:00", outlet, name, units, price + (day.day > 10))
        for day in days[days.day_of_week != 6]
        for outlet in ("Quay", "Hill")
        for name, units, price in (("oat", 1, 4), ("rye", 6, 2.5), ("spelt", 3, 5))
    ]
    run = init(
        pd.DataFrame(lines, columns=["At", "Toimipiste", "Item", "Qty", "Price"]).to_csv(index=False), "--top", 2
    )
    for fact in ("24 days, from 2024-01-01 to 2024-01-27", "--by Toimipiste", "2 best sellers of 3", "from 'Price'"):
        assert fact in run.out
    assert ["rye", "12.0", "24"] in [line.split() for line in run.out.splitlines()]
    assert init.products.read_text().splitlines()[1:] == ["rye,3.5,,,,", "spelt,6,,,,"]
    assert tomllib.loads(init.problem.read_text())["demand"] == {
        "history": "../sales.csv",
        "shape": "long",
        "columns": {"period": "At", "product": "Item", "quantity": "Qty", "outlet": "Toimipiste"},
        "dates": "day-first",
        "closed_on": ["Sunday"],
    }


@pytest.mark.parametrize(
    ("text", "prices"),
    [
        (SHOPIFY, [3, 8]),
        (SQUARE, [4, 5]),
        ("date,item,qty,price\n2024-05-13,rye,2,5\n2024-05-14,rye,4,10\n2024-05-15,rye,3,7.5", [2.5]),
        ("date,rye,rye price\n2024-05-13,2,2.5\n2024-05-14,4,2.5", [2.5]),
        ("item,unit price,W1,W2\nrye,2.5,7,9", [2.5]),
    ],
)
def test_prices_are_those_of_one_unit(text, prices, init):
    init(text)
    assert pd.read_csv(init.products)["price"].tolist() == prices


def test_a_day_that_is_named_keeps_its_month(init):
    init("month,day,item,qty\n1,31,rye,7\n3,31,rye,9", "--set", "demand.columns.period=day")
    assert demand_of(jaxnv.load(init.problem, COSTS)) == {"rye": [7, 9]}


def test_top_counts_only_the_dates_asked_for(init):
    text = "date,item,qty\n2024-05-13,rye,50\n2024-05-14,rye,1\n2024-05-14,oat,2\n2024-05-15,oat,3\n2024-05-16,rye,70"
    assert init(text, "--top", 0).code == 2
    init(text, "--top", 1, "--set", "demand.since=2024-05-14", "--set", "demand.until=2024-05-15")
    assert demand_of(jaxnv.load(init.problem, COSTS)) == {"oat": [2, 3]}


def test_a_row_of_ids_is_not_taken_for_the_header(shop):
    sales = "date,lane,operator,product,demand\n2024-05-13,1,2,3,4\n2024-05-13,2,2,1,9\n2024-05-13,1,1,2,8\n"
    table = "name,price,cost\n1,3,1\n2,3,1\n3,3,1\n"
    assert demand_of(jaxnv.load(shop(products=table, sales=sales))) == {"1": [9], "2": [8], "3": [4]}


@pytest.mark.parametrize(
    "baskets", [("1xRye, 2xOat", "3xOat"), ("Rye x1; Oat x2", "Oat x3"), ("2 × Rye + 1 × Oat",) * 2]
)
def test_a_cell_that_lists_a_basket_is_no_product(baskets, tmp_path):
    frame = pd.DataFrame({"date": ["2024-05-13", "2024-05-14"], "items description": baskets, "qty": 3})
    frame.to_csv(tmp_path / "sales.csv", index=False)
    with pytest.raises(jaxnv.InputError, match="lists several products in one cell"):
        describe_sales(tmp_path / "sales.csv", None, {}, None, None)


def test_a_table_with_no_header_is_refused(init):
    assert "has no header" in init("2024-05-13,rye,7\n2024-05-14,rye,9\n").err


def test_parquet_with_nested_columns_and_a_midnight_that_never_came(shop):
    times = pd.date_range("2024-09-07 22:00", periods=3, tz="America/Santiago")
    frame = pd.DataFrame(
        {"at": times, "line": [{"item": "rye", "qty": n} for n in (7, 8, 9)], "tags": [["a"], [], None]}
    )
    path = shop(products="name,price,cost\nrye,3,1\n", sales=frame.to_parquet())
    assert demand_of(jaxnv.load(path)) == {"rye": [7, 8, 9]}
    assert list(jaxnv.load(path).periods.labels) == ["2024-09-07", "2024-09-08", "2024-09-09"]
    assert jaxnv.load(path, {"demand.timezone": "UTC"}).periods.labels[0] == "2024-09-08"
    flat = frame.assign(item="rye", qty=[7, 8, 9])
    assert demand_of(jaxnv.Problem(products(["rye"]), flat)) == {"rye": [7, 8, 9]}


def test_unix_times_are_divided_at_the_shops_midnight():
    sales = pd.DataFrame({"timestamp": [1715641200, 1715648400], "rye": [1, 2]})  # 23:00 and 01:00 UTC
    with pytest.warns(jaxnv.InputWarning, match="midnight UTC"):
        assert demand_of(jaxnv.Problem(products(["rye"]), sales)) == {"rye": [1, 2]}
    assert demand_of(jaxnv.Problem(products(["rye"]), jaxnv.History(sales, timezone="Asia/Tokyo"))) == {"rye": [3]}


@pytest.mark.parametrize(
    "label",
    [
        "2024-01-31 9am", "31/01/2024 9.30 PM", "31.01.2024 09.30.15", "09:30 31/01/2024", "31JAN2024:09:30:00",
        "Wed Jan 31 09:30:00 UTC 2024", "2024-01-31_09-30-00", "20240131T093000Z", "2024-01-31 09", "1706693400",
        "1706693400123", "45322.4", "31 janvier 2024 à 9h30", "31. Januar 2024, 9:30 Uhr", "31 de enero de 2024",
        "2024年1月31日", "Jan 31, 2024 at 9:30 p.m.", "2024-01-31 09:30:00.123456 -0800", "2024013109",
    ],
)  # fmt: skip
def test_the_usual_spellings_of_a_time(label):
    assert read_dates([label], None) == (np.datetime64("2024-01-31"), None)


def in_every_shape(sales):
    """`sales` has a row for each day and a column for each product."""
    long = sales.rename_axis("date").reset_index().melt("date", var_name="item", value_name="qty")
    units = long.loc[long.index.repeat(long["qty"])]
    units = units.assign(date=units["date"] + pd.to_timedelta(np.arange(len(units)) % 1400, "min"))
    receipts = pd.get_dummies(units.set_index("date")["item"], dtype=int)
    days = sales.index
    yield sales.rename_axis("date").reset_index()
    yield sales.reset_index(drop=True).assign(year=days.year, month=days.month, day=days.day)
    yield long[::-1]
    yield long[long["qty"] > 0].set_axis(["ds", "unique_id", "y"], axis=1).assign(price=2.5, promo=0)
    yield pd.concat([long.assign(qty=(long["qty"] + half) // 2, site=half) for half in (0, 1)])
    yield units[["date", "item"]].assign(date=units["date"].dt.strftime("%d %b %Y %I:%M %p"))
    yield receipts.reset_index()
    yield receipts.set_axis(receipts.index.as_unit("s").astype(int)).rename_axis("time").reset_index()
    yield sales.T.set_axis(days.strftime("%Y-%m-%d"), axis=1).assign(Total=sales.sum()).rename_axis("sku").reset_index()
    yield sales.T.set_axis([f"W{n}" for n in range(len(days))], axis=1).rename_axis("sku").reset_index()


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 2**32), st.integers(2, 40), st.integers(1, 4), st.booleans())
def test_one_history_gives_the_same_scenarios_in_every_shape(tmp_path_factory, seed, days, count, numbered):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("shapes") / "sales.csv"
    names = [str(101 + n) for n in range(count)] if numbered else ["rye", "oat", "spelt", "bun"][:count]
    start = pd.Timestamp("2023-12-01") + pd.Timedelta(days=int(rng.integers(120)))
    sales = pd.DataFrame(
        rng.poisson(rng.uniform(1, 5, count), (days, count)), pd.date_range(start, periods=days), names
    )
    sales.iloc[:, 0] += 1
    sales.iloc[[0, -1]] += 1
    expected = {name: sales[name].tolist() for name in names}
    for frame in in_every_shape(sales):
        assert demand_of(jaxnv.Problem(products(names), frame)) == expected
        frame.to_csv(path, index=False)
        found = describe_sales(path, None, {}, None, None)
        assert dict(zip(found.names, found.periods.demand.tolist(), strict=True)) == expected


CELLS = st.one_of(
    st.sampled_from(
        ["", "NA", "Total", "rye", "oat", "-1", "0", "1", "2", "2.50", "1.500", "$3", "1e40", "true", "Mon"]
    ),
    st.sampled_from(
        ["2024-05-13", "2024-05-14", "2024-05-20 09:00", "01/02/2024", "1715590800", "45322", "9:30", "W1"]
    ),
    st.text("0123456789-/.:, TWjan٣²", max_size=12),
)
HEADERS = st.sampled_from(
    ["", "date", "year", "month", "day", "week", "time", "item", "product", "store", "qty", "sales", "price", "rye",
     "oat", "W1", "W2", "2024-05-13", "1", "2", "id", "order", "status", "variant", "total"]
)  # fmt: skip
KEYS = st.dictionaries(
    st.sampled_from(["shape", "group", "gaps", "since", "blanks", "late_launch", "discontinued", "strays"]),
    st.sampled_from(["long", "wide", "across", "lines", "receipts", "week", "none", "zero", "unknown", "drop", "trim",
                     "2024-05-14"]),
    max_size=1,
)  # fmt: skip


@st.composite
def tables(draw):
    headers, rows = draw(st.lists(HEADERS, min_size=1, max_size=5)), draw(st.integers(1, 6))
    # Each column draws on a few values, so that some tables are nearly sensible.
    pools = [draw(st.lists(CELLS, min_size=1, max_size=3)) for _ in headers]
    return pd.DataFrame([[draw(st.sampled_from(pool)) for pool in pools] for _ in range(rows)], columns=headers)


@pytest.mark.slow
@settings(max_examples=150)
@given(tables(), KEYS)
def test_any_table_gives_demand_or_one_message(tmp_path_factory, frame, keys):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    frame.to_csv(path, index=False)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", jaxnv.InputWarning)
        with contextlib.suppress(jaxnv.InputError):
            found = describe_sales(path, None, {f"demand.{key}": value for key, value in keys.items()}, None, None)
            assert json.dumps([account(found), found.keys], allow_nan=False)
        with contextlib.suppress(jaxnv.InputError):
            assert (jaxnv.Problem(products(["rye"]), jaxnv.History(frame, **keys)).scenarios.demand >= 0).all()


@settings(max_examples=200)
@given(st.lists(st.one_of(CELLS, st.text(max_size=30)), min_size=1, max_size=4))
def test_any_text_is_a_date_or_a_number_or_plainly_not(texts):
    days = read_dates(texts, None).days
    assert (np.isnat(days) | ((days >= np.datetime64("1900")) & (days < np.datetime64("2200")))).all()
    with contextlib.suppress(jaxnv.InputError):
        assert np.isfinite(Table.of({"x": texts}, "").numbers("x", signed=True)).all()
