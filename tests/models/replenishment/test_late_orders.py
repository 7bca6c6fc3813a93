"""Earlier orders that are due no sooner than today's."""

import numpy as np
import pytest

import jaxnv
from jaxnv.models.replenishment.stock import Stock


def plan_with(late, every=1):
    """Ten are sold in each period, 15 are on the shelf, and `late` maps periods from now to what arrives then."""
    bolt = {"name": "bolt", "price": 3, "cost": 1, "lead_time": 2, "holding_cost": 0.01}
    keeping = jaxnv.Replenishment(every=every)
    problem = jaxnv.Problem(bolt, [[10]] * 20, constraints=jaxnv.Constraints(integer=True), replenishment=keeping)
    problem.sources.stock = Stock(np.array([[15.0]]), np.array([[late.get(at, 0.0) for at in range(1, 40)]]))
    return jaxnv.solve(problem)


@pytest.mark.parametrize(("late", "order"), [({35: 100}, 10), ({3: 100}, 10), ({2: 4}, 6), ({2: 100}, 0)])
def test_only_what_comes_with_todays_order_takes_its_place(late, order):
    plan = plan_with(late)
    assert (plan.orders.tolist(), plan.ahead.on_order.tolist()) == ([order], [sum(late.values())])
    assert plan.ahead.fill_rate[2:].min() == 1


def test_a_late_delivery_is_counted_when_it_comes():
    ahead = plan_with({3: 100}).ahead
    assert ahead.stock[:5, 0].tolist() == [5, 0, 0, 90, 80]
    assert plan_with({3: 100}).rule([[15]], [[0]]).tolist() == [10]


@pytest.mark.parametrize(("late", "order"), [({}, 50), ({4: 100}, 20), ({4: 5}, 45), ({7: 100}, 50)])
def test_between_orders_it_spares_the_demand_that_follows_it(late, order):
    assert plan_with(late, every=5).orders.tolist() == [order]
