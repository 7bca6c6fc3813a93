"""Order costs, minimums, backorders and fill rates, against optima and a simulator that share no code with jaxnv."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxnv
from experiments.purchasing import cases, peers
from experiments.purchasing.simulator import demands, play
from experiments.purchasing.value_iteration import Process
from jaxnv.core.purchases import REASONS
from jaxnv.errors import InfeasibleError
from jaxnv.models.replenishment.exact import LongRun
from tests.models.replenishment.test_replenishment import untrained
from tests.oracles import ROOT

EXAMPLE = ROOT / "configs" / "suppliers" / "problem.toml"


@pytest.mark.slow
def test_two_products_on_one_order_cost_little_more_than_the_optimum():
    joint, minimum = (cases.TWO_PRODUCTS[name] for name in ("order cost 40", "minimum 25"))
    least = Process(joint).least_cost()
    assert least == pytest.approx(27.8757, abs=1e-4)
    assert Process(joint).cost(jaxnv.solve(joint.problem()).rule) < 1.005 * least
    # Judging a rule also checks that it never orders below the minimum.
    assert Process(minimum).cost(jaxnv.solve(minimum.problem()).rule) < 1.005 * Process(minimum).least_cost()


@pytest.mark.slow
def test_a_fill_rate_is_met_with_no_more_stock_than_the_least_level_needs():
    case = cases.Case.of(5, 3, {"lead_time": 2}, min_fill_rate=0.98)
    plan, demand = jaxnv.solve(case.problem()), demands(case, 200, 2048)
    ours, (_, theirs) = play(case, plan.rule, demand), peers.least_level(case, demand)
    assert ours.fill_rate[0] >= 0.98
    assert ours.stock[0] <= theirs.stock[0]
    free = jaxnv.solve(case.problem().changed({"products.min_fill_rate": 0}))
    assert plan.purchases.cost_of_fill_rates == pytest.approx(ours.cost - play(case, free.rule, demand).cost, rel=0.03)
    assert [limit.constraint for limit in plan.binding] == ["min_fill_rate"]


@pytest.mark.parametrize("waits", [False, True])
def test_the_evaluator_agrees_with_an_independent_simulator(waits):
    late = {"order_cost": 12, "free_from": 45, "lead_time": {0: 0.2, 1: 0.5, 4: 0.3}}
    case = cases.Case.of(
        (5, 2, 3),
        6,
        late,
        {"min_value": 20, "lead_time": 2},
        supplier=(0, 0, 1),
        pack=(1, 4, 1),
        cost=2,
        holding_cost=0.3,
        waits=waits,
    )
    rule = untrained(case.problem())
    theirs, ours = play(case, rule, demands(case, 120, 512)), LongRun(rule.shop.instance, rule, 2**16, True, 0)
    margin = case.mean.sum() * (1 if waits else 6)
    assert margin - ours.interval.mean == pytest.approx(theirs.cost, rel=0.015)
    np.testing.assert_allclose(ours.fill_rate, theirs.fill_rate, atol=0.005)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([None, "budget", "space"]))
def test_no_order_is_below_its_minimum_or_past_a_limit(seed, in_packs, resource):
    rng, count = np.random.default_rng(seed), 7
    cost, supplier, packs = rng.uniform(0.3, 6, count).round(2), np.arange(count) % 3, rng.choice([1, 6, 12], count)
    table = {"name": list("abcdefg"), "price": 2 * cost, "cost": cost, "holding_cost": 0.01, "lead_time": 1}
    table |= {"supplier": supplier, "max_order": rng.choice([12, 1000], count)} | ({"pack": packs} if in_packs else {})
    minimums, limit = rng.uniform(0, 90, 3).round(), rng.uniform(90, 250)
    suppliers = [
        jaxnv.Supplier(str(at), order_cost=5, min_value=least, free_from=least + 30)
        for at, least in enumerate(minimums)
    ]
    problem = jaxnv.Problem(
        table | ({"space": 2} if resource == "space" else {}),
        rng.poisson(rng.uniform(1, 9, count), (40, count)),
        jaxnv.Substitution("none"),
        constraints=jaxnv.Constraints(**{resource: limit} if resource else {}),
        replenishment=jaxnv.Replenishment(),
        suppliers=suppliers,
    )
    shelf = rng.integers(0, rng.integers(1, 25, (200, 1, 1)), (200, count, 1))
    orders = untrained(problem)(shelf)
    values = (orders * cost) @ (supplier[:, None] == np.arange(3))
    assert values.any()
    assert ((values == 0) | (values >= minimums - 1e-9)).all()
    assert ((orders >= 0) & (orders <= table["max_order"])).all()
    assert not (in_packs and (orders % packs).any())
    if resource:
        used = orders @ cost if resource == "budget" else 2 * (orders + shelf[..., 0]).sum(axis=1) * orders.any(axis=1)
        assert (used <= limit + 1e-9).all()


def test_a_supplier_whose_minimum_can_only_be_met_with_waste_is_dropped(first_weights):
    table = {
        "name": list("abc"),
        "price": 2,
        "cost": 1,
        "shelf_life": [2, 9, 2],
        "lead_time": 1,
        "supplier": list("xxy"),
    }
    suppliers = [jaxnv.Supplier("x", min_value=150), jaxnv.Supplier("y", min_value=10)]
    keeping = {"replenishment": jaxnv.Replenishment(), "suppliers": suppliers}
    plan = jaxnv.solve(jaxnv.Problem(table, [[10, 2, 10], [12, 3, 12]], jaxnv.Substitution("none"), **keeping))
    assert plan.stocked.tolist() == [False, False, True]


def test_the_rule_does_not_see_when_a_late_order_will_come():
    rule = untrained(cases.Case.of(5, 9, {"lead_time": {1: 0.5, 5: 0.5}}).problem())
    orders = rule([[4]], 12 * np.eye(4)[:, None])
    assert orders[0, 0] > 0
    assert (orders == orders[0]).all()


def test_what_is_owed_is_ordered_on_top():
    rule = untrained(cases.Case.of(5, 9, {}, waits=True).problem())
    assert (rule([[-7]]) - rule([[-2]]))[0] == 5


@pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")
def test_the_reasons_add_up_and_the_rest_is_planned_round_a_fixed_line(first_weights):
    problem = jaxnv.load(EXAMPLE, {"products.coffee.min_fill_rate": 0})
    free, plan = jaxnv.solve(problem), jaxnv.solve(problem.changed({"replenishment.fixed": {"whole milk": 30}}))
    for lines in (free.purchases.lines, plan.purchases.lines):
        np.testing.assert_allclose(lines[list(REASONS)] @ list(REASONS.values()), lines["units"], atol=1e-4)
    dairy = plan.purchases.lines.query("supplier == 'Dairy'").set_index("name")
    assert dairy["units"]["whole milk"] == 30
    assert dairy["line_cost"].sum() >= 90
    assert "to reach the minimum" in dairy["reason"]["yoghurt"]
    # Milk for 49 of the 120 customers until Friday is missing, at a margin of 0.5.
    assert 20 < plan.purchases.cost_of_fixed_lines < 60
    assert free.purchases.cost_of_fixed_lines is None
    assert free.purchases.alerts.set_index("kind")["name"].to_dict() == {"runs out": "coffee", "overstocked": "butter"}
    too_few = jaxnv.solve(problem.changed({"replenishment.fixed": {"whole milk": 6, "yoghurt": 0, "butter": 0}}))
    assert [(limit.constraint, limit.product, limit.value) for limit in too_few.violations] == [
        ("min_value", "Dairy", 5.4)
    ]


def test_stock_that_cannot_be_sold_in_time_will_expire(first_weights):
    table = {"name": ["soon", "late"], "price": 2, "cost": 1, "lead_time": 1, "shelf_life": [4, 90]}
    stock = {"name": ["soon", "late"], "quantity": [50, 700], "life_left": [2, 60]}
    problem = jaxnv.Problem(table, [[10, 10]] * 5, jaxnv.Substitution("none"), replenishment=jaxnv.Replenishment(stock))
    alerts = jaxnv.solve(problem).purchases.alerts.query("kind == 'expires'")
    assert alerts.set_index("name")["units"].to_dict() == pytest.approx({"soon": 30, "late": 100})


def test_reorder_points_give_up_what_they_say(first_weights):
    case = cases.Case.of((5, 3), 4, {"order_cost": 20, "min_value": 15, "lead_time": 1}, holding_cost=0.2)
    plan, demand = jaxnv.solve(case.problem()), demands(case, 200, 256)
    points = plan.purchases.reorder_points

    def plain(shelf, due, period):
        is_due = shelf[..., 0] <= points["reorder_point"].to_numpy()
        needs = np.where(is_due, points["level"].to_numpy(), points["reorder_point"].to_numpy()) - shelf[..., 0]
        return peers.topped_up(case, needs, is_due.any(axis=1, keepdims=True))

    best = play(case, plan.rule, demand).cost
    lost = play(case, plain, demand).cost - best
    assert points["gives_up"].sum() == pytest.approx(lost, abs=0.02 * best)
    assert lost < 0.35 * best


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"constraints.budget": 80},
            r"\[\[suppliers\]\], row 1, min_value: for 'Dairy', .* the budget of 80 allows at most 80",
        ),
        (
            {"constraints.space": 50, "defaults.space": 1.5, "products.on_hand": 0},
            "the space of 50 allows at most 66.6667",
        ),
        (
            {"products.coffee.max_order": 12},
            r"row 5, column 'min_fill_rate': for 'coffee', .* About 8\d.\d% can, as its max_order is 12",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")
def test_what_can_never_be_met_is_refused_by_its_row(changes, message, first_weights, monkeypatch):
    monkeypatch.setattr("jaxnv.models.replenishment.service._CELLS", 1)
    with pytest.raises(InfeasibleError, match=message):
        jaxnv.solve(jaxnv.load(EXAMPLE, changes))
