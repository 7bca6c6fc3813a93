"""What a series' own past says of its next periods: its level over several spans, and its past surprises."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from jaxnv.demand.forecast.panel import Panel, store_totals
from jaxnv.demand.forecast.patterns import same_time_of_year

# Half-lives in periods. The first is the level that the others are compared with.
_HALF_LIVES = {
    "day": (28, 0.7, 3, 9, 120, np.inf),
    "week": (8, 0.7, 2.5, 26, np.inf),
    "month": (4, 0.7, 1.5, 12, np.inf),
}
_LONG_GAP = {"day": 4, "week": 3, "month": 2}  # periods
_WEEKDAY_HALF_LIVES = (1.5, 6, 24)  # in weeks
# A level that rests on few sales is shrunk toward the longer-run level, which has the weight of this number of units.
_PRIOR_UNITS = 4.0
_BEYOND_CHANCE = 3.0  # standard errors
_LARGEST_SURPRISE = 3.0  # standard deviations; one freak period must not set the level


def smoothed(values: np.ndarray, half_life: float, every: int = 1) -> np.ndarray:
    """Each period's sum of itself and of every such period before it, with weights that halve."""
    # A doubling scan, which spares every command the import of scipy.signal.
    sums, reach, weight = np.array(values, float), every, 0.5 ** (1 / half_life)
    while reach < sums.shape[1] and weight > 1e-12:
        sums[:, reach:] += weight * sums[:, :-reach]
        reach, weight = 2 * reach, weight**2
    return sums


def lagged(values: np.ndarray, periods: int) -> np.ndarray:
    moved = np.zeros_like(values)
    moved[:, periods:] = values[:, : max(values.shape[1] - periods, 0)]
    return moved


@dataclass(frozen=True, eq=False)
class Levels:
    """Each array is series × periods, and a period's entry rests on no demand after it."""

    base: np.ndarray  # the level, with the patterns taken out
    count: np.ndarray  # of the periods seen so far
    recent: np.ndarray  # × signals: the log of each other level over the base, for the series and for its store
    jump: np.ndarray  # the log of the latest level over the base, if it is beyond chance
    by_weekday: np.ndarray  # × signals: the same weekday's surprises
    yearly: np.ndarray  # × signals: the same occasion's surprises, in the years before this period's
    unrest: np.ndarray  # the size of the latest surprises

    @classmethod
    def of(cls, panel: Panel, pattern: np.ndarray, whole: np.ndarray) -> "Levels":
        """`pattern` is each period's multiple of the level, and `whole` marks the series that are counts."""
        known, store = ~np.isnan(panel.demand), panel.store
        demand, exposure = np.nan_to_num(panel.demand), pattern * known
        longest, *others = _HALF_LIVES[panel.unit]
        count = known.cumsum(axis=1)
        overall = demand.cumsum(axis=1) / np.maximum(exposure.cumsum(axis=1), 1e-12)
        doubt = np.where(whole[:, None], _PRIOR_UNITS, 0.0)

        # A long closure counts as periods at the prior level, or the first day after it would set the short levels.
        closed = pattern * _long_gaps(known, _LONG_GAP[panel.unit])

        def level(units: np.ndarray, half_life: float, prior: np.ndarray) -> np.ndarray:
            weight = np.minimum(doubt / np.maximum(prior, 1e-12), half_life / 2) + 0.05
            if half_life < longest and closed.any():
                weight = weight + smoothed(closed, half_life)
            return (smoothed(units, half_life) + weight * prior) / (smoothed(exposure, half_life) + weight)

        expected = lagged(level(demand, others[2], overall), 1) * exposure
        demand = _without_freaks(demand, expected, known & (count > 1))
        base = level(demand, longest, overall)
        safe, judged = np.maximum(base, 1e-12), known & (lagged(base, 1) > 0)
        ratios = [level(demand, half_life, base) / safe + (base == 0) for half_life in others]
        # Large products tell the most of a store's custom, but the largest must not drown the rest.
        say = np.sqrt(base)
        all_say = store_totals(say, store)

        def for_the_store(ratio: np.ndarray) -> np.ndarray:
            return (store_totals(say * ratio, store) + 1e-12) / (all_say + 1e-12)

        shared = map(for_the_store, ratios[:3])
        recent = np.stack([_log(ratio) for ratio in (*ratios, *shared)], axis=2) * (base > 0)[:, :, None]
        noise = _relative_noise(demand, expected, judged, others[-2])
        # A level with a half-life of h is as noisy as a mean of about 3h periods.
        chance = [_BEYOND_CHANCE * noise * np.sqrt(abs(1 / (3 * span + 1) - 1 / (3 * longest))) for span in others]
        short, longer = (np.clip(np.abs(recent[:, :, at]) / (chance[at] + 1e-9) - 1, 0, 1) for at in (1, 2))
        jump = short * recent[:, :, 1] + (1 - short) * longer * recent[:, :, 2] * (panel.unit == "day")
        recent[:, :, :3] -= jump[:, :, None] * np.array([1, 1, 0.5])  # or it would count again through these
        # Once the level has moved for good, the longer ones are out of date, however well they did before.
        for at in (-2, -1):
            longer = recent[:, :, len(others) + at]
            longer *= np.clip(2 - np.abs(longer) / (chance[at] + 1e-9), 0, 1)

        expected = lagged(level(demand, others[2], base), 1) * exposure * judged
        demand, typical = demand * judged, base * pattern

        def surprise(units: np.ndarray, due: np.ndarray, weight: float) -> list[np.ndarray]:
            cushion = doubt + weight * typical + 1e-12
            own = (units + cushion) / (due + cushion)
            return [_log(own), _log(for_the_store(own))]

        weekly = [
            each
            for half_life in _WEEKDAY_HALF_LIVES * (panel.unit == "day")
            for each in surprise(smoothed(demand, half_life, 7), smoothed(expected, half_life, 7), 0.5)
        ]
        by_weekday = np.stack(weekly, axis=2) if weekly else np.zeros((*base.shape, 0))
        yearly = _same_occasion(panel, np.nan_to_num(panel.demand) * judged, expected, doubt)
        errors = np.abs(np.cbrt(demand) - np.cbrt(expected)) / np.cbrt(safe)
        quick, slow = (
            smoothed(errors, span) / np.maximum(smoothed(judged * 1.0, span), 1e-9) for span in (others[2], others[-2])
        )
        return cls(base, count, recent, jump, by_weekday, yearly, _log((quick + 1e-6) / (slow + 1e-6)))


def _long_gaps(known: np.ndarray, least: int) -> np.ndarray:
    """The unknown periods that follow at least `least` others since a series was last known."""
    periods = np.arange(known.shape[1])
    latest = np.maximum.accumulate(np.where(known, periods, -1), axis=1)
    return (latest >= 0) & (periods - latest > least)


def _log(ratio: np.ndarray) -> np.ndarray:
    return np.log(np.clip(ratio, 0.05, 20), dtype=np.float32)


def _relative_noise(demand: np.ndarray, expected: np.ndarray, judged: np.ndarray, half_life: float) -> np.ndarray:
    """From the absolute errors, which a few large ones do not swell; it is large while they are few."""
    errors, due, count = (smoothed(part * judged, half_life) for part in (np.abs(demand - expected), expected, 1.0))
    return 1.25 * errors / np.maximum(due, 1e-300) + 1 / (count + 1)


def _without_freaks(demand: np.ndarray, expected: np.ndarray, judged: np.ndarray) -> np.ndarray:
    errors = (np.sqrt(demand) - np.sqrt(expected)) * judged
    spread = np.sqrt(smoothed(errors**2, 60) / np.maximum(smoothed(judged * 1.0, 60), 1e-9))
    kept = np.clip(errors, -_LARGEST_SURPRISE * spread, _LARGEST_SURPRISE * spread)
    return np.where(judged & (expected > spread**2), np.maximum(np.sqrt(expected) + kept, 0) ** 2, demand)


def _same_occasion(panel: Panel, demand: np.ndarray, expected: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """For the series and for its store, the surprise; and for its store, the part that is too large to be chance."""
    numbers, surprises = same_time_of_year(panel), np.zeros(demand.shape)
    weights = np.zeros(demand.shape)
    lately: dict[int, list[int]] = defaultdict(list)
    for period, number in enumerate(numbers):
        earlier = [at for at in lately[number] if panel.days[period] - panel.days[at] > np.timedelta64(300, "D")]
        if earlier:
            units, due = demand[:, earlier].sum(axis=1), expected[:, earlier].sum(axis=1)
            years = (expected[:, earlier] > 0).sum(axis=1)
            surprises[:, period] = (
                _log((units + doubt[:, 0] + 1e-12) / (due + doubt[:, 0] + 1e-12)) * years / (years + 0.5)
            )
            weights[:, period] = np.sqrt(due)
        lately[number].append(period)
    shared = store_totals(surprises * weights, panel.store) / np.maximum(store_totals(weights, panel.store), 1e-12)
    return np.stack([surprises, shared, shared - np.clip(shared, -0.15, 0.15)], axis=2)
