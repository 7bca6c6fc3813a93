"""One grid of solver, constraint and study tests, for the built-in models and for two from outside the package."""

import functools
import itertools
import json

import numpy as np
import pytest

import jaxnv
from tests import outside

PRODUCTS = {"name": ["navy", "red", "olive"], "price": [9, 11, 8], "cost": [4, 5, 4.5], "fixed_cost": [1, 1.5, 2]}
SALES = np.random.default_rng(3).poisson([2, 1.5, 0.8], (24, 3)).clip(max=4)
MATRIX = [[0, 0.3, 0.2], [0.4, 0, 0.1], [0.3, 0.3, 0]]
LARGEST_ORDER = 4
MODELS = {
    "customers": {"demand": SALES, "substitution": jaxnv.Substitution("matrix", MATRIX)},
    "seller": {"demand": SALES, "substitution": jaxnv.Substitution("matrix", MATRIX, directed_by="seller")},
    "review": {
        "review": jaxnv.Review(1, "salvaged", periods=2),
        "substitution": jaxnv.Substitution("matrix", MATRIX),
        "defaults": {"rate": 1.5},
    },
    "a function": {"demand": SALES, "model": outside.spoilage, "defaults": {"fit": 0.8}},
    "a class": {"demand": SALES, "model": outside.Spoilage(), "defaults": {"fit": 0.8}},
}
LIMITS = {
    "none": {},
    "budget": {"constraints.budget": 13},
    "space": {"constraints.space": 5.5, "products.olive.required": True, "products.olive.min_order": 1},
    "max_products": {"constraints.max_products": 1},
    "packs": {"products.navy.pack": 3, "products.red.min_order": 3, "products.olive.max_order": 1},
}
each_model = pytest.mark.parametrize("model", MODELS)
each_with_a_history = pytest.mark.parametrize("model", [name for name in MODELS if name != "review"])


def problem_of(model, **changes):
    """Its limits do not bind. They are there so that every test shares one compiled shape."""
    limits = jaxnv.Constraints(budget=1e3, space=1e3, integer=True)
    products = PRODUCTS | {"space": [1, 2, 1.5], "max_order": LARGEST_ORDER, "pack": 1}
    return jaxnv.Problem(products, constraints=limits, **MODELS[model]).changed(changes)


@functools.cache
def every_plan(model):
    problem, plans = problem_of(model), np.array(list(itertools.product(range(LARGEST_ORDER + 1), repeat=3)))
    if problem.model is None:
        return plans, np.array([jaxnv.evaluate(problem, orders).expected_profit for orders in plans])
    return plans, np.array([outside.profits_by_loops(problem.products, SALES.T, q, q > 0).mean() for q in plans])


def best_by_brute_force(model, problem):
    (plans, profits), products, limits = every_plan(model), problem.products, problem.constraints
    each = (plans % products["pack"] == 0) & (plans <= products["max_order"])
    each &= (plans >= products["min_order"]) | ((plans == 0) & ~products["required"])
    allowed = each.all(axis=1) & ((plans > 0).sum(axis=1) <= (limits.max_products or 3))
    allowed &= (plans @ products["cost"] <= limits.budget) & (plans @ products["space"] <= limits.space)
    return profits[allowed].max()


@pytest.mark.parametrize("limits", LIMITS)
@each_model
def test_the_plan_is_the_best_by_brute_force(model, limits):
    problem = problem_of(model, **LIMITS[limits])
    plan = jaxnv.solve(problem)
    assert (plan.status, plan.violations) == ("converged", ())
    assert plan.expected_profit == pytest.approx(best_by_brute_force(model, problem), abs=1e-6)
    assert plan.expected_profit == jaxnv.evaluate(problem, plan).expected_profit


@each_model
def test_the_local_search_finds_it_too_and_no_bound_is_below_it(model):
    problem = problem_of(model, **{"solver.search": "local"})
    plan = jaxnv.solve(problem, certify=True)
    assert plan.expected_profit == pytest.approx(best_by_brute_force(model, problem), abs=1e-6)
    assert (plan.upper_bound is None) == (model == "a function")
    assert plan.upper_bound is None or plan.upper_bound >= plan.objective


@each_model
def test_a_cold_smooth_profit_is_the_evaluators(model):
    problem = problem_of(model)
    smooth = jaxnv.smooth_profit(problem, [2, 3, 0], [1, 1, 0], temperature=1e-5)
    assert smooth == pytest.approx(jaxnv.evaluate(problem, [2, 3, 0]).expected_profit, abs=0.01)


@each_model
def test_each_row_of_a_sweep_is_the_best_by_brute_force(model):
    table = jaxnv.sweep(problem_of(model), {"constraints.budget": [5, 13, 30]})
    best = [best_by_brute_force(model, problem_of(model, **{"constraints.budget": cap})) for cap in (5, 13, 30)]
    assert table["expected_profit"].tolist() == pytest.approx(best, abs=1e-6)


@each_with_a_history
def test_a_backtest_scores_each_plan_by_the_model(model):
    problem = problem_of(model)
    result = jaxnv.backtest(problem, "global", window=12, every=12)
    later = problem.changed({"demand": jaxnv.History(SALES[12:])})
    for policy, orders in result.orders.droplevel(0).iterrows():
        plan, earned = jaxnv.evaluate(later, orders), result.profits[policy].mean()
        if result.assumed is not None:
            assert earned == pytest.approx(plan.profit_if_nobody_substitutes)
            earned += result.assumed[policy].mean()
        assert earned == pytest.approx(plan.expected_profit)


@each_model
def test_a_plan_can_be_saved(model):
    problem = problem_of(model)
    plan = jaxnv.solve(problem)
    saved = json.loads(json.dumps(plan.to_dict(), allow_nan=False))
    assert [product["order"] for product in saved["products"]] == plan.orders.tolist()
    assert (saved["products"][0]["fill_rate"] is None) == (problem.model is not None)
    assert (saved["products"][0]["leftovers"] is None) == (model == "a function")


@pytest.mark.parametrize("model", ["a function", "a class"])
def test_a_report_leaves_out_what_the_model_cannot_tell(model):
    problem = problem_of(model, **{"constraints": jaxnv.Constraints(integer=True)})
    plan = jaxnv.evaluate(problem, [2, 3, 0])
    page = jaxnv.html_report(problem, plan)
    assert "Where customers go" not in page
    assert f"{plan.expected_profit:.2f}" in page
    assert ">nan" not in page
