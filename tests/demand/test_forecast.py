"""The forecast against laws that are known, and its promises: no look-ahead, one compilation, plain messages."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import python_calamine
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxnv
from experiments.forecasts import laws
from jaxnv.demand.forecast.regression import _posterior

pytestmark = pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")

NAMES = ["navy", "red", "olive"]
DAYS = pd.date_range("2023-01-02", periods=210, name="date")  # from a Monday, to Sunday 30 July
WEEK = np.array([1, 1, 1, 1, 1.2, 2, 0.6])
SALES = pd.DataFrame(np.random.default_rng(0).poisson(np.outer(WEEK[DAYS.day_of_week], [100, 40, 20])), DAYS, NAMES)


def problem(sales=SALES, names=NAMES, history=None, rule="none", **keys):
    products = {"name": names, "price": 4, "cost": 1, "walk_away": 0.5}
    demand = jaxnv.History(sales, **(history or {}))
    return jaxnv.Problem(products, demand, jaxnv.Substitution(rule), forecast=jaxnv.Forecast(**keys))


def means(problem, **keys):
    return jaxnv.forecast(problem, **keys).pivot_table("mean", "period", "name", sort=False)


def long(sales):
    others = [column for column in sales if column not in NAMES]
    return sales.reset_index().melt(["date", *others], var_name="product", value_name="demand")


def coming(count, **columns):
    return pd.DataFrame({"date": DAYS[-1] + pd.to_timedelta(range(1, count + 1), "D"), **columns})


def test_saturday_gets_saturdays_order():
    plans = jaxnv.solve_each(problem(periods=7), "period")
    assert list(plans) == [plan.period for plan in plans.values()] == list(coming(7)["date"].astype(str))
    law = stats.poisson(np.outer(WEEK, [100, 40, 20]))
    # Thirty of each weekday give its mean to within about a fifth of a day's own spread.
    assert np.abs(([plan.orders for plan in plans.values()] - law.ppf(0.75)) / law.std()).mean() < 0.2
    first = jaxnv.solve(problem(periods=7))
    assert (first.period, first.orders.tolist()) == ("2023-07-31", plans["2023-07-31"].orders.tolist())


def test_an_exact_pattern_is_forecast_exactly():
    sales = pd.DataFrame(np.outer(WEEK[DAYS.day_of_week], [100, 40, 20]), DAYS, NAMES)
    assert means(problem(sales, periods=7)).to_numpy() == pytest.approx(np.outer(WEEK, [100, 40, 20]), rel=0.005)


@pytest.mark.parametrize("law", laws.LAWS)
def test_profit_comes_near_that_of_the_true_law(law):
    result = laws.trial(law, seed=100)
    assert result.forecast_cost <= laws.LAWS[law].allowed * result.true_cost
    assert result.forecast_cost <= 1.04 * result.alike_cost


def test_the_hierarchy_is_solved_exactly():
    rng, store, variances = np.random.default_rng(0), np.array([0, 0, 1]), np.array([[0.5, 2], [1, 0.1], [3, 1]])
    design, target = rng.normal(size=(3, 9, 2)), rng.normal(size=(3, 9))
    information, score = design.transpose(0, 2, 1) @ design, np.einsum("stk,st->sk", design, target)
    found = _posterior(information[:2], score[:2], variances, store[:2], np.ones(2))[0]
    prior = np.kron(np.eye(2), np.diag(variances[0])) + np.kron(np.ones((2, 2)), np.diag(variances[2]))
    precision = np.linalg.inv(prior) + np.block(
        [[information[0], np.zeros((2, 2))], [np.zeros((2, 2)), information[1]]]
    )
    assert found.ravel() == pytest.approx(np.linalg.solve(precision, score[:2].ravel()))


def test_errors_keep_their_correlation_and_widen_with_the_horizon():
    rng = np.random.default_rng(1)
    common = np.exp(rng.normal(0, 0.05, 210).cumsum() + rng.normal(0, 0.05, 210))
    sales = pd.DataFrame(rng.poisson(np.column_stack([900 * common, 500 * common, np.full(210, 80)])), DAYS, NAMES)
    found = problem(sales, periods=14)
    correlation = found.scenario_frame()[NAMES].corr().to_numpy()
    assert (correlation[0, 1] > 0.6, abs(correlation[0, 2]) < 0.2) == (True, True)
    navy = jaxnv.forecast(found).query("name == 'navy'")
    widths = ((navy["q90"] - navy["q10"]) / navy["mean"]).to_numpy()
    assert widths[0] < widths[6] < widths[13]


def test_a_level_that_has_halved_is_followed_within_days():
    sales = pd.concat([SALES[:-10], SALES[-10:] // 2])
    assert means(problem(sales, periods=7)).sum(axis=None) == pytest.approx(80 * WEEK.sum(), rel=0.15)


def test_features_of_every_kind_for_the_shop_and_for_one_product():
    rng = np.random.default_rng(2)
    heat, sky, deal = rng.normal(15, 6, 210), rng.choice(["sun", "rain", "fog"], 210), rng.random(210) < 0.2
    mean = np.outer(np.exp(0.03 * (heat - 15)) * np.where(sky == "rain", 0.7, 1), [100, 100, 100])
    mean[:, 1] *= 1 + deal
    sales = pd.DataFrame(rng.poisson(mean), DAYS, NAMES).assign(heat=heat, sky=sky)
    future = coming(3, heat=[15, 25, 15], sky=["sun", "sun", "RAIN"])
    expected = np.array([[100, 200, 100], [135, 135, 135], [70, 70, 70]])
    wide = problem(
        sales.assign(**{"red deal": deal}),
        features=["heat", "sky", "{name} deal"],
        future=future.assign(**{"red deal": [True, False, False]}),
    )
    assert means(wide).to_numpy() == pytest.approx(expected, rel=0.07)
    rows = long(sales).assign(deal=lambda rows: np.where(np.tile(deal, 3) & (rows["product"] == "red"), "yes", "no"))
    future = future.merge(pd.Series(NAMES, name="product"), how="cross").assign(deal=["no", "yes", *["no"] * 7])
    assert means(problem(rows, features=["heat", "sky", "deal"], future=future)).to_numpy() == pytest.approx(
        expected, rel=0.07
    )


def test_a_countrys_holidays_and_their_eves():
    days = pd.date_range("2021-01-01", "2024-05-06", name="date")  # Ascension is three days later
    dates = pd.DatetimeIndex(list(pytest.importorskip("holidays").country_holidays("DE", years=range(2021, 2025))))
    mean = 200 * np.where(days.isin(dates), 0.5, np.where((days + pd.Timedelta(days=1)).isin(dates), 1.4, 1))
    sales = pd.DataFrame({"navy": np.random.default_rng(3).poisson(mean)}, days)
    assert means(problem(sales, ["navy"], country="DE", periods=4))["navy"].tolist() == pytest.approx(
        [200, 280, 100, 200], rel=0.06
    )


@pytest.mark.parametrize(
    ("frequency", "group", "periods"),
    [
        ("W-SAT", None, ["2024-01-06", "2024-01-13"]),
        ("ME", None, ["2024-01-31", "2024-02-29"]),
        ("QS", None, ["2024-01-01", "2024-04-01"]),
        ("D", "month", ["2024-01-01", "2024-02-01"]),
    ],
)
def test_weeks_months_and_quarters_follow_the_year(frequency, group, periods):
    def season(dates):
        return 1000 + 400 * np.cos(2 * np.pi * dates.day_of_year / 365.25)

    days = pd.date_range("2019-01-01", "2023-12-31", freq=frequency, name="date")
    sales = pd.DataFrame({"navy": np.random.default_rng(4).poisson(season(days))}, days)
    found = means(problem(sales, ["navy"], {"group": group}, periods=2))["navy"]
    assert list(found.index) == periods
    truth = season(pd.DatetimeIndex(periods) + pd.Timedelta(days=15 * bool(group))) * ([31, 28.2] if group else 1)
    assert found.to_numpy() == pytest.approx(np.array(truth), rel=0.05)


def test_a_new_product_and_a_new_store_borrow_the_others_week():
    sales = long(SALES).query("product != 'olive' or date > '2023-07-25'")
    assert means(problem(sales, periods=7))["olive"].to_numpy() == pytest.approx(20 * WEEK, rel=0.2)
    stores = pd.concat([long(SALES).assign(store="old"), long(SALES[-4:-1]).assign(store="new")])
    new = jaxnv.forecast(problem(stores, periods=3, history={"gaps": "closed"}), by="store").query("store == 'new'")
    assert new["mean"].to_numpy()[:3] == pytest.approx([100, 40, 20], rel=0.25)


def test_a_given_forecast_has_only_its_errors_learnt():
    rng = np.random.default_rng(5)
    yhat = rng.uniform(50, 150, 210)
    sales = pd.DataFrame(
        {"date": DAYS, "product": "navy", "demand": 1.2 * yhat * rng.lognormal(0, 0.1, 210), "yhat": yhat}
    )
    found = jaxnv.forecast(problem(sales, ["navy"], given="yhat", future=coming(2, yhat=[60, 140])))
    assert found[["q10", "q50", "q90"]].to_numpy() == pytest.approx(np.outer([72, 168], [0.88, 1, 1.137]), rel=0.04)


def test_closed_days_are_neither_learnt_from_nor_planned_for():
    closed = (DAYS.day_of_week == 6) | DAYS.isin(DAYS[[30, 100]])
    for sales in (SALES[~closed], SALES.mul(~closed, axis="index")):
        found = means(problem(sales, periods=7))
        assert (len(found), found.index[0], found.index[-1]) == (7, "2023-07-31", "2023-08-07")
        assert found.to_numpy() == pytest.approx(means(problem(SALES[~closed], periods=7)).to_numpy(), rel=1e-9)
    flagged = SALES.mul(~closed, axis="index").assign(shut=closed)
    with pytest.warns(jaxnv.InputWarning, match=r"not planned: 2 days \('2023-08-01', '2023-08-06'\)"):
        assert len(means(problem(flagged, features=["shut"], future=coming(7, shut=np.arange(7) == 1)))) == 5


def test_a_date_that_was_closed_every_year_is_not_planned_for():
    days = pd.date_range("2021-06-01", "2023-12-23", name="date")
    sales = pd.DataFrame({"navy": 50}, days[days.strftime("%m-%d") != "12-25"])
    assert list(means(problem(sales, ["navy"], periods=2)).index) == ["2023-12-24", "2023-12-26"]


def test_a_discontinued_product_is_not_ordered_for_tomorrow():
    sales = long(SALES).query("product != 'olive' or date < '2023-07-01'")
    assert jaxnv.solve(problem(sales)).stocked.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("days", "said"), [(5, "every period is taken to be alike"), (10, "weekdays or"), (60, "time of year")]
)
def test_too_little_history_falls_back_and_says_so(days, said):
    with pytest.warns(jaxnv.InputWarning, match=said):
        assert 80 < problem(SALES[:days]).scenarios.mean[0] < 130


@pytest.mark.parametrize("periods", [1, 7])
def test_no_later_sale_changes_an_order(periods):
    changed = pd.concat([SALES[:150], 7 * SALES[150:] + [0, 99, 0]])
    changed.iloc[160::9] = 0
    before, after = (
        jaxnv.backtest(problem(sales, periods=periods), "global", window=120, every=20) for sales in (SALES, changed)
    )
    unchanged = before.orders.index.get_level_values("from") <= str(DAYS[150 if periods == 1 else 154].date())
    pd.testing.assert_frame_equal(before.orders[unchanged], after.orders[: unchanged.sum()])
    assert not before.orders[~unchanged][:4].equals(after.orders[unchanged.sum() :][:4])
    until = {"until": str(DAYS[149].date())}
    pd.testing.assert_frame_equal(
        *(jaxnv.forecast(problem(sales, history=until, periods=periods)) for sales in (SALES, changed))
    )


def test_a_backtest_orders_what_the_day_itself_would_have_and_shows_the_gains_apart():
    result = jaxnv.backtest(problem(SALES[:60], rule="market-share"), "global", every=15)
    then = jaxnv.solve(problem(SALES[:45]))
    assert result.orders.loc[(then.period, "forecast")].to_numpy() == pytest.approx(then.orders)
    same_weekday = np.quantile(SALES[3:45:7], 0.75, axis=0, method="inverted_cdf")
    assert result.orders.loc[(then.period, "weekday")].tolist() == same_weekday.tolist()
    gains, profit = result.gains().set_index(["of", "over"])["gain"], result.profits.mean()
    assert gains["forecast", "mean"] == pytest.approx(profit["forecast"] - profit["mean"])
    assert gains["substitution", "forecast"] == pytest.approx(profit["global"] - profit["forecast"])
    assert gains["forecast", "mean"] > 0


def test_periods_and_stores_share_one_compilation_and_a_longer_history_needs_none(compilations):
    stores = pd.concat([long(SALES).assign(store="a"), long(2 * SALES).assign(store="b")])
    plans = jaxnv.solve_each(problem(stores, rule="market-share", periods=3), ["store", "period"])
    assert len(compilations) <= 1
    assert plans["b", "2023-08-01"].total_order == pytest.approx(2 * plans["a", "2023-08-01"].total_order, rel=0.03)
    compilations.clear()
    for days in (127, 128, 129):
        jaxnv.solve_each(problem(SALES[:days], rule="market-share", periods=2), "period")
    assert compilations == []


def test_the_studies_work_on_a_forecast_and_a_sweep_fits_it_once(monkeypatch):
    fits, fit = [], jaxnv.demand.forecast.model.Model.__init__
    monkeypatch.setattr("jaxnv.demand.forecast.model.Model.__init__", lambda *given: fits.append(1) or fit(*given))
    found = problem(rule="market-share")
    swept = jaxnv.sweep(found, {"products.price": [4, 5]})
    assert len(fits) == 1
    assert swept["expected_profit"][0] == pytest.approx(jaxnv.compare(found)["global"].expected_profit, rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"features": ["heat"]}, r"\[forecast\] future: is missing.*'heat'"),
        ({"features": ["heta"]}, "'heta' is missing; is 'heat' meant"),
        ({"features": ["navy"]}, "holds the sales themselves"),
        ({"features": ["heat"], "future": coming(2)}, "future: the column 'heat' is missing"),
        ({"features": ["heat"], "future": coming(2, heat=[3, None])}, "row 2, column 'heat': the value is missing"),
        ({"features": ["heat"], "future": coming(2, heat=[3, "warm"])}, "row 2, column 'heat': 'warm' is not a number"),
        ({"future": {"date": ["2023-07-30"]}}, "2023-07-30 is inside the history"),
        ({"future": {"date": ["2032-07-30"]}}, "more than 400 periods"),
        ({"future": {"date": ["2023-07-31", "soon"]}}, "row 2, column 'date': 'soon' is not a date"),
        ({"future": coming(1), "periods": 2}, "keep one of the two"),
        ({"country": "Atlantis"}, "'Atlantis' is not a known country"),
        ({"country": "DE-XX"}, "'XX' is not a region of DE"),
        ({"given": "heat"}, "one column for 3 products"),
        ({"sales": SALES.reset_index(drop=True)}, "needs a history with dates"),
    ],
)
def test_bad_input_names_its_cause(keys, cause):
    with pytest.raises(jaxnv.InputError, match=cause):
        jaxnv.solve(problem(**{"sales": SALES.assign(heat=np.arange(210) % 11)} | keys))


@pytest.mark.parametrize("column", ["revenue", "xyz"])
def test_what_is_known_only_afterwards_gets_a_warning(column):
    sales = SALES.assign(**{column: SALES @ [2.5, 4, 9]})
    with pytest.warns(jaxnv.InputWarning, match=f"'{column}' looks like something that is known only afterwards"):
        problem(sales, features=[column])


def test_a_category_never_seen_gets_a_warning_and_no_effect():
    sales = SALES.assign(sky=np.resize(["sun", "rain", "fog"], 210))
    with pytest.warns(jaxnv.InputWarning, match="no 'sky' of 'hail'"):
        found = problem(sales, features=["sky"], future=coming(1, sky=["hail"]))
    assert found.scenarios.mean == pytest.approx([100, 40, 20], rel=0.06)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 60), st.sampled_from([1e-6, 1, 1e9]), st.sampled_from(["D", "W", "MS"]))
def test_any_history_gives_finite_demand_of_its_own_size(seed, count, unit, frequency):
    rng = np.random.default_rng(seed)
    values = rng.poisson(rng.choice([0, 0.05, 1, 50], 3) * rng.lognormal(0, rng.choice([0, 2]), (count, 3))) * unit
    sales = pd.DataFrame(values, pd.date_range("2020-01-01", periods=count, freq=frequency, name="date"), NAMES)
    found = means(problem(sales, periods=9))
    assert ((found >= 0) & (found <= 5 * values.max())).all(axis=None)


def test_from_a_till_export_to_an_order_sheet_and_a_page(cli, tmp_path):
    sales = long(SALES.assign(temperature=np.arange(210) % 11, promo=np.arange(210) % 9 == 0))
    pd.concat([sales.assign(store="a"), sales.assign(store="=b")]).to_csv(tmp_path / "till.csv", index=False)
    assert "'temperature', 'promo' could be its features" in cli("init", tmp_path, "--from", tmp_path / "till.csv").out
    path = tmp_path / "problem.toml"
    assert tomllib.loads(path.read_text())["forecast"] == {}
    keys = ["--set", "defaults.price=4", "--set", "defaults.cost=1", "--set", "substitution.rule=none"]
    keys += ["--set", "constraints.integer=false"]
    assert json.loads(cli("solve", path, *keys, "--json").out)["period"] == "2023-07-31"
    keys += ["--set", "forecast.periods=3"]
    run = cli("solve", path, *keys, "--json", "--out", tmp_path / "sheet.xlsx", "--report", tmp_path / "page.html")
    book = python_calamine.load_workbook(tmp_path / "sheet.xlsx")
    header, *rows = book.get_sheet_by_index(0, load_merged_cells=False).to_python()
    plans, sheet = json.loads(run.out)["plans"], pd.DataFrame(rows, columns=header).set_index("name")
    assert sheet.to_dict() == {
        plan["period"]: pytest.approx({each["name"]: each["order"] for each in plan["products"]}) for plan in plans
    }
    assert re.search(
        "Order sheet.*What moved it.*weekday", (tmp_path / "page.html").read_text(encoding="utf-8"), re.DOTALL
    )
    again = json.loads(cli("evaluate", path, *keys, "--plan", tmp_path / "sheet.xlsx", "--json").out)
    assert again["expected_profit"] == pytest.approx(plans[0]["expected_profit"])
    assert "Orders for store =b" in cli("solve", path, *keys, "--by", "store", "--out", tmp_path / "all.csv").out
    assert pd.read_csv(tmp_path / "all.csv").shape == (6, 5)
    assert len(json.loads(cli("forecast", path, *keys, "--by", "store", "--json").out)["rows"]) == 18
    assert "Mon 2023-07-31" in cli("forecast", path, *keys).out
    assert "over a quantile by weekday" in cli("backtest", path, *keys, "--policy", "global", "--every", 60).out
    assert "=b" in cli("backtest", path, *keys, "--policy", "global", "--every", 60, "--by", "store").out
