import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import optimize, stats

import jaxnv
from experiments import peers
from tests.oracles import ROOT

SHOP = {
    "name": ["a", "b", "c", "d"],
    "price": [9, 11, 10, 8],
    "cost": [6, 6.5, 5, 6],
    "salvage": [3, 2, 1, 2],
    "fixed_cost": [5, 5, 5, 40],
    "walk_away": [0.6, 0.7, 0.8, 0.6],
    "mean": [40, 25, 30, 12],
    "std": [12, 9, 14, 5],
}
MATRIX = np.array([[0, 0.2, 0.1, 0.1], [0.1, 0, 0.2, 0], [0.05, 0.1, 0, 0.1], [0.2, 0.1, 0.1, 0]])
SCATTER = 0.01  # re-solved differences of orders vary by about a third of this from seed to seed
STEPS = {"price": 0.3, "cost": 0.2, "salvage": 0.3, "walk_away": 0.08, "mean": 1.0, "std": 1.0}


def best_by_scipy(problem, plan):
    """The plan's assortment, solved again to many digits by another method."""
    stocked, budget = plan.stocked, problem.constraints.budget
    assortment, cost = peers.Assortment(problem, stocked), problem.products["cost"][stocked]
    floors = [
        optimize.brentq(lambda q, first=first, rate=rate: np.minimum(first, q).mean() - rate * first.mean(), 0, 500)
        for first, rate in zip(assortment.first, problem.products["min_fill_rate"][stocked], strict=True)
    ]
    found = optimize.minimize(
        lambda orders: tuple(-part for part in assortment.profit_and_gradient(orders)),
        plan.orders[stocked],
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(floors, problem.products["max_order"][stocked]),
        constraints=[optimize.LinearConstraint(cost, ub=budget)] if budget else [],
        options={"ftol": 1e-10},
    )
    orders = np.zeros(len(stocked))
    orders[stocked] = found.x
    return jaxnv.evaluate(problem, orders)


def differences(solve, lower, higher, step):
    below, above = solve(lower), solve(higher)
    return (above.objective - below.objective) / (2 * step), (above.orders - below.orders) / (2 * step)


def around(problem, column, at, step):
    key, value = f"products.{problem.names[at]}.{column}", problem.products[column][at]
    return problem.changed({key: value - step}), problem.changed({key: value + step}), step


@pytest.mark.slow
def test_correlated_demand_under_the_market_share_rule():
    problem = jaxnv.Problem(SHOP, jaxnv.Distribution("lognormal", correlation=0.5, scenarios=2**16))
    result = jaxnv.sensitivity(problem)
    assert list(result.plan.stocked) == [True, True, True, False]
    for column, step in STEPS.items():
        for at in (1, 3):
            profit, orders = differences(lambda p: best_by_scipy(p, result.plan), *around(problem, column, at, step))
            assert result.profit_gradient[column][at] == pytest.approx(profit, rel=0.01, abs=1e-3)
            assert result.order_gradient[column][:, at] == pytest.approx(
                orders, abs=0.05 * np.abs(orders).max() + SCATTER
            )

    others = [
        peers.Assortment(problem, row).solve()
        for row in peers.assortments(problem)
        if (row != result.plan.stocked).any()
    ]
    assert list(result.rival.stocked) == list(peers.best(others).stocked)
    assert result.distance == pytest.approx(result.plan.objective - peers.best(others).profit, rel=1e-3)


@pytest.mark.slow
def test_a_binding_budget_a_ceiling_and_a_fill_rate_under_a_matrix():
    products = SHOP | {
        "max_order": [99, 99, 20, 99],
        "min_fill_rate": [0.85, 0, 0, 0],
        "fixed_cost": 0,
        "required": True,
        "price": [9, 11, 10, 10],
    }
    problem = jaxnv.Problem(
        products,
        jaxnv.Distribution("gamma", scenarios=2**16),
        jaxnv.Substitution("matrix", MATRIX),
        constraints=jaxnv.Constraints(budget=540),
    )
    result = jaxnv.sensitivity(problem)
    assert {limit.constraint for limit in result.plan.binding} == {"budget", "max_order", "min_fill_rate"}
    assert result.rival is None

    def agree(profit_slope, order_slopes, *change, rows=slice(None)):
        profit, orders = differences(lambda p: best_by_scipy(p, result.plan), *change)
        assert profit_slope == pytest.approx(profit, rel=0.01)
        assert order_slopes == pytest.approx(orders[rows], abs=0.05 * np.abs(orders).max() + SCATTER)

    for column in ("price", "cost", "mean", "std"):
        for at in range(3):
            agree(
                result.profit_gradient[column][at],
                result.order_gradient[column][:, at],
                *around(problem, column, at, STEPS[column]),
            )
    key = "constraints.budget"
    agree(result.profit_gradient[key], result.order_gradient[key], *(problem.changed({key: b}) for b in (535, 545)), 5)
    entry = 0.05 * np.outer([0, 0, 0, 1], [0, 1, 0, 0])
    changed = [problem.changed({"substitution.matrix": MATRIX + sign * entry}) for sign in (-1, 1)]
    agree(result.profit_gradient["matrix"][3, 1], result.order_gradient["matrix"][3, 1], *changed, 0.05, rows=3)


@pytest.mark.slow
def test_orders_follow_the_kinks_of_a_short_history():
    sales = np.random.default_rng(0).poisson([40, 25, 30, 12], (11, 4)) + np.random.default_rng(1).random((11, 4))
    result = jaxnv.sensitivity(jaxnv.Problem(SHOP, sales))
    for at, unit in enumerate(np.eye(4)):
        stretch = unit * (sales - sales.mean(axis=0)) / sales.std(axis=0)
        for parameter, move in (("mean", unit), ("std", stretch)):
            profit, _ = differences(
                jaxnv.solve, *(jaxnv.Problem(SHOP, sales + sign * 0.1 * move) for sign in (-1, 1)), 0.1
            )
            assert result.profit_gradient[parameter][at] == pytest.approx(profit, rel=0.01, abs=0.01)


def test_a_poisson_mean_matches_the_closed_form():
    problem = jaxnv.Problem(
        {"name": "x", "price": 1, "cost": 0.3, "salvage": 0.12, "mean": 50}, jaxnv.Distribution("poisson")
    )
    # Sales rise with the mean by the chance that one more customer finds stock, at the best order of 56.
    assert jaxnv.sensitivity(problem).profit_gradient["mean"][0] == pytest.approx(
        0.88 * stats.poisson.cdf(55, 50), rel=0.01
    )


def test_the_command_names_the_rival_and_the_fixed_assortment(cli):
    paper = ROOT / "configs" / "ma2015.toml"
    document = json.loads(cli("sensitivity", paper, "--json").out)
    assert document["rival"]["drops"] == ["olive"]
    assert document["rival"]["distance"] == pytest.approx(166.93 - 166.55, abs=0.02)
    black = document["products"][-1]
    assert black["profit_gradient"]["cost"] == pytest.approx(-black["order"], rel=1e-3)
    assert black["order_gradient"]["price"] > 0
    below, above = (jaxnv.solve(jaxnv.load(paper, {"demand.std": std})).expected_profit for std in (24.5, 25.5))
    assert document["profit_gradient"]["demand.std"] == pytest.approx(above - below, rel=0.01)
    assert "assortment is held fixed" in cli("sensitivity", paper).out


def test_the_pure_solve_matches_the_newsvendors_closed_form_under_jit_vmap_and_grad():
    model = jaxnv.smooth_model(
        jaxnv.Problem(
            {"name": "x", "price": 7, "cost": 2.5, "salvage": 1.5, "mean": 50, "std": 10}, jaxnv.Distribution("normal")
        )
    )

    def order(price):
        return jaxnv.optimal_orders(dataclasses.replace(model, price=price[None]), temperature=0.02)[0]

    prices = np.array([3.0, 7.0, 12.0])
    orders, slopes = jax.jit(jax.vmap(jax.value_and_grad(order)))(prices)
    normal = stats.norm.ppf((prices - 2.5) / (prices - 1.5))
    assert orders == pytest.approx(50 + 10 * normal, abs=0.02)
    assert slopes == pytest.approx(10 / stats.norm.pdf(normal) / (prices - 1.5) ** 2, rel=0.01)


@pytest.mark.slow
def test_implicit_derivatives_are_exact_with_risk_limits_and_a_term_of_the_users():
    products = SHOP | {"max_order": [99, 99, 15, 99], "min_fill_rate": [0.8, 0, 0, 0]}
    problem = jaxnv.Problem(
        products,
        jaxnv.Distribution("normal", scenarios=256),
        constraints=jaxnv.Constraints(budget=400),
        risk=jaxnv.Risk(0.3, 0.5),
    )
    with jax.enable_x64():
        model = jaxnv.smooth_model(problem)

        @jax.jit
        def orders(cost, level, penalty, budget):
            changed = dataclasses.replace(model, cost=cost, demand=level * model.demand, budget=budget)
            return jaxnv.optimal_orders(changed, temperature=0.1, extra=lambda q: -penalty * jnp.sum((q - 20) ** 2))

        at = (model.cost, jnp.array(1.0), jnp.array(0.02), jnp.array(440.0))
        check_grads(orders, at, order=1, modes=["fwd"], eps=1e-5, rtol=1e-4)
        assert orders(*at) @ model.cost == pytest.approx(440)
        assert orders(*at)[2] == 15
        assert np.isnan(orders(*at[:3], jnp.array(10.0))).all()
