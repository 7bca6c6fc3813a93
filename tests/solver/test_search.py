import itertools
import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnv
from experiments import peers, quality
from experiments.cases import ma_example, random_problem, varied_problem
from tests.oracles import profit_by_loops, small_problem

RULES = ["market-share", "matrix"]
OPTIMIZERS = {"adam": optax.adam(0.05), "sgd": optax.sgd(0.5, momentum=0.5), "lbfgs": optax.lbfgs()}


def assert_as_good_as(plan, best, tolerance=2e-4):
    assert plan.expected_profit >= best - tolerance * abs(best) - 1e-9
    assert plan.status == "converged"


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", range(6))
def test_plans_match_exhaustive_many_start_scipy(seed, rule):
    problem = varied_problem(seed, 6, rule, 512)
    plan = jaxnv.solve(problem)
    assert_as_good_as(plan, peers.many_start_enumeration(problem, leaders=6, leader_starts=12).profit)
    assert plan.expected_profit == pytest.approx(profit_by_loops(problem, plan.orders), rel=1e-12)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_twelve_products_match_scipy_enumeration(rule):
    problem = random_problem(1, 12, rule, 512)
    plan = jaxnv.solve(problem)
    assert_as_good_as(plan, peers.enumeration(problem).profit)
    assert 0 < plan.assortment_size < 12


# The listed cases have their best plan a few kinks, or a whole assortment, away from the smoothed one.
@pytest.mark.parametrize(
    ("seed", "count", "scenarios"),
    [
        (41, 5, 30),
        (379, 5, 12),
        (361, 5, 4),
        (355, 4, 2),
        (303, 4, 2),
        (95, 4, 8),
        *((seed, 5, 16) for seed in range(12)),
    ],
)
def test_plans_match_the_integer_program(seed, count, scenarios):
    problem = varied_problem(seed, count, "matrix", scenarios)
    assert_as_good_as(jaxnv.solve(problem), quality.by_highs(problem))


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from(["market-share", "scaled", "matrix"]), st.booleans())
def test_no_plan_on_a_grid_is_better(seed, rule, weighted):
    problem = small_problem(seed, 2, rule, weighted=weighted, most=6)
    best = max(profit_by_loops(problem, orders) for orders in itertools.product(np.arange(0, 13), repeat=2))
    plan = jaxnv.solve(problem)
    assert_as_good_as(plan, best)
    assert np.array_equal(plan.stocked, (plan.orders > 0) | problem.products["required"])


def test_it_understocks_a_product_whose_customers_will_buy_a_better_one():
    products = {"name": ["cheap", "dear"], "price": [6, 20], "cost": 5, "walk_away": 0.1, "required": True}
    for policy in ("global", "substituted"):
        assert jaxnv.solve(jaxnv.Problem(products, [[100, 10]]), policy).orders.tolist() == [0, 100]


def test_an_understocked_product_of_a_fixed_range_is_still_told_by_its_order():
    products = {"name": ["cheap", "dear"], "price": [6, 20], "cost": 5, "walk_away": 0.1, "fixed_cost": 7}
    problem = jaxnv.Problem(products, [[100, 10]])
    plan = jaxnv.solve(problem, "substituted")
    assert plan.stocked.all()
    assert plan.expected_profit == pytest.approx(15 * 100 - 14)
    assert jaxnv.evaluate(problem, plan.orders).expected_profit == plan.expected_profit


def test_each_policy_assumes_what_it_should_under_the_matrix_rule():
    products = {"name": ["a", "b", "c"], "price": 3, "cost": 1, "fixed_cost": [1, 1, 15]}
    matrix = [[0, 1, 0], [1, 0, 0], [0.5, 0, 0]]
    problem = jaxnv.Problem(
        products | {"required": [True, True, False]}, [[10, 0, 8], [0, 10, 8]], jaxnv.Substitution("matrix", matrix)
    )
    plans = jaxnv.compare(problem)
    # Alone, a and b each earn 15 − 10 − 1. Pooled, 10 units in all earn 30 − 10 − 2. c earns 1, or 8 if moved to a.
    assert [plan.assumed_profit for plan in plans.values()] == pytest.approx([9, 16, 19, 26, 26], rel=2e-4)
    assert [plan.assortment_size for plan in plans.values()] == [3, 2, 3, 2, 2]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("units", "money"), [(1e-3, 1), (1e6, 1), (1, 1e-3), (1, 1e6), (1e6, 1e6), (1e-3, 1e-3)])
def test_units_change_nothing(rule, units, money):
    base = random_problem(2, 6, rule, 512)

    def solved(units, money):
        products = {column: base.products[column] * money for column in ("price", "cost", "salvage")}
        products |= {"name": base.names, "fixed_cost": base.products["fixed_cost"] * money * units}
        demand, defaults = base.scenarios.demand.T * units, {"walk_away": 0.7}
        return jaxnv.solve(jaxnv.Problem(products, demand, base.substitution, defaults=defaults))

    plan, scaled = solved(1, 1), solved(units, money)
    np.testing.assert_allclose(scaled.orders / units, plan.orders, rtol=1e-4)
    assert scaled.expected_profit / units / money == pytest.approx(plan.expected_profit, rel=1e-7)


def test_products_of_very_different_sizes_are_each_ordered_well():
    products = {"name": ["tiny", "huge"], "price": 9, "cost": 6, "mean": [1e-2, 1e5], "std": [3e-3, 3e4]}
    problem = jaxnv.Problem(products, jaxnv.Distribution("normal"), jaxnv.Substitution("matrix", [[0, 0.01], [0, 0]]))
    plan = jaxnv.solve(problem, "substituted")
    # One in a hundred of those who miss the tiny product buy the huge one, which has stock left in a third of seasons.
    recovered = np.array([0.01 * 9 / 3, 0])
    best = list(map(np.quantile, problem.scenarios.demand, (3 - recovered) / (9 - recovered)))
    np.testing.assert_allclose(plan.orders, best, rtol=5e-3)


@pytest.mark.parametrize("rule", [*RULES, "none"])
@pytest.mark.parametrize(
    ("columns", "history", "orders", "profit"),
    [
        pytest.param({}, [[10, 4]], [10, 4], 42, id="one scenario"),
        pytest.param({}, [[10, 0], [10, 0]], [10, 0], 30, id="never varies, never sells"),
        pytest.param({}, [[0, 0]], [0, 0], 0, id="nothing sells"),
        pytest.param(
            {"price": [9, 2], "salvage": 3, "walk_away": 0.99}, [[10, 0.0]], [10, 0], 30, id="price below cost"
        ),
        pytest.param({"fixed_cost": 1e9}, [[10, 4]], [0, 0], 0, id="nothing worth stocking"),
        pytest.param({"fixed_cost": 99, "shortage_cost": 1}, [[10, 4]], [0, 0], -14, id="every plan loses"),
        pytest.param({"price": 5, "fixed_cost": 2, "required": True}, [[10, 4]], [0, 0], -4, id="required at a loss"),
    ],
)
def test_odd_but_valid_problems(rule, columns, history, orders, profit):
    products = {"name": ["a", "b"], "price": 9, "cost": 6, "walk_away": 0.5} | columns
    plan = jaxnv.solve(jaxnv.Problem(products, history, jaxnv.Substitution(rule, 0.5 if rule == "matrix" else None)))
    assert plan.orders.tolist() == pytest.approx(orders, abs=1e-9)
    assert plan.expected_profit == pytest.approx(profit)
    assert plan.status == "converged"
    assert np.isfinite(plan.to_frame().drop(columns="name").to_numpy(float)).all()


def test_one_product_needs_no_substitution_figures():
    plans = jaxnv.compare(jaxnv.Problem({"name": "a", "price": 3, "cost": 1}, [[10], [20]]))
    assert [plan.orders.tolist() for plan in plans.values()] == [[20]] * 5


@pytest.mark.slow
def test_a_sorted_or_lopsided_history_does_not_mislead_the_search():
    base = random_problem(3, 6, "market-share", 512)
    demand = base.scenarios.demand[:, np.argsort(base.scenarios.demand[0])]
    demand[:, -1] *= [4, 0, 1, 0, 3, 1]
    products = {column: base.products[column] for column in ("price", "cost", "fixed_cost", "walk_away")}
    history = dict(zip(base.names, demand, strict=True)) | {"w": np.append(np.ones(511), 400)}
    problem = jaxnv.Problem(products | {"name": base.names}, jaxnv.History(history, weight="w"))
    assert_as_good_as(jaxnv.solve(problem), peers.many_start_enumeration(problem, leaders=6).profit)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_any_optax_optimiser_will_do(optimizer):
    assert_as_good_as(jaxnv.solve(ma_example(25), optimizer=optimizer), 166.93)


def test_an_optimiser_that_goes_nowhere_is_reported():
    problem = ma_example(25, transfer="pooled")
    plan = jaxnv.solve(problem, optimizer=optax.set_to_zero())
    assert plan.status == "not-converged"
    assert plan.expected_profit == jaxnv.evaluate(problem, plan).expected_profit


@pytest.mark.parametrize("rule", RULES)
def test_new_numbers_of_the_same_shape_do_not_recompile(rule, compilations):
    jax.jit(lambda x: x + 1)(1)
    assert compilations
    jaxnv.solve(random_problem(0, 6, rule, 512))
    compilations.clear()
    for seed in range(3):
        jaxnv.compare(varied_problem(seed, 6, rule, 512))
    assert not compilations


def test_the_plan_is_the_same_every_time_in_either_precision_and_after_pickling():
    plan = jaxnv.solve(ma_example(30))
    with jax.enable_x64():
        np.testing.assert_allclose(jaxnv.solve(ma_example(30)).orders, plan.orders, rtol=1e-4)
    assert pickle.loads(pickle.dumps(jaxnv.solve(ma_example(30)))).to_dict() == plan.to_dict()


@pytest.mark.slow
def test_a_line_search_works_in_64_bit_mode():
    with jax.enable_x64():
        assert_as_good_as(jaxnv.solve(ma_example(25), optimizer=OPTIMIZERS["lbfgs"]), 166.93)


OVERLAPPING_SOLVES = """
import threading, jaxnv, threadpoolctl, scipy.linalg
from concurrent.futures import ThreadPoolExecutor

def threads():
    return max(each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas")

def solve(progress):
    jaxnv.solve(jaxnv.Problem({"name": "rye", "price": 3, "cost": 1}, [[10], [20]]), progress=progress)

first_inside, second_inside, first_done = (threading.Event() for _ in range(3))
before = threads()
with ThreadPoolExecutor(1) as pool:
    first = pool.submit(solve, lambda *_: first_inside.set() or second_inside.wait(60))
    first.add_done_callback(lambda _: first_done.set())
    first_inside.wait(60)
    during = threads()
    solve(lambda *_: second_inside.set() or first_done.wait(60))
    print(before, during, threads())
"""


def test_solves_that_overlap_in_two_threads_give_the_blas_threads_back():
    """It needs a process of its own: a limit that this one has set would make it the only thread that can set any."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    run = subprocess.run([sys.executable, "-c", OVERLAPPING_SOLVES], env=environment, capture_output=True, check=True)
    before, during, after = map(int, run.stdout.split())
    if before == 1:
        pytest.skip("this machine gives BLAS only one thread")
    assert (during, after) == (1, before)


def test_a_trace_shows_each_step_of_an_ascent_to_the_best_orders():
    problem = ma_example(25, transfer="pooled")
    plan = jaxnv.solve(problem)
    traces = {"default": jaxnv.trace(problem), "sgd": jaxnv.trace(problem, plan.stocked, optimizer=OPTIMIZERS["sgd"])}
    for table in traces.values():
        assert table["step"].tolist() == list(range(51))
        assert table["objective"].iloc[0] < table["objective"].iloc[-1] == pytest.approx(plan.objective, rel=1e-4)
        assert (table[["step_size", "temperature"]].diff().dropna() < 0).all(axis=None)
    assert traces["default"]["objective"][0] == traces["sgd"]["objective"][0]
    assert traces["default"]["objective"][1] != traces["sgd"]["objective"][1]
    assert [text.get_text() for text in jaxnv.plots.trace(traces).legends[0].texts] == ["default", "sgd"]


def test_a_long_gentle_ridge_is_followed_to_its_top():
    problem = varied_problem(21, 6, "market-share", 4096)
    plan = jaxnv.solve(problem)
    assert plan.expected_profit >= peers.Assortment(problem, plan.stocked).solve(
        plan.orders[plan.stocked], 1e-10
    ).profit * (1 - 1e-5)
