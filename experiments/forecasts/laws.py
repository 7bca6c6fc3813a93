"""Made-up demand whose law is known, so that the best possible order is known too.

python -m experiments.forecasts.laws
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxnv
from experiments.findings import print_table

RATIO, AHEAD = 0.75, 7
Means = Callable[[pd.DatetimeIndex, np.random.Generator], np.ndarray]


class Law(NamedTuple):
    means: Means  # days × products
    days: int
    allowed: float  # the most that the tests let the forecast cost, as a multiple of the true law's cost
    spread: float = 0.15  # of the gamma noise on each Poisson rate


def _weekly(
    days: pd.DatetimeIndex, rng: np.random.Generator, sizes: tuple[float, ...] = (80, 30, 12, 50)
) -> np.ndarray:
    week = np.array([0.8, 0.85, 0.9, 1, 1.2, 1.7, 0.6]) * rng.lognormal(0, 0.05, (len(sizes), 7))
    return week.T[days.day_of_week] * sizes


def _everything(days: pd.DatetimeIndex, rng: np.random.Generator) -> np.ndarray:
    year = 1 + 0.3 * np.sin(2 * np.pi * (days.day_of_year.to_numpy() / 365.25 + rng.random()))
    return _weekly(days, rng) * (year * np.exp(0.3 * np.arange(len(days)) / 365))[:, None]


LAWS = {
    "no pattern": Law(lambda days, rng: np.tile([80.0, 30, 12, 50], (len(days), 1)), 730, 1.02),
    "no pattern, three weeks": Law(lambda days, rng: np.tile([80.0, 30, 12, 50], (len(days), 1)), 21, 1.15),
    "no pattern, slow sellers": Law(lambda days, rng: np.tile(np.geomspace(0.05, 2, 12), (len(days), 1)), 365, 1.02),
    "weekdays": Law(_weekly, 365, 1.03),
    "weekdays, four weeks": Law(_weekly, 28, 1.2),
    "weekdays, slow sellers": Law(lambda days, rng: _weekly(days, rng, tuple(np.geomspace(0.1, 2, 20))), 180, 1.04),
    "weekdays, seasons and growth": Law(_everything, 900, 1.05),
}


class Result(NamedTuple):
    """Expected costs of leftovers and lost sales, over a week."""

    true_cost: float
    forecast_cost: float
    alike_cost: float  # with every day taken alike
    margin: float  # on all of the demand, which less a cost is a profit


def trial(name: str, seed: int) -> Result:
    law, rng = LAWS[name], np.random.default_rng(seed)
    days = pd.date_range("2021-01-04", periods=law.days + AHEAD, name="date") + pd.Timedelta(
        days=int(rng.integers(365))
    )
    means, shape = law.means(days, rng), law.spread**-2
    demand = stats.nbinom(shape, shape / (shape + means))
    sales = pd.DataFrame(demand.rvs(random_state=rng), days).rename(columns="p{}".format)[:-AHEAD]
    units = np.arange(int(4 * means.max()) + 30)[:, None, None]
    chances = stats.nbinom.pmf(units, shape, shape / (shape + means[-AHEAD:]))

    def cost(orders: np.ndarray) -> float:
        return float((chances * np.maximum(RATIO * (units - orders), (1 - RATIO) * (orders - units))).sum())

    products = {"name": sales.columns, "price": 1, "cost": 1 - RATIO}
    history = jaxnv.History(sales, closed="keep", discontinued="zero")
    plain = jaxnv.Problem(products, history, jaxnv.Substitution("none"))
    future = {"date": days[-AHEAD:]}
    plans = jaxnv.solve_each(plain.changed({"forecast": jaxnv.Forecast(future=future)}), "period")
    orders = np.array([plan.orders for plan in plans.values()])
    return Result(
        cost(demand.ppf(RATIO)[-AHEAD:]), cost(orders), cost(jaxnv.solve(plain).orders), RATIO * means[-AHEAD:].sum()
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    rows = []
    for name, law in LAWS.items():
        true, forecast, alike, margin = np.sum([trial(name, seed) for seed in range(20)], axis=0)
        rows.append((name, str(law.days), *(f"{(cost - true) / (margin - true):.2%}" for cost in (forecast, alike))))
    print_table(("law", "days", "profit forgone by the forecast", "by taking every day alike"), rows)
