"""A user's model of many periods, from its step to a saved rule. One trained rule serves most of these tests."""

import json
import re
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxnv
from experiments.replenishment import cases as built_in
from experiments.replenishment.value_iteration import Process
from experiments.simulations import cases

START, ORDER = {"stock": [0.0]}, {"order": jaxnv.Decision(low=0)}
PART = {"name": "part", "mean": 5, "std": 1.6}


@pytest.fixture(scope="module")
def lost_sales():
    problem = cases.zipkin("Poisson", 9, 2).problem
    return problem, jaxnv.solve(problem)


def backordered(state, action, demand, products, plus):
    stock = state["stock"] + action["order"] - demand
    return {"stock": stock}, -(plus(stock) + 9 * plus(-stock)).sum()


def problem_of(step=backordered, start=START, actions=ORDER, **more):
    return jaxnv.Problem(PART, jaxnv.Distribution("normal"), model=jaxnv.Simulation(step, start, actions, **more))


def test_lost_sales_end_near_the_optimum_of_value_iteration_and_the_interval_holds_the_truth(lost_sales):
    plan, process = lost_sales[1], Process(built_in.zipkin("Poisson", 9, 2), 14, 40)
    cost = 9 * 5 - process.profit(lambda shelf, due: plan.rule({"shelf": shelf[..., 0], "due": due})["order"])
    assert 0 <= cost / (9 * 5 - process.best_profit()) - 1 < 0.003
    assert (plan.status, plan.priced_by) == ("converged", "simulation")
    assert plan.expected_profit == pytest.approx(-cost, abs=2 * (plan.profit_interval.high - plan.expected_profit))
    assert plan.orders == plan.decisions["order"] == plan.rule({"shelf": [0], "due": [[0]]})["order"]


@given(st.lists(st.floats(0, 1e9), min_size=6, max_size=6), st.floats(0, 100))
def test_actions_are_whole_and_within_bounds_in_any_state_and_with_any_leading_axes(lost_sales, shelves, due):
    rule = lost_sales[1].rule
    orders = rule({"shelf": np.reshape(shelves, (2, 3, 1)), "due": [[due]]})["order"]
    assert orders.shape == (2, 3, 1)
    assert orders.ravel().tolist() == [rule({"shelf": [each], "due": [[due]]})["order"][0] for each in shelves]
    assert (orders >= 0).all()
    assert not (orders % 1).any()
    assert not orders.ravel()[np.greater(shelves, 40)].any()


def test_the_sample_runs_follow_the_step(lost_sales):
    run = lost_sales[1].runs.query("run == 1")
    shelf, due, order, demand = (run.filter(like=each).to_numpy()[:, 0] for each in ("shelf", "due", "order", "demand"))
    assert shelf[1:].tolist() == (np.maximum(shelf - demand, 0) + due)[:-1].tolist()
    assert due[1:].tolist() == order[:-1].tolist()
    assert run["profit"].tolist() == (-np.where(shelf > demand, shelf - demand, 9 * (demand - shelf))).tolist()


def test_the_plots_and_the_page_show_the_rule(lost_sales):
    problem, plan = lost_sales
    shelves, orders = jaxnv.plots.rule(plan, "order", "shelf", at={"due": 3}).axes[0].lines[0].get_data()
    assert orders.tolist() == plan.rule({"shelf": shelves[:, None], "due": [[3]]})["order"][:, 0].tolist()
    assert plan.learning_curve["profit"].tail(100).mean() == pytest.approx(plan.expected_profit, rel=0.1)
    assert jaxnv.html_report(problem, plan).count("<img") >= 2
    with pytest.raises(jaxnv.InputError, match="no part 'shlef'; did you mean 'shelf'"):
        jaxnv.plots.rule(plan, against="shlef")


def test_a_saved_rule_gives_the_same_actions_and_profit(lost_sales, tmp_path):
    problem, plan = lost_sales
    jaxnv.save_rule(plan, tmp_path / "rule.json")
    loaded, rng = jaxnv.load_rule(tmp_path / "rule.json"), np.random.default_rng(0)
    state = {"shelf": rng.uniform(0, 20, (500, 1)), "due": rng.uniform(0, 9, (500, 1, 1))}
    assert loaded(state)["order"].tolist() == plan.rule(state)["order"].tolist()
    assert jaxnv.evaluate(problem, loaded).expected_profit == pytest.approx(plan.expected_profit, rel=1e-12)
    with pytest.raises(jaxnv.InputError, match="is for another Simulation"):
        jaxnv.load_rule(tmp_path / "rule.json", cases.zipkin("Poisson", 9, 3).problem)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda rule: rule["numbers"]["first"].pop(), "rule first: is not as it was saved"),
        (lambda rule: rule["numbers"].update(level=[float("nan")]), "finite numbers"),
        (lambda rule: rule.update(form="pickle"), "rule form"),
        (lambda rule: rule.update(reads=["stock"]), "reads a state"),
        (lambda rule: rule["bounds"].update(low=[]), "rule bounds"),
    ],
)
def test_a_damaged_rule_is_refused(lost_sales, tmp_path, damage, message):
    document = lost_sales[1].to_dict()
    damage(document["rule"])
    (tmp_path / "plan.json").write_text(json.dumps(document))
    with pytest.raises(jaxnv.InputError, match=message):
        jaxnv.load_rule(tmp_path / "plan.json")


def test_the_command_solves_saves_and_evaluates(lost_sales, cli, tmp_path):
    example, saved = cases.EXAMPLES / "lost_sales", tmp_path / "plan.json"
    problem = f"{example}.toml", "--model", f"{example}.py:shop"
    assert cli("solve", *problem, "--out", saved).code == 0
    profit = json.loads(saved.read_text())["expected_profit"]
    assert profit == pytest.approx(lost_sales[1].expected_profit, rel=0.002)
    assert json.loads(cli("evaluate", *problem, "--plan", saved, "--json").out)["expected_profit"] == profit


def test_a_given_rule_costs_what_the_closed_form_says():
    safety = stats.norm.ppf(0.9)
    plan = jaxnv.evaluate(problem_of(), lambda state: {"order": 5 + 1.6 * safety - state["stock"]})
    assert plan.expected_profit == pytest.approx(-10 * 1.6 * stats.norm.pdf(safety), rel=0.003)
    assert plan.warnings == ()


def test_a_state_that_drifts_is_named():
    with pytest.warns(jaxnv.InputWarning, match="'stock' drifts without limit"):
        plan = jaxnv.evaluate(problem_of(), lambda state: {"order": 4.5})
    assert [warning.kind for warning in plan.warnings] == ["drift"]


def grows(state, action, demand, products, plus):
    return {"stock": jnp.append(state["stock"], action["order"])}, demand.sum()


def branches(state, action, demand, products, plus):
    if action["order"] > 0:
        demand = demand + 1
    return state, demand.sum()


def takes_a_root(state, action, demand, products, plus):
    stock = state["stock"] + action["order"] - demand
    cost = jnp.sqrt(stock)
    return {"stock": stock}, -cost.sum()


@pytest.mark.parametrize(
    ("step", "lines_down", "message"),
    [
        (grows, 1, r"state\['stock'\] with the shape \(2,\)"),
        (branches, 1, "jnp.where"),
        (takes_a_root, 2, r"gives NaN from the state \(stock="),
    ],
)
def test_a_faulty_step_gets_one_message_with_its_line(step, lines_down, message):
    with pytest.raises(jaxnv.InputError, match=message) as refused:
        jaxnv.solve(problem_of(step))
    assert re.search(rf"test_simulation.py: line {step.__code__.co_firstlineno + lines_down}:", str(refused.value))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start": {"stock": np.zeros(100_001)}}, "past the limit of 100,000"),
        ({"start": {"stock": np.zeros(1_001)}}, "past the limit of 1,000"),
        ({"start": {"stock": "on_shelf"}}, "on_shelf"),
        ({"horizon": 10**6}, "from 1 to 10,000"),
        ({"actions": ORDER | {"spare": jaxnv.Decision()}}, "does not read the action 'spare'"),
        ({"rule": backordered}, "rule and parameters go together"),
    ],
)
def test_what_cannot_be_trained_is_refused_at_once(keys, message):
    with pytest.raises(jaxnv.InputError, match=message):
        jaxnv.solve(problem_of(**keys))


@pytest.mark.parametrize("study", [jaxnv.sensitivity, jaxnv.compare, jaxnv.smooth_model])
def test_studies_of_one_order_are_refused(lost_sales, study):
    with pytest.raises(jaxnv.InputError, match="Simulation"):
        study(lost_sales[0])


def test_a_time_limit_still_gives_a_rule(lost_sales):
    plan = jaxnv.solve(lost_sales[0].changed({"solver.time_limit": 1e-6}))
    assert (plan.status, plan.expected_profit > -7) == ("time-limit", True)


@pytest.mark.slow
def test_a_sweep_trains_each_point_to_its_own_optimum(lost_sales, tmp_path):
    points, checkpoint = {"products.shortage_cost": [4, 9, 19]}, tmp_path / "sweep.checkpoint"
    table = jaxnv.sweep(lost_sales[0], points, checkpoint=checkpoint)
    assert (-table["expected_profit"]).tolist() == pytest.approx([4.40, 6.09, 7.66], rel=0.005)
    pd.testing.assert_frame_equal(jaxnv.sweep(lost_sales[0], points, checkpoint=checkpoint), table)


@pytest.mark.slow
def test_a_rule_of_ones_own_form_gets_its_best_parameters(tmp_path):
    model = cases.example("order_cost")["with_two_levels"]
    problem = jaxnv.load(cases.EXAMPLES / "order_cost.toml", model=model)
    plan = jaxnv.solve(problem)
    # Zheng and Federgruen (1991) give 35.022, with s = 6 and S = 40. Profit is nearly flat in S.
    assert plan.expected_profit == pytest.approx(-35.022, rel=0.003)
    assert plan.rule.parameters["s"] == pytest.approx([6], abs=1)
    jaxnv.save_rule(plan, tmp_path / "rule.json")
    assert jaxnv.load_rule(tmp_path / "rule.json", problem).parameters == plan.rule.parameters


@pytest.mark.slow
def test_two_suppliers_end_near_the_optimum_and_their_saved_rule_may_have_its_keys_sorted(tmp_path):
    case = next(cases.dual_sourcing())
    (tmp_path / "plan.json").write_text(json.dumps(jaxnv.solve(case.problem).to_dict(), sort_keys=True))
    assert case.gap(jaxnv.load_rule(tmp_path / "plan.json"), runs=1024) < 0.005


@pytest.mark.slow
def test_the_network_sees_a_cost_for_each_order():
    case = next(cases.order_costs())
    assert case.gap(jaxnv.solve(case.problem).rule, runs=1024) < 0.005


@pytest.mark.slow
def test_over_a_horizon_the_last_order_is_smaller_as_its_leftovers_are_lost():
    def step(state, action, demand, products, plus, random):
        stock = state["stock"] + action["order"]
        left = plus(stock - demand)
        return {"stock": left}, (random["price"] * (stock - left) - 6 * action["order"] - 0.5 * left).sum()

    history = stats.norm(50, 10).ppf((np.arange(400) + 0.5) / 400)[:, None]
    model = jaxnv.Simulation(step, START, ORDER, horizon=5)
    plan = jaxnv.solve(jaxnv.Problem({"name": "part"}, history, model=model, random={"price": stats.uniform(8, 4)}))
    # Before the end, a unit left over saves a purchase, and so costs only its holding.
    levels = stats.norm(50, 10).ppf([4 / 4.5, 4 / 10.5])
    assert plan.rule({"stock": [10]}, period=[1, 4])["order"][:, 0] == pytest.approx(levels - 10, abs=1)


@pytest.mark.slow
def test_many_products_of_unequal_size_share_a_network():
    means = np.geomspace(5, 500, 12)
    products = {"name": list("abcdefghijkl"), "mean": means, "std": means / 4}
    model = replace(problem_of().simulation, start={"stock": np.zeros(12)})
    plan = jaxnv.solve(jaxnv.Problem(products, jaxnv.Distribution("normal"), model=model))
    assert plan.orders == pytest.approx(stats.norm(means, means / 4).ppf(0.9), rel=0.02)
    assert plan.expected_profit == pytest.approx(-10 * stats.norm.pdf(stats.norm.ppf(0.9)) * means.sum() / 4, rel=0.005)
