"""A study's points as one batch, in which each is solved as it would be alone."""

import itertools
import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxnv
from experiments import peers
from experiments.benchmark import kinds
from experiments.cases import ma_example, ma_sweep, varied_problem
from jaxnv.errors import warnings_held
from jaxnv.studies.points import Points
from tests.oracles import ROOT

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


def test_a_sweep_of_a_users_function_is_exact_and_as_good_as_scipy_and_the_built_in_model():
    grid, demand = {"products.a.price": [8, 11, 14], "products.walk_away": [0.2, 0.6, 0.9]}, kinds.scenarios(4096)
    table = jaxnv.sweep(kinds.given(demand, model=kinds.with_substitution), grid)
    problem = kinds.given(demand)
    share = problem.scenarios.mean / problem.scenarios.mean.sum()
    for row in table.to_dict("records"):
        each = problem.changed({key: row[key] for key in grid})
        columns = {name: each.products[name] for name in ("price", "cost", "salvage", "fixed_cost", "walk_away")}
        orders = np.array([row[f"order_{name}"] for name in each.names])
        profit = partial(numpy_profit, demand=demand, products=columns | {"share": share})
        assert row["expected_profit"] == pytest.approx(profit(orders), rel=1e-9)
        best = optimize.minimize(lambda x, f=profit, on=orders > 0: -f(np.abs(x) * on), orders, method="Powell")
        assert row["expected_profit"] >= -best.fun * (1 - 1e-4)
        assert row["expected_profit"] >= profit(jaxnv.solve(each).orders) * (1 - 1e-4)


def numpy_profit(orders, demand, products):
    stocked = orders > 0
    share = stocked * products["share"]
    moving = (1 - products["walk_away"]) * np.maximum(demand - orders, 0) / (share.sum() - share + 1e-9)
    sold = np.minimum(orders, demand + share * (moving.sum(axis=1, keepdims=True) - moving)).mean(axis=0)
    earned = products["price"] * sold + products["salvage"] * (orders - sold) - products["cost"] * orders
    return stocked @ (earned - products["fixed_cost"])


@pytest.mark.slow
def test_a_sweep_finds_the_second_peak_of_a_users_function():
    def with_a_rebate(orders, stocked, demand, products, plus):
        rebate = products["rebate"] * jax.nn.sigmoid((orders - 160) / 2)
        return (products["price"] * (demand - plus(demand - orders)) - products["cost"] * orders + rebate).sum()

    demand, levels = np.random.default_rng(0).gamma(25, 4, (4096, 1)), np.arange(60, 200, 0.05)
    problem = jaxnv.Problem({"name": "a", "price": 10, "cost": 6, "rebate": 0}, demand, model=with_a_rebate)
    plain = 10 * np.minimum(levels, demand).mean(axis=0) - 6 * levels
    for row in jaxnv.sweep(problem, {"products.rebate": [0, 100, 300, 400, 450, 900]}).to_dict("records"):
        best = (plain + row["products.rebate"] * special.expit((levels - 160) / 2)).max()
        assert row["expected_profit"] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("budget", [None, 150])
def test_a_sweep_in_packs_on_a_history_matches_brute_force(budget):
    rng, packs = np.random.default_rng(3), np.array([6, 4, 3])
    products = {"name": list("abc"), "price": [10, 11, 9], "cost": [6, 6.5, 5], "fixed_cost": [12, 9, 5], "pack": packs}
    problem = jaxnv.Problem(
        products,
        rng.poisson([17, 11, 6], (120, 3)),
        constraints=jaxnv.Constraints(budget=budget),
        defaults={"walk_away": 0.5},
    )
    grid = {"products.a.price": [7, 10, 14], "products.walk_away": [0.1, 0.5, 0.9]}
    plans = np.array(list(itertools.product(range(8), range(11), range(13)))) * packs
    plans = plans[plans @ products["cost"] <= (budget or np.inf)]
    for row in jaxnv.sweep(problem, grid).to_dict("records"):
        each, best = problem.changed({key: row[key] for key in grid}), 0
        for stocked in peers.assortments(each)[1:]:
            assortment, own = peers.Assortment(each, stocked), plans[((plans > 0) == stocked).all(axis=1)]
            best = max([best, *(assortment.profit_and_gradient(orders[stocked])[0] for orders in own)])
        assert row["expected_profit"] == pytest.approx(best, rel=1e-9)


def test_fresh_profits_are_those_of_the_true_distribution(cli, shop):
    products = {"name": "bread", "price": 10, "cost": 6, "mean": 100, "std": 20}
    problem = jaxnv.Problem(products, jaxnv.Distribution("normal", scenarios=16))
    table = jaxnv.sweep(problem, {"products.cost": [3, 6], "products.std": [10, 20]}, fresh=True)
    z = (table["order_bread"] - 100) / table["products.std"]
    lost = table["products.std"] * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    true = 10 * (100 - lost) - table["products.cost"] * table["order_bread"]
    assert table["fresh_profit"].tolist() == pytest.approx(true.tolist(), rel=2e-4)
    assert (table["fresh_low"] < table["fresh_profit"]).all()
    assert (table["fresh_profit"] < table["fresh_high"]).all()
    assert "needs a distribution" in cli("sweep", shop(), "--vary", "products.cost=4,5", "--fresh").err


@pytest.mark.slow
def test_all_compiled_work_runs_on_the_chosen_device():
    program = """if True:
        import inspect, warnings, jax, jaxnv
        from jax._src import compiler
        from experiments.benchmark import kinds
        from experiments.simulations.cases import zipkin

        simulation = zipkin("Poisson", 9, 2).problem
        compile_, used = compiler.compile_or_get_cached, set()
        def spy(*arguments, **keys):
            given = inspect.signature(compile_).bind(*arguments, **keys).arguments
            name = str(given["computation"].operation.attributes["sym_name"])
            used.update((device.id, name) for device in given["executable_devices"])
            return compile_(*arguments, **keys)
        compiler.compile_or_get_cached = spy
        warnings.simplefilter("ignore")
        for kind in ("a history", "a user's function", "stock that keeps"):
            problem = kinds.KINDS[kind]()[0].changed({"solver.device": "cpu:1"})
            jaxnv.sweep(problem, {"products.a.price": [9, 10, 11]})
        jaxnv.solve(simulation.changed({"solver.device": "cpu:1"}))
        print(sorted(each for each in used if each[0] != 1), len(used) > 4)"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True, cwd=ROOT, check=False
    )
    assert run.stdout.strip() == "[] True", run.stderr
