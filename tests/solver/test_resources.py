"""Any number of shared limits, in every built-in model."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxnv
from jaxnv.solver.ascent.projection import Region

PRODUCTS = {"name": ["navy", "red", "olive", "grey"], "price": [9, 11, 8, 14], "cost": [4, 5, 3, 7]}
USES = {"oven": [1, 2, 0.5, 3], "labour": [2, 0.5, 1, 1], "cold": [0, 1, 3, 0], "van": [1, 1, 1, 1]}
LIMITS = {"oven": 105, "labour": 90, "cold": 75, "van": 500}


def shop(limits=LIMITS, columns=(), **keys):
    products = PRODUCTS | {name: USES[name] for name in limits if name in USES} | {"mean": [40, 25, 30, 20], "std": 8}
    constraints = jaxnv.Constraints(resources=limits)
    return jaxnv.Problem(
        products | dict(columns),
        jaxnv.Distribution("gamma", scenarios=256),
        jaxnv.Substitution("none"),
        constraints=constraints,
        **keys,
    )


def linear_program(problem):
    """The orders and each scenario's sales. The resources are its last rows."""
    products, (count, scenarios) = problem.products, problem.scenarios.demand.shape
    sales = np.hstack([-np.kron(np.eye(count), np.ones((scenarios, 1))), np.eye(count * scenarios)])
    return optimize.linprog(
        np.concatenate([products["cost"], -np.repeat(products["price"], scenarios) / scenarios]),
        np.vstack([sales, np.pad(list(USES.values()), ((0, 0), (0, count * scenarios)))]),
        np.concatenate([np.zeros(len(sales)), list(LIMITS.values())]),
        bounds=[(0, None)] * count + [(0, most) for most in problem.scenarios.demand.ravel()],
    )


def test_the_plan_and_its_shadow_prices_are_the_linear_programs():
    plan, best = jaxnv.solve(shop()), linear_program(shop())
    assert (plan.status, plan.violations) == ("converged", ())
    assert plan.expected_profit == pytest.approx(-best.fun, rel=1e-4)
    duals = {name: -dual for name, dual in zip(LIMITS, best.ineqlin.marginals[-4:], strict=True) if dual < 0}
    assert len(duals) == 3
    assert {limit.constraint: limit.shadow_price for limit in plan.binding} == pytest.approx(duals, abs=0.03)


@pytest.mark.slow
def test_the_differentiable_solve_and_the_sensitivity_know_them():
    best, result = linear_program(shop()), jaxnv.sensitivity(shop())
    orders = np.asarray(jaxnv.optimal_orders(shop()), float)
    assert jaxnv.evaluate(shop(), orders).expected_profit == pytest.approx(-best.fun, rel=1e-4)
    slopes = [result.profit_gradient[f"constraints.resources.{name}"] for name in LIMITS]
    assert slopes == pytest.approx(-best.ineqlin.marginals[-4:], abs=0.03)


def test_whole_packs_match_brute_force():
    problem = shop(columns={"pack": 5})
    levels = np.arange(0, 65, 5)
    each = [
        price * np.minimum(levels[:, None], demand).mean(axis=1) - cost * levels
        for price, cost, demand in zip(PRODUCTS["price"], PRODUCTS["cost"], problem.scenarios.demand, strict=True)
    ]
    fits = np.all([sum(np.ix_(*np.outer(USES[name], levels))) <= limit for name, limit in LIMITS.items()], axis=0)
    assert jaxnv.solve(problem).expected_profit == pytest.approx(sum(np.ix_(*each))[fits].max(), rel=1e-9)


def test_a_broken_one_is_reported_by_name_and_the_budget_is_one_of_them():
    plan = jaxnv.evaluate(shop({"oven": 50, "budget": 100}), [30, 20, 0, 0])
    assert [(limit.constraint, limit.value) for limit in plan.violations] == [("oven", 70), ("budget", 220)]


def test_where_stock_keeps_one_limits_each_order():
    problem = shop(
        {"oven": 130, "labour": 100}, {"holding_cost": 0.1, "lead_time": 1}, replenishment=jaxnv.Replenishment()
    )
    plan = jaxnv.solve(problem, "substituted")
    used = np.array([USES["oven"], USES["labour"]]) @ plan.rule(np.random.default_rng(0).uniform(0, 30, (50, 4, 1))).T
    assert (used.max(axis=1) <= [130, 100]).all()
    assert used.max(axis=1) == pytest.approx([130, 100], rel=0.02)
    assert plan.violations == ()


def test_a_file_gives_them_and_a_key_changes_them(tmp_path, cli):
    (tmp_path / "products.csv").write_text("name,price,cost,Oven\nnavy,9,6,2\n")
    (tmp_path / "sales.csv").write_text("navy\n10\n20\n")
    (tmp_path / "shop.toml").write_text(
        'products = "products.csv"\n[demand]\nhistory = "sales.csv"\n[constraints.resources]\noven = 8\n'
    )
    run = cli(
        "evaluate",
        tmp_path / "shop.toml",
        "--plan",
        tmp_path / "products.csv",
        "--set",
        "constraints.resources.oven=-1",
    )
    assert "[constraints] resources.oven: should be greater than or equal to 0" in run.err
    problem = jaxnv.load(tmp_path / "shop.toml").changed({"products.navy.oven": 4, "constraints.resources.oven": 12})
    assert jaxnv.evaluate(problem, [3]).binding[0].constraint == "oven"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: shop({"ovn": 1}, {"oven": 1}),
            "resources.ovn: the products have no column 'ovn'; did you mean 'oven'",
        ),
        (lambda: shop({"oven": 9}, {"oven": [1, np.nan, 1, 1]}), "for 'red', the value is missing"),
        (lambda: shop({"oven": 9}, {"oven": [1, -1, 1, 1]}), "oven"),
        (lambda: shop({"oven": np.nan}), "resources.oven: should be a finite number"),
        (lambda: jaxnv.Constraints(space=1, resources={"space": 2}), "keep one of the two"),
        (lambda: jaxnv.solve(shop({"oven": 9}, {"required": True, "min_order": 2})), "use 13; the oven is 9"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*does not use")
def test_a_fault_is_named(build, message):
    with pytest.raises(jaxnv.InputError, match=message):
        build()


project = jax.jit(lambda region, point: region.project(point, 1 + 0 * point, 0 * region.caps, rounds=30)[0])


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 5]))
def test_the_projection_is_the_nearest_feasible_point(seed, resources):
    rng = np.random.default_rng(seed)
    usage, point = rng.random((resources, 7)) * (rng.random((resources, 7)) < 0.7), rng.normal(2, 2, 7)
    caps = usage.sum(axis=1) * rng.uniform(0.3, 2, resources) + 0.1
    nearest = optimize.minimize(
        lambda x: ((x - point) ** 2).sum(),
        0 * point,
        bounds=[(0, 3)] * 7,
        constraints=optimize.LinearConstraint(usage, ub=caps),
        tol=1e-12,
    ).x
    assert np.asarray(project(Region(0 * point, 3 + 0 * point, usage, caps), point)) == pytest.approx(nearest, abs=2e-3)
