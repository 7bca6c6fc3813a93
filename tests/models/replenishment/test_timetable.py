"""Order days and lead times on the calendar, against a walk through it day by day."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxnv
from jaxnv.errors import warnings_held

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
MONDAY = datetime.date(2024, 6, 3)


def steady(today=MONDAY, closed=(), product=None, forecast=None, keys=None, **terms):
    """Ten a day, with ten on the shelf."""
    days = pd.date_range(end=today - datetime.timedelta(1), periods=84)
    sales = pd.DataFrame({"date": days[~days.day_of_week.isin(closed)].astype(str), "milk": 10})
    milk = {"name": "milk", "price": 2, "cost": 1, "on_hand": 10} | (product or {})
    with warnings_held():
        return jaxnv.Problem(
            milk,
            sales,
            constraints=jaxnv.Constraints(integer=True),
            forecast=forecast,
            replenishment=jaxnv.Replenishment(**keys or {}),
            suppliers=[jaxnv.Supplier("Dairy", **{"lead_time": 1} | terms)],
        )


@pytest.mark.parametrize("forecast", [None, pytest.param(jaxnv.Forecast(), marks=pytest.mark.slow)])
def test_an_order_covers_until_the_next_can_arrive(forecast):
    days = [MONDAY + datetime.timedelta(later) for later in (0, 1, 3)]
    plans = [jaxnv.solve(steady(day, forecast=forecast, order_on=["Mon", "Thu"])) for day in days]
    assert [plan.orders[0] for plan in plans] == [30, 0, 40]
    assert plans[2].purchases.lines[["ordered", "arrives", "next_delivery"]].iloc[0].tolist() == [
        "2024-06-06",
        "2024-06-07",
        "2024-06-11",
    ]
    assert plans[1].purchases.suppliers[["note", "next_order"]].iloc[0].tolist() == ["Not an order day", "2024-06-06"]
    assert plans[1].purchases.alerts[["kind", "units"]].iloc[0].tolist() == ["runs out", 20]


@pytest.mark.parametrize(
    ("terms", "order"),
    [
        ({"order_on": "Mon, Thu", "no_delivery": ["2024-06-07", "Sat-Sun"]}, 60),  # Thursday's comes on Monday.
        ({"order_on": "Mon", "closed": [6]}, 60),
        ({"order_on": "Mon", "every": 14}, 140),
        ({"every": 2, "product": {"every": 5}}, 50),
        (
            {
                "order_on": "Mon/Fri",
                "lead_time": 3,
                "closed": [6],
                "keys": {"lead_time_in": "days"},
                "product": {"on_hand": 30},
            },
            30,
        ),
    ],
)
def test_the_calendar_decides_how_long_an_order_must_last(terms, order, first_weights):
    # The first weights hold a little safety stock even for steady demand, which a whole unit would overstate.
    problem = steady(**terms).changed({"constraints.integer": False, "products.holding_cost": 0.01})
    assert jaxnv.solve(problem).orders[0] == pytest.approx(order, rel=0.02)


weekdays = st.sets(st.integers(0, 6), min_size=1, max_size=3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    weekdays,
    st.sets(st.integers(0, 6), max_size=2),
    st.sets(st.sampled_from([2, 6]), max_size=1),
    st.integers(0, 9),
    st.integers(0, 6),
)
def test_arrivals_are_those_of_a_walk_through_the_calendar(order_on, no_delivery, closed, lead_days, start):
    terms = {"order_on": [DAYS[at] for at in order_on], "no_delivery": [DAYS[at] for at in no_delivery]}
    today = MONDAY + datetime.timedelta(start)
    timetable = steady(today, closed, keys={"lead_time_in": "days"}, lead_time=lead_days, **terms).sources.timetable
    dates = [today + datetime.timedelta(later) for later in range(-1, 60)]
    dates = dates if dates[0].weekday() in closed else dates[1:]  # A closed day's order is placed with the next one's.
    opened = [day for day in dates if day.weekday() not in closed]
    arrivals = {}
    for day in (day for day in dates[:35] if day.weekday() in order_on):
        due = day + datetime.timedelta(lead_days)
        arrives = next(at for at, each in enumerate(opened) if each >= due and each.weekday() not in no_delivery)
        arrivals[next(at for at, each in enumerate(opened) if each >= day)] = arrives
    useful = {
        placed: arrives
        for placed, arrives in arrivals.items()
        if all(later <= placed or arrivals[later] > arrives for later in arrivals)
    }
    leads = np.resize(timetable.usual_leads[:, 0], timetable.cycle)
    ours = {int(at): at + leads[at] for at in np.flatnonzero(timetable.ordering[:, 0])}
    assert ours == {placed: arrives for placed, arrives in useful.items() if placed < timetable.cycle}


def test_each_product_is_ordered_at_its_own_interval(first_weights):
    table = {"name": list("abc"), "price": 2, "cost": 1, "holding_cost": 0.01, "lead_time": 0, "every": [1, 2, 3]}
    rule = jaxnv.solve(
        jaxnv.Problem(table, [[10] * 3] * 5, jaxnv.Substitution("none"), replenishment=jaxnv.Replenishment())
    ).rule
    orders = np.array([rule(np.zeros((3, 1)), period=period) for period in range(6)])
    np.testing.assert_allclose(orders, (np.arange(6)[:, None] % [1, 2, 3] == 0) * np.array([10, 20, 30]), rtol=0.03)


def test_a_backtest_orders_only_on_order_days(first_weights):
    with warnings_held():
        result = jaxnv.backtest(steady(order_on=["Mon", "Thu"]), window=63)
    orders = result.orders.xs("global", level="policy")["milk"]
    assert set(pd.to_datetime(orders.index[orders > 0]).day_name()) == {"Monday", "Thursday"}
    assert orders.tail(7).sum() == 70
