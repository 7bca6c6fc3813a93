import itertools
import json
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import jaxnv
from experiments import quality
from experiments.cases import constrained_problem, ma_example, random_problem, tight_problem, with_budget_and_packs
from jaxnv.models.customer.program import solve_program
from jaxnv.problem.instances import instance_of
from jaxnv.solver.search.knapsack import best_exchanges
from tests.oracles import CONFIGS, breaches, objective_by_loops, small_problem

SEEDS = st.integers(0, 10**6)
PAIR = {"name": ["a", "b"], "price": [10, 12], "cost": [6, 4], "walk_away": 0.5}


def solved_or_none(problem, policy="global"):
    try:
        return jaxnv.solve(problem, policy)
    except jaxnv.InputError:
        return None


@pytest.mark.slow
@settings(max_examples=50)
@given(
    SEEDS,
    st.sampled_from(["market-share", "matrix"]),
    st.sampled_from(["independent", "assorted", "substituted", "sequential", "global"]),
)
def test_every_plan_is_feasible_with_no_tolerance(seed, rule, policy):
    problem = constrained_problem(seed, 4, rule, 12)
    plan = solved_or_none(problem, policy)
    if plan is None:
        assert problem.products["required"].any()
    else:
        assert breaches(problem, plan.orders) == []
        assert plan.violations == ()
        assert plan.objective == pytest.approx(objective_by_loops(problem, plan.orders), abs=1e-7)


@pytest.mark.parametrize("seed", [*range(16), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(16, 56))])
def test_mixed_constraints_match_highs(seed):
    problem = constrained_problem(seed, 4, "matrix", 12)
    proof, plan = solve_program(quality.network(problem)), solved_or_none(problem)
    assert (plan is None) == (proof.orders is None)
    if plan is not None:
        assert proof.proved
        assert proof.bound - 1e-3 * abs(proof.bound) - 1e-3 <= plan.objective <= proof.bound
        assert plan.status == "converged"


def slow_sellers(seed, rule):
    """Three products that sell 0 to 2 a period, in whole units, under a random mix of constraints."""
    rng = np.random.default_rng([seed, 1])
    columns = {
        "pack": rng.choice([1, 1, 2], 3),
        "min_order": rng.choice([0, 0, 2], 3),
        "max_order": rng.choice([2, 6, 6], 3),
        "min_fill_rate": rng.choice([0, 0, 0.5, 0.9], 3),
        "space": rng.integers(0, 4, 3),
    }
    limits = jaxnv.Constraints(
        budget=rng.uniform(4, 30), space=rng.integers(2, 14), max_products=rng.integers(1, 5), integer=True
    )
    risk = jaxnv.Risk(0.3, 0.5) if rng.random() < 0.3 else None
    return small_problem(
        seed, 3, rule, periods=8, weighted=True, most=2, columns=columns, constraints=limits, risk=risk
    )


@pytest.mark.slow
@settings(max_examples=60)
@given(SEEDS, st.sampled_from(["market-share", "scaled", "matrix", "none"]))
def test_slow_sellers_match_brute_force(seed, rule):
    problem = slow_sellers(seed, rule)
    plans = [orders for orders in itertools.product(range(7), repeat=3) if not breaches(problem, orders)]
    plan = solved_or_none(problem)
    assert (plan is None) == (not plans)
    if plans:
        best = max(objective_by_loops(problem, orders) for orders in plans)
        assert plan.objective == pytest.approx(best, abs=1e-9)
        if rule == "matrix":
            assert solve_program(quality.network(problem)).bound == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(("tail", "weight"), [(0.05, 1.0), (0.2, 0.5), (0.6, 0.9)])
def test_risk_matches_the_cvar_linear_program(tail, weight):
    base = random_problem(1, 4, "matrix", 1024)
    price, cost, salvage = (base.products[column] for column in ("price", "cost", "salvage"))
    demand, (n, count) = base.scenarios.demand, base.scenarios.demand.shape
    # The variables are the orders, the sales, each scenario's shortfall and the tail's edge.
    profits = sparse.hstack(
        [np.tile(salvage - cost, (count, 1)), sparse.kron([price - salvage], sparse.eye_array(count))]
    )
    gains = np.concatenate(
        [(1 - weight) * np.ravel(profits.mean(axis=0)), np.full(count, -weight / tail / count), [weight]]
    )
    rows = sparse.vstack(
        [
            sparse.hstack(
                [
                    -sparse.kron(sparse.eye_array(n), np.ones((count, 1))),
                    sparse.eye_array(n * count, n * count + count + 1),
                ]
            ),
            sparse.hstack([-profits, -sparse.eye_array(count), np.ones((count, 1))]),
        ]
    )
    bounds = [(0, None)] * n + [(0, most) for most in demand.ravel()] + [(0, None)] * count + [(None, None)]
    best = -optimize.linprog(-gains, rows, np.zeros(rows.shape[0]), bounds=bounds).fun

    products = {"name": base.names, "price": price, "cost": cost, "salvage": salvage}
    problem = jaxnv.Problem(products, demand.T, jaxnv.Substitution("none"), risk=jaxnv.Risk(tail, weight))
    plan = jaxnv.solve(problem, certify=True)
    assert plan.objective == pytest.approx(best, rel=1e-4)
    assert plan.status == "converged"
    assert plan.upper_bound >= best * (1 - 1e-9)


def test_risk_figures_worked_by_hand():
    history = jaxnv.History({"a": [0, 4, 10], "w": [1, 2, 7]}, weight="w")
    problem = jaxnv.Problem({"name": "a", "price": 3, "cost": 1}, history, risk=jaxnv.Risk(tail=0.2, weight=0.5))
    plan = jaxnv.evaluate(problem, [8])  # it earns -8, 4 or 16
    assert (plan.expected_profit, plan.cvar, plan.objective, plan.loss_probability) == pytest.approx(
        (11.2, -2, 4.6, 0.1)
    )
    assert plan.profit_quantiles == {0.05: -8, 0.25: 4, 0.5: 16, 0.75: 16, 0.95: 16}


def test_a_budget_splits_as_the_lagrangian_says_and_reports_its_price():
    # On [0, 100] the best order is 100 (price − (1 + λ) cost) / price; λ = 0.25 gives 25 and 58.33, costing 383.33.
    products = PAIR | {"low": 0, "high": 100}
    limits = jaxnv.Constraints(budget=150 + 700 / 3)
    plan = jaxnv.solve(
        jaxnv.Problem(products, jaxnv.Distribution("uniform"), jaxnv.Substitution("none"), constraints=limits)
    )
    assert plan.orders == pytest.approx([25, 175 / 3], abs=0.1)
    assert [(limit.constraint, limit.shadow_price) for limit in plan.binding] == [
        ("budget", pytest.approx(0.25, rel=0.01))
    ]


@pytest.mark.parametrize(
    ("budget", "space", "binds"),
    [
        (400, 1e3, ["budget"]),
        (1e3, 80, ["space"]),
        (430, 82, ["budget", "space"]),
        (420, 80, ["budget", "space"]),
        (1e3, 1e3, []),
    ],
)
def test_shadow_prices_are_what_one_more_unit_earns(budget, space, binds):
    def solved(**limits):
        products = PAIR | {"price": [12, 10], "mean": 50, "std": 15, "space": [0.5, 1.5], "required": True}
        return jaxnv.solve(
            jaxnv.Problem(products, jaxnv.Distribution("gamma"), constraints=jaxnv.Constraints(**limits))
        )

    limits = {"budget": budget, "space": space}
    plan = solved(**limits)
    assert [limit.constraint for limit in plan.binding] == binds
    for limit in plan.binding:
        more, less = (solved(**limits | {limit.constraint: limit.limit + step}).objective for step in (0.5, -0.5))
        assert limit.shadow_price == pytest.approx(more - less, rel=0.01)


def test_the_plan_names_each_products_binding_limit():
    products = {"name": list("abcd"), "price": 10, "cost": 6, "mean": 50, "std": 10, "fixed_cost": [0, 0, 0, 100]}
    products |= {"min_order": [60, 0, 0, 0], "max_order": [99, 40, 99, 99], "min_fill_rate": [0, 0, 0.99, 0]}
    limits = jaxnv.Constraints(max_products=3)
    plan = jaxnv.solve(
        jaxnv.Problem(products, jaxnv.Distribution("normal"), jaxnv.Substitution("none"), constraints=limits)
    )
    assert [(limit.constraint, limit.product) for limit in plan.binding] == [
        ("max_products", None),
        ("min_order", "a"),
        ("max_order", "b"),
        ("min_fill_rate", "c"),
    ]
    assert (*plan.orders[:2], plan.fill_rate[2]) == pytest.approx((60, 40, 0.99), rel=1e-9)


def test_evaluate_lists_what_a_plan_breaks(shop, cli):
    problem = shop(
        products="name,price,cost,pack,min_order,max_order,min_fill_rate,required,space\n"
        "navy,9,6,6,,12,,,1\nred,10,6,,5,,0.9,,1\nolive,8,5,,,,,true,1\n",
        plan="name,order\nnavy,14\nred,2.5\nolive,0\n",
    )
    limits = [f"--set=constraints.{limit}" for limit in ("budget=90", "space=16", "max_products=2", "integer=true")]
    arguments = ("evaluate", problem, "--plan", problem.with_name("plan.csv"), *limits)
    broken = json.loads(cli(*arguments, "--json").out)["violations"]
    assert [(limit["constraint"], limit["product"], limit["limit"], round(limit["value"], 3)) for limit in broken] == [
        ("budget", None, 90, 99),
        ("space", None, 16, 16.5),
        ("max_products", None, 2, 3),
        ("required", "olive", 1, 0),
        ("min_order", "red", 5, 2.5),
        ("max_order", "navy", 12, 14),
        ("pack", "navy", 6, 14),
        ("integer", "red", 1, 2.5),
        ("min_fill_rate", "red", 0.9, 0.395),
    ]
    assert "budget is 90, and the plan has 99" in cli(*arguments).out


@pytest.mark.parametrize(
    ("columns", "limits", "phrase"),
    [
        (
            {"min_order": [100, 60]},
            {"budget": 700},
            "minimum orders cost 840; the budget is 700, which is 140 too little",
        ),
        ({"min_order": 1, "pack": 12, "space": 2}, {"space": 40}, "whole packs take a space of 48; the space is 40"),
        ({"min_fill_rate": 1}, {"budget": 190}, "with their fill rates, cost 200; the budget is 190"),
        ({}, {"max_products": 1}, "2 products are required ('a', 'b'); max_products is 1"),
        ({"min_fill_rate": 0.9, "max_order": 16}, {}, "min_fill_rate of 0.9 needs an order of 17; max_order is 16"),
        ({"min_order": 7, "max_order": 11, "pack": 6}, {}, "needs an order of 12 in packs of 6; max_order is 11"),
        ({"min_order": 7, "max_order": 6}, {}, "min_order 7 is above max_order 6"),
        ({"pack": 2.5}, {"integer": True}, "not whole"),
        ({"pack": 0}, {}, "holds nothing"),
        ({"min_fill_rate": 95}, {}, "above 1"),
        ({}, {"space": 5}, "'space' is missing"),
        ({}, {"budget": -1}, "greater than or equal to 0"),
    ],
)
def test_conflicts_are_named_with_their_size(columns, limits, phrase):
    with pytest.raises(jaxnv.InputError) as raised:
        jaxnv.solve(
            jaxnv.Problem(
                PAIR | {"required": True} | columns, [[10, 10], [20, 20]], constraints=jaxnv.Constraints(**limits)
            )
        )
    assert phrase in str(raised.value)


def test_a_conflict_exits_with_2_and_names_the_file(shop, cli):
    run = cli(
        "solve",
        shop(),
        "--set",
        "defaults.required=true",
        "--set",
        "defaults.min_order=10",
        "--set",
        "constraints.budget=99",
    )
    assert (run.code, run.out) == (2, "")
    assert "problem.toml: [constraints] budget: the required products' minimum orders cost 170" in run.err


def test_a_required_fill_rate_may_need_another_product_beside_it():
    products = PAIR | {
        "required": [True, False],
        "min_fill_rate": [1, 0],
        "max_order": [10, 99],
        "fixed_cost": [0, 500],
    }
    assert jaxnv.solve(jaxnv.Problem(products, [[10, 10]])).orders.tolist() == [10, pytest.approx(10)]


@pytest.mark.parametrize("limits", [{"budget": 0}, {"max_products": 0}, {"budget": 3.9, "integer": True}])
def test_limits_that_leave_nothing_give_an_empty_plan(limits):
    for plan in jaxnv.compare(jaxnv.Problem(PAIR, [[10, 10]], constraints=jaxnv.Constraints(**limits))).values():
        assert (plan.total_order, plan.expected_profit, plan.violations) == (0, 0, ())


def test_a_budget_may_be_spent_to_the_last_unit():
    plan = jaxnv.solve(jaxnv.Problem(PAIR, [[10, 10]], constraints=jaxnv.Constraints(budget=40, integer=True)))
    assert math.fsum(plan.orders * PAIR["cost"]) == 40


BUN = {"name": "bun", "price": 3, "cost": 0.1}


@pytest.mark.parametrize("limit", ["budget", "space"])
@pytest.mark.parametrize(("cap", "order"), [(0.3, 3), (0.29, 2), (0.299999999999999, 2), (0.7, 7)])
@pytest.mark.parametrize("model", ["season", "review"])
def test_limits_hold_to_the_cent(limit, cap, order, model):
    products = BUN | ({"space": 0.1} if limit == "space" else {})
    limits = jaxnv.Constraints(**{limit: cap}, integer=True)
    if model == "review":
        problem = jaxnv.Problem(products | {"rate": 20}, review=jaxnv.Review(period=1), constraints=limits)
    else:
        problem = jaxnv.Problem(products, [[10], [12]], constraints=limits)
    plan = jaxnv.solve(problem, certify=True)
    assert (plan.orders.tolist(), plan.violations) == ([order], ())
    assert plan.upper_bound >= plan.objective
    (broken,) = jaxnv.evaluate(problem, [order + 1]).violations
    assert (broken.constraint, broken.value) == (limit, (order + 1) / 10)


@pytest.mark.parametrize("required", [False, True])
@pytest.mark.parametrize("columns", [{"min_order": 3}, {"pack": 3, "min_order": 1}, {"min_fill_rate": 0.3}])
def test_a_least_order_may_use_up_the_budget(columns, required):
    problem = jaxnv.Problem(BUN | columns | {"required": required}, [[10]], constraints=jaxnv.Constraints(0.3))
    plan = jaxnv.solve(problem)
    assert (plan.orders.tolist(), plan.violations) == ([3], ())
    assert [limit.value for limit in plan.binding if limit.constraint == "budget"] == [0.3]
    short = problem.changed({"constraints.budget": 0.29999999999999})
    if required:
        with pytest.raises(jaxnv.InputError, match="1e-14 too little"):
            jaxnv.solve(short)
    else:
        assert jaxnv.solve(short).total_order == 0


def test_a_plan_is_over_by_less_than_float64_can_show():
    problem = jaxnv.Problem(PAIR, [[10, 10]], constraints=jaxnv.Constraints(budget=6))
    (broken,) = jaxnv.evaluate(problem, [1, 1e-20]).violations
    assert broken.value > broken.limit == 6


def test_any_amount_still_fits_in_float64():
    problem = jaxnv.Problem(BUN, [[3]], constraints=jaxnv.Constraints(budget=0.3))
    (order,) = jaxnv.solve(problem).orders
    assert (order, order * 0.1 <= 0.3) == (pytest.approx(3), True)
    assert jaxnv.evaluate(problem, [3]).violations == ()


@pytest.mark.parametrize("wanted", [3, 10])
def test_pulling_orders_within_the_budget_keeps_the_last_pack(wanted):
    problem = jaxnv.Problem(BUN, [[10]], constraints=jaxnv.Constraints(budget=0.3, integer=True))
    feasible, one = instance_of(problem).feasible, np.ones(1)
    assert feasible.repaired(one > 0, np.array([[wanted]], float), one, keep_packs=False).tolist() == [[3]]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_limits_in_decimals_match_brute_force_in_fractions(seed):
    rng = np.random.default_rng([seed, 2])
    cost, space = ([Fraction(int(cents), 100) for cents in rng.integers(1, 120, 3)] for _ in range(2))
    packs = [Fraction(str(pack)) for pack in rng.choice([1, 1, 2, 0.7], 3)]
    plans = [[count * pack for count, pack in zip(counts, packs, strict=True)] for counts in np.ndindex(5, 5, 5)]
    # Each limit is just what one plan uses, or else a little less.
    tied, less = plans[rng.integers(1, len(plans))], Fraction(["0", "0", "0.001", "1e-13"][seed % 4])
    caps = {"budget": np.dot(cost, tied) - less, "space": np.dot(space, tied)}
    products = {
        "name": list("abc"),
        "price": rng.uniform(2, 4, 3),
        "cost": np.array(cost, float),
        "space": np.array(space, float),
        "pack": np.array(packs, float),
        "max_order": [float(4 * pack) for pack in packs],
        "walk_away": 0.5,
    }
    limits = jaxnv.Constraints(**{name: float(cap) for name, cap in caps.items()})
    problem = jaxnv.Problem(products, rng.integers(4, 12, (6, 3)), constraints=limits)
    fitting = [np.dot(cost, plan) <= caps["budget"] and np.dot(space, plan) <= caps["space"] for plan in plans]
    orders = np.array(plans, float)
    assert instance_of(problem).feasible.fits(orders).tolist() == fitting
    broken = jaxnv.evaluate(problem, np.array(tied, float)).violations
    assert [limit.value for limit in broken] == [float(np.dot(cost, tied))] * bool(less)

    plan, best = jaxnv.solve(problem, certify=True), max(objective_by_loops(problem, row) for row in orders[fitting])
    assert plan.orders.tolist() in orders[fitting].tolist()
    assert (plan.objective, plan.violations) == (pytest.approx(best, abs=1e-9), ())
    assert plan.upper_bound >= best


def test_decimal_packs_are_counted_in_decimals():
    products = PAIR | {"pack": 0.1, "min_order": [0, 0.3], "max_order": [0.7, 0.3], "required": True}
    plan = jaxnv.solve(jaxnv.Problem(products, [[10, 10]]), certify=True)
    assert (plan.orders.tolist(), plan.violations) == ([0.7, 0.3], ())
    assert 0 <= plan.gap < 1e-4


@pytest.mark.parametrize("units", [1e2, 1e4, 1e9])
def test_packs_far_finer_than_demand_cost_next_to_nothing(units):
    demand = units * np.random.default_rng(0).poisson([20, 10], (16, 2))
    loose, whole = (
        jaxnv.solve(
            jaxnv.Problem(PAIR, demand, constraints=jaxnv.Constraints(70 * units, integer=integer)), certify=True
        )
        for integer in (False, True)
    )
    assert (whole.status, whole.violations) == ("converged", ())
    assert whole.objective == pytest.approx(loose.objective, rel=2e-4)
    assert whole.upper_bound >= whole.objective


def test_a_budget_that_just_buys_the_fill_rates_is_enough():
    products = PAIR | {"min_fill_rate": 1, "required": True}
    problem = jaxnv.Problem(products, [[33, 5], [7, 17], [9, 9]], constraints=jaxnv.Constraints(budget=266))
    assert jaxnv.solve(problem).orders.tolist() == [33, 17]


def test_limits_that_do_not_bind_change_nothing():
    loose = jaxnv.load(
        CONFIGS / "ma2015.toml",
        {"constraints.budget": 1e9, "defaults.max_order": 1e6, "risk.tail": 1, "risk.weight": 1},
    )
    assert jaxnv.solve(loose).expected_profit == pytest.approx(jaxnv.solve(ma_example(25)).expected_profit, rel=1e-6)


@pytest.mark.parametrize("rule", ["market-share", "matrix"])
@pytest.mark.parametrize("seed", range(5))
def test_the_local_search_matches_the_exhaustive_one_under_constraints(seed, rule):
    local, every = (
        jaxnv.solve(constrained_problem(seed, 10, rule, 256, search=name)) for name in ("local", "exhaustive")
    )
    assert local.violations == ()
    assert local.objective >= every.objective - 1e-3 * abs(every.objective)


def test_a_swap_that_only_the_budget_links_is_found():
    # Dropping p41 loses 199 and adding p39 loses 65, yet swapping them gains 28.
    plan = jaxnv.solve(constrained_problem(11, 60, "matrix", 512))
    assert (plan.stocked[39], plan.stocked[41]) == (True, False)


@pytest.mark.slow
def test_a_large_plan_in_packs_is_feasible_and_near_its_bound():
    problem = with_budget_and_packs(random_problem(1, 100, "matrix", 256), budget=12_000)
    plan = jaxnv.solve(problem, certify=True)
    assert breaches(problem, plan.orders) == []
    assert 0 <= plan.gap < 0.02


def test_a_computed_budget_buys_what_it_was_computed_from():
    limits = jaxnv.Constraints(budget=3 * 0.7, integer=True)
    plan = jaxnv.solve(jaxnv.Problem({"name": "bun", "price": 3, "cost": 0.7}, [[10]], constraints=limits))
    assert (plan.total_order, plan.violations) == (3, ())


@given(st.integers(0, 10_000))
def test_the_best_exchange_is_that_of_brute_force(seed):
    rng, products = np.random.default_rng(seed), np.repeat(np.arange(6), 2)
    gains, uses, room = rng.normal(size=12), rng.normal(size=(12, 2)), rng.uniform(0, 1, 2)
    every = np.array([np.ravel(np.eye(3)[list(picks), 1:]) for picks in itertools.product(range(3), repeat=6)])
    made = best_exchanges(products, gains, uses, room, np.ones(2))
    assert (made @ uses <= room + 1e-12).all()
    assert made[0] @ gains == pytest.approx((every @ gains)[(every @ uses <= room).all(axis=1)].max())


@pytest.mark.parametrize("seed", [0, 1])
def test_tight_limits_and_large_packs_reach_the_integer_programs_optimum(seed):
    """With no substitution, the best plan is a knapsack's, which HiGHS solves."""
    problem = tight_problem(seed).changed({"substitution": jaxnv.Substitution("none")})
    products, demand, limits = problem.products, problem.scenarios.demand, problem.constraints
    orders = np.arange(1, 13)[:, None] * products["pack"]
    sales = (products["price"] - products["salvage"]) * np.minimum(demand, orders[..., None]).mean(axis=-1)
    profits = sales - (products["cost"] - products["salvage"]) * orders - products["fixed_cost"]
    rows = [(orders * products[use]).ravel() for use in ("cost", "space")] + list(np.tile(np.eye(len(products)), 12))
    within = optimize.LinearConstraint(rows, ub=[limits.budget, limits.space, *[1] * len(products)])
    best = -optimize.milp(-profits.ravel(), constraints=within, integrality=1, options={"mip_rel_gap": 1e-7}).fun
    assert jaxnv.solve(problem).expected_profit == pytest.approx(best, rel=2e-4)
