import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxnv
from jaxnv.demand import marginals
from jaxnv.demand.scenarios import Scenarios
from jaxnv.solver.runtime.chunks import deal

FAMILIES = ["normal", "lognormal", "gamma", "uniform", "negative-binomial"]
NAMES = ["a", "b", "c"]


def scenarios(demand, **columns):
    products = {"name": NAMES, "price": 2, "cost": 1, "walk_away": 0.5} | columns
    return jaxnv.Problem(products, demand).scenarios


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("correlation", [0, 0.6, -0.3])
def test_the_demands_themselves_have_the_moments_asked_for(family, correlation):
    mean, std = np.array([20, 50, 400]), np.array([5, 14, 60])
    drawn = scenarios(jaxnv.Distribution(family, correlation=correlation), mean=mean, std=std)
    np.testing.assert_allclose(drawn.mean, mean, rtol=1e-3)
    np.testing.assert_allclose(drawn.std, std, rtol=5e-3)
    np.testing.assert_allclose(np.corrcoef(drawn.demand)[np.triu_indices(3, 1)], correlation, atol=0.01)


def test_skewed_and_slow_selling_demands_keep_their_correlation_table():
    table = pd.DataFrame([[1, -0.3, 0.2], [-0.3, 1, 0.5], [0.2, 0.5, 1]], index=NAMES[::-1], columns=NAMES[::-1])
    for family, columns in (("lognormal", {"mean": 10, "std": [10, 8, 5]}), ("poisson", {"mean": [0.7, 2, 5]})):
        drawn = scenarios(jaxnv.Distribution(family, correlation=table), **columns)
        np.testing.assert_allclose(np.corrcoef(drawn.demand), table.loc[NAMES, NAMES], atol=0.02)


@pytest.mark.parametrize(
    ("family", "columns", "law"),
    [
        ("poisson", {"mean": 3}, stats.poisson(3)),
        ("poisson", {"mean": 3e9}, stats.norm(3e9, 3e9**0.5)),
        ("negative-binomial", {"mean": 4, "std": 4}, stats.nbinom(4 / 3, 0.25)),
        ("gamma", {"mean": 6, "std": 3}, stats.gamma(4, scale=1.5)),
        ("uniform", {"low": 2, "high": 7}, stats.uniform(2, 5)),
        ("normal", {"mean": 1, "std": 2}, stats.norm(1, 2)),
    ],
)
def test_marginals_follow_their_law(family, columns, law):
    demand = scenarios(jaxnv.Distribution(family), **columns).demand[0]
    points = np.maximum(law.ppf([0.1, 0.4, 0.7, 0.95]), 0)
    np.testing.assert_allclose((demand[:, None] <= points).mean(axis=0), law.cdf(points), atol=1e-3)
    assert demand.min() >= 0


def test_shares_of_a_total_move_together_at_correlation_one():
    share = np.array([0.2, 0.3, 0.5])
    drawn = scenarios(jaxnv.Distribution("normal", mean=100, std=20, correlation=1), share=share)
    np.testing.assert_allclose(drawn.demand, np.outer(share, drawn.demand.sum(axis=0)))
    assert drawn.demand.sum(axis=0).std() == pytest.approx(20, rel=2e-3)


def test_shares_that_do_not_sum_to_one_are_rescaled_aloud():
    with pytest.warns(jaxnv.InputWarning, match="sum to 100"):
        drawn = scenarios(jaxnv.Distribution("poisson", mean=50), share=[20, 30, 50])
    np.testing.assert_allclose(drawn.mean, [10, 15, 25], rtol=1e-3)


def test_the_seed_alone_decides_the_draw_for_any_count():
    first, again, other = (
        scenarios(jaxnv.Distribution("normal", scenarios=1000, seed=seed), mean=9, std=2).demand for seed in (1, 1, 2)
    )
    assert first.shape == (3, 1000)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_pandas_labels_and_types_are_taken_as_meant():
    long = pd.DataFrame(
        {"date": [1, 1, 2, 2], "product": [1.0, 2.0] * 2, "demand": [3, 4, 5, 6], "shut": [False, False, True, True]}
    )
    products = {"name": [1, 2], "price": pd.Series({2: 20, 1: 10}), "cost": 1, "walk_away": 0.5}
    problem = jaxnv.Problem(products, jaxnv.History(long, where={"shut": 0}))
    assert problem.products["price"].tolist() == [10, 20]
    assert problem.scenarios.demand.tolist() == [[3], [4]]
    assert jaxnv.Problem(products, pd.DataFrame({2: [4], 1: [3]})).scenarios.demand.tolist() == [[3], [4]]
    assert jaxnv.evaluate(problem, pd.Series({2: 4, 1: 3})).orders.tolist() == [3, 4]


@pytest.mark.filterwarnings("ignore:.*other products were ignored")
def test_wide_long_and_array_histories_agree():
    wide = pd.DataFrame({"day": ["x", "y"], "c": [5, 6], "b": [3, 4], "a": [1, 2.5], "w": [1, 3]})
    long = wide.melt(["day", "w"], var_name="sku", value_name="sold").assign(store=2)
    long = pd.concat([long, long.assign(store=3, sold=99), long.assign(sku="other")])
    columns = {"period": "day", "product": "sku", "quantity": "sold"}
    for history in (jaxnv.History(wide, weight="w"), jaxnv.History(long, columns, where={"store": 2}, weight="w")):
        assert scenarios(history).demand.tolist() == [[1, 2.5], [3, 4], [5, 6]]
        assert scenarios(history).weights.tolist() == [0.25, 0.75]
    assert scenarios(np.array([[1, 3, 5], [2.5, 4, 6]])).demand.tolist() == scenarios(wide).demand.tolist()


@pytest.mark.parametrize("weight", [None, "w"])
def test_one_chunk_of_a_trending_history_is_a_fair_sample_and_all_are_exact(weight):
    trend = np.arange(1000.0)
    history = scenarios(
        jaxnv.History({"a": trend, "b": trend, "c": trend, "w": 1 + 999 * (trend == 990)}, weight=weight)
    )
    demand, weights, used, *_ = deal(history, chunk_size=128, unit=1.0)
    assert np.average(demand[0, 0], weights=weights[0]) == pytest.approx(history.mean[0], rel=0.03)
    assert (demand[:, 0] * weights).sum() / used == pytest.approx(history.mean[0], rel=1e-5)


def test_demand_beyond_many_rows_of_orders_is_that_beyond_each():
    rng = np.random.default_rng(0)
    scenarios, orders = (
        Scenarios(rng.poisson(3, (4, 50)) * 1.0, rng.dirichlet(np.ones(50))),
        rng.integers(0, 24, (20, 4)) / 2,
    )
    expected = np.maximum(scenarios.demand - orders[..., None], 0) @ scenarios.weights
    assert scenarios.beyond(orders) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("mean", "order"), [(0.3, 1), (2, 1), (2, 3), (10, 1), (10, 11)])
def test_the_fresh_interval_of_counts_has_a_width_and_holds_the_truth(mean, order):
    truth, hits = 3 * stats.poisson.sf(np.arange(order), mean).sum() - order, 0
    for seed in range(30):
        demand = jaxnv.Distribution("poisson", scenarios=64, seed=seed)
        fresh = jaxnv.evaluate(
            jaxnv.Problem({"name": "bread", "price": 3, "cost": 1, "mean": mean}, demand), [order]
        ).fresh_profit
        assert 0 < fresh.high - fresh.low < 0.03
        hits += fresh.low <= truth <= fresh.high
    assert hits >= stats.binom.ppf(0.01, 30, 0.95)


@given(st.floats(0.02, 3), st.floats(0.1, 1e4))
def test_gamma_scenarios_are_scipys_quantiles(variation, mean):
    levels = np.concatenate([[1e-9, 1 - 1e-9], (np.arange(500) + 0.5) / 500])
    wanted = stats.gamma.ppf(levels, variation**-2, scale=mean * variation**2)
    np.testing.assert_allclose(marginals._gamma(levels, mean, mean * variation), wanted, rtol=1e-7, atol=1e-12 * mean)
