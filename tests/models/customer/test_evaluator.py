import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import jaxnv
from experiments.cases import ma_example
from jaxnv.models.customer.assortment import Assortment
from jaxnv.models.customer.optimality import residuals
from jaxnv.problem.instances import instance_of
from tests.oracles import CONFIGS, problems_and_orders, profit_by_loops, small_problem


@given(problems_and_orders())
def test_profit_is_the_definition(case):
    problem, orders = case
    plan = jaxnv.evaluate(problem, orders)
    assert plan.expected_profit == pytest.approx(profit_by_loops(problem, orders), abs=1e-9)
    assert plan.expected_profit == pytest.approx(
        Assortment(instance_of(problem), plan.stocked).profit(orders[plan.stocked])
    )


@given(problems_and_orders())
def test_every_unit_and_every_customer_is_accounted_for(case):
    problem, orders = case
    plan = jaxnv.evaluate(problem, orders)
    sold = plan.direct_sales + plan.substitute_sales
    np.testing.assert_allclose(sold + plan.leftovers, orders, atol=1e-9)
    assert sold.sum() + plan.lost_demand.sum() == pytest.approx(problem.scenarios.mean.sum())
    assert ((plan.fill_rate >= 0) & (plan.fill_rate <= 1)).all()


def test_a_season_worked_by_hand():
    # Of a's 10 customers 6 miss it, 3 of those try b, and b has 2 units to spare.
    products = {
        "name": ["a", "b"],
        "price": [5, 8],
        "cost": [2, 3],
        "salvage": 1,
        "fixed_cost": 1,
        "shortage_cost": 0.5,
    }
    problem = jaxnv.Problem(products, [[10, 5]], jaxnv.Substitution("matrix", [[0, 0.5], [0, 0]]))
    assert jaxnv.evaluate(problem, [4, 7]).to_frame().drop(columns="name").to_dict("list") == {
        "stocked": [True, True],
        "order": [4, 7],
        "direct_sales": [4, 5],
        "substitute_sales": [0, 2],
        "leftovers": [0, 0],
        "lost_demand": [4, 0],
        "fill_rate": [0.4, 1],
        "profit": [8, 34],
    }


@pytest.mark.parametrize("rule", ["market-share", "scaled", "matrix"])
def test_equation_14_is_the_slope_of_profit(rule):
    problem = small_problem(3, 4, rule, periods=40, columns={"price": [9, 12, 8, 10], "shortage_cost": 1})
    assortment, orders = (
        Assortment(instance_of(problem), np.array([True, True, False, True])),
        np.array([7.31, 11.77, 15.13]),
    )
    slopes = [(assortment.profit(orders + step) - assortment.profit(orders - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(residuals(assortment, orders), -np.array(slopes) / assortment.sale, atol=1e-6)


def test_the_residual_is_zero_on_an_optimal_kink_and_not_beside_it():
    problem = jaxnv.Problem({"name": "a", "price": 3, "cost": 1}, [[10], [20]])
    assert jaxnv.evaluate(problem, [20]).optimality_residual == 0
    assert jaxnv.evaluate(problem, [19]).optimality_residual == pytest.approx(2 / 3 - 1 / 2)


@pytest.mark.parametrize(("acceptance", "tolerance"), [("profit", 1e-4), ("residual", 1e-3)])
def test_the_random_walk_finds_the_papers_plan(acceptance, tolerance):
    plan = jaxnv.solve(ma_example(25, method="random-walk", acceptance=acceptance))
    assert plan.assortment_size == 5
    assert plan.expected_profit == pytest.approx(166.93, rel=tolerance)


def test_orders_may_be_given_in_any_form():
    problem = small_problem(0, 2, "matrix")
    plan = jaxnv.evaluate(problem, [3, 4])
    frame = pd.DataFrame({"name": ["p1", "p0"], "order": [4, 3]})
    for orders in (
        plan,
        {"p1": 4, "p0": 3},
        pd.Series({"p1": 4, "p0": 3}),
        frame,
        frame.set_index("name"),
        plan.orders,
    ):
        assert jaxnv.evaluate(problem, orders).expected_profit == plan.expected_profit
    with pytest.warns(jaxnv.InputWarning, match="no order is given for 'p1'"):
        assert jaxnv.evaluate(problem, {"p0": 3}).orders.tolist() == [3, 0]


def test_the_fresh_interval_covers_the_true_profit_at_about_its_stated_rate():
    # Demand uniform on [0, 100] and an order of 60 sell 42 on average.
    products = {"name": "a", "price": 5, "cost": 2, "low": 0, "high": 100}
    problems = (jaxnv.Problem(products, jaxnv.Distribution("uniform", scenarios=4, seed=seed)) for seed in range(100))
    estimates = [jaxnv.evaluate(problem, [60]).fresh_profit for problem in problems]
    assert sum(fresh.low <= 90 <= fresh.high for fresh in estimates) >= 88
    assert max(fresh.high - fresh.low for fresh in estimates) < 0.5


def test_the_reference_runs_without_jax():
    code = (
        "import sys, jaxnv\n"
        "from jaxnv.models.customer import dual, program, random_walk\n"
        "jaxnv.evaluate(jaxnv.load(sys.argv[1]), [10] * 6).to_dict()\n"
        "assert 'jax' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code, CONFIGS / "ma2015.toml"], check=False).returncode == 0
