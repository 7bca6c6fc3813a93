"""The peaks and troughs that an occasion brings every time, over as many days as the data show.

A regression shrinks all its columns alike, so it flattens the few days of a year that matter along with the many that
do not. Those few are found here by forward selection. The window of days in which the regression's errors add up
furthest beyond chance is taken, its ends and slope are fitted, its effect is taken out, and the search goes on.

The search is made for each store as a whole, which finds what its slow sellers share, and then for each series.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxnv.demand.forecast.windows import Window, Windows
from jaxnv.demand.occasions import date_numbers

_BESIDE_ANOTHER = 11.0  # the squared z-score that a window needs near one that was found
_LARGEST_SCORE = 4.5  # standard deviations. One period alone must not make a window.
_WITHOUT_THE_LARGEST = 2.5  # the z-score that a window needs in its other years
_BETWEEN_YEARS = 0.25  # the relative spread of an effect that has been seen only once
_HOLIDAYS_IN_A_YEAR = 12
_BY_CHANCE = 0.1  # the windows as strong that chance alone may be expected to give
_LEAST_KEPT = 0.6  # of an effect, after it is shrunk. With less, its years disagree too much.
# The factor by which a peak or a dip must differ from usual demand to count as sure, if it was seen once, twice, or
# more often.
_LEAST_EFFECT = (3.0, 1.8, 1.55)
_LEAST_IF_STEADY = 1.25  # Less will do if its date moves, or if it is short and hardly differs between years.
_STEADY = 3.0  # times the variance that noise alone would give its years
_WEAKEST_YEAR = 0.6  # the part of the mean effect that each year of a sure peak shows
_IF_IN_DOUBT = 0.4  # the part of its effect that any other peak is given
_SLIGHT = 0.02  # an effect, on the log scale
_MOST_WINDOWS = 40
_LEAST_MULTIPLE = 0.02
_ROWS_AT_ONCE = 128


class Peaks(NamedTuple):
    effects: dict[str, np.ndarray]  # for each cause that shows, the log of its multiple, as series × periods
    ordinary: np.ndarray  # the series × periods that no sure peak touches
    has_own: np.ndarray  # the series that have a peak beyond their store's


def find_peaks(
    windows: Windows,
    store: np.ndarray,
    observed: np.ndarray,
    mean: np.ndarray,
    whole: np.ndarray,
    among: np.ndarray | None = None,
) -> Peaks:
    """In the errors of a fit whose `mean` this is. `whole` marks the series that are counts.

    If `among` is given, only those series are searched singly.
    """
    found = Peaks({}, np.ones(mean.shape, bool), np.zeros(len(mean), bool))
    if not windows.occasions:
        return found
    known = ~np.isnan(observed) & (mean > 0)
    units, due = np.where(known, observed, 0), np.where(known, mean, 0)
    # In these units each series is about as noisy as a count, which is how they are weighed in a store's total.
    dispersion = (
        np.maximum(_spread(_deviances(units, due), known) ** 2, whole[:, None])
        + 1e-6 * due.mean(axis=1, keepdims=True)
        + 1e-300
    )
    units, due = units / dispersion, due / dispersion
    series = np.arange(len(units))
    stores = [each for each in np.split(series, np.flatnonzero(np.diff(store)) + 1) if len(each) > 1]
    for groups in (stores, list((series if among is None else series[among])[:, None])):
        for start in range(0, len(groups), _ROWS_AT_ONCE):
            _select(windows, groups[start : start + _ROWS_AT_ONCE], units, due, found)
    return found


def _select(windows: Windows, groups: list[np.ndarray], units: np.ndarray, due: np.ndarray, found: Peaks) -> None:
    """Find the windows of each group of series. It updates `due` and what is `found`."""
    sold, expected = (np.array([part[members].sum(axis=0) for members in groups]) for part in (units, due))
    known, deviances = expected > 0, _deviances(sold, expected)
    spread = np.maximum(_spread(deviances, known), 1)
    # Small counts make a deviance negative on average.
    centre = np.clip(deviances / spread, -2, 2).sum(axis=1, keepdims=True) / np.maximum(
        known.sum(axis=1, keepdims=True), 1
    )
    scores = (deviances / spread - centre) * known
    noise = windows.variances(scores, known)
    rows, needed = np.arange(len(groups)), np.tile(windows.needed, (len(groups), 1))
    for _ in range(_MOST_WINDOWS):
        clipped = np.clip(scores[rows], -_LARGEST_SCORE, _LARGEST_SCORE)
        clipped += np.tanh((scores[rows] - clipped) / 20)  # Of two that are past the limit, the higher comes first.
        excess = windows.sums(clipped) ** 2 / noise[rows] - needed[rows]
        best, any_left = excess.argmax(axis=1), excess.max(axis=1) > 0
        for row, at in zip(rows[any_left], best[any_left], strict=True):
            members = groups[row]
            window = windows.fitted(at, sold[row] / spread[row] ** 2, expected[row] / spread[row] ** 2)
            covered, needed[row, at] = window.covered.sum(axis=0), np.inf
            if (measured := _rise(window, sold[row], expected[row], scores[row])) is None:
                scores[row, covered > 0] = 0
                continue
            needed[row] = np.where(
                window.near & np.isfinite(needed[row]), np.minimum(needed[row], _BESIDE_ANOTHER), needed[row]
            )
            rise, is_sure = measured
            rises = _shared_out(rise, covered, units[members], due[members])
            multiple = np.maximum(1 + rises[:, None] * covered, _LEAST_MULTIPLE)
            due[members] *= multiple
            found.has_own[members] |= len(members) == 1
            found.ordinary[members] &= (np.abs(np.log(multiple)) < _SLIGHT) | (not is_sure)
            if window.occasion.cause not in found.effects:
                found.effects[window.occasion.cause] = np.zeros(due.shape)
            found.effects[window.occasion.cause][members] += np.log(multiple) * (1 if is_sure else _IF_IN_DOUBT)
            expected[row] = due[members].sum(axis=0)
            now = (_deviances(sold[row], expected[row]) / spread[row] - centre[row]) * known[row]
            scores[row] = np.where(covered > 0, now, scores[row])
        if not len(rows := rows[any_left]):
            break


def _deviances(units: np.ndarray, due: np.ndarray) -> np.ndarray:
    """Poisson's deviance residuals, which are near to normal even for small counts."""
    return np.sign(units - due) * np.sqrt(2 * np.maximum(special.kl_div(units, due), 0))


def _spread(errors: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each row's standard deviation, with its largest errors drawn in."""
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    spread = np.sqrt((errors**2).sum(axis=1, keepdims=True) / count)
    for _ in range(2):
        spread = np.sqrt((np.minimum(np.abs(errors), 3 * spread) ** 2).sum(axis=1, keepdims=True) / count)
    return spread


def _rise(window: Window, sold: np.ndarray, expected: np.ndarray, scores: np.ndarray) -> tuple[float, bool] | None:
    """The part by which demand is higher on a window's days, and whether that is sure. None if it may be chance."""
    covered = window.covered * (expected > 0)
    covered = covered[covered.any(axis=1)]
    weights = covered**2 @ expected
    rises, z = covered @ (sold - expected) / weights, covered @ scores / np.sqrt((covered**2).sum(axis=1))
    count, sign = len(z), np.sign(z.sum())
    z = np.sort(sign * z)
    if not window.occasion.is_event and not _is_convincing(window, covered, z, sign * scores, expected > 0):
        return None
    between = z.var(ddof=1) if count > 1 else 1 + (_BETWEEN_YEARS * z[0]) ** 2
    if count > 2:  # One odd year, such as one with a bulk order, must not set the size.
        ordered = np.sort(rises)
        reach = 2 * (ordered[-2] - ordered[1]) + 0.5 * np.abs(np.median(rises)) + 2 / np.sqrt(weights)
        rises = np.clip(rises, ordered[1] - reach, ordered[-2] + reach)
    # It is shrunk by its own uncertainty, as in James and Stein's estimator.
    rise, kept = float(np.average(rises, weights=weights)), 1 - max(between, 1) / count / max(z.mean() ** 2, 1e-9)
    multiple = max(1 + rise * covered.max(), _LEAST_MULTIPLE)
    if kept <= _LEAST_KEPT:
        return None
    # The regression's time of year takes up much of a slight effect on fixed dates, and none of one that moves.
    moves = count > 2 and np.ptp(date_numbers(window.occasion.dates)) > 14
    is_steady = count > 2 and between < _STEADY and covered.sum() <= 7 * count
    least = _LEAST_IF_STEADY if moves or is_steady else _LEAST_EFFECT[min(count, 3) - 1]
    agree = z[int(count > 3)] > _WEAKEST_YEAR * z.mean() - 0.5  # Of four years or more, one may have been odd.
    # The regression's level bends toward a long peak that moves, so what is left of it here says little of its size.
    is_hidden = moves and window.at_a_holiday and window.days > 14 and z[0] > _WITHOUT_THE_LARGEST
    return kept * rise, bool(window.occasion.is_event or is_hidden or (agree and max(multiple, 1 / multiple) > least))


def _is_convincing(window: Window, covered: np.ndarray, z: np.ndarray, scores: np.ndarray, known: np.ndarray) -> bool:
    """`z` has each occurrence's score, in rising order. These and the periods' `scores` are high for the effect."""
    periods = np.count_nonzero(covered) / len(z)
    if len(z) > 1 and z[:-1].sum() < _WITHOUT_THE_LARGEST * np.sqrt(len(z) - 1):
        return False
    # Seen only once, a long window or one that is still going on may as well be a change of level.
    if len(z) == 1 and (not window.at_a_holiday or periods > 7 or covered[0, np.flatnonzero(known)[-1]]):
        return False
    # Where large errors are common, as with promotions that were not recorded, some fall on one date by chance.
    elsewhere = scores[known & ~covered.any(axis=0)]
    chance = np.prod(((elsewhere >= z[:, None]).sum(axis=1) + 1) / (len(elsewhere) + 1))
    return bool(
        chance * (_HOLIDAYS_IN_A_YEAR if window.at_a_holiday else window.periods_in_a_year) < _BY_CHANCE or periods > 4
    )


def _shared_out(rise: float, covered: np.ndarray, units: np.ndarray, due: np.ndarray) -> np.ndarray:
    """Each series' own rise, drawn toward the group's as far as they are alike (DerSimonian and Laird, 1986)."""
    weights = due @ covered**2 / max(1 + rise * covered.max(), 0.1)
    if np.count_nonzero(weights) < 2:
        return np.full(len(units), rise)
    own = np.divide((units - due) @ covered, due @ covered**2, out=np.zeros(len(units)), where=weights > 0)
    own -= np.average(own, weights=weights)
    beyond_chance = max(weights @ own**2 - np.count_nonzero(weights) + 1, 0)
    between = beyond_chance / max(weights.sum() - weights @ weights / weights.sum(), 1e-300)
    return rise + own * between * weights / (1 + between * weights)
