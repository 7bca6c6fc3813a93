"""Made-up demand on the days that are not ordinary, after one-off sales, and after real changes of level.

python -m experiments.forecasts.odd_days
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import holidays
import numpy as np
import pandas as pd

import jaxnv
from experiments.findings import print_table

SEEDS, SIZES = 10, (8, 100)
_SPREAD = 0.1  # of the gamma noise on each Poisson rate
_WEEK = np.array([0.8, 0.9, 0.9, 1, 1.2, 1.5, 0.7])


class Case(NamedTuple):
    dates: Callable[[], list[pd.Timestamp]]  # of the occasion, in every year
    multiples: dict[int, float]  # by the days from it
    years: int = 3
    country: str | None = None
    group: str | None = None
    products: int = 1


def _holiday(country: str, name: str) -> Callable[[], list[pd.Timestamp]]:
    def dates() -> list[pd.Timestamp]:
        found = holidays.country_holidays(country, years=range(2016, 2029), language="en_US", observed=False)
        days = pd.to_datetime(sorted(found.get_named(name, lookup="startswith")))
        return list(days[np.diff(days.to_numpy(), prepend=np.datetime64("2000")) > np.timedelta64(30, "D")])

    return dates


def _date(month: int, day: int) -> Callable[[], list[pd.Timestamp]]:
    return lambda: [pd.Timestamp(year, month, day) for year in range(2016, 2029)]


def _days(first: int, last: int, multiple: float) -> dict[int, float]:
    return dict.fromkeys(range(first, last + 1), multiple)


CASES = {
    "a date that triples": Case(_date(9, 17), {0: 3}),
    "the same, seen twice": Case(_date(9, 17), {0: 3}, years=2),
    "a date at six times": Case(_date(10, 31), {0: 6}),
    "three days at half as much again": Case(_date(5, 21), _days(0, 2, 1.5)),
    "a date that is dead": Case(_date(8, 15), {0: 0.3}),
    "a fair of five days": Case(_date(7, 20), _days(0, 4, 2)),
    "a run-up to Christmas that builds": Case(_date(12, 24), {-at: 1 + 2.5 * 0.8**at for at in range(12)}),
    "before and after Diwali": Case(_holiday("IN", "Diwali"), _days(-5, -1, 2.5) | _days(1, 4, 0.5), 4, "IN"),
    "the month of Ramadan": Case(_holiday("TR", "Eid al-Fitr"), _days(-29, -1, 1.8), 4, "TR"),
    "the days before Chuseok": Case(_holiday("KR", "Chuseok"), _days(-4, -1, 3), 3, "KR"),
    "Orthodox Easter": Case(_holiday("GR", "Easter Monday"), _days(-5, -2, 3), 4, "GR"),
    "Thanksgiving, for 20 slow sellers": Case(_holiday("US", "Thanksgiving"), _days(-3, -1, 2.5), 2, "US", None, 20),
    "Easter, by weeks, with no country": Case(_holiday("FR", "Easter Monday"), _days(-7, -1, 3), 4, None, "week"),
    "the lunar new year, by weeks": Case(_holiday("SG", "Chinese New Year"), _days(-10, -1, 3), 5, "SG", "week"),
    "Ramadan, by months": Case(_holiday("EG", "Eid al-Fitr"), _days(-29, -1, 2), 5, "EG", "month"),
    "Easter, by months": Case(_holiday("FR", "Easter Monday"), _days(-14, -2, 4), 6, "FR", "month"),
}


def sales_at(means: pd.Series, products: int, rng: np.random.Generator) -> pd.DataFrame:
    rates = means.to_numpy()[:, None] * rng.gamma(_SPREAD**-2, _SPREAD**2, (len(means), products))
    return pd.DataFrame(rng.poisson(rates), means.index.rename("date")).rename(columns="p{}".format)


def forecast_of(sales: pd.DataFrame, history: dict[str, Any] | None = None, **keys: Any) -> pd.DataFrame:
    problem = jaxnv.Problem(
        {"name": sales.columns, "price": 3, "cost": 1},
        jaxnv.History(sales, **history or {}),
        jaxnv.Substitution("none"),
        forecast=jaxnv.Forecast(**keys),
    )
    return jaxnv.forecast(problem)


def odd_day_errors(name: str, size: float, seed: int) -> np.ndarray:
    """The forecast over the true mean, less one, for each odd period. All are forecast from before the first."""
    case, rng = CASES[name], np.random.default_rng(seed)
    dates = case.dates()
    target = max(day for day in dates if day.year == 2024 + seed % 4)
    first, last = (target + pd.Timedelta(days=pick(case.multiples)) for pick in (min, max))
    days = pd.date_range(first - pd.Timedelta(days=365 * case.years + 70), last + pd.Timedelta(days=40))
    multiples = pd.Series(1.0, days)
    for offset, multiple in case.multiples.items():
        multiples[days.isin([day + pd.Timedelta(days=offset) for day in dates])] = multiple
    means = multiples * _WEEK[days.day_of_week] * size / case.products
    period = days.to_period({None: "D", "week": "W", "month": "M"}[case.group]).start_time
    truth = means.groupby(period).sum()[period[days == first][0] : period[days == last][0]] * case.products
    past = sales_at(means, case.products, rng)[days < truth.index[0]]
    history = {"group": case.group, "closed": "keep", "discontinued": "zero"}
    found = forecast_of(past, history, periods=len(truth), country=case.country)
    return found.groupby("period")["mean"].sum().to_numpy() / truth.to_numpy() - 1


def after_a_one_off(size: float, units: float, days_ago: int, seed: int) -> np.ndarray:
    """The forecast's mean and its 95% quantile, over what they are without the one-off, less one."""
    sales = sales_at(pd.Series(size, pd.date_range("2023-01-02", periods=400)), 2, np.random.default_rng(seed))
    spoilt = sales.astype(float)
    spoilt.iloc[-days_ago, 0] = units
    found = [forecast_of(each, {"closed": "keep"}, periods=3).query("name == 'p0'") for each in (spoilt, sales)]
    return np.divide(*(each[["mean", "q95"]].mean().to_numpy() for each in found)) - 1


def after_a_change(multiple: float, days_since: int, seed: int) -> float:
    """The part of the way to the new level that the forecast has gone."""
    means = pd.Series(40.0, pd.date_range("2023-01-02", periods=400))
    means.iloc[-days_since:] *= multiple
    found = forecast_of(sales_at(means, 1, np.random.default_rng(seed)))
    return float((found["mean"].iloc[0] / 40 - 1) / (multiple - 1))


def _odd_day_rows() -> Iterator[list[str]]:
    for name in CASES:
        errors = [np.abs(np.concatenate([odd_day_errors(name, size, seed) for seed in range(SEEDS)])) for size in SIZES]
        yield [name, *(cell for each in errors for cell in (f"{each.mean():.0%}", f"{(each <= 0.25).mean():.0%}"))]


def _one_off_rows() -> Iterator[list[str]]:
    for size, units in ((0.5, 30), (20, 150), (20, 5000), (20, 4006381333931)):
        moves = [np.mean([after_a_one_off(size, units, ago, seed) for seed in range(SEEDS)], axis=0) for ago in (1, 30)]
        yield [f"{size:g}", f"{units:,}", *(f"{move:+z.0%}" for each in moves for move in each)]


def _change_rows() -> Iterator[list[str]]:
    for multiple in (0.5, 2, 3, 10):
        followed = [
            np.mean([after_a_change(multiple, days, seed) for seed in range(SEEDS)]) for days in (1, 2, 4, 7, 14)
        ]
        yield [f"{multiple:g}×", *(f"{part:z.0%}" for part in followed)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    columns = [f"{figure} at {size} a day" for size in SIZES for figure in ("mean error", "within 25%")]
    print_table(("odd days", *columns), _odd_day_rows())
    columns = [f"{figure}, {when}" for when in ("yesterday", "a month ago") for figure in ("mean", "95% quantile")]
    print_table(("sells a day", "the one-off", *columns), _one_off_rows())
    print_table(("the level becomes", "after 1 day", 2, 4, 7, 14), _change_rows())
