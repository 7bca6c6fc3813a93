import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnv
from experiments import peers
from experiments.cases import seller_problem
from jaxnv.solver.runtime import dispatch


def two(matrix, price):
    substitution = jaxnv.Substitution("matrix", matrix, directed_by="seller")
    return jaxnv.Problem({"name": ["plain", "fine"], "price": price, "cost": 1}, [[10, 0]], substitution)


def test_the_seller_withholds_a_product_to_sell_a_better_one():
    plan = jaxnv.evaluate(two([[0, 0.8], [0, 0]], [2, 10]), [10, 4])
    assert plan.sales_matrix == pytest.approx(np.array([[5, 4], [0, 0]]))  # five turned away bring four
    assert (plan.expected_profit, plan.lost_demand[0], plan.priced_by) == (
        pytest.approx(36),
        pytest.approx(1),
        "linear-programs",
    )


@given(st.integers(0, 99), st.floats(0.1, 1), st.lists(st.floats(0, 90), min_size=4, max_size=4))
def test_the_seller_never_earns_less_than_customers_leave_and_sells_only_what_there_is(seed, row_sum, orders):
    problem = seller_problem(seed, 4, 8, row_sum)
    plan = jaxnv.evaluate(problem, orders)
    assert (
        plan.expected_profit
        >= jaxnv.evaluate(problem.changed({"substitution.directed_by": "customer"}), orders).expected_profit - 1e-4
    )
    assert (plan.sales_matrix.sum(axis=0) <= np.array(orders) + 1e-5).all()
    assert (plan.sales_matrix.sum(axis=1) <= problem.scenarios.mean + 1e-5).all()


@pytest.mark.parametrize("row_sum", [0.6, 1, 2.5])
@pytest.mark.parametrize(("seed", "count", "scenarios"), [(0, 4, 30), (1, 4, 9), (2, 8, 200), (3, 8, 200)])
def test_plans_match_the_full_linear_program(seed, count, scenarios, row_sum):
    problem = seller_problem(seed, count, scenarios, row_sum).changed({"products.p1.shortage_cost": 2})
    plan = jaxnv.solve(problem)
    assert plan.status == "converged"
    assert 0 <= 1 - plan.expected_profit / peers.two_stage_program(problem).profit + 1e-7 <= 5e-4


@pytest.mark.parametrize("seed", range(3))
def test_fixed_costs_trim_the_line_as_the_best_of_all_linear_programs_does(seed):
    problem = seller_problem(seed, 4, 30, 1.4)
    best, matrix = 0.0, problem.customers.matrix
    for kept in map(np.array, itertools.product([0, 1], repeat=4)):
        absent = {f"products.{name}.cost": 1e4 for name, keep in zip(problem.names, kept, strict=True) if not keep}
        best = max(
            best,
            peers.two_stage_program(problem.changed(absent | {"substitution.matrix": matrix})).profit - 40 * kept.sum(),
        )
    plan = jaxnv.solve(problem.changed({"products.fixed_cost": 40}))
    assert plan.assortment_size < 4
    assert plan.expected_profit == pytest.approx(best, rel=5e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints.budget": 400},
        {"constraints.budget": 500, "products.pack": 6, "products.fixed_cost": 10},
        {"products.p0.pack": 6, "products.p1.min_order": 50, "constraints.max_products": 3},
        {"risk.tail": 0.2, "risk.weight": 0.7},
    ],
    ids=lambda changes: "+".join(changes),
)
def test_constraints_and_risk_come_within_the_proved_bound(changes):
    problem = seller_problem(1, 4, 30, 1.5).changed(changes)
    plan, proved = jaxnv.solve(problem), jaxnv.solve(problem, certify=True)
    assert (plan.violations, proved.bound_method) == ((), "integer program")
    assert 0 <= 1 - plan.objective / proved.upper_bound <= 5e-4
    if list(changes) == ["constraints.budget"]:
        assert proved.upper_bound == pytest.approx(peers.two_stage_program(problem).profit, rel=1e-5)


def test_a_sweep_batches_it_and_no_policy_invents_customers(monkeypatch):
    problem, calls, ascend = seller_problem(0, 4, 30, 2.5), [], dispatch.compiled_ascend
    monkeypatch.setattr(dispatch, "compiled_ascend", lambda *arguments: calls.append(arguments) or ascend(*arguments))
    for row in jaxnv.sweep(problem, {"products.cost": [3, 6]}).to_dict("records"):
        assert row["expected_profit"] == pytest.approx(
            peers.two_stage_program(problem.changed({"products.cost": row["products.cost"]})).profit, rel=5e-4
        )
    assert jax.export.export(ascend, platforms=["cuda"])(*calls[-1]).platforms == ("cuda",)
    assert jaxnv.solve(problem, "assorted").assumed_profit <= (10 - 4.5) * problem.scenarios.mean.sum()


@pytest.mark.slow
def test_order_derivatives_agree_with_solving_again():
    model = jaxnv.smooth_model(seller_problem(0, 2, 4096, 0.6).changed({"products.p0.price": 12}))

    def orders(cost, temperature):
        return jaxnv.optimal_orders(
            dataclasses.replace(model, cost=model.cost.at[0].set(cost)), temperature=temperature
        )

    difference = (orders(4.9, 0.003) - orders(4.1, 0.003)) / 0.8
    assert float(jax.jacfwd(orders)(4.5, 0.035)[0]) == pytest.approx(float(difference[0]), rel=0.05)


def pair(**columns):
    products = {"name": ["a", "b"], "price": [9, 11], "cost": 6, "mean": [40, 25], "std": [12, 9]} | columns
    substitution = jaxnv.Substitution("matrix", [[0, 0.8], [0.6, 0]], directed_by="seller")
    return jaxnv.Problem(products, jaxnv.Distribution("normal", scenarios=64), substitution)


@pytest.mark.slow
@pytest.mark.parametrize(("tail", "weight"), [(0.02, 1), (0.01, 0.5), (0.001, 1)])
def test_a_thin_tail_is_solved_as_well_as_a_thick_one(tail, weight):
    problem = pair().changed({"risk.tail": tail, "risk.weight": weight})
    assert jaxnv.solve(problem).objective == pytest.approx(jaxnv.solve(problem, certify=True).upper_bound, rel=5e-4)


@pytest.mark.slow
def test_derivatives_where_stock_runs_out_and_where_demand_is_certain():
    result = jaxnv.sensitivity(pair())
    assert result.profit_gradient["price"] == pytest.approx(result.plan.sales_matrix.sum(axis=0), rel=0.01)
    assert result.profit_gradient["salvage"] == pytest.approx(result.plan.leftovers, rel=0.01)
    certain = jaxnv.sensitivity(pair(std=0))  # only b is stocked, and sells to 0.8 of a's 40 customers too
    assert [*certain.profit_gradient["mean"], certain.profit_gradient["matrix"][0, 1]] == pytest.approx(
        [4, 5, 200], rel=0.01
    )


def test_a_product_that_gets_no_order_is_not_stocked():
    plan = jaxnv.solve(pair())
    assert (plan.stocked.tolist(), plan.orders[0]) == ([False, True], 0)
