"""Prices that change: each period's margin, the sales that a cut takes from rivals, and the dip after it."""

import numpy as np
import pandas as pd
import pytest

import jaxnv

pytestmark = pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")

NAMES, DAYS = ["cola", "lemonade", "soap"], pd.date_range("2024-01-01", periods=364)
TABLE = {"name": NAMES, "price": 3, "cost": 1, "category": ["drinks", "drinks", "home"]}


def history(rivalry=0.0, dip=0.0):
    """Each product is now and then at 2 for a week, in place of 3, and then sells three times as much."""
    rng = np.random.default_rng(0)
    cut = np.repeat(rng.random((52, 3)) < 0.2, 7, axis=0)
    cut[-14:] = False
    means = 60 * 3.0**cut * (1 - rivalry * cut[:, [1, 0, 2]] * [1, 1, 0]) * (1 - dip * (np.roll(cut, 7, 0) & ~cut))
    rows = {"date": DAYS.repeat(3), "item": NAMES * 364, "qty": rng.poisson(means).ravel()}
    return pd.DataFrame(rows).assign(price=3.0 - cut.ravel(), cost=1.0)


def problem(prices, costs=1.0, sales=None, table=TABLE, **keys):
    """`prices` has a row for each day to plan."""
    future = {"date": pd.date_range("2024-12-30", periods=len(prices)).repeat(3), "item": NAMES * len(prices)}
    future |= {"price": np.ravel(prices), "cost": np.broadcast_to(costs, np.shape(prices)).ravel()}
    forecast = jaxnv.Forecast(features=["price", "cost"], future=future)
    demand = jaxnv.History(history() if sales is None else sales, columns={"quantity": "qty"})
    return jaxnv.Problem(table, demand, jaxnv.Substitution("none"), forecast=forecast, **keys)


def means(problem):
    return jaxnv.forecast(problem).pivot_table("mean", "period", "name").to_numpy()


def test_each_periods_price_and_cost_set_its_margin():
    prices, costs = np.array([[3, 2, 3], [2, 3, 3.0]]), np.array([[1, 1, 2.5], [2.2, 1, 1]])
    shop = problem(prices, costs)
    assert "below cost for 'cola' on 2024-12-31 (2 against 2.2)" in " ".join(shop.messages())
    plans = jaxnv.solve_each(shop, "period").values()
    for plan, each, price, cost in zip(plans, shop.predictions, prices, costs, strict=True):
        demand = each.scenarios.demand
        profits = price[:, None] * np.minimum(demand[:, None], demand[..., None]).mean(axis=2) - cost[:, None] * demand
        assert plan.expected_profit == pytest.approx(np.maximum(profits.max(axis=1), 0).sum())
    assert plan.orders[0] == 0


def test_a_sweep_keeps_the_periods_price():
    shop = problem([[2, 3, 3]]).changed({"substitution.rule": "similar", "defaults.walk_away": 0.5})
    swept = jaxnv.sweep(shop, {"products.price": [3, 4]})
    assert swept["expected_profit"].to_numpy() == pytest.approx(jaxnv.solve(shop).expected_profit, rel=1e-3)
    assert jaxnv.solve_each(shop, "period")["2024-12-30"].objective == pytest.approx(jaxnv.solve(shop).objective, 1e-4)


def test_a_price_that_is_something_else_can_be_told_so():
    shop = problem([[300, 300, 300]])
    assert 'columns.price = ""' in " ".join(shop.messages())
    assert jaxnv.solve(shop.changed({"demand.columns.price": ""})).expected_profit < 3 * 2 * 60


def test_a_cost_at_or_below_salvage_is_refused():
    with pytest.raises(jaxnv.InputError, match=r"'cost' of 'cola' for 2024-12-30 is not above its salvage"):
        problem([[3, 3, 3]], 0.4, table=TABLE | {"salvage": 0.5})


def test_a_backtest_scores_each_day_at_its_own_price():
    sales = history()[:-60]
    result = jaxnv.backtest(problem([[3, 3, 3]], sales=sales), window=300, every=44)
    sold, price = (sales.pivot_table(column, "date", "item")[300:].to_numpy() for column in ("qty", "price"))
    orders = result.orders.xs("global", level="policy").to_numpy()
    assert (price == 2).any()
    assert result.profits["global"].to_numpy() == pytest.approx((price * np.minimum(sold, orders) - orders).sum(axis=1))


def test_where_stock_keeps_each_period_has_its_own_margin():
    table = TABLE | {"lead_time": 1, "shelf_life": 1}
    prices = np.array([[3, 3, 3], [2, 3, 3], [3, 3, 3], [3, 3, 3.0]])
    costs = np.ones((4, 3)) + np.outer([0, 1, 0, 0], [1.5, 0, 0])
    shop = problem(prices, costs, table=table, replenishment=jaxnv.Replenishment())
    plan = jaxnv.solve(shop)
    # Today's order can be sold only tomorrow, when each cola loses 0.50.
    assert plan.orders[0] == 0
    assert plan.orders[1:] == pytest.approx(
        np.quantile(shop.predictions[0].following[0].scenarios.demand[1:], 2 / 3, 1), rel=0.05
    )
    assert plan.profit[0] == pytest.approx(0.75 * plan.profit[2], rel=0.06)


@pytest.mark.parametrize(("rivalry", "dip"), [(0.4, 0), (0, 0.3), (0, 0)])
def test_rivals_and_the_dip_are_learnt_only_where_the_data_show_them(rivalry, dip):
    found = means(problem([[2, 3, 3]] * 7 + [[3, 3, 3]] * 7, sales=history(rivalry, dip)))
    assert found[3] == pytest.approx([180, 60 * (1 - rivalry), 60], rel=0.08)
    assert found[10] == pytest.approx([60 * (1 - dip), 60, 60], rel=0.08)
