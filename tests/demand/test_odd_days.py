"""The forecast on days that are not ordinary: holidays, the planner's own dates, closures and one-off sales."""

import warnings

import holidays
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxnv
from experiments.forecasts import odd_days
from experiments.forecasts.odd_days import forecast_of, sales_at
from jaxnv.demand.holidays import public_holidays

pytestmark = pytest.mark.filterwarnings("ignore::jaxnv.InputWarning")


def steady(size=20.0, count=200, start="2024-01-01", products=2, seed=0, frequency="D"):
    days = pd.date_range(start, periods=count, freq=frequency)
    return sales_at(pd.Series(size, days), products, np.random.default_rng(seed))


def shop(sales, forecast=None, **history):
    table = {"name": sales.columns, "price": 3, "cost": 1}
    return jaxnv.Problem(table, jaxnv.History(sales, **history), jaxnv.Substitution("none"), forecast=forecast)


def said(problem):
    return " ".join(problem.messages())


@pytest.mark.parametrize("case", odd_days.CASES)
def test_odd_days_are_forecast_within_a_quarter_of_their_true_level(case):
    assert np.abs(odd_days.odd_day_errors(case, 150, seed=101)).max() < 0.25


def test_hardly_a_peak_is_found_where_there_is_none():
    found = forecast_of(steady(100.0, 1200, products=12), country="DE-BY", periods=365)["mean"]
    assert (np.abs(found / 100 - 1) > 0.1).mean() < 0.003


def test_a_day_in_lieu_keeps_its_own_dates_pattern():
    days = pd.date_range("2023-01-02", "2026-06-30")
    means = pd.Series(100.0, days) * days.strftime("%m-%d").map(lambda day: {"07-03": 1.6, "07-04": 0.5}.get(day, 1))
    found = forecast_of(sales_at(means, 1, np.random.default_rng(0)), country="US", periods=4)
    assert found["mean"].tolist() == pytest.approx([100, 100, 160, 50], rel=0.2)


@pytest.mark.parametrize(("country", "name"), [("AE", "Eid al-Fitr"), ("EG", "Eid al-Adha"), ("ID", "Eid al-Fitr")])
@pytest.mark.parametrize("language", ["en_US", "ar"])
def test_a_holiday_keeps_its_name_when_its_date_is_only_estimated(country, name, language, monkeypatch):
    monkeypatch.setenv("LANGUAGE", language)
    known = public_holidays(country, np.array(["2020-01-01", f"{2034 + len(language)}-01-01"], "datetime64[D]"))
    assert len(np.unique(known.public[name].astype("datetime64[Y]"))) > 15
    assert not any("estimated" in each or "observed" in each for each in known.public)


def test_days_in_lieu_and_swapped_days_are_not_the_holiday_itself():
    days = np.array(["2021-01-01", "2026-01-01"], "datetime64[D]")
    for country, in_lieu in (("US", "2021-07-05"), ("GB", "2021-12-28"), ("CN", "2024-02-15")):
        known = public_holidays(country, days)
        assert np.datetime64(in_lieu) in known.in_lieu
        assert np.datetime64(in_lieu) not in known.dates
    assert "Mother's Day" in public_holidays("US", days).observances


def test_a_shop_that_closes_for_a_moving_holiday_is_not_planned_then():
    dates = holidays.country_holidays("TR", years=range(2029, 2034), language="en_US").get_named("Eid al-Fitr")
    first = min(day for day in dates if day.year == 2033)
    sales = steady(100.0, (pd.Timestamp(first) - pd.Timestamp("2030-01-01")).days - 1, "2030-01-01", 1)
    found = forecast_of(sales[~sales.index.isin(pd.to_datetime(dates))], country="TR", periods=2)
    assert pd.to_datetime(found["period"]).diff().iloc[-1].days == 4


def test_a_country_with_regions_names_them():
    sales = steady(count=20, start="2026-08-01")
    assert "2026-08-31" in said(shop(sales, jaxnv.Forecast(country="GB")))
    assert "ENG, NIR, SCT, WLS" in said(shop(sales, jaxnv.Forecast(country="GB")))
    for country in ("GB-SCT", "DK"):
        assert "regions" not in said(shop(sales, jaxnv.Forecast(country=country)))


def test_a_product_that_is_sold_on_some_weekdays_has_its_full_demand_on_those():
    sales = steady(30.0, 182, products=3)
    sales.loc[sales.index.day_of_week < 4, "p2"] = 0
    found = forecast_of(sales, periods=7).query("name == 'p2'")
    assert found["mean"].tolist() == pytest.approx([0] * 4 + [30] * 3, rel=0.1)
    assert found["q95"].tolist()[:4] == [0] * 4


@pytest.mark.parametrize("open_again", [1, 3])
def test_a_shop_that_reopens_is_planned_by_days_at_its_old_level(open_again):
    sales = steady(count=400)
    sales.iloc[-60 - open_again : -open_again], sales.iloc[-1] = 0, [12, 33]
    found = forecast_of(sales, periods=3)
    assert list(pd.to_datetime(found["period"].unique())) == list(pd.date_range(sales.index[-1], periods=4)[1:])
    assert found["mean"].to_numpy() == pytest.approx(20, rel=0.15)


@pytest.mark.parametrize(
    ("dates", "note"),
    [(["07-19", "07-21"], "skips '2024-07-20'"), (["07-19", "07-20", "07-20"], "has '2024-07-20' more than once")],
)
def test_a_gap_or_a_repeat_in_the_future_is_named(dates, note):
    assert note in said(shop(steady(), jaxnv.Forecast(future={"date": [f"2024-{day}" for day in dates]})))


def test_a_gap_on_a_day_that_is_always_closed_is_not():
    sales = steady()
    future = jaxnv.Forecast(future={"date": ["2024-07-20", "2024-07-22"]})
    assert "skips" not in said(shop(sales[sales.index.day_of_week < 6], future))


def test_an_event_of_the_planners_own_is_learnt_and_does_not_move_the_level():
    sales, past = steady(50.0), ["2024-03-09/2024-03-10", "2024-07-18"]
    sales.loc[["2024-03-09", "2024-03-10", "2024-07-18"], "p0"] *= 6
    keys = {"periods": 3, "events": {"match day": [*past, "2024-07-20"], "parade": ["2024-07-21"]}}
    assert forecast_of(sales, **keys)["mean"].tolist() == pytest.approx([50, 50, 300, 50, 50, 50], rel=0.15)
    problem = shop(sales, jaxnv.Forecast(**keys))
    assert "one-off" not in said(problem)
    assert "'parade' has no date in the history" in said(problem)


@pytest.mark.parametrize("size", [0.7, 40.0])
def test_an_adjustment_scales_its_products_on_its_dates_and_the_page_shows_it(size):
    sales = steady(size)
    change = {"dates": "2024-07-20", "factor": 1.5, "products": ["P1"], "reason": "<b>school fair"}
    plain, changed = forecast_of(sales, periods=2), forecast_of(sales, periods=2, adjustments=[change])
    assert (changed["mean"] / plain["mean"]).tolist() == pytest.approx([1, 1, 1, 1.5], rel=0.01)
    problem = shop(sales, jaxnv.Forecast(periods=2, adjustments=[change]))
    assert size > 1 or not (problem.predictions[1].scenarios.demand % 1).any()
    page = jaxnv.html_report(problem, jaxnv.solve_each(problem, "period"))
    assert "multiplied by 1.5 for 2024-07-20 (&lt;b&gt;school fair)" in page


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"adjustments": [{"dates": "2024-07-19"}]}, "factor is missing"),
        ({"adjustments": [{"dates": "2024-07-19", "factor": "50%"}]}, "factor should be a number"),
        ({"adjustments": [{"dates": "2024-07-19", "factor": 2, "products": "p7"}]}, "'p7' is not a product"),
        ({"adjustments": [{"date": "2024-07-19", "factor": 2}]}, "did you mean 'dates'"),
        ({"events": {"fair": ["next week"]}}, "events.fair.*'next week' is not a date"),
        ({"events": {"fair": ["2024-07-20/2024-07-19"]}}, "ends before it starts"),
    ],
)
def test_bad_dates_and_factors_name_their_cause(keys, cause):
    with pytest.raises(jaxnv.InputError, match=cause):
        shop(steady(), jaxnv.Forecast(**keys))


@settings(max_examples=15)
@given(
    size=st.sampled_from([0.5, 4.0, 300.0]),
    times=st.sampled_from([15, 200, 10**10]),
    ago=st.integers(1, 150),
    frequency=st.sampled_from(["D", "W-MON"]),
)
def test_a_one_off_is_as_if_its_period_had_been_left_out(size, times, ago, frequency):
    sales = steady(size, frequency=frequency)
    sales.iloc[-ago, 0], day = times * max(int(size), 3), str(sales.index[-ago].date())
    problem = shop(sales, jaxnv.Forecast(), closed="keep")
    assert f"'p0' sold {sales.iloc[-ago, 0]:,} on {day}" in said(problem)
    by_hand = shop(sales, jaxnv.Forecast(), closed="keep", one_offs="keep", leave_out={"p0": [day]})
    assert problem.scenarios.demand == pytest.approx(by_hand.scenarios.demand)
    assert problem.scenarios.mean[0] == pytest.approx(size, rel=0.1, abs=0.5)


def test_one_offs_are_found_in_pairs_in_a_new_product_and_in_any_weather():
    sales = steady(products=3).assign(heat=np.random.default_rng(1).normal(15, 8, 200))
    sales.iloc[[50, 51], 0], sales.iloc[:-4, 1], sales.iloc[-2, 1] = 900, 0, 40063813
    sales.iloc[sales["heat"].argmax(), 2] = 200
    table = {"name": ["p0", "p1", "p2"], "price": 3, "cost": 1, "walk_away": 1}
    assert jaxnv.Problem(table, sales, forecast=jaxnv.Forecast(features=["heat"])).periods.demand.max() < 45


def test_a_rare_promotion_is_no_one_off():
    sales = steady(products=1).assign(promotion=0)
    sales.iloc[[40, 130], 0], sales.iloc[[40, 130], 1] = 200, 1
    table = {"name": "p0", "price": 3, "cost": 1}
    assert jaxnv.Problem(table, sales, forecast=jaxnv.Forecast(features=["promotion"])).periods.demand.max() == 200


def test_a_plain_history_keeps_a_one_off_until_it_is_told():
    sales = steady()
    sales.loc["2024-03-05", "p0"] = 4931
    assert "far above its other sales: 'p0' sold 4,931 on 2024-03-05" in said(shop(sales))
    assert shop(sales).scenarios.mean == pytest.approx(sales.mean().to_numpy())
    assert not shop(sales, one_offs="keep").messages()
    assert shop(sales, one_offs="drop").scenarios.demand.max() < 45
    without = shop(sales, leave_out=["2024-03-04/2024-03-05"])
    assert without.scenarios.demand.T.tolist() == sales.drop(["2024-03-04", "2024-03-05"]).to_numpy().tolist()
    assert "no period of this history" in said(shop(sales, leave_out=["2023-03-04"]))


@pytest.mark.parametrize("kind", ["lumpy", "whole shop", "monthly", "new level", "saturdays"])
def test_high_sales_with_a_cause_are_no_one_offs(kind):
    sales, rng = steady(count=400, products=3), np.random.default_rng(0)
    rows = {
        "lumpy": rng.random(400) < 0.04,
        "monthly": sales.index.day == 1,
        "new level": np.arange(400) >= 398,
        "saturdays": sales.index.day_of_week == 5,
    }.get(kind, np.arange(400) == 200)
    sales.loc[rows, sales.columns if kind == "whole shop" else "p0"] *= 8
    assert "one-off" not in said(shop(sales, jaxnv.Forecast()))


def test_init_leaves_one_offs_out_and_says_so(cli, tmp_path):
    sales = steady(count=40)
    sales.iloc[7, 1] = 4006381333931
    sales.to_csv(tmp_path / "sales.csv")
    assert "2024-01-08" in cli("init", tmp_path / "shop", "--from", tmp_path / "sales.csv").err
    with warnings.catch_warnings(action="ignore"):
        problem = jaxnv.load(tmp_path / "shop" / "problem.toml", {"products.price": 3, "products.cost": 1})
    assert problem.scenarios.demand.max() < 45
