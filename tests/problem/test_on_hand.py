"""Stock on hand in one season: it is paid for, takes up space, and an order comes on top of it."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxnv
from tests.oracles import breaches, objective_by_loops, small_problem

BUN = {"name": "bun", "price": 3, "cost": 1, "on_hand": 4}
BREAD = {"name": "bread", "price": 3, "cost": 1, "mean": 50, "std": 10, "on_hand": 20}


def earned_by_loops(problem, orders):
    on_hand = problem.products["on_hand"]
    return objective_by_loops(problem, orders + on_hand) + problem.products["cost"] @ on_hand


def is_allowed(problem, orders):
    p, limits = problem.products, problem.constraints
    stocked = (orders + p["on_hand"] > 0) | p["required"]
    least = np.where((p["on_hand"] > 0) & (orders == 0), 0, p["min_order"] * stocked)
    fits = p["cost"] @ orders <= limits.budget and p["space"] @ (orders + p["on_hand"]) <= limits.space
    return fits and ((orders >= least) & (orders <= p["max_order"]) & (orders % p["pack"] == 0)).all()


def shop_with_stock(seed, rule, **more):
    rng = np.random.default_rng(seed)
    on_hand, space = rng.choice([0, 1, 2.5, 3], 3), rng.choice([0.5, 1, 2], 3)
    columns = {
        "on_hand": on_hand,
        "space": space,
        "pack": rng.choice([1, 2, 3], 3),
        "min_order": rng.choice([0, 3, 4], 3),
        "max_order": rng.choice([6, 9], 3),
        "required": False,
    }
    limits = jaxnv.Constraints(budget=rng.uniform(5, 60), space=space @ on_hand + rng.uniform(2, 20))
    return small_problem(seed, 3, rule, most=8, columns=columns, constraints=limits, **more)


def best_by_brute_force(problem):
    plans = (np.array(each, float) for each in itertools.product(range(10), repeat=3))
    return max(earned_by_loops(problem, orders) for orders in plans if is_allowed(problem, orders))


def test_the_order_is_what_is_missing(shop, cli):
    path = shop(products="name,price,cost,on_hand\nbun,3,1,4\n", sales="date,bun\nmon,10\ntue,10\n")
    plan = jaxnv.solve(jaxnv.load(path))
    assert (plan.orders.tolist(), plan.on_hand.tolist(), plan.expected_profit) == ([6], [4], 24)
    assert "hand" in cli("solve", path).out


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_the_plan_is_the_best_by_brute_force_and_no_bound_is_below_it(seed):
    problem = shop_with_stock(seed, "matrix")
    plan, best = jaxnv.solve(problem, certify=True), best_by_brute_force(problem)
    assert is_allowed(problem, plan.orders)
    assert plan.violations == ()
    assert plan.expected_profit == pytest.approx(earned_by_loops(problem, plan.orders))
    assert plan.expected_profit == pytest.approx(best) == jaxnv.evaluate(problem, plan).expected_profit
    assert plan.upper_bound >= best - 1e-9


def test_a_top_up_is_the_minimum_order_or_nothing():
    for least, order in ((8, 8), (19, 0)):
        plan = jaxnv.solve(jaxnv.Problem(BUN | {"min_order": least}, [[10]]))
        assert (plan.orders.tolist(), plan.violations) == ([order], ())
    broken = jaxnv.evaluate(jaxnv.Problem(BUN | {"min_order": 8}, [[10]]), [6]).violations
    assert [limit.constraint for limit in broken] == ["min_order"]


def test_it_counts_toward_a_fill_rate():
    problem = jaxnv.Problem(BUN | {"price": 1.1, "min_fill_rate": 1}, [[2], [10]])
    plan = jaxnv.solve(problem)
    assert plan.orders == pytest.approx([6])
    assert breaches(problem, plan.orders + 4) == []


def test_stock_that_does_not_fit_is_named():
    problem = jaxnv.Problem(BUN | {"space": 2}, [[10]], constraints=jaxnv.Constraints(space=7))
    with pytest.raises(jaxnv.InputError, match="stock on hand takes a space of 8"):
        jaxnv.solve(problem)


def test_the_smooth_profit_and_its_optimum_are_of_what_is_bought():
    problem = jaxnv.Problem(BREAD, jaxnv.Distribution("normal"))
    best = stats.norm.ppf(2 / 3, 50, 10) - 20
    assert jaxnv.solve(problem).orders == pytest.approx([best], abs=0.1)
    assert jaxnv.optimal_orders(problem) == pytest.approx([best], abs=0.1)
    exact = jaxnv.evaluate(problem, [30]).expected_profit
    assert jaxnv.smooth_profit(problem, [30], temperature=1e-3) == pytest.approx(exact, rel=1e-4)
    slopes = jax.grad(jaxnv.smooth_profit)(jaxnv.smooth_model(problem), np.array([30.0]))
    assert slopes.cost == pytest.approx([-30])


def test_it_is_there_only_in_the_first_period_of_a_forecast_and_in_none_of_a_backtest():
    sales = pd.DataFrame({"date": pd.date_range("2025-01-06", periods=420), "bun": 10})
    problem = jaxnv.Problem(BUN, sales, constraints=jaxnv.Constraints(integer=True), forecast=jaxnv.Forecast(periods=2))
    assert [plan.total_order for plan in jaxnv.solve_each(problem, "period").values()] == [6, 10]
    with pytest.warns(jaxnv.InputWarning, match="empty shelf"):
        result = jaxnv.backtest(jaxnv.Problem(BUN, sales), "global")
    assert (result.profits["global"] == 20).all()
