import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxnv
from jaxnv.models.customer.smooth import scenario_profit
from jaxnv.smooth.softplus import softplus
from tests.oracles import problems_and_orders, profit_by_loops, small_problem

RULES = ["market-share", "scaled", "matrix", "none"]
ORDERS, STOCKED = jnp.array([7.3, 11.8, 0.0, 9.1]), jnp.array([1.0, 1.0, 0.0, 1.0])
jitted_profit = jax.jit(jaxnv.smooth_profit)


def test_softplus_and_its_derivatives_are_the_textbook_ones():
    x = jnp.linspace(-40, 40, 4001)
    ours, theirs = softplus, jax.nn.softplus
    for _ in range(3):
        np.testing.assert_allclose(jax.vmap(ours)(x), jax.vmap(theirs)(x), atol=1e-6, rtol=1e-6)
        ours, theirs = jax.grad(ours), jax.grad(theirs)


@given(problems_and_orders(counts=st.just(4)))
def test_a_cold_smooth_profit_is_the_exact_one(case):
    problem, orders = case
    stocked = (orders > 0) | problem.products["required"]
    smooth = jitted_profit(jaxnv.smooth_model(problem), orders, stocked, 1e-6)
    assert smooth == pytest.approx(profit_by_loops(problem, orders), abs=2e-3)


@pytest.mark.parametrize("rule", RULES)
def test_the_closed_form_gradient_and_its_hessian_are_autodiffs(rule):
    model = jaxnv.smooth_model(small_problem(1, 4, rule, weighted=True, columns={"shortage_cost": 1.5}))

    def by_autodiff(orders):
        return scenario_profit(model, orders * STOCKED, STOCKED, 0.3 * model.spread) @ model.weights

    def public(orders):
        return jaxnv.smooth_profit(model, orders, STOCKED, 0.3)

    for derivative in (jax.grad, jax.hessian):
        np.testing.assert_allclose(
            jax.jit(derivative(public))(ORDERS), jax.jit(derivative(by_autodiff))(ORDERS), atol=1e-4
        )


@pytest.mark.parametrize("rule", ["market-share", "matrix"])
def test_derivatives_of_the_model_match_finite_differences(rule):
    with jax.enable_x64():
        model = jaxnv.smooth_model(small_problem(2, 4, rule))
        gradient = jax.jit(jax.grad(jaxnv.smooth_profit))(model, ORDERS, STOCKED, 0.3)
        for field in ("price", "cost", "demand", "matrix" if rule == "matrix" else "walk_away"):
            moved = [dataclasses.replace(model, **{field: getattr(model, field) + step}) for step in (1e-6, -1e-6)]
            up, down = (jitted_profit(each, ORDERS, STOCKED, 0.3) for each in moved)
            assert float(getattr(gradient, field).sum()) == pytest.approx(float(up - down) / 2e-6, rel=1e-5)


def test_it_works_under_the_callers_vmap_for_every_assortment():
    problem = small_problem(4, 4, "market-share")
    masks = np.arange(16)[:, None] >> np.arange(4) & 1
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda q, m: jaxnv.smooth_profit(problem, q, m, 1e-5))))(
        8.5 * jnp.ones((16, 4)), masks
    )
    np.testing.assert_allclose(values, [profit_by_loops(problem, 8.5 * mask, mask) for mask in masks], atol=2e-3)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("rule", ["market-share", "matrix"])
def test_no_array_has_two_product_axes_and_a_scenario_axis(rule):
    model = jaxnv.smooth_model(small_problem(0, 7, rule, periods=13))
    program = jax.jit(jax.grad(jaxnv.smooth_profit, argnums=1)).lower(model, jnp.ones(7)).as_text()
    assert not any(shape in program for shape in ("7x7x13", "7x13x7", "13x7x7"))
    assert ("7x7x" in program) == (rule == "matrix")


@pytest.mark.slow
def test_importing_and_solving_change_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values)\n"
        "import jaxnv; [getattr(jaxnv, name) for name in jaxnv.__all__]\n"
        "jaxnv.solve(jaxnv.Problem({'name': ['a', 'b'], 'price': 3, 'cost': 1, 'walk_away': 0.5}, [[1, 2]]))\n"
        "assert {key: jax.config.values[key] for key in before} == before"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_further_term_is_never_answered_with_the_old_value_of_what_it_closes_over(compilations):
    problem = jaxnv.Problem({"name": "a", "price": 4, "cost": 3, "mean": 50, "std": 10}, jaxnv.Distribution("normal"))
    model, rebate, weights = jaxnv.smooth_model(problem), 0.0, np.ones(1)

    def extra(orders):
        return rebate * orders.sum()

    def in_place(orders):
        return weights @ orders

    for weights[0] in (0.5, 1.0):
        best = stats.norm.ppf((1 + weights[0]) / 4, 50, 10)
        assert jaxnv.optimal_orders(model, extra=in_place)[0] == pytest.approx(best, rel=1e-3)
    for rebate in (0.0, 1.0):
        best = stats.norm.ppf((1 + rebate) / 4, 50, 10)
        assert jaxnv.optimal_orders(model, extra=extra)[0] == pytest.approx(best, rel=1e-3)
    compilations.clear()
    jaxnv.optimal_orders(model, extra=lambda orders: 1.0 * orders.sum())
    assert not compilations


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_new_demand_brings_its_own_scale(factor):
    products = {"name": ["navy", "red"], "price": [9, 11], "cost": 6, "mean": [40, 25], "std": [8, 5], "walk_away": 0.5}
    model = jaxnv.smooth_model(jaxnv.Problem(products, jaxnv.Distribution("normal", scenarios=256)))
    scaled, orders = dataclasses.replace(model, demand=factor * model.demand), jaxnv.optimal_orders(model)
    np.testing.assert_allclose(jaxnv.optimal_orders(scaled), factor * orders, rtol=1e-4)
    assert jaxnv.smooth_profit(scaled, factor * orders) == pytest.approx(
        factor * float(jaxnv.smooth_profit(model, orders)), rel=1e-4
    )
