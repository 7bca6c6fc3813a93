"""A sweep's points as arrays, and a large range's moves on patches."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnv
from experiments import peers
from experiments.cases import ma_example, ma_sweep, random_problem, varied_problem
from jaxnv.problem.instances import instance_of
from jaxnv.studies.blocks import Study
from jaxnv.studies.points import Points

STACKED = {
    "products.p1.price": [21, 30],
    "products.salvage": [0, 1.5],
    "products.shortage_cost": [0, 2],
    "products.fixed_cost": [0, 25],
}


@pytest.fixture
def searched_alone(monkeypatch):
    seen, solve_one = [], Study._solve_one
    monkeypatch.setattr(Study, "_solve_one", lambda *arguments: seen.append(arguments[1]) or solve_one(*arguments))
    return seen


@pytest.mark.parametrize(
    ("seed", "rule", "rates"),
    [
        (1, "market-share", {"products.walk_away": [0.1, 0.6, 1]}),
        (21, "market-share", {"products.p2.walk_away": [0, 0.5]}),
        (1, "matrix", {"substitution.matrix.p0.p1": [0, 0.01]}),
    ],
)
def test_a_stacks_rows_are_priced_exactly_and_are_as_good_as_scipys(seed, rule, rates, searched_alone):
    problem, grid = varied_problem(seed, 6, rule, 4096), STACKED | rates
    table = jaxnv.sweep(problem, grid)
    assert len(searched_alone) < len(table) / 2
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


def test_a_row_does_not_depend_on_the_order_of_the_points_and_needs_no_problem_of_its_own(monkeypatch, searched_alone):
    problem, grid = ma_sweep("market-share", 2)
    built, changed = [], jaxnv.Problem.changed
    monkeypatch.setattr(jaxnv.Problem, "changed", lambda *arguments: built.append(1) or changed(*arguments))
    table = jaxnv.sweep(problem, grid)
    assert (searched_alone, len(built) < len(table) / 8) == ([], True)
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


@given(st.integers(0, 50), st.sampled_from(["market-share", "matrix"]), st.randoms())
def test_a_patch_of_every_product_is_exact(seed, rule, random):
    instance, rng = instance_of(varied_problem(seed, 5, rule, 32)), np.random.default_rng(random.getrandbits(32))
    (before, after), mean = rng.random((2, 5)) < 0.7, instance.scenarios.mean
    before[:2] = after[1:3] = True
    old, new = (stocked * mean * rng.uniform(0.3, 2, 5) for stocked in (before, after))
    around = instance.model.hints.patches(instance.model.pytree(instance), old, 1.0 * before)
    gain = instance.evaluator(after).profit(new) - instance.evaluator(before).profit(old)
    assert around.patches(np.arange(5)[None], 1.0 * after[None]).gains(new[None])[0] == pytest.approx(gain, abs=1e-8)


@pytest.mark.parametrize("rule", ["market-share", "matrix"])
def test_a_patch_of_one_product_is_right_to_first_order(rule):
    problem = random_problem(0, 100, rule, 256).changed({"products.shortage_cost": 1})
    instance, stocked = instance_of(problem), np.arange(100) % 5 > 0
    orders = stocked * instance.scenarios.mean
    around, base = (
        instance.model.hints.patches(instance.model.pytree(instance), orders, 1.0 * stocked),
        instance.evaluator(stocked),
    )
    moved = orders[1:5, None] + 1e-4
    exact = [base.profit(orders + 1e-4 * (np.arange(100) == at)) - base.profit(orders) for at in range(1, 5)]
    assert around.patches(np.arange(1, 5)[:, None], np.ones((4, 1))).gains(moved) == pytest.approx(exact, abs=1e-8)
