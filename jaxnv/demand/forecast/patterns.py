"""What is known of a period in advance, as columns of a regression: the calendar, holidays and the user's features."""

import numpy as np

from jaxnv.demand.dates import DAY, weekday
from jaxnv.demand.forecast.panel import Feature, Panel
from jaxnv.demand.forecast.promotions import promotion_blocks
from jaxnv.demand.forecast.regression import Block
from jaxnv.demand.occasions import AROUND_A_HOLIDAY, HOLIDAYS, day_numbers

LEVEL, WEEKDAY, YEAR = "level", "weekday", "time of year"
LEAST_FOR_WEEKDAYS = 14  # days
LEAST_FOR_A_YEAR = 1.1  # years; with less, a season cannot be told from a change of level

_BETWEEN_KNOTS = {"day": 14, "week": 6, "month": 3}
_MOST_KNOTS = 40
_HARMONICS = {"day": 12, "week": 16, "month": 6}
_MOST_CATEGORIES = 40
# A run of weeks without a sale on one weekday is taken to have a cause only if it is both unlikely and long.
_BY_CHANCE = 1e-4  # The run's probability must be below this.
_LEAST_WEEKS = 4  # The run must last at least this number of weeks.


def pattern_blocks(panel: Panel, seen: np.ndarray, coarse: bool = False) -> list[Block]:
    """The columns for all of the panel's periods, scaled by the series × periods that have been `seen`.

    The `coarse` ones are fewer, and leave out how the patterns differ by weekday.
    """
    first, last = np.flatnonzero(seen.any(axis=0))[[0, -1]]
    span, periods = last - first + 1, np.arange(len(panel.days))
    # Ramps with independent priors make the level a random walk, so that it is not mistaken for a pattern.
    step = max(_BETWEEN_KNOTS[panel.unit], -(-span // (_MOST_KNOTS // (1 + coarse))))
    ramps = np.clip((periods[:, None] - np.arange(last - step, first - step, -step)) / step, 0, 1)
    blocks = [Block(LEVEL, np.ones((len(periods), 1)), 1e-3, 3.0, learnt=False)]
    if ramps.size:
        blocks.append(Block(LEVEL, ramps - ramps[first : last + 1].mean(axis=0), 0.05, 0.05))
    weekdays = None
    if panel.unit == "day" and span >= LEAST_FOR_WEEKDAYS:
        weekdays = _centred(np.eye(7)[weekday(panel.days)], seen)
        blocks.append(Block(WEEKDAY, weekdays, 0.3, 0.15))
    weekdays = None if coarse else weekdays
    if span >= LEAST_FOR_A_YEAR * panel.per_year and panel.per_year > 3:
        harmonics = np.arange(1, min(6 if coarse else _HARMONICS[panel.unit], round(panel.per_year / 2)) + 1)
        angles = 2 * np.pi * _part_of_year(panel)[:, None] * harmonics
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=2)
        blocks.append(Block(YEAR, waves[:, :2].reshape(len(periods), -1), 0.15, 0.08))
        if len(harmonics) > 2:
            blocks.append(Block(YEAR, (waves * 3 / harmonics[:, None])[:, 2:].reshape(len(periods), -1), 0.04, 0.02))
        if weekdays is not None:  # a summer's weekend is not a winter's
            blocks.append(Block(YEAR, (weekdays[:, :, None] * waves[:, :1]).reshape(len(periods), -1), 0.06, 0.03))
    if panel.holidays.public and panel.unit != "month":
        blocks += _holiday_blocks(panel, weekdays)
    for name, feature in panel.features.items():
        blocks += _feature_blocks(name, feature, seen, weekdays)
    return blocks + promotion_blocks(panel, seen)


def _part_of_year(panel: Panel) -> np.ndarray:
    if panel.unit == "month":
        return panel.days.astype("datetime64[M]").astype(int) % 12 / 12
    return (panel.days - panel.days.astype("datetime64[Y]")).astype(int) / 365.25


def _centred(columns: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """So that an effect is measured from the average period."""
    return columns - columns[seen.any(axis=0)].mean(axis=0)


def _holiday_blocks(panel: Panel, weekdays: np.ndarray | None) -> list[Block]:
    dates = panel.holidays.dates
    if panel.unit == "week":
        within = [np.isin(panel.days[:, None] + (np.arange(7) + shift) * DAY, dates).sum(axis=1) for shift in (0, 7)]
        return [Block(HOLIDAYS, np.column_stack(within).astype(float), 0.1, 0.05)]
    near = np.column_stack([np.isin(panel.days - shift * DAY, dates) for shift in AROUND_A_HOLIDAY]).astype(float)
    near[:, 1:] *= 1 - near[:, :1]
    blocks = [Block(HOLIDAYS, near[:, :1], 0.4, 0.2), Block(HOLIDAYS, near[:, 1:], 0.15, 0.08)]
    # A day in lieu is not the holiday itself, and may be its eve as well.
    if (in_lieu := np.isin(panel.days, panel.holidays.in_lieu)).any():
        blocks.append(Block(HOLIDAYS, in_lieu[:, None] * 1.0, 0.4, 0.2))
    if weekdays is not None:
        blocks += [Block(HOLIDAYS, near[:, at, None] * weekdays, 0.2, 0.1) for at in (0, 1)]
    return blocks


def _feature_blocks(name: str, feature: Feature, seen: np.ndarray, weekdays: np.ndarray | None) -> list[Block]:
    values = feature.values
    seen = (seen if len(values) > 1 else seen.any(axis=0, keepdims=True)) & ~np.isnan(values)
    met, counts = np.unique(values[seen], return_counts=True)
    if len(met) < 2:
        return []

    def block(columns: np.ndarray, common: float) -> Block:
        return Block(name, columns[0] if len(values) == 1 else columns, common, common / 2)

    if feature.is_category and len(met) > 2:
        kept = np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES]
        dummies = (values[:, :, None] == met[kept]) - counts[kept] / counts.sum()
        return [block(dummies * np.isin(values, met)[:, :, None], 0.2)]
    if len(met) == 2 and (feature.is_category or set(met) == {0, 1}):
        flag = (values == met[counts.argmin()])[:, :, None].astype(np.float32)
        # A holiday is like a Sunday whichever day it falls on, so its effect differs by weekday.
        by_weekday = [] if weekdays is None else [block(flag * weekdays, 0.15)]
        before, after = np.zeros((2, *flag.shape), np.float32)
        before[:, :-1], after[:, 1:] = flag[:, 1:], flag[:, :-1]
        return [block(flag, 0.4), block(np.concatenate([before, after], axis=2) * (1 - flag), 0.1), *by_weekday]
    # Prices differ among products, and it is a product's change from its own usual one that tells.
    if len(values) > 1 and met[0] > 0:
        values = np.log(np.maximum(values, met[0] / 2))
    means = np.where(seen, values, 0).sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    centred = np.nan_to_num(values - means)
    if (spread := centred[seen].std()) <= 1e-9 * np.abs(means).max():
        return []
    low, high = centred[seen].min(), centred[seen].max()
    scores = np.clip(centred, low - (high - low) / 4, high + (high - low) / 4) / spread
    knots = np.unique(np.quantile(scores[seen], [0.15, 0.4, 0.6, 0.85]))
    bends = np.abs(scores[:, :, None] - knots) / 2
    by_weekday = [] if weekdays is None or len(values) > 1 else [block(scores[:, :, None] * weekdays, 0.03)]
    return [block(scores[:, :, None], 0.2), block(bends - bends[seen].mean(axis=0), 0.08), *by_weekday]


def same_time_of_year(panel: Panel) -> np.ndarray:
    """A number for each period, which it shares with one period in each other year."""
    if panel.unit == "day":
        return day_numbers(panel.days, panel.holidays)
    return (_part_of_year(panel) * round(panel.per_year) + 1e-6).astype(int)


def days_not_sold(panel: Panel, observed: np.ndarray) -> np.ndarray:
    """Series × periods: the weekdays on which a product is not offered, from its last sale on each of them.

    Such a weekday has had no sale for longer than chance explains, while the product went on selling on others.
    """
    days, periods = weekday(panel.days), np.arange(len(panel.days))
    absent, known, sold = np.zeros(observed.shape, bool), ~np.isnan(observed), observed > 0
    for day in range(7 * (panel.unit == "day")):
        since = periods > np.where(sold & (days == day), periods, -1).max(axis=1, keepdims=True)
        times, sales = ((part & since) @ np.eye(7)[days] for part in (known, sold))
        rate = sales.sum(axis=1) / ((times * (sales > 0)).sum(axis=1) + 1)
        by_chance = (1 - rate) ** times[:, day]
        absent |= since & (days == day) & ((by_chance < _BY_CHANCE) & (times[:, day] >= _LEAST_WEEKS))[:, None]
    return absent
