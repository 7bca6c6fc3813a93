"""The rule "similar", and groups under every rule."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnv
from jaxnv.core.pytree import Units
from jaxnv.demand.similar import similar_matrix
from jaxnv.errors import warnings_held
from jaxnv.matrices import BlockMatrix, entries, scaled, submatrix
from jaxnv.models.replenishment.customers import Substituting
from jaxnv.problem.instances import instance_of
from tests.oracles import similar_by_loops

FIGURES = ("direct_sales", "substitute_sales", "leftovers", "lost_demand", "fill_rate", "profit")


def mixed_range(seed, count, groups=3, periods=24):
    """The products and their history. Some prices tie, and the last product is alone in its category."""
    rng = np.random.default_rng(seed)
    price = np.exp(rng.uniform(0, np.log(30), count)).round()
    products = pd.DataFrame(
        {
            "name": [f"p{at}" for at in range(count)],
            "price": price,
            "cost": price * rng.uniform(0.3, 0.7, count),
            "salvage": price * rng.uniform(0, 0.2, count),
            "fixed_cost": price * rng.uniform(0, 2, count),
            "shortage_cost": rng.uniform(0, 0.3, count),
            "walk_away": rng.uniform(0.2, 0.9, count),
            "category": [*rng.choice(["bread", "Cake", ""][:groups], count - 1), "alone" if groups > 1 else "bread"],
        }
    )
    return products, rng.gamma(4, rng.uniform(0.5, 5, count), (periods, count))


def problem_of(products, demand, rule="similar", **more):
    keys = {"rule": "market-share", "transfer": "scaled"} if rule == "scaled" else {"rule": rule}
    return jaxnv.Problem(products, demand, jaxnv.Substitution(**keys, within="category"), **more)


def as_a_matrix(products, demand, **more):
    alpha = similar_by_loops(products["category"], products["price"], demand.mean(axis=0), products["walk_away"])
    return jaxnv.Problem(products.drop(columns="category"), demand, jaxnv.Substitution("matrix", alpha), **more)


def some_orders(seed, demand):
    rng = np.random.default_rng(seed)
    return demand.mean(axis=0) * rng.uniform(0.3, 1.6, demand.shape[1]) * (rng.random(demand.shape[1]) < 0.7)


@given(st.integers(0, 10**6), st.integers(97, 140), st.sampled_from([1, 2, 7, 60]))
def test_the_blocks_hold_the_matrix_of_the_formula(seed, count, groups):
    rng = np.random.default_rng(seed)
    group, price = rng.integers(groups, size=count), np.exp(rng.uniform(-5, 9, count)).round(1)
    share, walk_away = rng.random(count) * (rng.random(count) < 0.9), rng.random(count)
    blocks, dense = similar_matrix(np, group, price, share, walk_away), similar_by_loops(group, price, share, walk_away)
    rows, columns, factors = rng.random(count) < 0.5, rng.random(count) < rng.random() ** 4, rng.random(count)
    pairs = rng.integers(count, size=(2, 500))
    assert isinstance(blocks, BlockMatrix)
    np.testing.assert_allclose(np.asarray(blocks), dense, atol=1e-14)
    np.testing.assert_allclose(factors @ blocks, factors @ dense, atol=1e-13)
    np.testing.assert_allclose(entries(blocks, *pairs), dense[tuple(pairs)], atol=1e-14)
    part = scaled(submatrix(blocks, rows, columns), factors[rows], factors[columns])
    np.testing.assert_allclose(np.asarray(part.T), (np.outer(factors, factors) * dense)[rows][:, columns].T, atol=1e-14)


@given(st.integers(0, 10**6), st.sampled_from([2, 5, 9, 100]), st.sampled_from([1, 3]))
def test_a_plan_earns_what_it_would_under_the_rules_matrix(seed, count, groups):
    products, demand = mixed_range(seed, count, groups)
    orders = some_orders(seed, demand)
    ours, theirs = (jaxnv.evaluate(each(products, demand), orders) for each in (problem_of, as_a_matrix))
    for figure in (*FIGURES, "sales_matrix", "period_profits", "optimality_residual"):
        np.testing.assert_allclose(getattr(ours, figure), getattr(theirs, figure), atol=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([3, 8, 100]), st.sampled_from(["market-share", "scaled"]))
def test_by_market_share_each_group_is_a_shop_of_its_own(seed, count, rule):
    products, demand = mixed_range(seed, count)
    orders = some_orders(seed, demand)
    whole = jaxnv.evaluate(problem_of(products, demand, rule), orders)
    for rows in products.groupby("category").indices.values():
        part = jaxnv.evaluate(problem_of(products.iloc[rows], demand[:, rows], rule), orders[rows])
        for figure in FIGURES:
            np.testing.assert_allclose(getattr(whole, figure)[rows], getattr(part, figure), atol=1e-9)
        np.testing.assert_allclose(whole.sales_matrix[np.ix_(rows, rows)], part.sales_matrix, atol=1e-9)
        assert whole.sales_matrix[rows].sum() == pytest.approx(part.sales_matrix.sum())


@pytest.mark.parametrize("rule", ["market-share", "scaled"])
def test_a_fill_rate_counts_only_the_customers_of_its_own_group(rule):
    products, demand = mixed_range(4, 9)
    problem = problem_of(products.assign(min_fill_rate=0.9), demand, rule)
    instance, stocked = instance_of(problem), some_orders(1, demand) > 0
    floors = instance.model.fill_floors(instance).of(stocked[None], False)[0]
    assert jaxnv.evaluate(problem, floors * stocked).fill_rate[stocked] == pytest.approx(0.9)


@pytest.mark.parametrize("rule", ["similar", "market-share", "scaled"])
@pytest.mark.parametrize("count", [6, 100])
def test_the_smooth_profit_and_its_gradient_tend_to_the_exact_ones(rule, count):
    products, demand = mixed_range(1, count)
    problem, orders = problem_of(products, demand, rule), some_orders(1, demand)
    with jax.enable_x64():
        smooth = jax.jit(jax.value_and_grad(lambda model, at: jaxnv.smooth_profit(model, at, orders > 0, 1e-7), 1))
        value, gradient = jax.device_get(smooth(jaxnv.smooth_model(problem), orders))
    nudged = jaxnv.evaluate(problem, orders * (1 + 1e-7)).expected_profit
    assert value == pytest.approx(jaxnv.evaluate(problem, orders).expected_profit, rel=1e-7)
    assert gradient @ orders == pytest.approx((nudged - value) / 1e-7, rel=1e-2, abs=0.05)


def test_a_smooth_models_matrix_follows_its_prices_and_rates():
    products, demand = mixed_range(2, 100)
    other = products.assign(price=products["price"].to_numpy()[::-1] + products["cost"], walk_away=0.1)
    model, orders = jaxnv.smooth_model(problem_of(products, demand)), some_orders(2, demand)
    model = dataclasses.replace(model, price=jnp.array(other["price"].to_numpy()), walk_away=model.walk_away * 0 + 0.1)
    exact = jaxnv.evaluate(as_a_matrix(other, demand), orders).expected_profit
    assert float(jax.jit(jaxnv.smooth_profit)(model, orders, orders > 0, 1e-4)) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("rule", ["similar", "market-share", "scaled"])
def test_a_patch_of_every_product_of_two_groups_is_the_exact_change(rule):
    products, demand = mixed_range(3, 100)
    products["category"] = np.arange(100) % 20
    problem, orders = problem_of(products, demand, rule), some_orders(3, demand)
    instance, patch = instance_of(problem), np.flatnonzero(np.arange(100) % 20 < 2)
    model = instance.model.hints.in_units(instance, Units(1.0, 1.0))[0]
    changed = np.where(np.arange(100) % 20 < 2, some_orders(4, demand), orders)
    patches = instance.model.hints.patches(model, orders, 1.0 * (orders > 0)).patches(
        patch[None], 1.0 * (changed > 0)[None, patch]
    )
    before, after = (jaxnv.evaluate(problem, each).expected_profit for each in (orders, changed))
    assert patches.gains(changed[None, patch])[0] == pytest.approx(after - before, rel=1e-6)


@pytest.mark.parametrize("count", [6, pytest.param(120, marks=pytest.mark.slow)])
def test_the_best_plan_is_that_of_the_rules_matrix(count):
    products, demand = mixed_range(5, count, periods=1024)
    ours, theirs = (jaxnv.solve(each(products, demand)) for each in (problem_of, as_a_matrix))
    assert ours.expected_profit == pytest.approx(theirs.expected_profit, rel=1e-5)
    assert ours.status == "converged"


@pytest.mark.parametrize("count", [6, pytest.param(120, marks=pytest.mark.slow)])
def test_by_market_share_the_best_plan_is_each_groups_best(count):
    products, demand = mixed_range(6, count, periods=1024)
    products["category"] = np.arange(count) % (count // 3 if count < 10 else count // 6)
    parts = [
        jaxnv.solve(problem_of(products.iloc[rows], demand[:, rows], "market-share")).expected_profit
        for rows in products.groupby("category").indices.values()
    ]
    whole = jaxnv.solve(problem_of(products, demand, "market-share"))
    assert whole.expected_profit == pytest.approx(sum(parts), rel=1e-4)


@pytest.mark.parametrize("rule", ["similar", "market-share"])
def test_a_sweep_moves_the_rates_with_the_prices(rule):
    products, demand = mixed_range(7, 6, periods=1024)
    problem = problem_of(products, demand, rule)
    rows = jaxnv.sweep(problem, {"products.p1.price": [9, 40], "products.walk_away": [0.2, 0.8]})
    for price, walk_away, profit, *orders in rows.filter(regex="products|profit|order_").to_numpy():
        varied = products.assign(price=products["price"].mask(products["name"] == "p1", price), walk_away=walk_away)
        again = problem_of(varied, demand, rule)
        assert profit == pytest.approx(jaxnv.evaluate(again, orders).expected_profit, rel=1e-12)
        assert profit == pytest.approx(jaxnv.solve(again).expected_profit, rel=1e-4)


def test_sensitivity_counts_the_customers_that_a_price_puts_off():
    products, demand = mixed_range(8, 6, groups=1, periods=1024)
    problem = problem_of(products.assign(price=products["price"] + np.arange(6) / 7), demand)
    found = jaxnv.sensitivity(problem)
    for column in ("price", "walk_away"):
        for name, value, slope in zip(
            problem.names, problem.products[column], found.profit_gradient[column], strict=True
        ):
            low, high = (problem.changed({f"products.{name}.{column}": value + step}) for step in (-1e-4, 1e-4))
            change = jaxnv.evaluate(high, found.plan).expected_profit - jaxnv.evaluate(low, found.plan).expected_profit
            assert slope == pytest.approx(change / 2e-4, rel=0.02, abs=0.02)


@pytest.mark.parametrize("rule", ["similar", "market-share"])
def test_simulated_customers_go_one_by_one_where_the_rule_says(rule):
    products, demand = mixed_range(9, 7)
    problem, listed = problem_of(products, demand, rule), np.arange(7) != 2
    by_share = rule == "market-share"
    share, price = demand.mean(axis=0) * (listed | (not by_share)), products["price"] ** (not by_share)
    alpha = similar_by_loops(products["category"], price, share, products["walk_away"]) * listed
    for wanted in np.flatnonzero(listed | (not by_share)):
        short = np.outer(np.arange(7) == wanted, np.full(20_000, 5.0))
        second = Substituting(instance_of(problem), listed, True, np.random.default_rng(0)).second_choices(short)
        assert second.mean(axis=1) / 5 == pytest.approx(alpha[wanted], abs=0.006)


def test_one_number_for_a_matrix_is_for_the_pairs_within_a_group():
    products = {"name": list("abcd"), "price": 3, "cost": 1, "aisle": ["x", " X", "y", "y"]}
    problem = jaxnv.Problem(products, [[1] * 4], jaxnv.Substitution("matrix", 0.6, within="aisle"))
    assert problem.customers.matrix.tolist() == [[0, 0.6, 0, 0], [0.6, 0, 0, 0], [0, 0, 0, 0.6], [0, 0, 0.6, 0]]
    with warnings_held() as said:
        problem.changed({"substitution.matrix": 0.2 * (1 - np.eye(4))})
    assert said == ["[substitution] within: entries between groups are not used, such as 'a' to 'c'"]


def test_a_column_that_the_products_lack_is_named():
    products, demand = mixed_range(0, 3)
    with (
        warnings_held(),
        pytest.raises(jaxnv.InputError, match=r"within: .* no column 'categroy'; did you mean 'category'"),
    ):
        jaxnv.Problem(products, demand, jaxnv.Substitution("similar", within="categroy"))
