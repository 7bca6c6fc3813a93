import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnv
from experiments.cases import ma_example, random_problem, varied_problem
from experiments.quality import network
from jaxnv.core.runtime import Clock
from jaxnv.models.customer.bounds import with_foresight
from jaxnv.models.customer.dual import dual_bound
from jaxnv.models.customer.program import solve_program
from jaxnv.problem.certify import certified
from jaxnv.problem.instances import instance_of
from tests.oracles import profit_by_loops, small_problem

SEEDS = st.integers(0, 10**6)


@given(SEEDS)
def test_the_integer_program_attains_its_bound_and_beats_a_grid(seed):
    problem = small_problem(seed, 3, "matrix", periods=3, weighted=True, most=3)
    solution = solve_program(network(problem))
    assert solution.proved
    assert profit_by_loops(problem, solution.orders) == pytest.approx(solution.bound, abs=1e-3)
    assert solution.bound >= max(profit_by_loops(problem, orders) for orders in itertools.product(range(6), repeat=3))


@given(SEEDS, st.sampled_from([1, 5, 200]))
def test_the_dual_is_above_the_optimum_after_any_number_of_steps(seed, steps):
    problem = small_problem(seed, 4, "matrix", weighted=True)
    optimum = profit_by_loops(problem, solve_program(network(problem)).orders)
    assert dual_bound(network(problem), -np.inf, steps, stop=lambda: False) >= optimum - 1e-9


@pytest.mark.slow
@given(SEEDS, st.sampled_from(["market-share", "scaled", "matrix", "none"]))
def test_a_bound_holds_even_when_it_starts_from_a_bad_plan(seed, rule):
    problem = small_problem(seed, 2, rule)
    best = jaxnv.solve(problem).expected_profit
    bound = certified(problem, jaxnv.evaluate(problem, [0, 0]), np.zeros(0), Clock(None)).upper_bound
    assert best - 1e-9 <= bound <= best + 2e-4 * abs(best) + 1e-3
    assert with_foresight(instance_of(problem), problem.scenarios.mean).value >= best - 1e-9


@pytest.mark.parametrize(
    ("problem", "method", "gap"),
    [
        (lambda: varied_problem(0, 5, "matrix", 16), "integer program", 1e-4),
        (lambda: ma_example(25), "Lagrangian dual, over every assortment", 0.005),
        (lambda: random_problem(1, 100, "matrix", 256), "Lagrangian dual", 0.01),
        (lambda: random_problem(1, 100, "market-share", 256), "relaxation with perfect foresight", 0.6),
    ],
)
def test_certify_names_its_method_and_gap(problem, method, gap):
    plan = jaxnv.solve(problem(), certify=True)
    assert plan.bound_method == method
    assert 0 <= plan.gap < gap


def test_a_weaker_policy_is_measured_against_the_best_plan():
    assert jaxnv.solve(ma_example(25), "independent", certify=True).upper_bound >= 166.93


def test_it_says_so_where_no_bound_applies():
    products = {
        "name": range(100),
        "price": 9,
        "cost": 6,
        "walk_away": 0.9,
        "mean": 9,
        "std": 2,
        "share": range(1, 101),
    }
    problem = jaxnv.Problem(
        products, jaxnv.Distribution("normal", scenarios=256), jaxnv.Substitution(transfer="scaled")
    )
    plan = jaxnv.solve(problem, "independent", certify=True)
    assert (plan.upper_bound, plan.gap) == (None, None)
    assert plan.bound_method.startswith("no bound applies")
