"""Values from the literature."""

import pytest

import jaxnv
from experiments import ma2015
from experiments.cases import ma_example


@pytest.mark.parametrize("std", ma2015.EXPECTED)
def test_ma_et_al_table_1_and_its_profits(std):
    profits, sizes = zip(*ma2015.EXPECTED[std], strict=True)
    plans = ma2015.plans(std)
    assert tuple(plan.assortment_size for plan in plans) == sizes
    assert [plan.assumed_profit for plan in plans] == pytest.approx(profits, rel=1e-3)
    assert {plan.status for plan in plans} == {"converged"}
    assert all(plan.expected_profit <= plans[4].expected_profit for plan in plans[:4])


def test_substitution_adds_nothing_under_the_papers_assumption_2():
    plans = jaxnv.compare(ma_example(25, correlation=1))
    assert plans["substituted"].expected_profit == pytest.approx(plans["independent"].assumed_profit, rel=1e-6)


@pytest.mark.parametrize(
    ("family", "columns", "order", "profit"),
    [
        ("normal", {"mean": 50, "std": 8, "price": 1, "cost": 0.3, "salvage": 0.12}, 56.6040, 33.0024),
        ("normal", {"mean": 50, "std": 10, "price": 7, "cost": 2.5, "salvage": 1.5}, 59.0846, 210.4768),
        ("poisson", {"mean": 50, "price": 1, "cost": 0.3, "salvage": 0.12}, 56, 33.2028),
    ],
)
@pytest.mark.parametrize("walk_away", [1, 1 - 1e-9], ids=["closed form", "ascent"])
def test_snyder_and_shens_newsvendors(family, columns, order, profit, walk_away):
    products = {"name": ["a", "b"], "walk_away": walk_away} | columns
    plan = jaxnv.solve(jaxnv.Problem(products, jaxnv.Distribution(family)))
    assert (plan.search == "closed-form") == (walk_away == 1)
    assert plan.orders == pytest.approx(order, abs=1e-6 if family == "poisson" else 0.02)
    assert plan.profit == pytest.approx(profit, rel=1e-4)
