"""What a plan warns of, on a shop that sells 200 baguettes and 2 cakes a day."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxnv
from tests.oracles import CONFIGS, profit_by_loops

RNG = np.random.default_rng(0)
SALES = pd.DataFrame(
    {"baguette": RNG.poisson(200 * RNG.gamma(40, 1 / 40, 90)), "cake": RNG.poisson(2, 90)},
    pd.date_range("2024-01-01", periods=90, name="date"),
)
PRODUCTS = {"name": ["baguette", "cake"], "price": [1.3, 20], "cost": [0.45, 7], "walk_away": 0.7}


def bakery(columns=None, **substitution):
    return jaxnv.Problem(
        PRODUCTS | (columns or {}),
        jaxnv.History(SALES),
        jaxnv.Substitution(**substitution),
        constraints=jaxnv.Constraints(integer=True),
    )


def kinds(plan):
    return {warning.kind: warning for warning in plan.warnings}


def test_a_plan_that_rests_on_substitution_is_kept_and_says_how_much():
    plan = jaxnv.solve(bakery())
    assert plan.orders[0] == 0
    without = profit_by_loops(bakery(rule="none"), plan.orders)
    assert plan.profit_if_nobody_substitutes == pytest.approx(without)
    found = kinds(plan)
    assert f"it would lose {-without:,.2f}" in found["substitution"].message
    assert "most_at_stake = 0.02" in found["substitution"].message
    assert found["best_seller"].product == "baguette"
    assert "assumed to bring" in found["best_seller"].message
    assert found["large_order"].product == "cake"
    assert f"never sold more than {SALES['cake'].max()} " in found["large_order"].message
    assert "for 'baguette'" in found["large_order"].message
    assert pickle.loads(pickle.dumps(jaxnv.solve(bakery()))).warnings == plan.warnings


def test_the_remedy_gives_the_newsvendors_orders_and_no_warning():
    plan = jaxnv.solve(bakery(rule="similar", most_at_stake=0.02))
    alone = [SALES[name].quantile(0.65, "higher") for name in SALES]
    assert plan.orders == pytest.approx(alone, abs=1)
    assert not plan.warnings


def test_the_terminal_and_the_json_have_them(cli, shop):
    path = shop(
        problem='products = "products.csv"\n[demand]\nhistory = "sales.csv"\n',
        products=pd.DataFrame(PRODUCTS).to_csv(index=False),
        sales=SALES.to_csv(),
    )
    run = cli("solve", path, "--json")
    assert "rests on customers who substitute" in run.err.splitlines()[-1]
    printed = json.loads(run.out)
    assert printed["profit_if_nobody_substitutes"] < 0 < printed["expected_profit"]
    assert {each["kind"] for each in printed["warnings"]} == {"substitution", "large_order", "best_seller"}


@pytest.mark.parametrize("walk_away", [0.0, 0.5])
def test_variants_at_one_price_do_not_set_it_off(walk_away):
    plan = jaxnv.solve(jaxnv.load(CONFIGS / "ma2015.toml", {"defaults.walk_away": walk_away}))
    assert plan.profit_if_nobody_substitutes < 0.9 * plan.expected_profit
    assert "substitution" not in kinds(plan)


def test_a_backtest_shows_the_loss_on_real_sales_and_calls_the_rest_assumed(cli, shop):
    path = shop(
        problem='products = "products.csv"\n[demand]\nhistory = "sales.csv"\n',
        products=pd.DataFrame(PRODUCTS).to_csv(index=False),
        sales=SALES.to_csv(),
    )
    options = ("--policy", "global", "--every", 45)
    printed = json.loads(cli("backtest", path, *options, "--json", "--out", path.with_name("past.csv")).out)
    orders, (mean, best) = list(printed["plans"][1]["orders"].values()), printed["policies"]
    on_real_sales = (np.minimum(SALES[45:], orders) @ PRODUCTS["price"]).mean() - np.dot(PRODUCTS["cost"], orders)
    assert best["profit"] == pytest.approx(on_real_sales)
    assert best["profit"] < 0 < mean["profit"] < best["profit"] + best["assumed"]
    assert pd.read_csv(path.with_name("past.csv"))["assumed"][1] == pytest.approx(best["assumed"])
    assert "assumed" in cli("backtest", path, *options).out


@pytest.mark.parametrize(
    ("columns", "kind", "reason"),
    [
        ({"min_order": [0, 24], "required": True}, "large_order", "its smallest order"),
        ({"cost": [1.4, 7]}, "best_seller", "no more than it costs"),
        ({"fixed_cost": [500, 0]}, "best_seller", "costs 500.00 to carry"),
    ],
)
def test_each_warning_gives_its_reason(columns, kind, reason):
    (warning,) = jaxnv.solve(bakery(columns, rule="none")).warnings
    assert warning.kind == kind
    assert reason in warning.message


def test_a_model_of_the_users_own_has_neither():
    def profit(orders, stocked, demand, products, plus):
        return (products["price"] * (orders - plus(orders - demand)) - products["cost"] * orders).sum()

    plan = jaxnv.evaluate(jaxnv.Problem(PRODUCTS, jaxnv.History(SALES), model=profit), [0, 66])
    assert plan.profit_if_nobody_substitutes is None
    assert not plan.warnings
