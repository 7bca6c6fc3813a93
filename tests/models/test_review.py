import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxnv
from experiments import helvacioglu2009 as thesis
from experiments.review_cases import outside_example, review_problem, thesis_case, thesis_problem
from jaxnv.models.review.keys import baseline_levels
from tests.oracles import CONFIGS

EXAMPLE = CONFIGS / "review.toml"
# Levels, then the sales matrices of the thesis's simulation, fluid approximation and normal approximation.
CHAPTER_3 = [
    (
        (395, 201, 262),
        (362.806, 0, 7.634, 30.545, 201, 20.342, 0.003, 0, 199.981),
        (363.667, 0, 7.101, 31.333, 201, 20.345, 0, 0, 200),
        (359.494, 0.099, 1.368, 33.762, 200.9, 21.341, 0, 0, 199.988),
    ),
    (
        (404, 263, 207),
        (378.3, 0.385, 0.37, 3.122, 254.407, 1.323, 1.686, 0.814, 196.755),
        (380, 0, 0, 0, 260, 0, 0, 0, 200),
        (378.225, 0.518, 0.462, 3.603, 254.291, 1.722, 1.82, 0.979, 196.442),
    ),
]


def by_matrix_exponential(problem, levels):
    """Profit and fill rates under the matrix rule, from the generator written out state by state."""
    p, alpha, count = problem.products, problem.customers.matrix, len(levels)
    states = list(itertools.product(*(range(level + 1) for level in levels)))
    size, salvage = len(states), p["salvage"] if problem.review.leftovers == "salvaged" else p["cost"]
    generator = np.zeros((size + 1 + count, size + 1 + count))  # the last columns accumulate the rewards
    for row, stock in enumerate(states):
        generator[row, size] = -p["holding_cost"] @ stock - (p["shortage_cost"] * p["rate"]) @ np.equal(stock, 0)
        generator[row, size + 1 :] = np.sign(stock)
        for i, j in itertools.product(range(count), repeat=2):
            rate = p["rate"][i] * (i == j if stock[i] else alpha[i, j]) * (stock[j] > 0)
            if rate:
                generator[row, states.index(tuple(left - (at == j) for at, left in enumerate(stock)))] += rate
                generator[row, row] -= rate
                generator[row, size] += rate * (p["price"][j] - salvage[j] - (i != j) * p["substitution_cost"][i])
    rewards = linalg.expm(generator)[:size, size:]
    stock = np.array(states)
    return stock, rewards[:, 0] - stock @ (p["cost"] - salvage) - (stock > 0) @ p["fixed_cost"], rewards[:, 1:]


@pytest.mark.parametrize(("levels", "simulated", "fluid", "normal"), CHAPTER_3)
def test_the_sales_tables_of_chapter_3(levels, simulated, fluid, normal):
    problem = thesis_problem([19, 13, 10])
    assert jaxnv.approximate(problem, levels, "fluid").sales_matrix.ravel() == pytest.approx(fluid, abs=0.002)
    assert jaxnv.approximate(problem, levels, "normal").sales_matrix.ravel() == pytest.approx(normal, abs=1)
    # Each side is a mean of about 5,000 periods, in which sales vary by up to 18.
    assert jaxnv.evaluate(problem, levels).sales_matrix.ravel() == pytest.approx(simulated, abs=3 * 18 / 50)


@pytest.mark.parametrize(
    ("period", "levels", "first_rate", "stock"),
    [
        (20, (450, 340, 270), 19, (260, 210, 170)),
        (20, (500, 210, 330), 19, (306.850, 84.808, 228.342)),
        (20, (500, 210, 500), 45, (138.889, 79.339, 358.304)),
        (35, (500, 210, 400), 30, (119.020, 48.462, 179.527)),
    ],
)
def test_the_mean_stocks_of_table_3_2(period, levels, first_rate, stock):
    problem = thesis_problem([first_rate, 13, 10], period)
    assert jaxnv.approximate(problem, levels, "fluid").mean_stock == pytest.approx(stock, abs=0.002)
    assert jaxnv.evaluate(problem, levels).mean_stock == pytest.approx(stock, rel=0.006)


@given(st.integers(0, 99), st.lists(st.integers(0, 4), min_size=3, max_size=3))
def test_the_chain_is_the_matrix_exponential(seed, levels):
    problem = review_problem(seed, 3, "matrix", 2).changed({"products.shortage_cost": 0.7, "review.periods": 2})
    plan, (_, profits, fill_rates) = jaxnv.evaluate(problem, levels), by_matrix_exponential(problem, levels)
    assert (plan.priced_by, plan.profit_interval) == ("markov-chain", None)
    assert plan.expected_profit == pytest.approx(profits[-1], abs=1e-9)
    assert plan.fill_rate == pytest.approx(fill_rates[-1], abs=1e-9)


@pytest.mark.parametrize("rule", ["matrix", "market-share"])
@pytest.mark.parametrize(("seed", "customers", "levels"), [(1, 2, [3, 0, 1, 4]), (2, 12, [9, 14, 0, 20])])
def test_the_simulation_and_the_smooth_model_agree_with_the_chain(seed, customers, levels, rule):
    problem = review_problem(seed, 4, rule, customers).changed({"products.shortage_cost": 1})
    exact, simulated = (
        jaxnv.evaluate(each, levels) for each in (problem, problem.changed({"review.pricing": "simulation"}))
    )
    within, error = simulated.profit_interval, 4 * np.sqrt(customers / 50_000)
    assert simulated.priced_by == "simulation"
    assert exact.expected_profit == pytest.approx(within.mean, abs=1.5 * (within.high - within.mean))
    for field in ("sales_matrix", "mean_stock", "lost_demand", "leftovers"):
        assert getattr(simulated, field) == pytest.approx(getattr(exact, field), abs=error)
    assert jaxnv.smooth_profit(problem, levels, exact.stocked) == pytest.approx(exact.expected_profit, rel=2e-3)


def test_the_outside_value():
    plan = jaxnv.solve(outside_example())
    assert (list(plan.orders), plan.expected_profit) == ([31, 47], pytest.approx(81.371, abs=5e-4))


@pytest.mark.parametrize("by_chain", [True, False], ids=["chain", "simulated periods"])
def test_two_products_reach_the_exact_optimum(by_chain, monkeypatch):
    monkeypatch.setattr("jaxnv.models.review.rounding._WORK", 1e8 * by_chain)
    sizes = set()
    for seed in range(8):
        problem = review_problem(seed, 2, "matrix", 4)
        best = by_matrix_exponential(problem, [19, 19])[1].max()
        plan = jaxnv.solve(problem)
        sizes.add(plan.assortment_size)
        assert plan.expected_profit == pytest.approx(best, rel=5e-4)
    assert sizes == {1, 2}


@pytest.mark.parametrize("seed", range(4))
def test_two_products_reach_it_under_a_budget_and_fill_rates(seed):
    problem = review_problem(seed, 2, "matrix", 5)
    budget, rate = 1.15 * problem.products["cost"] @ problem.products["rate"], 0.7 + 0.05 * seed
    levels, profits, fill_rates = by_matrix_exponential(problem, [19, 19])
    allowed = (levels @ problem.products["cost"] <= budget) & ((fill_rates >= rate) | (levels == 0)).all(axis=1)
    plan = jaxnv.solve(problem.changed({"constraints.budget": budget, "products.min_fill_rate": rate}))
    assert plan.expected_profit == pytest.approx(profits[allowed].max(), rel=1e-9)


@pytest.mark.parametrize("number", range(1, 6))
def test_table_5_1s_cases_earn_at_least_the_thesiss_optimum(number):
    problem, levels = thesis_case(number)
    plan, theirs = jaxnv.solve(problem), jaxnv.evaluate(problem, levels)
    assert plan.violations == theirs.violations == ()
    # Case 2 earns 0.09% less than the table says, which the default simulation is too short to tell from 0.1%.
    closely = jaxnv.evaluate(problem.changed({"review.periods": 200_000}), levels) if number == 2 else theirs
    assert closely.expected_profit == pytest.approx(thesis.TABLE_5_3[number - 1], rel=1e-3)
    assert plan.expected_profit >= theirs.expected_profit * (1 - 3e-4)


def test_fill_rates_hold_for_fresh_customers_and_compare_shows_the_gain_over_appendix_e(cli):
    assert list(baseline_levels(20 * np.array([21, 14, 14]), 0.85)) == [346, 231, 231]  # which cost 808
    result = json.loads(cli("compare", EXAMPLE, "--json").out)
    best, baseline = (
        [product["order"] for product in plan["products"]] for plan in (result["plans"][-1], result["baseline"])
    )
    assert (baseline, sum(best)) == ([231] * 3, 693)
    assert (
        result["gain_over_baseline"]
        == result["plans"][-1]["expected_profit"] - result["baseline"]["expected_profit"]
        > 0
    )
    fresh = jaxnv.evaluate(jaxnv.load(EXAMPLE, {"review.seed": 9, "review.periods": 20_000}), best)
    assert 0.6 <= fresh.fill_rate.min() < 0.61
    shown = cli("solve", EXAMPLE).out
    assert all(part in shown for part in ("level", "Evaluated by        simulating", "wanted", "min_fill_rate"))


@pytest.mark.slow
def test_a_sweep_gives_the_rows_that_solve_and_evaluate_do():
    problem = jaxnv.load(EXAMPLE)
    for row in jaxnv.sweep(problem, {"products.navy.rate": [10, 20], "review.period": [5, 20]}).to_dict("records"):
        each = problem.changed({key: row[key] for key in ("products.navy.rate", "review.period")})
        plan = jaxnv.evaluate(each, [row[f"order_{name}"] for name in each.names])
        assert (plan.violations, plan.expected_profit) == ((), pytest.approx(row["expected_profit"], rel=1e-12))
        assert plan.expected_profit == pytest.approx(jaxnv.solve(each).expected_profit, rel=5e-4)


@pytest.mark.slow
def test_derivatives_agree_with_the_chain():
    problem = review_problem(1, 2, "matrix", 25).changed({"products.fixed_cost": 0})
    result = jaxnv.sensitivity(problem)
    for column in ("price", "cost", "salvage", "rate", "holding_cost"):
        value = problem.products[column][0]
        low, high = (
            jaxnv.evaluate(problem.changed({f"products.p0.{column}": value * k}), result.plan) for k in (0.999, 1.001)
        )
        assert result.profit_gradient[column][0] == pytest.approx(
            (high.expected_profit - low.expected_profit) / (0.002 * value), rel=0.01
        )
    low, high = (
        jaxnv.solve(problem.changed({"products.p0.rate": problem.products["rate"][0] + move})) for move in (-12, 12)
    )
    assert result.order_gradient["rate"][0, 0] == pytest.approx((high.orders - low.orders)[0] / 24, rel=0.05)


def test_one_perishable_is_the_poisson_newsvendor():
    problem = jaxnv.Problem(
        {"name": "x", "price": 1, "cost": 0.3, "salvage": 0.12, "rate": 25}, review=jaxnv.Review(2, "salvaged")
    )
    plan = jaxnv.solve(problem)
    assert (plan.orders[0], plan.expected_profit) == (
        stats.poisson.ppf(0.7 / 0.88, 50),
        pytest.approx(33.2028, abs=1e-4),
    )


@pytest.mark.parametrize(
    ("assignments", "cause"),
    [
        (["products.navy.rate=-1"], "column 'rate': -1 is negative"),
        (["review.period=0"], "[review] period: should be greater than 0"),
        (["review.service_level=0.4"], "with their fill rates, in whole packs cost"),
        (["review.service_level=0.85", "defaults.min_fill_rate=0.82"], "other products' customers take their stock"),
        (["review.pricing=markov-chain", "products.rate=40"], "the Markov chain of these levels is too large"),
        (["defaults.min_fill_rate=1"], "no level meets"),
        (["constraints.budget=700"], "keep one"),
        (["risk.tail=0.1", "risk.weight=1"], "[risk]: under periodic review"),
        (["demand.distribution=normal"], "takes each product's rate instead"),
        (["review.period=1e9"], "past the limit"),
    ],
)
def test_faults_are_named(assignments, cause, cli):
    run = cli("solve", EXAMPLE, *(f"--set={each}" for each in assignments))
    assert (run.code, run.err.count("\n")) == (2, 1)
    assert cause in run.err


@pytest.mark.slow
def test_a_level_that_nothing_holds_has_no_derivative():
    result = jaxnv.sensitivity(
        review_problem(0, 2, "matrix", 25).changed({"products.holding_cost": 0, "products.fixed_cost": 0})
    )
    assert "no derivative" in " ".join(result.notes)
    assert "null" in json.dumps(result.to_dict()["order_jacobian"], allow_nan=False)
