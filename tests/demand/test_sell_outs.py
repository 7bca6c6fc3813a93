"""Demand and substitution from sales that sold out, against a simulator that shares no code with the fit."""

import json
import shlex
import tomllib
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats

import jaxnv
from experiments.sell_outs.peers import best_orders
from experiments.sell_outs.shops import Shop, as_history, by_market_share, sales_of
from jaxnv.demand.estimation import density, hamiltonian, posterior, state
from jaxnv.demand.estimation.effective_size import effective_size
from jaxnv.demand.estimation.noise import Noise
from jaxnv.demand.estimation.prepare import arrays
from jaxnv.demand.history.read import periods_of
from jaxnv.demand.history.sales import open_sales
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
        assert product["walk_away_effective_size"] > 30
        assert product["mean_demand_effective_size"] > 30
    assert not result["notes"]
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
    assert [each["walk_away_effective_size"] for each in jaxnv.estimate(found).to_dict()["products"]] == [None] * 3


@pytest.mark.parametrize("correlation", [0, 0.5, 0.95])
def test_the_effective_size_of_an_autoregression_is_its_closed_form(correlation):
    shocks = np.random.default_rng(0).normal(size=(20_001, 16))
    sizes = effective_size(np.column_stack([signal.lfilter([1], [1, -correlation], shocks, axis=0), np.ones(20_001)]))
    assert sizes[:-1].mean() == pytest.approx(20_001 * (1 - correlation) / (1 + correlation), rel=0.06)
    assert np.isnan(sizes[-1])


def test_a_rate_that_is_mostly_its_prior_says_so():
    stock = np.where(np.arange(len(DAYS))[:, None] < 45, STOCK, 1000)
    with pytest.warns(jaxnv.InputWarning, match="the walk_away of .* is mostly its prior"):
        jaxnv.estimate(problem(as_history(DAYS, NAMES, sales_of(DEMAND, stock, SHOP.fractions), stock)))


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "few"), [("market-share", 2), ("matrix", 1)])
def test_the_move_of_the_rates_agrees_with_quadrature(rule, few, monkeypatch):
    """Two products that sell out, often together. With the law of demand held, the rates' posterior is an integral."""
    shop, stock = Shop(np.array([50.0, 50]), np.full(2, 0.3), 0, 0.2, np.ones(2), np.ones(2)), np.full((64, 2), 52.0)
    sales = sales_of(shop.demand(64, np.random.default_rng(0)), stock, shop.fractions)
    history = jaxnv.History(as_history(DAYS[:64], shop.names, sales, stock), columns={"sold_out": "sold_out"})
    products = {"name": shop.names, "price": 2, "cost": 1}
    estimator = jaxnv.Problem(products, history, jaxnv.Substitution(rule=rule, estimate=True)).estimator
    observed, prior = arrays(estimator._stacked, estimator.rates, np.ones(estimator._stacked.sales.shape[1], bool))
    monkeypatch.setattr(state, "_FEW_PRODUCTS", few)
    first = state.start(observed, prior)
    held = np.arange(len(first.information)) >= len(first.rates) + len(state.no_shift(prior))
    first = first._replace(information=np.where(held, 1e30, 8), coefficients=0 * first.coefficients)
    first = first._replace(noise=np.full((2, 1), 0.09), steps=2 * first.steps, coupled_step=np.array(0.5))

    with jax.enable_x64(False):
        first, seen, belief = jax.device_put((first, observed, prior))
        law = state.law_of(first, seen)
        spread = density.spread_of(law, seen)
        shares = density.Shares.of(first.share, None, None, 2, seen)
        given = hamiltonian.Given(seen, belief, shares, density.Evidence.of(spread, seen))

        def once(now, key):
            noise = Noise.drawn(key, now)
            now = hamiltonian.move_unknowns(now, law, spread, given, noise, 0.0)
            now = hamiltonian.move_coupled(now, law, given, noise, 0.0, True)
            return now, jax.nn.sigmoid(now.rates[:2])

        drawn = np.array(jax.lax.scan(once, first, jax.random.split(jax.random.key(0), 20_000))[1][200:], float)
        grid = np.linspace(0, 4, 601)
        scores, log_slope = density.transformed(np.array([grid, grid], np.float32), law.curvature)

    # The integral is over the demand for what sold out. Each product's customers can only try the other.
    unit, of_demand = observed.unit[:, 0], np.exp(np.array(log_slope - scores**2 / 0.18, float))
    out, sales, widths = sales >= stock, sales / unit, 0.06 * np.array(spread[:, 0])
    logits = np.linspace(-7, 7, 43)
    staying, log_posterior = special.expit(-logits), np.zeros((43, 43))
    sent = [staying[:, None] * np.maximum(grid * unit[at] - 52, 0) / unit[1 - at] for at in (0, 1)]
    short = [grid - 52 / unit[at] + observed.half_step[at] for at in (0, 1)]
    for at, other in ((0, 1), (1, 0)):
        alone = of_demand[at] * special.expit(short[at] / widths[at])
        for sold in sales[out[:, at] & ~out[:, other], other]:
            likelihood = np.interp(sold - sent[at], grid, of_demand[other]) @ alone
            log_posterior += np.expand_dims(np.log(likelihood), other)
    reaching = [of_demand[at] * special.expit((short[at] + sent[1 - at][:, :, None]) / widths[at]) for at in (0, 1)]
    log_posterior += out.all(axis=1).sum() * np.log(np.einsum("bji,aij->ab", *reaching, optimize=True))
    pairs = np.stack(np.meshgrid(logits, logits, indexing="ij"), axis=2)
    covariances = (own**2 * np.eye(2) + state.COMMON_SPREAD**2 for own in state.OWN_SPREADS)
    weights = np.exp(log_posterior - log_posterior.max())
    weights *= sum(stats.multivariate_normal(cov=each).pdf(pairs) for each in covariances)
    rates, weights = special.expit(pairs).reshape(-1, 2), weights.ravel()
    mean = np.average(rates, 0, weights)
    assert drawn.mean(axis=0) == pytest.approx(mean, abs=0.006)
    assert drawn.std(axis=0) == pytest.approx(np.average((rates - mean) ** 2, 0, weights) ** 0.5, rel=0.04)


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


WEEK = [f"2024-01-0{day}" for day in range(1, 8)]
ROWS = [("milk", "007"), ("goat kefir", "007"), ("milk", "North"), ("goat kefir", "North")]
ON_SALE = np.arange(7) != np.arange(4)[:, None] + 1


def sold_out_in(history, **keys):
    """What each outlet's history says, with no fit; and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as said:
        history = jaxnv.History(history, **keys)
        outlets = periods_of(open_sales(history, ["milk", "kefir"]), ["milk", "kefir"]).outlets
    return np.concatenate([each.stock[0] for each in outlets]), " ".join(str(each.message) for each in said)


def with_second_table(rows=ROWS, periods=WEEK, values=ON_SALE, own_periods=WEEK, **keys):
    def across(rows, periods, values):
        return pd.DataFrame(rows, columns=["product", "store"]).join(pd.DataFrame(values, columns=periods))

    sales = across(ROWS, own_periods, 5 * ON_SALE)
    return sold_out_in(sales, in_stock=across(rows, periods, values), names={"kefir": "goat kefir"}, **keys)


@pytest.mark.parametrize(
    "spelling",
    [
        {"rows": [("Milk", "007"), (" GOAT  kefir", "007"), ("MILK", "north "), ("goat_kefir", "NORTH")]},
        {"rows": [("milk", 7), ("Kefir", 7), ("milk", "North"), ("kefir", "North")]},
        {"periods": [f"0{day}/01/2024" for day in range(1, 8)]},
        {"periods": [f"1/{day}/2024 00:00" for day in range(7, 0, -1)], "values": ON_SALE[:, ::-1]},
        {"periods": [f"Week 0{at}" for at in range(1, 8)], "own_periods": [f"W{at}" for at in range(1, 8)]},
    ],
)
def test_a_second_table_may_spell_its_products_stores_and_periods_otherwise(spelling):
    sold_out, said = with_second_table(**spelling)
    assert (sold_out.tolist(), said) == ((~ON_SALE).tolist(), "")


def test_what_the_two_tables_do_not_share_is_named():
    rows = [*ROWS[:3], ("goat kefir", "Nord")]
    sold_out, said = with_second_table(rows)
    assert np.nan_to_num(sold_out).sum(axis=1).tolist() == [1, 1, 1, 0]
    assert said.count("has no row for 'goat kefir, North'") == 1
    assert "were ignored: 'goat kefir, Nord'" in said
    assert "has no row" not in with_second_table(rows, where={"store": "007"})[1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rows": [(f"{name}s", store) for name, store in ROWS]}, "no row is for 'milk, 007'.*it has 'milks, 007'"),
        ({"rows": [*ROWS[:3], ("Milk", "north")]}, "row 4: is a second row for 'Milk, north'"),
        ({"periods": [*WEEK[:6], "2024-01-08"]}, "has no column for the history's period '2024-01-07'"),
        (
            {"periods": [f"0{day}.01.2024" for day in range(1, 8)] + ["7.1.2024"], "values": np.ones((4, 8))},
            "column '7.1.2024': is a second column for the period '2024-01-07'",
        ),
    ],
)
def test_a_second_table_that_cannot_be_matched_is_refused(change, cause):
    with pytest.raises(jaxnv.InputError, match=cause):
        with_second_table(**change)


def test_a_pattern_matches_as_names_do_and_says_what_it_missed():
    def with_waste(*headers):
        sales = pd.DataFrame({"date": WEEK, "milk": 5, "goat kefir": 5, "tea": 1, "tea waste": 0})
        waste = dict(zip(headers, 1 * ON_SALE, strict=False))
        return sold_out_in(sales.assign(**waste), columns={"left_over": "{name} waste"}, names={"kefir": "goat kefir"})

    sold_out, said = with_waste("MILK_Waste", "Kefir  waste")
    assert (sold_out.tolist(), said) == ((~ON_SALE[:2]).tolist(), "")
    _, said = with_waste("milk waste", "kefyr waste")
    assert "has no column '{name} waste' for 'goat kefir'" in said
    assert "were ignored: 'kefyr waste'" in said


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
    shown = cli("estimate", *keys, "--out", tmp_path / "estimate.xlsx").out
    assert "95% interval" in shown
    assert f"{found[0]['mean_demand_effective_size']}, {found[0]['walk_away_effective_size']}" in shown


def test_the_simulators_customers_are_the_solvers():
    table = {"name": NAMES, "price": SHOP.prices, "cost": SHOP.costs, "walk_away": 0.2, "share": SHOP.means}
    sales = sales_of(DEMAND, STOCK[0], by_market_share(SHOP.means, 0.2)).mean(axis=0)
    assert jaxnv.evaluate(jaxnv.Problem(table, DEMAND), STOCK[0]).sales_matrix.sum(axis=0) == pytest.approx(sales)
