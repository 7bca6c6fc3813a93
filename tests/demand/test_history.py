"""Histories as they really are, many stores, backtests, and starting from one's own sales."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxnv
from tests.oracles import CONFIGS, ROOT

TWO = {"name": ["navy", "red"], "price": 9, "cost": 6, "walk_away": 0.5}
DAYS = pd.date_range("2024-01-03", periods=60, name="date")  # from a Wednesday
SALES = pd.DataFrame(np.random.default_rng(0).poisson([20, 12], (60, 2)), DAYS, TWO["name"])


def long(sales):
    return sales.reset_index().melt("date", var_name="product", value_name="demand").dropna()


def read(frame, *said, **keys):
    with pytest.warns(jaxnv.InputWarning) as caught:
        problem = jaxnv.Problem(TWO, jaxnv.History(frame, **keys))
    messages = [str(warning.message) for warning in caught]
    assert [
        all(part in message for part in np.atleast_1d(parts)) for parts, message in zip(said, messages, strict=True)
    ] == [True] * len(said)
    return problem.scenarios.demand.T.tolist()


def test_till_lines_are_summed_by_day_with_returns_absences_and_a_total():
    lines = [
        ("13/01/2024 09:12", "navy", 2), ("13/01/2024 17:40", "Navy ", 3), ("13/01/2024 17:41", "red", 1),
        ("15/01/2024 08:00", "red", 4), ("2024-01-15 12:00", "red", -1), ("14/01/2024 10:00", "socks", 9),
        ("15/01/2024 13:00", "navy", -2), ("Total", "", 16),
    ]  # fmt: skip
    frame = pd.DataFrame(lines, columns=["date", "product", "demand"])
    said = [
        "1 row of totals left out",
        "other products were ignored: 'socks'",
        "6 lines were summed",
        "2 negative quantities",
        "2 times a product had no row",
    ]
    assert read(frame, *said) == [[5, 1], [0, 0], [0, 3]]
    assert read(frame, *said[:3], "and ignored", said[4], returns="ignore")[-1] == [0, 4]


def test_closed_days_are_kept_unless_dropped_and_either_is_said():
    sales = SALES.mul(DAYS.day_of_week != 6, axis="index")
    assert len(read(sales, ("kept as zero demand: 8 periods", 'closed = "drop"'))) == 60
    assert (
        read(sales, "left out as closed: 8 periods", closed="drop") == SALES[DAYS.day_of_week != 6].to_numpy().tolist()
    )
    assert len(read(SALES[DAYS.day_of_week != 6], "left out as closed: 8 days with no row")) == 52


def test_a_late_launch_is_not_taken_for_weeks_without_demand():
    sales = SALES.assign(red=SALES["red"].where(DAYS >= "2024-01-23"))
    for frame in (sales, long(sales)):
        demand = np.array(read(frame, ("launched late: 'red' from 2024-01-23", "on its own periods")))
        assert demand[:, 0].tolist() == SALES["navy"].tolist()
        assert demand[20:].tolist() == SALES[20:].to_numpy().tolist()
        assert demand[:, 1].mean() == pytest.approx(sales["red"].mean(), rel=0.005)
        assert read(frame, "the 20 periods before", late_launch="trim") == SALES[20:].to_numpy().tolist()
    assert len(read(sales.fillna(0), ("earlier zeros were kept", 'late_launch = "trim"'))) == 60
    assert len(read(sales.fillna(0), "launched late", late_launch="trim")) == 40
    assert read(sales.fillna(0), "launched late", late_launch="own") == demand.tolist()
    assert read(long(sales), "20 times a product had no row", late_launch="zero")[0] == [SALES["navy"].iloc[0], 0]


def test_weeks_run_from_monday_and_incomplete_ones_go():
    whole = SALES.resample("W").sum()[1:-1].to_numpy().tolist()
    assert read(SALES, "summed into 7 weeks, leaving out 2 incomplete ones", group="week") == whole
    assert read(long(SALES)[::-1], "summed into 1 month", group="month") == [SALES.loc["2024-02"].sum().tolist()]


def test_the_order_of_day_and_month_is_asked_for_only_when_it_matters():
    frame = SALES[:10].set_axis(pd.date_range("2024-01-01", periods=10).strftime("%d/%m/%Y")).rename_axis("date")
    problem = jaxnv.Problem(TWO, frame)
    for needs_it in (lambda: problem.changed({"demand.group": "week"}), lambda: jaxnv.backtest(problem)):
        with pytest.raises(jaxnv.InputError, match=r"\[demand\] dates: '02/01/2024' could have"):
            needs_it()
    assert len(read(frame, "summed into 1 week", dates="day-first", group="week")) == 1


def test_a_wide_history_loses_its_totals_and_takes_blanks_and_returns_when_told():
    frame = pd.DataFrame({"day": ["a", "b", "c", "Grand total"], "navy": [1, None, 3, 4], "red": [2, 2, -1, 3]})
    assert read(frame, "of totals", "1 negative value", "no value", returns="net", blanks="zero") == [
        [1, 2],
        [0, 2],
        [3, 0],
    ]
    assert read(
        pd.DataFrame({"day": ["a", "b", None], "navy": [1, 3, 4], "red": [2, 2, 4]}), "1 row of totals left out"
    ) == [[1, 2], [3, 2]]


def test_each_store_gets_the_plan_that_it_would_alone(shop, cli):
    stores = {"north": long(SALES), "=east": long(2 * SALES[:45]), "7": long(SALES[["navy"]])}
    path = shop(
        products="name,price,cost\nnavy,9,6\nred,10,6\n",
        sales=pd.concat(stores, names=["store"]).reset_index(0).to_csv(index=False),
    )
    assert "solve --by store" in cli("scenarios", path).err
    run = cli("solve", path, "--by", "store", "--json", "--out", path.with_name("plans.csv"))
    plans = {plan["group"]: plan for plan in json.loads(run.out)["plans"]}
    assert ("summed" in run.err, "some products have never sold in store '7'" in run.err) == (False, True)
    for store in ("north", "=east"):
        assert plans[store]["expected_profit"] == pytest.approx(
            jaxnv.solve(jaxnv.load(path, {"demand.where.store": store})).expected_profit, rel=1e-5
        )
    assert plans["7"]["products"][1]["order"] == 0
    assert list(pd.read_csv(path.with_name("plans.csv"))["store"][::2]) == ["north", "'=east", "7"]


def test_a_backtest_is_the_rolling_newsvendor_and_never_looks_ahead():
    def run(sales, rule):
        return jaxnv.backtest(jaxnv.Problem(TWO, sales, jaxnv.Substitution(rule)), "global", window=20, every=10)

    result, expected = run(SALES.sample(frac=1, random_state=0), "none"), []
    for start in range(20, 60, 10):
        known, later = SALES[start - 20 : start].to_numpy(), SALES[start : start + 10].to_numpy()
        plans = (known.mean(axis=0), np.quantile(known, 1 / 3, axis=0, method="inverted_cdf"))
        expected += np.transpose([(9 * np.minimum(later, plan) - 6 * plan).sum(axis=1) for plan in plans]).tolist()
    assert result.profits.to_numpy() == pytest.approx(np.array(expected))
    gain = result.to_frame().iloc[1]
    assert gain["low"] < gain["gain"] == pytest.approx(np.diff(expected).mean())
    assert gain["gain"] < gain["high"]

    before, after = run(SALES, "market-share"), run(pd.concat([SALES[:40], 5 * SALES[40:] + [0, 99]]), "market-share")
    pd.testing.assert_frame_equal(before.orders[:6], after.orders[:6])
    pd.testing.assert_frame_equal(before.profits[:20], after.profits[:20])


def test_ordering_the_mean_keeps_to_the_constraints():
    problem = jaxnv.Problem(
        TWO | {"pack": [3, 2]}, SALES, jaxnv.Substitution("none"), constraints=jaxnv.Constraints(budget=120)
    )
    for orders in jaxnv.backtest(problem, "global", every=15).orders.to_numpy():
        assert jaxnv.evaluate(problem, orders).violations == ()


@pytest.mark.parametrize("shape", ["wide", "long"])
def test_init_from_sales_then_fill_in_and_solve(shape, cli, tmp_path):
    sales = SALES.rename(columns={"navy": "007", "red": "=1+1"})
    frame = (
        sales.assign(is_holiday=0, note="fine", Total=1).reset_index()
        if shape == "wide"
        else long(sales).set_axis(["Day", "SKU", "Qty"], axis=1)
    )
    frame.to_csv(tmp_path / "till.csv", sep=";", index=False)
    assert cli("init", tmp_path / "shop", "--from", tmp_path / "till.csv").code == 0
    problem, products = tmp_path / "shop" / "problem.toml", tmp_path / "shop" / "products.csv"
    assert products.read_text() == "name,price,cost,salvage,fixed_cost,category\n007,,,,,\n'=1+1,,,,,\n"
    assert "line 2, column 'price': for '007', the value is missing" in cli("solve", problem).err
    products.write_text(products.read_text().replace(",,,,", ",9,6,,"))
    assert jaxnv.load(problem).names == ("007", "=1+1")
    assert list(jaxnv.load(problem).scenarios.mean) == pytest.approx(list(SALES.mean()))
    assert "already exists" in cli("init", tmp_path / "shop", "--from", tmp_path / "till.csv").err


@pytest.mark.skipif(not (ROOT.parent / "shared" / "data").is_dir(), reason="the ddop histories are not part of jaxnv")
def test_the_real_histories_oddities_are_named(cli):
    assert "kept as zero demand: 5 periods" in cli("scenarios", CONFIGS / "restaurant.toml").err
    with pytest.warns(jaxnv.InputWarning, match="left out as closed"):
        late = jaxnv.load(CONFIGS / "bakery.toml", {"demand.where.store": 5, "demand.closed": "drop"})
    assert late.periods.labels[0].startswith("2018")


WIDE = "date,navy,red,olive,note\n2024-01-01,5,3,1,\n2024-01-02,6,4,1,Total sellout\n2024-01-03,7,5,1,\n"
LINES = "date,store,product,demand\n" + "".join(
    f"2024-01-0{day},1,{name},6\n" for day in "12" for name in ("navy", "red", "olive")
)


@pytest.mark.parametrize(
    ("sales", "said"),
    [
        (WIDE + "Summa,18,12,3,\n", "of totals left out"),
        (WIDE + "Printed on 4 January,,,,\n", "of notes left out"),
        (WIDE + "2024-01-03,6,9,9,\n", "a day is repeated in 1 row"),
        (LINES + "2024-01-02,Total,navy,6\n", "of totals left out"),
        (LINES + ",,,36\n", "of totals left out"),
        (LINES + "Printed by the till,,,\n", "of notes left out"),
        (LINES.replace("2024-01-02,1,navy,6", "20240102093000,1,navy,2\n2 Jan 2024 10h30,1,navy,4"), "summed"),
        (
            LINES.replace("store", "year").replace("2024-01-01,1", "7,2023").replace("2024-01-02,1", "7,2024")
            + "7,2024,socks,1\n",
            "socks",
        ),
    ],
)
def test_stray_rows_never_pass_for_sales(sales, said, shop):
    with pytest.warns(jaxnv.InputWarning, match=said):
        assert jaxnv.load(shop(sales=sales)).scenarios.mean[0] == pytest.approx(6)


@pytest.mark.parametrize("sales", [WIDE + "Average,6,4,1,\n", LINES + "2024-01-32,1,navy,4\n", LINES + LINES])
def test_a_row_with_no_date_among_dates_is_refused(sales, shop):
    with pytest.raises(jaxnv.InputError, match=r"line \d, column 'date': .* is (not a period like|no date in)"):
        jaxnv.load(shop(sales=sales))


@pytest.mark.parametrize(
    ("header", "row", "quantity"),
    [
        ("Date,Item,Sales,Pcs", "2024-01-01,{},$50.50,5", "Pcs"),
        ("Date,Item,Net Sales,Items Sold", "2024-01-01,{},50.50,5", "Items Sold"),
        ("InvoiceNo,Description,Quantity,InvoiceDate,UnitPrice", "17,{},5,2024-01-01 08:26,2.5", "Quantity"),
        ("Fecha,Producto,Cantidad", "13/01/2024,{},5", "Cantidad"),
    ],
)
def test_init_finds_the_columns_of_common_exports_and_says_which(header, row, quantity, cli, tmp_path):
    (tmp_path / "till.csv").write_text("\n".join([header, *map(row.format, ["Bread", "Total Cereal", "BREAD"])]))
    assert f"{quantity!r} as the quantity" in cli("init", tmp_path / "shop", "--from", tmp_path / "till.csv").err
    assert list(pd.read_csv(tmp_path / "shop" / "products.csv")["name"]) == ["Bread", "Total Cereal"]


def test_init_stops_where_it_cannot_tell(cli, tmp_path):
    (tmp_path / "till.csv").write_text("Date,Transaction,Item,Wie viele\n2024-01-01,1,Bread,2\n")
    assert "name its columns" in cli("init", tmp_path, "--from", tmp_path / "till.csv").err
    assert (
        cli("init", tmp_path, "--from", tmp_path / "till.csv", "--set", "demand.columns.quantity=Wie viele").code == 0
    )
