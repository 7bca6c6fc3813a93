"""`most_at_stake`: if nobody substituted, the plan would still earn nearly all that could then be earned."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from typer.testing import CliRunner

import jaxnv
from experiments.peers import Assortment
from jaxnv.cli.commands import app
from tests.oracles import CONFIGS, breaches, profit_by_loops, similar_by_loops

pytestmark = pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")


def small_shop(seed, rule="similar", most=0.02, columns=None, **more):
    """Four products in whole units, whose customers are so willing that the limit mostly binds."""
    rng = np.random.default_rng(seed)
    price = np.exp(rng.uniform(0, np.log([3, 100][seed % 2]), 4))
    cost, mean = price * rng.uniform(0.3, 0.7, 4), rng.uniform(1, 6, 4)
    demand = rng.poisson(mean, (30, 4)).clip(0, 9)
    products = {"name": list("abcd"), "price": price, "cost": cost}
    products["fixed_cost"] = (price - cost) * mean * rng.uniform(0, 0.6, 4)
    products["walk_away"] = rng.uniform(0, 0.7, 4)
    more.setdefault("constraints", jaxnv.Constraints(integer=True))
    return jaxnv.Problem(products | (columns or {}), demand, jaxnv.Substitution(rule, most_at_stake=most), **more)


def profits_of_every_plan(problem):
    """Under the rule "similar", and then if nobody substitutes."""
    products, demand = problem.products, problem.scenarios.demand.T
    orders = np.array(list(itertools.product(range(13), repeat=4)), float)[:, None]
    alpha = similar_by_loops([0] * 4, products["price"], demand.mean(axis=0), products["walk_away"])
    outlay = orders[:, 0] @ products["cost"] + (orders[:, 0] > 0) @ products["fixed_cost"]
    return [
        np.minimum(wanted, orders).mean(axis=1) @ products["price"] - outlay
        for wanted in (demand + np.maximum(demand - orders, 0) @ alpha, demand)
    ]


def without_substitution(problem):
    keys = {"substitution.rule": "none", "substitution.directed_by": "customer", "substitution.most_at_stake": None}
    return problem.changed(keys)


@pytest.mark.parametrize(("seed", "most"), [(4, 0.02), (20, 0.1), (52, 0.02), (61, 0.0), (62, 0.05), (64, 0.02)])
def test_it_finds_the_best_of_all_safe_plans(seed, most):
    plan = jaxnv.solve(problem := small_shop(seed, most=most))
    profits, if_nobody = profits_of_every_plan(problem)
    best = profits[if_nobody >= (1 - most) * if_nobody.max() - 1e-9].max()
    assert plan.expected_profit == pytest.approx(best)
    assert plan.profit_if_nobody_substitutes >= (1 - most) * if_nobody.max() - 1e-9
    assert [limit.constraint for limit in plan.binding] == ["most_at_stake"] * bool(best < profits.max() - 1e-9)


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), fixed_costs=st.booleans(), categories=st.booleans())
@pytest.mark.slow
def test_what_init_writes_is_safe_whatever_the_prices(tmp_path_factory, seed, fixed_costs, categories):
    rng, folder, count = np.random.default_rng(seed), tmp_path_factory.mktemp("shop"), 7
    price = np.exp(np.log(100) * np.append([0, 1], rng.random(count - 2))).round(2)
    mean = np.clip(200 / price * rng.lognormal(0, 0.5, count), 1, None)
    days = pd.date_range("2024-01-01", periods=60)
    sales = pd.DataFrame(itertools.product(days, range(count)), columns=["date", "at"])
    sales = sales.assign(item="p" + sales["at"].astype(str), price=price[sales["at"]])
    sales["quantity"] = rng.poisson(mean[sales["at"]] * rng.gamma(10, 0.1, len(sales)))
    sales = sales.assign(category=np.array(["food", "drink"])[sales["at"] % 2]) if categories else sales
    sales.drop(columns="at").to_csv(folder / "sales.csv", index=False)
    assert CliRunner().invoke(app, ["init", str(folder), "--from", str(folder / "sales.csv")]).exit_code == 0
    table = pd.read_csv(folder / "products.csv").assign(cost=price * rng.uniform(0.2, 0.8, count))
    table["fixed_cost"] = fixed_costs * (price - table["cost"]) * mean * rng.uniform(0, 0.8, count)
    table.to_csv(folder / "products.csv", index=False)

    plan = jaxnv.solve(problem := jaxnv.load(folder / "problem.toml"))
    demand, levels = problem.scenarios.demand, np.arange(2000)
    each = [
        price[at] * np.minimum(demand[at], levels[:, None]) @ problem.scenarios.weights
        - (table["cost"][at] * levels + table["fixed_cost"][at] * (levels > 0))
        for at in range(count)
    ]
    earned = sum(profits[int(order)] for profits, order in zip(each, plan.orders, strict=True))
    assert plan.profit_if_nobody_substitutes == pytest.approx(earned)
    assert earned >= 0.98 * sum(profits.max() for profits in each) - 1e-9
    assert (
        plan.expected_profit >= jaxnv.evaluate(problem, [profits.argmax() for profits in each]).expected_profit - 1e-9
    )


def variants(**keys):
    """Any amounts of three products, of which the cheapest is worth under-stocking."""
    products = {"name": list("abc"), "price": [6, 9, 10], "cost": 4, "walk_away": 0.1, "required": True}
    demand = jaxnv.Distribution("gamma", scenarios=1024)
    table = products | {"mean": [60, 30, 20], "std": [15, 9, 8]}
    return jaxnv.Problem(table, demand, jaxnv.Substitution(most_at_stake=0.02)).changed(keys)


def test_in_any_amounts_it_is_as_good_as_slsqp_and_has_its_shadow_price():
    plan, plain = jaxnv.solve(variants()), jaxnv.solve(nobody := without_substitution(variants()))
    problem = variants()
    peers = [Assortment(each, np.ones(3, bool)).profit_and_gradient for each in (problem, nobody)]

    def best(most):
        safe = {"type": "ineq", "fun": lambda q: peers[1](q)[0] - (1 - most) * plain.objective}
        found = optimize.minimize(
            lambda q: -peers[0](q)[0], plain.orders, method="SLSQP", constraints=safe, options={"eps": 0.05}
        )
        return -found.fun

    assert plan.expected_profit >= best(0.02) * (1 - 2e-4)
    assert plan.expected_profit == pytest.approx(profit_by_loops(problem, plan.orders))
    (limit,) = plan.binding
    assert limit.value == pytest.approx(0.02, rel=0.01)
    assert limit.shadow_price == pytest.approx((best(0.025) - best(0.015)) / 0.01, rel=0.1)


@pytest.mark.slow
def test_sensitivity_allows_for_the_limit():
    slopes = jaxnv.sensitivity(variants()).profit_gradient
    for column, at, value, step in (("price", 0, 6, 0.1), ("cost", 2, 4, 0.1), ("walk_away", 0, 0.1, 0.05)):
        key = f"products.{'abc'[at]}.{column}"
        low, high = (jaxnv.solve(variants(**{key: value + move})).objective for move in (-step, step))
        assert slopes[column][at] == pytest.approx((high - low) / (2 * step), rel=0.04)


LIMITS = {
    "budget": {"constraints": jaxnv.Constraints(integer=True, budget=14)},
    "any amounts": {"constraints": jaxnv.Constraints(budget=14)},
    "max_products": {"constraints": jaxnv.Constraints(integer=True, max_products=3)},
    "packs": {"columns": {"pack": [2, 1, 3, 1], "min_order": [0, 4, 0, 0], "max_order": [9, 9, 9, 4]}},
    "fill rate": {"columns": {"min_fill_rate": [0.9, 0, 0, 0.5]}},
    "risk": {"risk": jaxnv.Risk(tail=0.2, weight=0.5)},
}


@pytest.mark.parametrize("case", LIMITS)
def test_it_holds_beside_the_other_limits(case):
    plan = jaxnv.solve(problem := small_shop(4, "market-share", **LIMITS[case]))
    plain = jaxnv.solve(nobody := without_substitution(problem))
    assert not breaches(problem, plan.orders)
    assert jaxnv.evaluate(nobody, plan).objective >= 0.98 * plain.objective - 1e-9
    if not (ignoring := jaxnv.evaluate(problem, plain)).violations:
        assert plan.objective >= ignoring.objective - 1e-9


def test_it_holds_with_stock_on_hand():
    plan = jaxnv.solve(problem := small_shop(4, "market-share", columns={"on_hand": [2, 0, 3, 0], "min_order": 2}))
    assert plan.profit_if_nobody_substitutes >= 0.98 * jaxnv.solve(without_substitution(problem)).objective
    assert not plan.violations


@pytest.mark.slow
@pytest.mark.parametrize("file", ["jackets/problem.toml", "review.toml", "dairy/problem.toml"])
def test_it_holds_for_the_seller_under_review_and_where_stock_keeps(file):
    problem = jaxnv.load(CONFIGS / file, {"substitution.most_at_stake": 0.002})
    plan, plain = jaxnv.solve(problem), jaxnv.solve(without_substitution(problem))
    assert plan.profit_if_nobody_substitutes >= 0.998 * plain.expected_profit
    assert plan.expected_profit >= plain.expected_profit


def test_a_sweep_holds_each_point_to_it_and_may_vary_it():
    grid = {"substitution.most_at_stake": [0.01, 0.2, 1.0], "products.a.price": [6, 9]}
    swept = jaxnv.sweep(variants(), grid)
    for _, row in swept.iterrows():
        alone = jaxnv.solve(variants(**{key: row[key] for key in grid}))
        assert row["expected_profit"] == pytest.approx(alone.expected_profit, rel=5e-4)
    assert swept["expected_profit"][::2].diff().dropna().gt(1).all()


def test_each_store_is_held_to_it_on_its_own_sales():
    shop = small_shop(4, "market-share")
    sales = {"north": shop.scenarios.demand.T, "south": shop.scenarios.demand.T[:, ::-1]}
    rows = pd.concat(pd.DataFrame(each, columns=shop.names).assign(store=store) for store, each in sales.items())
    plans = jaxnv.solve_each(shop.changed({"demand": jaxnv.History(rows.reset_index(names="period"))}), "store")
    for store, plan in plans.items():
        alone = shop.changed({"demand": jaxnv.History(pd.DataFrame(sales[store], columns=shop.names))})
        assert plan.profit_if_nobody_substitutes >= 0.98 * jaxnv.solve(without_substitution(alone)).objective
        assert plan.objective == pytest.approx(jaxnv.solve(alone).objective)


def test_no_policy_of_a_comparison_lends_the_best_an_unsafe_plan():
    plans = jaxnv.compare(problem := small_shop(4, "market-share"))
    best = jaxnv.solve(without_substitution(problem)).expected_profit
    assert plans["global"].profit_if_nobody_substitutes >= 0.98 * best
    for plan in plans.values():
        is_safe = plan.profit_if_nobody_substitutes >= 0.98 * best
        assert is_safe != any(limit.constraint == "most_at_stake" for limit in plan.violations)
