"""Reading suppliers, and the orders that were placed."""

import numpy as np
import pandas as pd
import pytest

import jaxnv
from jaxnv.errors import warnings_held

PROBLEM = """
products = "products.csv"
suppliers = "suppliers.csv"
[demand]
history = "sales.csv"
[substitution]
rule = "none"
[constraints]
integer = true
[replenishment]
"""
PRODUCTS = "name,price,cost,holding_cost,supplier,code\nmilk,2,1,0.01,Dairy,007\nrice,3,2,0.01,dry goods,=A1\n"
SUPPLIERS = 'name,order_on,lead_time,min_value\nDairy,"Mon, Thu",1,20\nDry goods,,"2: 70%; 4: 30%",\n'
# It ends on Sunday 2024-06-02.
SALES = pd.DataFrame({"date": pd.date_range(end="2024-06-02", periods=56), "milk": 10, "rice": 2}).to_csv(index=False)


@pytest.fixture
def loaded(shop):
    def load(more="", **tables):
        with warnings_held() as said:
            problem = jaxnv.load(
                shop(
                    **{"problem": PROBLEM + more, "products": PRODUCTS, "suppliers": SUPPLIERS, "sales": SALES} | tables
                )
            )
        return problem, " ".join(said)

    return load


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"products": PRODUCTS.replace("Dairy", "Diary")},
            "products.csv: line 2, column 'supplier': .*'Diary' is not among .*'Dairy'",
        ),
        ({"products": PRODUCTS.replace("supplier", "suplier")}, "'supplier' is missing.*'suplier'"),
        (
            {"suppliers": SUPPLIERS.replace("Thu", "Thr")},
            "suppliers.csv: line 2, order_on: for 'Dairy', 'Thr' is not a weekday",
        ),
        ({"suppliers": SUPPLIERS.replace("30%", "20%")}, "line 3, lead_time: .*sum to 0.9"),
        ({"suppliers": SUPPLIERS.replace(",1,20", ",1-2,20")}, "line 2, lead_time: .*'1-2' is not a number"),
        ({"suppliers": SUPPLIERS.replace("min_value", "Minimum order")}, "did you mean 'min_value'"),
        ({"suppliers": SUPPLIERS + "dairy,,1,\n"}, "line 4, name: .*also that of line 2"),
        ({"sales": "milk,rice\n10,2\n9,3\n"}, "suppliers.csv: line 2, order_on: for 'Dairy', order_on needs dates"),
        (
            {"sales": "date,milk,rice\n2024-05-06,70,9\n2024-05-13,60,9\n2024-05-20,65,8\n"},
            "line 2, order_on: .*periods of a day",
        ),
        ({"more": 'unmet = "backordered"'}, "'milk', backorders cost nothing"),
        ({"more": "fixed = {mlk = 3}"}, "'mlk' is not a product; did you mean 'milk'"),
        (
            {"more": "fixed = {milk = 3}\ncounted_on = 2024-06-04"},
            "'milk' cannot be ordered today, but next on Thu 2024-06-06",
        ),
        (
            {"more": 'orders = "past.csv"', "past": "name,ordered,received\nmilk,2024-05-06,2024-05-03\n"},
            "past.csv: line 2.* is before",
        ),
        (
            {"more": 'orders = "past.csv"', "past": "name,ordered,due\nmilk,2024-05-30,2024-06-05\n"},
            "past.csv: line 2: .*has no units",
        ),
    ],
)
def test_bad_input_is_refused_by_its_row(loaded, tables, message):
    with pytest.raises(jaxnv.InputError, match=message):
        loaded(**tables)


@pytest.mark.parametrize(
    "spelling", ["2: 70%; 4: 30%", "2=0.7, 4=0.3", "2:0,7;4:0,3", "2:0.7,4:0.3", {2: 0.7, "4": 0.3}]
)
def test_lead_times_may_be_spelt_in_several_ways(spelling):
    assert jaxnv.Supplier("a", lead_time=spelling).lead_times == pytest.approx({2: 0.7, 4: 0.3})


@pytest.mark.parametrize(
    "days", ["Sun, 25 December 2024", "Sun; Dec 25, 2024", "Sunday 2024-12-25", ["sun", "2024-12-25"]]
)
def test_days_without_delivery_may_be_spelt_in_several_ways(days):
    weekdays, dates = jaxnv.Supplier("a", no_delivery=days).days_without_delivery
    assert (weekdays, dates.astype(str).tolist()) == ([6], ["2024-12-25"])


def test_a_term_can_be_changed_and_a_products_own_lead_time_comes_first(loaded):
    problem = loaded()[0].changed(
        {"suppliers.Dairy.lead_time": 3, "products.rice.lead_time": 5, "defaults.lead_time": 9}
    )
    assert problem.sources.timetable.longest_leads.tolist() == [3, 5]


def test_lead_times_are_learnt_from_receipts_and_open_orders_are_on_the_way(loaded):
    taken = {"05-01": "05-03", "05-06": "05-08", "05-13": "05-18", "05-20": "05-22"}
    past = "Item,Qty,Order date,Due,Received\n" + "".join(f"rice,9,2024-{a},,2024-{b}\n" * 2 for a, b in taken.items())
    past += "rice,5,2024-05-31,2024-06-05,\nrice,7,2024-05-27,2024-05-30,\n"
    past += "rice,99,2024-01-02,2024-01-05,\nmilk,30,2024-05-30,2024-06-03,\n"
    problem, said = loaded('orders = "past.csv"', past=past, suppliers=SUPPLIERS.replace('"2: 70%; 4: 30%"', ""))
    sourcing = problem.sources.timetable.sourcing
    assert dict(zip(sourcing.lead_times[:, 1], sourcing.chances[:, 1], strict=True)) == {2: 0.75, 5: 0.25}
    assert problem.stock.on_shelf.tolist() == [[30], [0]]
    assert problem.stock.on_order.tolist() == [[0, 0, 0, 0], [7, 5, 0, 0]]
    assert "overdue" in said


def test_an_order_that_the_count_lists_is_not_counted_twice(loaded):
    past, count = (
        "name,units,ordered,arrives\nrice,5,2024-05-31,2024-06-05\n",
        "name,quantity,on_order\nrice,1,5\nmilk,3,0\n",
    )
    problem, _ = loaded('orders = "past.csv"\nstock = "count.csv"', past=past, count=count)
    assert problem.stock.on_order.sum() == 5


def test_an_interval_runs_from_the_last_order(loaded):
    suppliers = "name,every,lead_time\nDairy,14,1\nDry goods,7,1\n"
    past = "name,units,ordered\nmilk,5,2024-05-27\nrice,5,2024-05-27\n"
    assert loaded('orders = "past.csv"', past=past, suppliers=suppliers)[0].sources.timetable.first_orders.tolist() == [
        7,
        0,
    ]


def test_a_negative_count_is_owed_where_customers_wait(loaded):
    more = 'unmet = "backordered"\nstock = "count.csv"\n[defaults]\nshortage_cost = 1'
    problem, said = loaded(more, count="name,quantity\nmilk,-4\nrice,6\n")
    np.testing.assert_array_equal(problem.stock.on_shelf, [[-4], [6]])
    assert "taken as backorders" in said
