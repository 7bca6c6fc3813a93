"""Demand and substitution from sales that sold out, against a simulator that shares no code with the fit."""

import json
import shlex
import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxnv
from experiments.sell_outs.peers import best_orders
from experiments.sell_outs.shops import Shop, as_history, by_market_share, sales_of
from jaxnv.demand.estimation import posterior
from tests.oracles import similar_by_loops

pytestmark = pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")

# Most cases have this shape, so that they share a compilation.
SHOP = Shop(np.array([60.0, 40, 25]), np.full(3, 0.3), 0.2, 0.2, np.array([4.0, 5, 6]), np.array([1.0, 2, 2]))
DAYS, NAMES = pd.date_range("2023-01-02", periods=380), SHOP.names
DEMAND = SHOP.demand(len(DAYS), np.random.default_rng(0))
STOCK = np.array([[50.0, 60, 40], [90, 33, 40], [90, 60, 21]])[np.random.default_rng(1).integers(3, size=len(DAYS))]
HISTORY = as_history(DAYS, NAMES, sales_of(DEMAND, STOCK, SHOP.fractions), STOCK)


def problem(history=HISTORY, column="sold_out", products=None, forecast=None, keys=None, **substitution):
    table = {"name": NAMES, "price": SHOP.prices, "cost": SHOP.costs} | (products or {})
    demand = jaxnv.History(history, **{"columns": {column: column}} | (keys or {}))
    return jaxnv.Problem(table, demand, jaxnv.Substitution(**substitution or {"estimate": True}), forecast=forecast)


def means(problem):
    return jaxnv.estimate(problem).products["mean_demand"].to_numpy()


@pytest.mark.parametrize(("rule", "categories"), [("similar", "aaa"), ("similar", "aba"), ("market-share", "aba")])
def test_rates_are_found_under_the_rule_similar_and_within_groups(rule, categories):
    prices = SHOP.prices if rule == "similar" else np.ones(3)
    fractions = similar_by_loops(list(categories), prices, DEMAND.mean(axis=0), np.full(3, 0.2))
    history = as_history(DAYS, NAMES, sales_of(DEMAND, STOCK, fractions), STOCK)
    keys = {"rule": rule, "within": "category", "estimate": True, "most_at_stake": 0.02}
    found = jaxnv.estimate(shop := problem(history, products={"category": list(categories)}, **keys))
    assert found.products["mean_demand"].to_numpy() == pytest.approx(DEMAND.mean(axis=0), rel=0.02)
    with_rivals = found.products[fractions.any(axis=1)]
    assert (with_rivals["walk_away_low"] < 0.2).all()
    assert with_rivals["walk_away"].to_numpy() == pytest.approx(0.2, abs=0.15)
    (flows,) = found.flows.values()
    assert not (flows * (fractions == 0)).any()
    assert not (jaxnv.solve(shop).sales_matrix * (fractions + np.eye(3) == 0)).any()


def test_demand_and_rates_are_found_and_the_plan_is_nearly_the_best():
    result = jaxnv.estimate(problem()).to_dict()
    prior = jaxnv.estimate(problem(as_history(DAYS, NAMES, DEMAND, DEMAND + 5))).products
    for product, true in zip(result["products"], DEMAND.mean(axis=0), strict=True):
        assert product["mean_demand"] == pytest.approx(true, rel=0.02)
        assert product["mean_demand_interval"][0] < true < product["mean_demand_interval"][1]
        assert product["walk_away"] == pytest.approx(0.2, abs=0.1)
        assert product["walk_away_interval"][0] < 0.2 < product["walk_away_interval"][1] < prior["walk_away_high"].min()
    assert [each["sold_out_share"] for each in result["products"]] == pytest.approx(
        HISTORY.groupby("product")["sold_out"].mean().tolist()
    )
    truth = SHOP.demand(20_000, np.random.default_rng(2))
    # The simulator's shop lists every product, so it cannot score a plan that drops one.
    orders = jaxnv.solve(problem(products={"required": True})).orders
    assert SHOP.profit(orders, truth) > 0.996 * SHOP.profit(best_orders(SHOP, truth), truth)


def test_every_draw_would_have_given_the_sales_that_were_seen():
    found = problem(products={"walk_away": 0.2, "share": SHOP.means}, estimate=False)
    draws = found.scenarios.demand.T.reshape(-1, *DEMAND.shape)
    sales = HISTORY["demand"].to_numpy().reshape(DEMAND.shape)
    assert np.abs(sales_of(draws, STOCK, SHOP.fractions) - sales).mean() < 0.002 * sales.mean()
    assert (draws == DEMAND)[:, (sales < STOCK).all(axis=1)].all()
    assert found.customers.walk_away.tolist() == [0.2] * 3


@pytest.mark.slow
def test_each_way_of_saying_it_and_either_shape_gives_the_same():
    wide = HISTORY.pivot_table(["demand", "sold_out"], "date", "product")
    wide.columns = [name if kind == "demand" else f"{name} gone" for kind, name in wide.columns]
    assert means(problem(wide, keys={"columns": {"sold_out": "{name} gone"}})).tolist() == means(problem()).tolist()
    assert (
        means(problem(HISTORY.assign(in_stock=~HISTORY["sold_out"]), "in_stock")).tolist() == means(problem()).tolist()
    )
    assert means(problem(column="left_over")) == pytest.approx(means(problem(column="stock")), rel=0.005)
    assert means(problem(column="stock")) == pytest.approx(DEMAND.mean(axis=0), rel=0.025)


def test_a_blank_is_not_known():
    history = HISTORY.assign(sold_out=HISTORY["sold_out"].where(np.random.default_rng(3).random(len(HISTORY)) > 0.25))
    assert means(problem(history)) == pytest.approx(DEMAND.mean(axis=0), rel=0.03)


def test_the_part_of_the_period_on_sale_and_days_with_none():
    stock = STOCK * (np.random.default_rng(4).random(STOCK.shape) > 0.1)
    wanted = DEMAND + np.maximum(DEMAND - stock, 0) @ SHOP.fractions
    history = as_history(DAYS, NAMES, np.minimum(wanted, stock), stock).assign(
        in_stock=np.minimum(stock / wanted, 1).ravel()
    )
    found = jaxnv.estimate(problem(history, "in_stock")).products
    assert found["mean_demand"].to_numpy() == pytest.approx(DEMAND.mean(axis=0), rel=0.025)
    assert found["walk_away"].to_numpy() == pytest.approx(0.2, abs=0.12)


@pytest.mark.slow
def test_slow_sellers_stay_whole():
    ratios = []
    for rng in map(np.random.default_rng, (5, 6, 7)):
        demand, stock = rng.poisson([0.6, 1.5, 3], DEMAND.shape), rng.integers([1, 1, 2], [3, 4, 6], DEMAND.shape)
        found = problem(as_history(DAYS, NAMES, np.minimum(demand, stock), stock), rule="none")
        result, true = jaxnv.estimate(found).products, demand.mean(axis=0)
        assert ((result["mean_demand_low"] < true) & (true < result["mean_demand_high"])).all()
        assert (found.scenarios.demand % 1 == 0).all()
        ratios.append(result["mean_demand"].sum() / true.sum())
    # One history's error is partly chance, so the bias is judged over several. Sales alone are 19% short.
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_a_matrix_is_learnt_where_the_data_show_it():
    true = np.array([[0, 0, 0.8], [0.7, 0, 0], [0, 0.1, 0]])
    # Every fourth day has everything in stock. Without such days, sales show only the differences between the rates.
    stock = np.where(np.arange(len(DAYS))[:, None] % 4 == np.arange(3), 0, 1000.0)
    demand = SHOP._replace(spreads=np.full(3, 0.1)).demand(len(DAYS), np.random.default_rng(0))
    found = problem(as_history(DAYS, NAMES, sales_of(demand, stock, true), stock), rule="matrix", estimate=True)
    assert found.customers.matrix == pytest.approx(true, abs=0.1)
    low, middle, high = jaxnv.estimate(found).matrix
    assert ((low <= middle) & (middle <= high)).all()


def test_a_forecast_learns_from_demand_and_the_fit_knows_the_weekday():
    week = np.array([1, 1, 1, 1, 1, 2, 1.5])[DAYS.day_of_week, None]
    stock = SHOP.means * week * np.random.default_rng(6).uniform(0.8, 1.2, DEMAND.shape)
    history = as_history(DAYS, NAMES, sales_of(DEMAND * week, stock, SHOP.fractions), stock)
    found = jaxnv.forecast(problem(history, forecast=jaxnv.Forecast(periods=7)))
    assert found["mean"].sum() == pytest.approx(8.5 * SHOP.means.sum(), rel=0.04)


@pytest.mark.slow
def test_outlets_are_estimated_apart_and_share_their_rates():
    stores = pd.concat([HISTORY.assign(store="a"), as_history(DAYS, NAMES, DEMAND / 2, DEMAND).assign(store="b")])
    found = jaxnv.estimate(problem(stores), by="store").products.set_index("group")
    assert found.loc["b", "mean_demand"].to_numpy() == pytest.approx(DEMAND.mean(axis=0) / 2)
    assert found.loc["a", "walk_away"].tolist() == found.loc["b", "walk_away"].tolist()
    assert means(problem(stores)) == pytest.approx(found.groupby("name")["mean_demand"].sum().to_numpy())
    assert means(problem(stores, keys={"group": "week"})) == pytest.approx(7 * means(problem(stores)), rel=0.01)
    plans = jaxnv.solve_each(problem(stores), "store")
    assert plans["a"].demand == pytest.approx(found.loc["a", "mean_demand"].to_numpy())


@pytest.mark.slow
def test_a_second_table_says_what_was_in_stock_for_periods_across():
    def across(values):
        return pd.DataFrame(values.T, pd.Index(NAMES, name="product"), DAYS.astype(str)).reset_index()

    sales, sold_out = (HISTORY[column].to_numpy().reshape(DEMAND.shape) for column in ("demand", "sold_out"))
    found = problem(across(sales), keys={"columns": None, "in_stock": across(~sold_out)[::-1]})
    assert means(found).tolist() == means(problem()).tolist()


def test_with_no_sell_outs_it_is_the_plain_history_and_the_prior():
    history = as_history(DAYS, NAMES, DEMAND, DEMAND + 1)
    with pytest.warns(jaxnv.InputWarning, match="stay at their prior"):
        found = problem(history, "left_over", {"walk_away": 0.65})
    plain = jaxnv.Problem({"name": NAMES, "price": SHOP.prices, "cost": SHOP.costs, "walk_away": 0.65}, history)
    assert jaxnv.solve(found).to_dict() == jaxnv.solve(plain).to_dict()
    assert jaxnv.estimate(found).products["walk_away"].tolist() == [0.65] * 3


@pytest.mark.slow
def test_products_that_sell_out_together_or_always_say_so():
    together = np.where((np.arange(len(DAYS)) % 3 == 0)[:, None], 0.3 * SHOP.means, 1000)
    with pytest.warns(jaxnv.InputWarning, match="cannot tell where the customers"):
        found = problem(as_history(DAYS, NAMES, np.minimum(DEMAND, together), together), products={"walk_away": 0.65})
    assert found.customers.walk_away.tolist() == [0.65] * 3
    always = np.array([15.0, 1000, 1000])
    with pytest.warns(jaxnv.InputWarning, match="'p0' sold out in nearly every period.*stock 30% more"):
        found = problem(as_history(DAYS, NAMES, sales_of(DEMAND, always, SHOP.fractions), always))
    assert 15 < means(found)[0] < 100


def test_a_fit_that_does_not_settle_is_not_silent(monkeypatch):
    monkeypatch.setattr(posterior, "_TOO_FEW", 1e9)
    with pytest.warns(jaxnv.InputWarning, match="did not converge"):
        jaxnv.solve(problem(products={"walk_away": 0.41}))


@pytest.mark.slow
def test_the_studies_plan_on_the_estimate_and_a_sweep_fits_once(monkeypatch):
    fits, sampled = [], posterior._sampled
    monkeypatch.setattr(posterior, "_sampled", lambda *given: fits.append(1) or sampled(*given))
    found = problem(products={"walk_away": 0.42})
    swept = jaxnv.sweep(found, {"products.p0.price": [4, 5], "constraints.max_products": [3]})
    assert swept["expected_profit"][0] == pytest.approx(jaxnv.solve(found).expected_profit, rel=1e-4)
    assert jaxnv.sensitivity(found).plan.demand == pytest.approx(means(found))
    assert jaxnv.simplified(found, one_mode=True).customers.walk_away == pytest.approx(found.customers.walk_away)
    assert "What sold out" in jaxnv.html_report(found, jaxnv.solve(found))
    assert len(fits) == 1
    low, high = (found.changed({"products.walk_away": prior}).customers.walk_away.mean() for prior in (0.05, 0.95))
    assert low < high - 0.1


@pytest.mark.slow
@pytest.mark.parametrize("forecast", [None, jaxnv.Forecast()], ids=["plain", "forecast"])
def test_a_backtest_scores_on_recorded_sales_and_never_looks_ahead(forecast):
    later = HISTORY["date"] >= DAYS[370]
    changed = HISTORY.assign(demand=HISTORY["demand"] * (1 + 2 * later), sold_out=HISTORY["sold_out"] | later)
    before, after = (
        jaxnv.backtest(problem(each, forecast=forecast), "global", window=360, every=20) for each in (HISTORY, changed)
    )
    unchanged = before.orders.index.get_level_values("from") <= str(DAYS[370].date())
    pd.testing.assert_frame_equal(before.orders[unchanged], after.orders[unchanged])
    orders, sales = before.orders.iloc[-1].to_numpy(), HISTORY["demand"].to_numpy()[-3:]
    assert before.profits["global"].iloc[-1] == pytest.approx(
        SHOP.prices @ np.minimum(orders, sales) - SHOP.costs @ orders
    )
    assert "scored on the recorded sales" in before.to_dict()["scored_on"]


@pytest.mark.parametrize(
    ("columns", "change", "cause"),
    [
        (["stock"], {"stock": 1}, "column 'stock': the sales of .* are above the stock of 1"),
        (["left_over"], {"left_over": -2}, "column 'left_over': -2 is negative"),
        (["in_stock"], {"in_stock": 1.5}, "column 'in_stock': should be a part of the period, from 0 to 1, not 1.5"),
        (["sold_out"], {"sold_out": "maybe"}, "column 'sold_out': should be true or false, not 'maybe'"),
        (["stock", "left_over"], {"left_over": 999}, "column 'left_over': 999 left contradicts a stock of"),
        (["left_over", "sold_out"], {"left_over": 3, "sold_out": True}, "column 'sold_out': true contradicts the 3"),
        (["in_stock", "sold_out"], {"in_stock": 0.5, "sold_out": False}, "column 'sold_out': false contradicts"),
    ],
)
def test_bad_input_names_the_row(columns, change, cause):
    history = HISTORY.assign(in_stock=1).astype(object)
    history.loc[7, list(change)] = list(change.values())
    with pytest.raises(jaxnv.InputError, match=f"row 8, {cause}"):
        problem(history, keys={"columns": {column: column for column in columns}})


def test_an_estimate_needs_the_sell_outs():
    with pytest.raises(jaxnv.InputError, match=r"\[substitution\] estimate: needs a history that says when"):
        problem(keys={"columns": None})


@pytest.mark.parametrize(
    ("header", "values", "role", "asks"),
    [
        ("Waste", "left_over", "left_over", False),
        ("Returns to bakery", "left_over", "left_over", False),
        ("Returns", "left_over", "left_over", True),
        ("Closing stock", "left_over", "left_over", False),
        ("Stock", "left_over", "left_over", False),
        ("Stock", "stock", "stock", False),
        ("Hours out of stock", "hours", "sold_out", False),
        ("Stock value", "stock", None, False),
    ],
)
def test_init_recognises_such_columns_or_asks(header, values, role, asks, cli, tmp_path):
    history = HISTORY.assign(hours=3 * HISTORY["sold_out"])
    history[["date", "product", "demand"]].assign(**{header: history[values]}).to_csv(tmp_path / "s.csv", index=False)
    run = cli("init", tmp_path, "--from", tmp_path / "s.csv")
    assert run.code == 2 * asks
    if asks:
        cli(
            "init",
            tmp_path,
            "--from",
            tmp_path / "s.csv",
            *shlex.split(run.err[run.err.index("--set") :].partition(" (")[0]),
        )
    written = tomllib.loads((tmp_path / "problem.toml").read_text())
    assert (written["demand"]["columns"].get(role), written["substitution"].get("estimate")) == (
        (header, True) if role else (None, None)
    )


def test_from_a_wide_file_with_waste_to_the_estimate(cli, tmp_path):
    wide = HISTORY.pivot_table(["demand", "left_over"], "date", "product")
    wide.columns = [name if kind == "demand" else f"{name} waste" for kind, name in wide.columns]
    wide.to_csv(tmp_path / "s.csv")
    assert "'{name} waste'" in cli("init", tmp_path, "--from", tmp_path / "s.csv").out
    keys = (tmp_path / "problem.toml", "--set", "defaults.price=4", "--set", "defaults.cost=1")
    found = json.loads(cli("estimate", *keys, "--json").out)["products"]
    assert [product["mean_demand"] for product in found] == pytest.approx(DEMAND.mean(axis=0), rel=0.03)
    assert "95% interval" in cli("estimate", *keys, "--out", tmp_path / "estimate.xlsx").out


def test_the_simulators_customers_are_the_solvers():
    table = {"name": NAMES, "price": SHOP.prices, "cost": SHOP.costs, "walk_away": 0.2, "share": SHOP.means}
    sales = sales_of(DEMAND, STOCK[0], by_market_share(SHOP.means, 0.2)).mean(axis=0)
    assert jaxnv.evaluate(jaxnv.Problem(table, DEMAND), STOCK[0]).sales_matrix.sum(axis=0) == pytest.approx(sales)
