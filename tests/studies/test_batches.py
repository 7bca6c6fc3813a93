"""A study's points as one batch, in which each is solved as it would be alone."""

import numpy as np
import pandas as pd
import pytest

import jaxnv
from experiments import peers
from experiments.cases import ma_example, ma_sweep, varied_problem
from jaxnv.errors import warnings_held
from jaxnv.studies.points import Points

STACKED = {
    "products.p1.price": [21, 30],
    "products.salvage": [0, 1.5],
    "products.shortage_cost": [0, 2],
    "products.fixed_cost": [0, 25],
}


@pytest.mark.parametrize(
    ("seed", "rule", "rates"),
    [
        (1, "market-share", {"products.walk_away": [0.1, 0.6, 1]}),
        (21, "market-share", {"products.p2.walk_away": [0, 0.5]}),
        (1, "matrix", {"substitution.matrix.p0.p1": [0, 0.01]}),
    ],
)
def test_a_stacks_rows_are_evaluated_exactly_and_are_as_good_as_scipys(seed, rule, rates):
    problem, grid = varied_problem(seed, 6, rule, 4096), STACKED | rates
    table = jaxnv.sweep(problem, grid)
    assert set(table["status"]) == {"converged"}
    for number, row in enumerate(table.to_dict("records")):
        each = problem.changed({key: row[key] for key in grid})
        plan = jaxnv.evaluate(each, [row[f"order_{name}"] for name in each.names])
        assert (row["expected_profit"], row["assortment_size"]) == (
            pytest.approx(plan.expected_profit, rel=1e-12),
            plan.assortment_size,
        )
        if number % 11 == 0:
            assert row["expected_profit"] >= peers.enumeration(each).profit * (1 - 3e-5)


def test_a_row_does_not_depend_on_the_order_of_the_points_and_needs_no_problem_of_its_own(monkeypatch):
    problem, grid = ma_sweep("market-share", 2)
    built, changed = [], jaxnv.Problem.changed
    monkeypatch.setattr(jaxnv.Problem, "changed", lambda *arguments: built.append(1) or changed(*arguments))
    table = jaxnv.sweep(problem, grid)
    assert len(built) < len(table) / 8
    shuffled = table.sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(
        jaxnv.sweep(problem, shuffled[list(grid)]), shuffled.reset_index(drop=True), rtol=1e-9, check_dtype=False
    )


@pytest.mark.parametrize(
    ("grid", "place"),
    [
        ({"defaults.price": [9, 10, -1]}, "at defaults.price=-1"),
        ({"defaults.price": [9, 1, True]}, "at defaults.price=True"),
        ({"products.p2.cost": [6, 2.5]}, "at products.p2.cost=2.5"),
        ({"products.p2.salvage": [1, 7], "defaults.cost": [8, 7]}, "at products.p2.salvage=7 defaults.cost=7"),
        ({"substitution.rule": ["matrix"], "substitution.matrix": [0.1, 0.3]}, "substitution.matrix=0.3"),
    ],
)
def test_a_fault_in_any_row_of_a_stack_names_its_point(grid, place):
    with pytest.raises(jaxnv.InputError, match=place):
        Points.of(grid).check(ma_example(25))


PRICES = {"products.p1.price": [12, 21, 30]}
KINDS = {
    "plain": (4096, {}, PRICES),
    "other scenarios": (4096, {}, {"demand.seed": [1, 2, 3]}),
    "a budget": (4096, {}, {"constraints.budget": [300, 600, 900]}),
    "most at stake": (4096, {"substitution.most_at_stake": 0.001}, PRICES),
    "few scenarios": (20, {}, PRICES),
    "packs and a budget": (20, {"products.pack": 6}, {"constraints.budget": [300, 600, 900]}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_in_a_batch_gets_the_plan_that_it_gets_alone(kind):
    scenarios, changes, grid = KINDS[kind]
    problem = varied_problem(1, 6, "market-share", scenarios).changed(changes)
    # Enough points for every thread's batch to hold several.
    grid = grid | {"products.p0.fixed_cost": [0, 10, 20]}
    for row in jaxnv.sweep(problem, grid).to_dict("records"):
        alone = jaxnv.solve(problem.changed({key: row[key] for key in grid}))
        assert (row["status"], row["expected_profit"]) == (alone.status, pytest.approx(alone.expected_profit, rel=1e-6))
        assert [row[f"order_{name}"] for name in alone.names] == pytest.approx(alone.orders, rel=1e-3, abs=1e-3)


def test_each_stores_plan_has_all_that_it_would_have_alone():
    sales = pd.DataFrame(np.random.default_rng(0).gamma(9, 3, (40, 2)), columns=["navy", "red"])
    sales["store"] = ["north", "south"] * 20
    products = {"name": ["navy", "red"], "price": [9, 11], "cost": 6, "walk_away": 0.5}
    with warnings_held():
        problem = jaxnv.Problem(products, sales, constraints=jaxnv.Constraints(budget=200))
    for store, plan in jaxnv.solve_each(problem, "store").items():
        own = sales[sales["store"] == store].drop(columns="store")
        alone = jaxnv.solve(jaxnv.Problem(products, own, constraints=problem.constraints))
        assert plan.binding[0].shadow_price == pytest.approx(alone.binding[0].shadow_price, rel=1e-2)
        assert plan.binding[0].shadow_price > 0
