"""Which days count for which product: closed days, launches, withdrawals, stores and spans of dates."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnv
from jaxnv.demand.hot_deck import filled_in

pytestmark = pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")

DAYS = pd.date_range("2024-04-01", periods=84)  # from a Monday


def lines(name, days, units):
    return pd.DataFrame({"date": DAYS[days], "product": name, "demand": units})


def problem(*parts, columns=None, constraints=None, substitution=None, **keys):
    sales = pd.concat(parts)
    products = {"name": list(sales["product"].unique()), "price": 3, "cost": 1, "walk_away": 1} | (columns or {})
    return jaxnv.Problem(products, jaxnv.History(sales, **keys), substitution, constraints=constraints)


def said(problem):
    return " ".join(problem.periods.notes)


SELDOM = [0, 3, 4, 9, 15, 19, 20, 26, 29]


def test_a_slow_sellers_days_with_no_row_are_days_of_no_sales():
    slow = problem(lines("lamp", SELDOM, 12))
    assert slow.scenarios.demand[0].tolist() == [12 * (day in SELDOM) for day in range(30)]
    assert 'no sales: 21 days with no row at all; if the shop was closed, set [demand] gaps = "closed"' in said(slow)
    assert jaxnv.solve(slow).total_order == 0
    for earlier_reading in ({"gaps": "closed"}, {"closed": "drop"}):
        assert problem(lines("lamp", SELDOM, 12), **earlier_reading).scenarios.demand.tolist() == [[12] * 9]


def test_a_day_is_closed_only_on_evidence():
    rng = np.random.default_rng(0)
    sometimes = (rng.random(84) < 0.6) & (DAYS.day_of_week != 6)
    sometimes[[0, 82]] = True
    slow = problem(lines("lamp", sometimes, 1))
    assert (len(slow.scenarios), "every Sunday" in said(slow)) == (72, True)

    open_days = np.setdiff1d(range(84), [17, 40])
    busy = lines("bun", open_days, rng.poisson(80, 82))
    assert (len(problem(busy).scenarios), 'gaps = "zero"' in said(problem(busy))) == (82, True)
    assert len(problem(busy, gaps="zero").scenarios) == 84
    assert len(problem(busy, gaps="zero", closed_on=[datetime.date(2024, 4, 18)]).scenarios) == 83
    assert len(problem(lines("lamp", SELDOM, 1), closed_on=["sun", "2024-04-02/2024-04-03"]).scenarios) == 25
    holiday = problem(lines("lamp", np.setdiff1d(range(84), [5, 15, *range(40, 61)]), 2))
    assert len(holiday.scenarios) == 63


@pytest.mark.parametrize(
    ("dates", "count"),
    [
        (["2024-01-01", "2024-01-08", "2024-01-29"], 5),
        (["2024-01-31", "2024-02-29", "2024-05-31"], 5),
        (["2024-01-01", "2024-01-16", "2024-02-01", "2024-02-16"], 4),
        ([7, 8, 11], 5),
    ],
)
def test_weeks_and_months_with_no_row_are_counted_in_their_own_unit(dates, count):
    assert len(problem(pd.DataFrame({"date": dates, "product": "lamp", "demand": 1})).scenarios) == count


def test_days_that_where_leaves_out_are_not_days_of_no_sales():
    sales = lines("lamp", range(30), 1).assign(promo=np.isin(range(30), SELDOM).astype(int))
    assert problem(sales, where={"promo": 1}).scenarios.demand.tolist() == [[1] * 9]


def test_a_newcomer_costs_the_others_no_history():
    found = problem(lines("bun", range(30), range(30, 60)), lines("tart", range(6, 30), 4), lines("new", [29], 3))
    assert found.scenarios.demand.tolist() == [list(range(30, 60)), [4] * 30, [3] * 30]
    assert "launched late: 'new' from 2024-04-30" in said(found)


def test_a_product_that_sold_twice_is_slow_and_not_new():
    found = problem(lines("bun", range(84), 9), lines("lamp", SELDOM, 1), lines("vase", [81, 83], 1))
    assert found.scenarios.mean[2] == pytest.approx(2 / 84)


def test_blanks_that_are_zero_are_typed_zeros():
    sales = pd.DataFrame({"date": DAYS[:12], "bun": [30] * 6 + [10] * 6, "tart": [None] * 6 + [2] * 6})
    found = jaxnv.Problem(
        {"name": ["bun", "tart"], "price": 3, "cost": 1, "walk_away": 1}, jaxnv.History(sales, blanks="zero")
    )
    assert found.scenarios.mean == pytest.approx([20, 1])


def test_a_discontinued_product_is_named_and_can_be_left_out():
    parts = lines("bun", range(20), 9), lines("stollen", range(10), 8)
    assert "'stollen' last sold 2024-04-10" in said(problem(*parts))
    assert problem(*parts).scenarios.mean == pytest.approx([9, 8])
    assert problem(*parts, discontinued="zero").scenarios.mean == pytest.approx([9, 4])
    # Not even as a cheaper thing to sell to the bun's customers.
    eager = jaxnv.Substitution("matrix", [[0, 1], [0, 0]])
    dropped = problem(*parts, discontinued="drop", substitution=eager, columns={"cost": [1, 0.1]})
    assert jaxnv.solve(dropped).orders == pytest.approx([9, 0])


def test_a_week_that_a_product_had_only_part_of_is_not_one_of_its_own():
    found = problem(lines("bun", range(84), 9), lines("tart", range(31, 84), 2), group="week")
    assert found.scenarios.demand.tolist() == [[63] * 12, [14] * 12]


@given(st.integers(0, 2**32), st.integers(20, 180))
def test_filling_in_keeps_a_products_own_distribution_and_its_tie_to_the_rest(seed, own):
    rng = np.random.default_rng(seed)
    demand = rng.poisson(np.outer([200, 50], rng.gamma(8, 1 / 8, 200))).astype(float)
    unknown = np.arange(200) < np.array([[0], [200 - own]])
    filled = filled_in(demand * ~unknown, unknown, None)
    assert (filled == demand)[~unknown].all()
    levels = np.unique(demand[1])[:, None]
    assert (
        np.abs((filled[1] <= levels).mean(axis=1) - (demand[1, -own:] <= levels).mean(axis=1)).max() <= 1 / 200 + 1e-9
    )
    assert np.corrcoef(filled)[0, 1] > 0.7


def test_since_and_until():
    sales = lines("bun", range(84), range(84))
    assert problem(sales, since="2024-04-29", until="2024-04").scenarios.demand.tolist() == [[28, 29]]
    assert problem(sales, since=datetime.date(2024, 6, 22)).scenarios.demand.tolist() == [[82, 83]]
    assert len(problem(lines("lamp", SELDOM, 1), since="2024-04-02", until="2024-04-12").scenarios) == 11
    for keys, cause in (({"since": "2025-01-01"}, "runs from 2024-04-01"), ({"until": "soon"}, "not a clear date")):
        with pytest.raises(jaxnv.InputError, match=cause):
            problem(sales, **keys)


@pytest.mark.parametrize("header", ["store", "sales_outlet_id", "Toimipiste"])
def test_outlets_are_named_whatever_their_column_is_called_and_one_may_lack_a_product(header):
    parts = [lines("bun", range(3), 5 + n).assign(**{header: 3 + n}) for n in range(2)]
    parts.append(lines("tart", range(3), 3).assign(**{header: 4}))
    assert f"solve --by {header}" in said(problem(*parts))
    alone, each = problem(*parts, where={header: 3}), jaxnv.solve_each(problem(*parts), header)
    assert jaxnv.solve(alone).orders.tolist() == each["3"].orders.tolist() == [5, 0]


WHOLE = jaxnv.Constraints(integer=True)


@pytest.mark.parametrize(
    ("columns", "orders"),
    [
        ({}, [10, 0]),
        ({"pack": [4, 1]}, [8, 0]),
        ({"min_order": [15, 0]}, [15, 0]),
        ({"min_order": [25, 0]}, [0, 0]),
        ({"fixed_cost": [21, 0]}, [0, 0]),
    ],
)
def test_the_baseline_orders_the_nearest_pack_which_may_be_none(columns, orders):
    parts = lines("bun", range(40), 9.8), lines("hamper", range(40), [1, *[0] * 9] * 4)
    result = jaxnv.backtest(problem(*parts, columns=columns, constraints=WHOLE), "global", every=20)
    assert result.orders.iloc[0].tolist() == orders
    if not columns:
        assert result.to_frame()["gain"].tolist() == [0, 0]


def test_a_backtest_knows_a_product_only_from_its_launch_and_orders_none_after_its_end():
    parts = lines("bun", range(40), 9), lines("new", range(25, 40), 5), lines("old", range(20), 2)
    result = jaxnv.backtest(problem(*parts), "global", window=10, every=10)
    assert result.orders.xs("global", level="policy").to_numpy().tolist() == [[9, 0, 2], [9, 0, 2], [9, 5, 0]]
    assert result.profits["global"].tolist() == pytest.approx([22] * 10 + [18] * 10 + [28] * 10)


def test_each_store_gets_the_backtest_that_it_would_alone(shop, cli):
    rng = np.random.default_rng(1)
    stores = {"north": 40, "south": 30, "new": 2}
    sales = pd.concat(
        lines("navy", range(days), rng.poisson(20, days)).assign(store=name) for name, days in stores.items()
    )
    path = shop(products="name,price,cost\nnavy,9,6\n", sales=sales.to_csv(index=False))
    options = ("--policy", "global", "--every", 10)
    run = cli("backtest", path, "--by", "store", "--json", *options)
    assert "store new: a backtest needs at least 3 periods" in run.err
    together = json.loads(run.out)["backtests"]
    assert [each.pop("group") for each in together] == ["north", "south"]
    for store, each in zip(stores, together, strict=False):
        assert each == json.loads(cli("backtest", path, "--set", f"demand.where.store={store}", "--json", *options).out)
    assert "south" in cli("backtest", path, "--by", "store", *options).out
