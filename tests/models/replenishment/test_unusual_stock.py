"""Today's order where the stock, the budget or the range is far from what the rule usually meets."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import jaxnv
from experiments.replenishment import budgets

PRICE, COST, MEAN = np.array([3, 5, 2, 10.0]), np.array([2, 3, 1.5, 6]), np.array([20, 8, 40, 1.0])


def with_stock(on_hand, walk_away, budget=None):
    products = {"name": list("abcd"), "price": PRICE, "cost": COST, "mean": MEAN, "on_hand": on_hand}
    return jaxnv.Problem(
        products | {"walk_away": walk_away, "lead_time": 2, "holding_cost": 0.02},
        jaxnv.Distribution("poisson"),
        constraints=jaxnv.Constraints(budget=budget, integer=True),
        replenishment=jaxnv.Replenishment(),
    )


@pytest.mark.slow
def test_a_budget_that_overstocked_rivals_leave_is_spent_on_the_empty_shelf():
    assert jaxnv.solve(with_stock([900, 400, 0, 50], 1, budget=60)).orders == pytest.approx([0, 0, 40, 0], abs=2)


@pytest.mark.slow
def test_nothing_is_bought_for_the_customers_of_a_rival_that_has_months_of_stock():
    assert jaxnv.solve(with_stock([50, 20, 3000, 2], 0.4)).orders[3] <= 25


@pytest.mark.slow
def test_under_a_tight_budget_with_large_packs_the_rule_beats_the_greedy_one():
    shop = budgets.Shop(PRICE, COST, MEAN, np.array([24, 12, 48, 6]), np.full(4, 0.02), 2, 100)
    ours, greedy = jaxnv.solve(shop.problem()).rule, budgets.best_greedy(shop)
    assert budgets.profits(shop, ours, 1).mean() > budgets.profits(shop, greedy, 1).mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too short to show the time of year")
def test_a_life_of_two_years_takes_little_memory():
    days, rng = pd.date_range("2023-01-02", periods=200), np.random.default_rng(0)
    sales = pd.DataFrame(rng.poisson(5, (200, 30)), days).rename(columns="p{}".format)
    products = {"name": sales.columns, "price": 3, "cost": 2, "walk_away": 1, "holding_cost": 0.005}
    keys = {"forecast": jaxnv.Forecast(), "replenishment": jaxnv.Replenishment(every=7)}
    tracemalloc.start()
    plan = jaxnv.solve(jaxnv.Problem(products | {"lead_time": 7, "shelf_life": 730}, sales, **keys))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e8
    assert ((plan.orders > 7 * 5) & (plan.orders < 14 * 5)).all()
