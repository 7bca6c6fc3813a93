"""The rule for stock that keeps, against value iteration, published optima and a simulator of the experiments'."""

import dataclasses
import re
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnv
from experiments.replenishment import cases, simulator
from experiments.replenishment.value_iteration import Process
from jaxnv.models.replenishment import training
from jaxnv.models.replenishment.exact import LongRun
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.shop import Shop
from jaxnv.problem.instances import instance_of
from jaxnv.solver.training import ascent
from tests.oracles import ROOT


def untrained(problem, projects=True):
    instance, count = instance_of(problem), len(problem.names)
    shop = Shop(instance, instance.feasible, np.ones(count, bool), 0, projects)
    return OrderingRule(shop, shop.first_weights(), np.zeros(count), np.zeros(0))


def extra_cost(process, rule):
    best = process.best_profit()
    return (best - process.profit(rule)) / (process.case.margin_on_demand - best)


@pytest.fixture(scope="module")
def lost_sales():
    case = cases.zipkin("Poisson", 9, 2)
    return Process(case, 14, 40), jaxnv.solve(case.problem())


def test_value_iteration_gives_the_published_optima(lost_sales):
    assert 9 * 5 - lost_sales[0].best_profit() == pytest.approx(6.09, abs=0.005)


def test_the_rule_is_near_zipkins_optimum_and_beats_every_level(lost_sales):
    process, plan = lost_sales
    assert 0 <= extra_cost(process, plan.rule) < 0.005
    assert process.profit(plan.rule) > simulator.best_up_to(process.case, process.profit)[1]
    reach = plan.profit_interval.high - plan.expected_profit
    assert plan.expected_profit == pytest.approx(process.profit(plan.rule), abs=2 * reach)
    assert plan.orders == plan.rule([[0]], [[0]])


def test_the_rule_takes_any_leading_axes_and_orders_nothing_on_a_full_shelf(lost_sales):
    rule, shelves = lost_sales[1].rule, np.array([0, 5, 10, 60, 1e6, 7]).reshape(2, 3, 1, 1)
    orders = rule(shelves, [[4]])
    assert orders.shape == (2, 3, 1)
    assert orders.ravel().tolist() == [rule(each, [[4]])[0] for each in shelves.reshape(-1, 1, 1)]
    assert orders[1, :2].sum() == 0
    with pytest.raises(jaxnv.InputError, match=r"on_order: should end in the shape \(1, 1\)"):
        rule([[3]], [[1, 2]])


def test_packs_are_ordered_as_value_iteration_would():
    case, *largest = cases.SMALL["keeps, packs of 6"]
    assert extra_cost(Process(case, *largest), jaxnv.solve(case.problem()).rule) < 0.005


def test_two_perishables_earn_the_published_optimum_and_the_training_lowers_for_cuda(monkeypatch):
    case, steps, calls = cases.hendrix((5, 5)), ascent._steps, []
    monkeypatch.setattr(ascent, "_steps", lambda *given: calls.append(given) or steps(*given))
    plan = jaxnv.solve(case.problem())
    assert simulator.profit(case, plan.rule, simulator.demands(case, 200, 2048)) == pytest.approx(4.503, rel=0.002)
    assert plan.expected_profit == pytest.approx(4.503, rel=0.003)
    assert plan.substitute_sales[0] > 0 == plan.substitute_sales[1]
    program = jax.export.export(steps, platforms=["cuda"])(*calls[0]).mlir_module()
    assert {"HIGHEST, HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*", program)} == {True}


@pytest.mark.parametrize(
    "name", ["keeps, lead time 3", "life 2, lead time 3", "life 3, newest first", "two that keep, substituting"]
)
def test_both_simulators_agree_with_the_markov_chain(name):
    case, *largest = cases.SMALL[name]
    rule = untrained(case.problem())
    exact, priced = Process(case, *largest).profit(rule), LongRun(rule.shop.instance, rule, 2**17, True, 0).interval
    assert priced.mean == pytest.approx(exact, abs=2 * (priced.high - priced.mean))
    assert simulator.profit(case, rule, simulator.demands(case, 100, 1024)) == pytest.approx(exact, rel=0.005)


def test_a_levels_long_run_does_not_depend_on_an_empty_start(monkeypatch):
    monkeypatch.setattr(simulator, "_WARM_UP", 1500)
    case = cases.Case.of(40, 3, 1, lead_time=8, shelf_life=2, family="geometric")
    rule = untrained(case.problem(), projects=False)
    demand = simulator.demands(case, periods=1500, runs=32)
    long_run = LongRun(rule.shop.instance, rule, 2**16, fresh=True, stream=0).interval.mean
    assert long_run == pytest.approx(simulator.profit(case, rule, demand), rel=0.03)


@pytest.mark.slow
def test_training_stays_stable_where_the_newest_sell_first_and_customers_substitute():
    grocer = cases.grocer(12)
    case = dataclasses.replace(grocer, lead_time=1, shelf_life=6, sold_first="newest", alpha=1.9 * grocer.alpha)
    plan = jaxnv.solve(case.problem("market-share"))
    judged = partial(simulator.profit, case, demand=simulator.demands(case, periods=200, runs=64))
    levels = simulator.newsvendor_levels(case)
    assert judged(plan.rule) > 1.09 * max(judged(simulator.up_to(np.round(part * levels))) for part in (0.8, 0.9, 1))


@pytest.mark.slow
def test_a_plain_shop_loses_little_by_ending_its_training_early():
    case, totals = cases.grocer(24, seed=3), set()
    brief = jaxnv.solve(case.problem("market-share"), progress=lambda stage, _, total: totals.add((stage, total)))
    assert {total for stage, total in totals if stage == "Training the rule"} == {40}
    judged = partial(simulator.profit, case, demand=simulator.demands(case, periods=200, runs=128))
    assert judged(brief.rule) > 0.9995 * judged(jaxnv.solve(case.problem("market-share", effort=2)).rule)


@pytest.mark.parametrize(
    ("products", "furthest", "at_rest"), [(50, 0.3, True), (50, 0.6, False), (800, 0.6, True), (800, 0.95, False)]
)
def test_one_noisy_level_does_not_prolong_a_large_shops_training(products, furthest, at_rest):
    assert training._at_rest(np.append(np.full(products - 1, 0.1), furthest)) == at_rest


def test_a_product_that_is_never_short_sends_the_others_no_more_than_their_margin():
    shop = untrained(cases.hendrix((5, 5)).problem()).shop
    assert training._recovered(shop, np.full((2, 1), 1e-6), np.zeros((2, 1))) == pytest.approx([0, 0.25], abs=1e-3)


def test_the_quick_peer_simulates_the_same_shop():
    case = cases.grocer(6)
    levels, demand = simulator.newsvendor_levels(case), simulator.demands(case, 100, 64)
    quick = simulator.quick_profits(case, levels[None], demand)[0]
    assert quick == pytest.approx(simulator.profit(case, simulator.up_to(levels), demand), rel=0.002)


@given(st.integers(0, 10**6), st.booleans())
def test_every_limit_holds_in_any_state(seed, whole):
    rng, life, lead = np.random.default_rng(seed), np.array([2, 3, np.nan, 5]), np.array([1, 3, 2, 1])
    columns = {"cost": rng.uniform(1, 3, 4).round(2), "space": rng.uniform(0.5, 2, 4), "max_order": [12, 40, 18, 30]}
    columns |= {"pack": rng.choice([1, 3, 6] if whole else [np.nan, 2.5], 4), "min_order": rng.choice([0, 0, 7], 4)}
    products = {
        "name": list("abcd"),
        "price": 5,
        "shelf_life": life,
        "lead_time": lead,
        "walk_away": 0.5,
        "holding_cost": 0.1,
    } | columns
    limits = jaxnv.Constraints(budget=round(rng.uniform(25, 90), 2), space=rng.uniform(40, 150))
    demand = rng.poisson([9, 14, 5, 2], (64, 4))
    rule = untrained(jaxnv.Problem(products, demand, constraints=limits, replenishment=jaxnv.Replenishment()))
    on_shelf = rng.integers(0, 6, (50, 4, 5)) * (np.arange(5) < np.nan_to_num(life, nan=1)[:, None])
    on_order = rng.integers(0, 9, (50, 4, 2)) * (np.arange(1, 3) < lead[:, None])
    orders = rule(on_shelf, on_order)
    assert (orders @ columns["cost"] <= limits.budget + 1e-9).all()
    assert ((orders == 0) | (orders >= columns["min_order"]) & (orders <= columns["max_order"])).all()
    assert not np.nan_to_num(orders % columns["pack"]).any()
    # What has one period left is gone before any order can arrive.
    staying = on_shelf.sum(axis=2) + on_order.sum(axis=2) - on_shelf[..., 0] * np.isfinite(life)
    assert (((orders + staying) @ columns["space"] <= limits.space + 1e-9) | ~orders.any(axis=1)).all()


def test_with_a_life_of_one_period_it_is_one_season():
    season = jaxnv.load(ROOT / "configs" / "ma2015.toml")
    plan = jaxnv.solve(season.changed({"replenishment": jaxnv.Replenishment(), "products.shelf_life": 1}))
    best = jaxnv.solve(season)
    assert plan.orders == pytest.approx(best.orders)
    assert plan.expected_profit == pytest.approx(best.expected_profit, rel=5e-4)


@pytest.fixture(scope="module")
def trio():
    """Demand never varies, so the best rule loses no sale and holds nothing over. Nobody wants the third product."""
    products = {"name": list("abc"), "price": 4, "cost": 2, "lead_time": [1, 0, 1], "holding_cost": 0.1}
    demand, keeping = np.tile([10.0, 4, 0], (8, 1)), jaxnv.Replenishment(every=2)
    return jaxnv.Problem(products, demand, defaults={"walk_away": 0.5}, replenishment=keeping)


def test_certain_demand_is_met_with_no_more_stock_than_the_days_between_orders_need(trio):
    plan = jaxnv.solve(trio)
    assert plan.stocked.tolist() == [True, True, False]
    assert plan.expected_profit == pytest.approx(2 * (10 + 4) - 0.1 * (10 + 4) / 2, rel=0.002)
    assert plan.rule([[10], [0], [0]]) == pytest.approx([20, 8, 0], abs=0.2)
    assert not plan.ahead.orders[1::2].any()


def test_a_fixed_cost_decides_the_range_in_a_sweep(trio):
    table = jaxnv.sweep(trio, {"products.b.fixed_cost": [1, 5]})
    # Without b, half of its four customers buy a.
    assert table["expected_profit"].tolist() == pytest.approx([27.3 - 1, 2 * 12 - 0.1 * 12 / 2], rel=0.003)
    assert table["assortment_size"].tolist() == [2, 1]


@pytest.mark.parametrize(("margins", "profit"), [((1, 2.1, 4), 80), ((1.7, 1.7, 4), 80), ((3, 3, 4), 100)])
def test_by_market_share_the_range_may_pay_only_if_several_products_go_together(margins, profit):
    products = {"name": list("abc"), "price": np.add(margins, 1), "cost": 1, "walk_away": 0.5, "holding_cost": 0.1}
    problem = jaxnv.Problem(products | {"lead_time": 1}, np.full((4, 3), 10.0), replenishment=jaxnv.Replenishment())
    # With the last product alone, it sells to its own ten customers and to half of the other twenty.
    assert jaxnv.solve(problem).expected_profit == pytest.approx(profit, rel=0.003)


def test_a_time_limit_still_gives_a_rule(trio):
    plan = jaxnv.solve(trio.changed({"solver": dataclasses.replace(trio.solver, time_limit=1e-6)}))
    assert (plan.status, plan.violations) == ("time-limit", ())
    assert plan.expected_profit > 25
