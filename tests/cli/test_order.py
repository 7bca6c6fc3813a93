"""Ordering week after week, and for many stores, through the commands."""

import json

import numpy as np
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

import jaxnv
from jaxnv.errors import warnings_held
from jaxnv.files.new_sales import joined_sales
from jaxnv.files.tables import read_table
from jaxnv.report.purchase_orders import unique_names
from tests.problem.test_purchasing import PROBLEM, PRODUCTS, SALES

pytestmark = pytest.mark.usefixtures("first_weights")
SUPPLIERS = 'name,order_on,lead_time,min_value\nDairy,"Mon, Thu",1,20\nDry goods,Mon,5,30\n'


def table(path):
    return pd.read_csv(path, dtype={"code": str})


def test_next_time_is_one_command_and_nothing_typed_is_lost(shop, cli, tmp_path):
    export = "date,milk,rice,jam\n" + "".join(f"2024-06-0{day},10,2,4\n" for day in range(2, 6))
    count = "name,quantity\nmilk,10\nrice,10\n"
    path = shop(
        problem=f"# mine{PROBLEM}", products=PRODUCTS, suppliers=SUPPLIERS, sales=SALES, export=export, count=count
    )
    cli("order", path, "--stock", tmp_path / "count.csv")
    monday = tmp_path / "orders" / "2024-06-03"
    milk, rice = table(monday / "Dairy.csv").iloc[0], table(monday / "Dry goods.csv").iloc[0]
    assert milk[["code", "arrives", "min_value"]].tolist() == ["007", "2024-06-04", 20]
    assert milk["units"] == milk["order_total"] == pytest.approx(30, abs=1)
    assert rice[["code", "arrives"]].tolist() == ["'=A1", "2024-06-08"]
    book = CalamineWorkbook.from_path(monday / "plan.xlsx")
    assert book.sheet_names[:4] == ["attention", "suppliers", "Dairy", "Dry goods"]
    assert read_table(monday / "plan.xlsx#Dry goods", ["code"]).texts("code").tolist() == ["=A1"]

    typed = path.read_text()
    assert "give --stock too" in cli("order", path, "--sales", tmp_path / "export.csv").err
    news = "--sales", tmp_path / "export.csv", "--stock", tmp_path / "count.csv"
    assert "not a product" in cli("order", path, *news, "--set", "replenishment.fixed.jam=3").err
    assert path.read_text() == typed
    assert not list(tmp_path.glob("exports/sales*"))

    run = cli("order", path, *news, "--json")
    assert "1 new product sold, and not planned: 'jam'" in run.err
    assert [product["on_order"] for product in json.loads(run.out)["products"]] == [0, rice["units"]]
    assert [each.name for each in tmp_path.glob("orders/2024-06-06/*.csv")] == ["Dairy.csv"]
    cli("order", path, "--set", "replenishment.fixed.milk=50")
    assert table(tmp_path / "orders/2024-06-06/Dairy.csv")["units"].tolist() == [50]
    assert table(tmp_path / "orders/2024-06-06 replaced/Dairy.csv")["units"][0] == pytest.approx(40, abs=1)
    assert path.read_text().startswith("# mine")
    assert "fixed" not in path.read_text()
    assert (tmp_path / "products.csv").read_text() == PRODUCTS
    with warnings_held():
        assert len(jaxnv.load(path).periods) == 59


def long_form(days, units):
    return pd.DataFrame({"Date": np.repeat(days, 2), "Item": ["milk", "rice"] * len(days), "Qty": units})


LAYOUTS = {
    "long": lambda rows: rows.to_csv(index=False),
    "German": lambda rows: rows.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y"),
    "day first": lambda rows: rows.to_csv(index=False, date_format="%d/%m/%Y"),
    "wide": lambda rows: rows.pivot_table("Qty", "Date", "Item").to_csv(),
    "across": lambda rows: rows.assign(Date=rows["Date"].astype(str)).pivot_table("Qty", "Item", "Date").to_csv(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_new_export_replaces_the_days_that_it_overlaps(layout, shop, tmp_path):
    old, new = (
        long_form(pd.date_range("2024-05-06", "2024-06-03"), 2.5),
        long_form(pd.date_range("2024-06-03", "2024-06-05"), 4.5),
    )
    path = shop(
        problem=PROBLEM, products=PRODUCTS, suppliers=SUPPLIERS, sales=LAYOUTS[layout](old), export=LAYOUTS[layout](new)
    )
    with warnings_held():
        (tmp_path / "sales.csv").write_text(joined_sales(jaxnv.load(path), tmp_path / "export.csv").text)
        periods = jaxnv.load(path).periods
    assert periods.demand.tolist() == [[2.5] * 28 + [4.5] * 3] * 2
    assert str(periods.days[-1]) == "2024-06-05"


def test_an_export_of_part_of_the_shop_erases_nothing(shop, tmp_path):
    def joined(export):
        with warnings_held():
            problem = jaxnv.load(
                shop(
                    problem=PROBLEM,
                    products=PRODUCTS,
                    suppliers=SUPPLIERS,
                    sales=old.to_csv(index=False),
                    export=export.to_csv(index=False),
                )
            )
        return joined_sales(problem, tmp_path / "export.csv")

    old, new = (
        long_form(pd.date_range(*ends), 3) for ends in (("2024-05-06", "2024-06-02"), ("2024-06-01", "2024-06-05"))
    )
    old = pd.concat([old.assign(store="north"), old.assign(store="south")])
    north = joined(new.assign(store="north"))
    assert north.total == 3 * (len(old) + 6)
    assert "has nothing for store 'south'" in north.notes[0]
    with pytest.raises(jaxnv.InputError, match="has nothing for 'rice'"):
        joined(new.assign(store="north").query("Item == 'milk'"))
    assert (
        "starts on 2024-06-05, and the history ended on 2024-06-02"
        in joined(new.assign(store="north").tail(2)).notes[1]
    )
    (tmp_path / "sales.csv").write_text(north.text)
    with warnings_held():
        plans = jaxnv.solve_each(jaxnv.load(tmp_path / "problem.toml"), "store")
    assert {day for plan in plans.values() for day in plan.purchases.lines["ordered"]} == {"2024-06-06"}


def test_each_store_has_its_own_range_limits_and_orders(shop, cli, tmp_path):
    rows = long_form(pd.date_range(end="2024-06-02", periods=28), 10)
    sales = pd.concat([rows.assign(store="north"), rows.query("Item == 'milk'").assign(store="<south>")]).to_csv(
        index=False
    )
    problem = PROBLEM.replace("integer = true", "integer = true\nbudget = 500\nstores.'<south>'.budget = 25")
    path = shop(problem=problem, products=PRODUCTS, suppliers=SUPPLIERS, sales=sales)
    run = cli("order", path, "--by", "store")
    folder = tmp_path / "orders" / "2024-06-03"
    milk, rice = table(folder / "Dairy.csv").set_index("store"), table(folder / "Dry goods.csv").set_index("store")
    assert milk["units"].to_dict() == pytest.approx({"north": 30, "<south>": 25}, abs=1)
    assert list(rice.index) == ["north"]
    spent = milk["line_cost"].sum() + rice["line_cost"].sum()
    assert f"Each store has its own budget, from 25 to 500. Together the 2 spend {spent:g}." in run.out
    assert "&lt;south&gt;" in (folder / "plan.html").read_text()
    assert "<south>" not in (folder / "plan.html").read_text()
    with warnings_held():
        plans = jaxnv.solve_each(jaxnv.load(path, {"replenishment.counted_on": "2024-06-06"}), "store")
    assert [plan.ahead.on_order.tolist() for plan in plans.values()] == [[0, rice["units"]["north"]], [0, 0]]
    assert plans["<south>"].rule(np.zeros((2, 1))).tolist() == [25, 0]


def test_any_supplier_has_a_name_that_a_file_and_a_sheet_accept():
    names = unique_names(["A/B", "a_b", "", "..", "CON", "plan", "x" * 40, "x" * 41], 31, ["Plan"])
    assert list(names.values()) == [
        "A_B",
        "a_b (2)",
        "no supplier",
        "no supplier (2)",
        "CON_",
        "plan (2)",
        "x" * 31,
        "x" * 25 + " (2)",
    ]
