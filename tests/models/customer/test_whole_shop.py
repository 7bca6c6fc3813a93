"""A shop that is solved as a batch of its categories."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxnv
import jaxnv.core.plan
from experiments import peers
from experiments.cases import categories_of, whole_shop
from jaxnv import limits


@pytest.fixture
def small_limit(monkeypatch):
    """A few dozen products then take the way of many thousands."""
    monkeypatch.setattr(jaxnv.core.plan, "_MATRIX_IN_JSON", 20)
    monkeypatch.setattr(limits, "PRODUCTS", 20)


def in_small_categories(**keys):
    """Of one to five products, which are mixed in the table."""
    shop, category = whole_shop(1, 30, days=120), np.repeat(np.arange(10), [1, 2, 3, 4, 5] * 2)
    columns = {key: shop.products[key] for key in ("price", "cost", "salvage", "fixed_cost", "walk_away")}
    products = {"name": shop.names, "category": np.random.default_rng(0).permutation(category), **columns}
    return jaxnv.Problem(products, shop.scenarios.demand.T, shop.substitution, **keys)


def test_each_category_is_as_good_as_scipy_makes_it_and_is_evaluated_as_in_one_range(monkeypatch):
    problem = in_small_categories()
    with monkeypatch.context() as patch:
        patch.setattr(limits, "PRODUCTS", 20)
        plan = jaxnv.solve(problem)
    best = sum(peers.enumeration(each).profit for each in categories_of(problem))
    assert best * (1 - 1e-5) <= plan.expected_profit <= best * (1 + 1e-3)
    whole = jaxnv.evaluate(problem, plan.orders)
    np.testing.assert_allclose(plan.profit, whole.profit, atol=1e-9)
    np.testing.assert_allclose(plan.sales_matrix.toarray(), whole.sales_matrix, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("integer", [False, True])
def test_a_shared_budget_is_kept_and_earns_what_one_search_finds(monkeypatch, integer):
    problem = whole_shop(1, 200, days=120)
    budget = 0.6 * problem.products["cost"] @ problem.scenarios.mean
    problem = problem.changed({"constraints.budget": budget, "constraints.integer": integer})
    as_one = jaxnv.solve(problem)
    monkeypatch.setattr(limits, "PRODUCTS", 20)
    plan = jaxnv.solve(problem)
    assert plan.violations == ()
    assert problem.products["cost"] @ plan.orders <= budget
    assert plan.expected_profit >= as_one.expected_profit * (1 - 5e-4)
    assert plan.binding[0].shadow_price == pytest.approx(as_one.binding[0].shadow_price, rel=0.1)


@pytest.mark.usefixtures("small_limit")
@pytest.mark.parametrize(
    ("keys", "phrase"),
    [
        ({"risk": jaxnv.Risk(0.2, 0.5)}, r"limit of 20 with \[risk\]"),
        ({"constraints": jaxnv.Constraints(max_products=9)}, "limit of 20 with max_products"),
    ],
)
def test_what_joins_the_categories_otherwise_is_refused(keys, phrase):
    with pytest.raises(jaxnv.InputError, match=phrase):
        in_small_categories(**keys)


@pytest.mark.usefixtures("small_limit")
def test_from_a_till_export_to_a_sheet_and_a_page(cli, tmp_path, monkeypatch):
    shop, days = in_small_categories(), pd.date_range("2024-01-01", periods=120)
    sales = pd.DataFrame(shop.scenarios.demand.T, days, shop.names).rename_axis(index="date", columns="product")
    sales = sales.stack().rename("quantity").reset_index()
    sales["category"] = sales["product"].map(dict(zip(shop.names, shop.products.labels("category"), strict=True)))
    sales.assign(category="aisle " + sales["category"]).to_csv(tmp_path / "sales.csv", index=False)
    monkeypatch.chdir(tmp_path)
    assert cli("init", "--from", "sales.csv").code == 0
    keys = ["--set", "defaults.price=4", "--set", "defaults.cost=1", "--set", "constraints.integer=false"]
    run = cli("solve", "problem.toml", *keys, "--json", "--out", "order.xlsx", "--report", "order.html")
    assert len(json.loads(run.out)["products"]) == 30
    again = cli("evaluate", "problem.toml", *keys, "--json", "--plan", "order.xlsx")
    assert json.loads(again.out)["expected_profit"] == pytest.approx(json.loads(run.out)["expected_profit"])
    assert "p29" in (tmp_path / "order.html").read_text(encoding="utf-8")
