"""From a planner's files to today's order: the stock table, a forecast, stores, the report and the backtest."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxnv
from jaxnv.demand.paths import Paths

PROBLEM = """\
products = "products.csv"
[defaults]
walk_away = 0.5
holding_cost = 0.2
[demand]
history = "sales.csv"
[replenishment]
stock = "stock.csv"
"""
PRODUCTS = "name,price,cost,lead_time,shelf_life\nnavy,9,6,3,4\nred,10,6,1,\nolive,8,5,0,2\n"
HEADER = "name,quantity,arrives_in,life_left\n"
NONE_THERE = HEADER + "navy,0,0,\nred,0,0,\nolive,0,0,\n"


@pytest.fixture
def keeping(shop):
    return lambda **files: shop(**{"problem": PROBLEM, "products": PRODUCTS, "stock": NONE_THERE} | files)


def test_the_stock_table_is_added_up_by_life_left_and_by_arrival(keeping):
    rows = "navy,5,0,1\nnavy,2,,1\nnavy,7,0,4\nnavy,6,2,\nred,3,0,\nred,1.5,,\nolive,4,0,2\n"
    on_shelf, on_order = jaxnv.load(keeping(stock=HEADER + rows)).stock
    assert on_shelf.tolist() == [[7, 0, 0, 7], [4.5, 0, 0, 0], [0, 4, 0, 0]]
    assert on_order.tolist() == [[0, 6], [0, 0], [0, 0]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("navy,some,0,1", "line 3, column 'quantity': 'some' is not a number"),
        ("navy,5,0,5", "line 3, column 'life_left': 5 is longer than the shelf_life"),
        ("navy,5,0,0", "line 3, column 'life_left': 0 means that this 'navy' has expired"),
        ("red,5,0,2", "line 3, column 'life_left': 'red' has no shelf_life"),
        ("navy,5,2026-12-26,", "line 3, column 'arrives_in': '2026-12-26' is not a number; give a whole number"),
        ("navy,5,1.5,", "line 3, column 'arrives_in': 1.5 is not a whole number"),
    ],
)
def test_a_bad_row_of_stock_is_named(keeping, cli, row, message):
    run = cli("solve", keeping(stock=f"{HEADER}red,1,0,\n{row}\n"))
    assert (run.code, run.err.count("error:")) == (2, 1)
    assert f"stock.csv: {message}" in run.err


@pytest.mark.parametrize(
    ("header", "meant"),
    [("arives_in", "arrives_in"), ("ETA", "arrives_in"), ("Best before", "life_left")],
)
def test_a_column_by_another_name_does_not_put_fresh_stock_on_the_shelf(keeping, header, meant):
    with pytest.raises(jaxnv.InputError, match=f"column '{header}'.*'{meant}'"):
        jaxnv.load(keeping(stock=f"name,quantity,{header}\nnavy,5,2\n"))


@pytest.mark.filterwarnings("ignore:.*columns that jaxnv does not use")
def test_a_lead_time_by_another_name_is_not_taken_as_none(keeping):
    with pytest.raises(jaxnv.InputError, match="did you mean 'lead_time'"):
        jaxnv.load(keeping(products=PRODUCTS.replace("lead_time", "Lead time (days)")))


def test_what_was_not_filled_in_is_pointed_out(keeping):
    with pytest.warns(jaxnv.InputWarning, match="lists no stock"):
        jaxnv.load(keeping(stock=HEADER))
    with pytest.warns(jaxnv.InputWarning, match="'red': lead_time is blank"):
        jaxnv.load(keeping(products=PRODUCTS.replace("6,1,", "6,,")))


def test_a_second_sheet_of_stock_is_not_lost(keeping, tmp_path):
    with pd.ExcelWriter(tmp_path / "stock.xlsx", engine="xlsxwriter") as book:
        pd.DataFrame({"name": ["red"], "quantity": 4}).to_excel(book, sheet_name="Shelf", index=False)
        pd.DataFrame({"name": ["navy"], "quantity": 4, "arrives_in": 1}).to_excel(book, sheet_name="Due", index=False)
    with pytest.raises(jaxnv.InputError, match="any of the sheets 'Shelf', 'Due'"):
        jaxnv.load(keeping(), {"replenishment.stock": "stock.xlsx"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"products.red.lead_time": 1.5}, "lead_time 1.5 is not a whole number of periods"),
        ({"products.red.lead_time": 10**9}, "past the limit of 200 periods"),
        ({"products.red.shelf_life": 5000}, "past the limit of 4,000 periods"),
        ({"products.red.shelf_life": 0}, "leaves no period to sell in"),
        ({"products.red.on_hand": 3}, "keep one of the two"),
        ({"risk.tail": 0.1, "risk.weight": 0.5}, r"\[risk\]"),
        ({"solver.method": "random-walk"}, "random walk does not apply"),
        ({"replenishment.every": 0}, "every"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(keeping, changes, message):
    with pytest.raises(jaxnv.InputError, match=message):
        jaxnv.load(keeping(), changes)


def test_studies_of_one_order_are_refused(keeping):
    problem = jaxnv.load(keeping())
    for study in (jaxnv.sensitivity, jaxnv.smooth_model, lambda each: jaxnv.evaluate(each, [1, 2, 3])):
        with pytest.raises(jaxnv.InputError, match="does not apply"):
            study(problem)
    with pytest.raises(jaxnv.InputError, match="certify does not apply"):
        jaxnv.solve(problem, certify=True)


def forecast_paths(sales):
    products = {"name": list(sales), "price": 3, "cost": 1, "lead_time": 3, "holding_cost": 0.1}
    keys = {"forecast": jaxnv.Forecast(), "replenishment": jaxnv.Replenishment()}
    problem = jaxnv.Problem(products, sales, jaxnv.Substitution("none"), **keys)
    predictions = next(iter(problem.forecaster.predictions.values()))[0].with_following
    return Paths(predictions[0].scenarios, None, predictions).drawn(2048, np.random.default_rng(0))


def test_errors_that_have_lasted_go_on_lasting():
    rng, days = np.random.default_rng(0), pd.date_range("2022-01-03", periods=600)
    noise = rng.normal(size=(2, len(days)))
    for sales, least, most in ((200 + 2 * noise[0].cumsum(), 0.6, 1), (200 + 10 * noise[1], -0.15, 0.2)):
        drawn = forecast_paths(pd.DataFrame({"navy": sales}, days))[:, 0]
        assert least < np.corrcoef(drawn[2], drawn[3])[0, 1] < most


@pytest.mark.filterwarnings("ignore:history. kept as zero demand")
def test_weeks_not_on_sale_are_left_out_of_a_forecast_with_no_sampler(monkeypatch):
    weeks, out = pd.date_range("2022-01-03", periods=80, freq="7D"), np.arange(80) % 4 == 3
    table = pd.DataFrame({"date": weeks, "product": "navy", "quantity": np.where(out, 0, 20), "in_stock": ~out})
    history = jaxnv.History(table, columns={"period": "date"} | {name: name for name in list(table)[1:]})
    problem = jaxnv.Problem(
        {"name": "navy", "price": 3, "cost": 1}, history, jaxnv.Substitution("none"), forecast=jaxnv.Forecast()
    )
    monkeypatch.setattr(type(problem.estimator), "findings", lambda *_: pytest.fail("it ran the sampler"))
    assert jaxnv.forecast(problem)["mean"].tolist() == pytest.approx([20], rel=0.01)


@pytest.fixture
def tills(shop):
    """Two stores with no noise in their sales, which treble on Saturdays. The history ends on a Wednesday."""
    days = pd.date_range("2025-01-02", periods=112)
    rows = [
        pd.DataFrame(
            {
                "date": days,
                "store": store,
                "product": name,
                "quantity": usual * size * (1 + 2 * (days.day_of_week == 5)),
            }
        )
        for store, size in (("Quay", 1), ("Hill", 2))
        for name, usual in (("navy", 10), ("<red>", 4))
    ]
    problem = PROBLEM.replace("walk_away = 0.5", "walk_away = 1\nlead_time = 2")
    return shop(
        problem=problem + "[forecast]\n[constraints]\ninteger = true\n",
        products="name,price,cost\nnavy,9,6\n<red>,10,6\n",
        sales=pd.concat(rows).to_csv(index=False),
        stock="store,name,quantity,arrives_in\nQuay,navy,25,0\nQuay,navy,3,1\nHill,<red>,100,0\n",
    )


def test_the_order_is_for_the_day_that_it_arrives_less_what_will_be_left(tills, cli, tmp_path):
    out, page = tmp_path / "order.csv", tmp_path / "page.html"
    run = cli("solve", tills, "--set", "demand.where.store=Quay", "--json", "--out", out, "--report", page)
    plan = json.loads(run.out)
    assert plan["period"] == "2025-04-24"
    sheet = pd.read_csv(out)[["on_hand", "on_order", "order"]].to_numpy()
    assert sheet == pytest.approx(np.array([[25, 3, 30 - (28 - 20)], [0, 0, 12]]), abs=1)
    assert [row["stock"] for row in plan["ahead"] if row["name"] == "navy"][:2] == pytest.approx([15, 8], abs=0.5)
    text = page.read_text(encoding="utf-8")
    assert "Sat 2025-04-26" in text
    assert "&lt;red&gt;" in text
    assert "<red>" not in text


def test_init_writes_the_columns_and_the_table_to_fill_in(tills, cli, tmp_path, monkeypatch):
    run = cli("init", tmp_path / "new", "--from", tmp_path / "sales.csv", "--set", "replenishment.stock=stock.csv")
    assert "list your stock in" in run.out
    assert (tmp_path / "new" / "stock.csv").read_text() == HEADER
    assert {"lead_time", "shelf_life", "holding_cost"} < set(pd.read_csv(tmp_path / "new" / "products.csv"))
    monkeypatch.chdir(tmp_path)
    cli("init", "counted", "--from", "sales.csv", "--set", "replenishment.stock=stock.csv")
    assert 'stock = "../stock.csv"' in (tmp_path / "counted" / "problem.toml").read_text()


def test_each_store_orders_from_its_own_stock(tills, cli):
    plans = json.loads(cli("solve", tills, "--by", "store", "--json").out)["plans"]
    orders = {plan["group"]: [product["order"] for product in plan["products"]] for plan in plans}
    assert orders == {"Quay": pytest.approx([22, 12], abs=1), "Hill": pytest.approx([60, 0], abs=1)}


@pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")
def test_a_backtest_carries_its_stock(tills):
    result = jaxnv.backtest(jaxnv.load(tills, {"demand.where.store": "Quay"}), window=98, every=14)
    # Once the first orders are in, every sale is made and hardly anything is held over.
    margins = (3 * 10 + 4 * 4) * (1 + 2 * (pd.date_range("2025-04-10", periods=14).day_of_week == 5))
    assert result.profits["global"].to_numpy()[3:] == pytest.approx(margins[3:], abs=0.5)
    assert result.profits["order-up-to"].sum() <= result.profits["global"].sum() + 1e-9


@pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")
def test_a_backtest_neither_orders_nor_scores_a_product_before_its_launch(tills):
    sales = pd.read_csv(tills.parent / "sales.csv")
    sales.query("product == 'navy' or date >= '2025-04-17'").to_csv(tills.parent / "sales.csv", index=False)
    result = jaxnv.backtest(jaxnv.load(tills, {"demand.where.store": "Quay"}), window=98, every=14)
    margins = 3 * 10 * (1 + 2 * (pd.date_range("2025-04-10", periods=7).day_of_week == 5))
    assert result.profits["global"].to_numpy()[3:7] == pytest.approx(margins[3:], abs=0.5)


@pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")
def test_a_sweep_may_shorten_the_lead_time_below_that_of_an_order_on_its_way(tills):
    problem = jaxnv.load(tills, {"demand.where.store": "Quay"})
    table = jaxnv.sweep(problem, {"products.lead_time": [0, 2]})
    # With no lead time, today's 10 customers are served from the 25 on the shelf.
    assert table["order_navy"].tolist() == pytest.approx([0, 22], abs=1)
