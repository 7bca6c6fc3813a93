"""The runs of days that an occasion may affect, laid over a panel's periods.

A *window* is a run of days at a fixed distance from each of an occasion's dates. A week or a month counts for the part
of it that a window covers, so the same windows serve every kind of history.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxnv.demand.dates import DAY
from jaxnv.demand.forecast.panel import Panel
from jaxnv.demand.occasions import DATE, Occasion

_LENGTHS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 21, 30])  # of the windows, in days
# The squared z-score that a window needs to be accepted. The more windows of a kind are tried, the higher the best of
# them scores by chance, so the higher the threshold.
_FOR_AN_EVENT = 3.0
_AT_A_HOLIDAY = 14.0
_ANYWHERE = 23.0  # far from any holiday
_NEAR = 10  # days
_LEEWAY = 7  # days, by which each end of a window may then move
_FOR_ANOTHER_SHAPE = 2.5  # the squared z-score that a move must add, and a slope as much again
_LONGEST_PERIOD = 31  # days. A quarter says little of any holiday.


class Window(NamedTuple):
    occasion: Occasion
    covered: np.ndarray  # occurrences × periods: the part of each period that is within it
    near: np.ndarray  # for each window, whether it starts near this one
    days: int
    at_a_holiday: bool
    periods_in_a_year: float


class Windows:
    """The windows of one panel. Their *places* are all the occasions' offsets, end to end."""

    def __init__(self, panel: Panel, occasions: Sequence[Occasion]) -> None:
        self._count = len(panel.days)
        last_length = np.diff(panel.days[-2:])[0] if panel.unit != "month" else 30 * DAY
        self._starts = (np.append(panel.days, panel.days[-1] + last_length) - panel.days[0]).astype(int)
        self._lengths = np.diff(self._starts)
        # The months themselves are in the regression.
        self.occasions = [
            each
            for each in occasions
            if np.median(self._lengths) <= _LONGEST_PERIOD and (each.cause != DATE or panel.unit != "month")
        ]
        self._days = [(each.days - panel.days[0]).astype(int) for each in self.occasions]
        period_of = np.append(np.repeat(np.arange(self._count), self._lengths), self._count)  # the last is no period
        self._periods = [period_of[np.where(days < 0, -1, np.minimum(days, self._starts[-1]))] for days in self._days]
        self._first_places = np.cumsum([0, *(len(each.offsets) for each in self.occasions)])
        if self.occasions:
            windows = (self._windows_of(at) for at in range(len(self.occasions)))
            self._first, self._kind, self.needed, self._dilution = map(np.concatenate, zip(*windows, strict=True))

    def _windows_of(self, at: int) -> tuple[np.ndarray, ...]:
        """Each window's first place and kind of length, the score that it needs, and Σx² / Σx of what it covers."""
        occasion, count = self.occasions[at], len(self.occasions[at].offsets)
        kind, first = np.nonzero(np.arange(count) + _LENGTHS[:, None] <= count)
        last, marked = first + _LENGTHS[kind] - 1, np.flatnonzero(occasion.marked)
        around = np.concatenate([[-1000], marked, [1000 + count]])
        following = np.searchsorted(around, first)
        distance = np.minimum(np.maximum(around[following] - last, 0), first - around[following - 1])
        needed = np.minimum(_AT_A_HOLIDAY + 4 * np.log1p(distance), _ANYWHERE)
        dilution = np.ones(len(first))
        if (self._lengths > 1).any():
            start, end = (
                np.clip(days, 0, self._starts[-1]) for days in (self._days[at][:, first], self._days[at][:, last] + 1)
            )
            start, end = (np.interp(days, self._starts, np.arange(self._count + 1)) for days in (start, end))
            head = np.minimum(np.ceil(start), end) - start
            between, tail = np.divmod(end - start - head, 1)
            dilution = (head**2 + between + tail**2).sum(axis=0) / np.maximum((end - start).sum(axis=0), 1e-9)
        return first + self._first_places[at], kind, np.where(occasion.is_event, _FOR_AN_EVENT, needed), dilution

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Rows × windows: the sum of the periods' values, each for the part of it that is covered."""
        daily = np.pad(values / self._lengths, ((0, 0), (0, 1)))
        places = [np.zeros((len(values), 1)), *(daily[:, periods].sum(axis=1) for periods in self._periods)]
        running = np.hstack(places).cumsum(axis=1)
        return running[:, self._first + _LENGTHS[self._kind]] - running[:, self._first]

    def variances(self, scores: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Rows × windows: those of the `sums` of these standard errors by chance; infinite where nothing is known."""
        variances = self.sums(known) * self._dilution * self._persistence(scores, known)[:, self._kind]
        return np.where(variances > 1e-6, variances, np.inf)

    def _persistence(self, scores: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Rows × lengths: how much more a run of errors varies than it would if they were independent."""
        sums, counts = (np.pad(part, ((0, 0), (1, 0))).cumsum(axis=1) for part in (np.clip(scores, -2.5, 2.5), known))
        runs = np.clip((_LENGTHS / np.median(self._lengths)).round().astype(int), 1, self._count)
        ratios = {}
        for run in np.unique(runs):
            total, count = (part[:, run:] - part[:, :-run] for part in (sums, counts))
            ratios[run] = np.pi / 2 * (np.abs(total).sum(axis=1) / np.maximum(np.sqrt(count).sum(axis=1), 1)) ** 2
        return np.maximum(np.column_stack([ratios[run] for run in runs]), 1)

    def fitted(self, at: int, sold: np.ndarray, expected: np.ndarray) -> Window:
        """The window that fits best among those near this one. It may also build up, or die away."""
        number = int(np.searchsorted(self._first_places, self._first[at], "right")) - 1
        first, length = self._first[at] - self._first_places[number], _LENGTHS[self._kind[at]]
        low, high = max(first - _LEEWAY, 0), min(first + length + _LEEWAY, len(self.occasions[number].offsets))
        periods = self._periods[number][:, low:high]
        touched, where = np.unique(periods, return_inverse=True)
        # The part of each period that each day of each occurrence is.
        parts = np.zeros((*periods.shape, len(touched)))
        np.put_along_axis(
            parts, where.reshape(*periods.shape, 1), 1 / np.append(self._lengths, np.inf)[periods, None], 2
        )
        excess, due = (np.append(values, 0)[touched] for values in (sold - expected, expected))
        # No occurrence counts for much more than the next largest, or a bulk order would set the shape.
        relative = np.divide(excess, due, out=np.zeros(len(due)), where=due > 0)
        largest = np.sort(np.abs(relative)[where].reshape(periods.shape).max(axis=1))
        largest = largest[largest > 0][-2:].min(initial=np.inf)
        excess = np.clip(relative, -2 * largest, 2 * largest) * due
        shapes, is_level = _shapes(high - low, first - low, first - low + length)
        covered = shapes @ parts.sum(axis=0)
        z = covered @ excess / np.sqrt(np.maximum(covered**2 @ due, 1e-300))
        # The first shape is the window itself. Another must fit clearly better, for the noise at its own level.
        level = max(1 + excess @ (covered[0] > 0) / max(due @ (covered[0] > 0), 1e-300), 1)
        penalties = _FOR_ANOTHER_SHAPE * ((np.arange(len(z)) > 0) + 1.0 * ~is_level)
        gains = np.maximum(z * np.sign(z[0]), 0) ** 2 / level**1.5 - penalties
        best = np.zeros((len(periods), self._count + 1))
        best[:, touched] = shapes[gains.argmax()] @ parts
        places = self._first_places[number] + np.array([first - _NEAR, first + length + _NEAR])
        near = (self._first >= max(places[0], self._first_places[number])) & (
            self._first < min(places[1], self._first_places[number + 1])
        )
        at_a_holiday = self.needed[at] <= _AT_A_HOLIDAY + 3
        return Window(self.occasions[number], best[:, :-1], near, length, at_a_holiday, 365 / self._lengths.mean())


@functools.cache
def _shapes(days: int, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    """Shapes × days, for windows whose ends are near these; and whether each is level, and not rising or falling."""
    ends = [(first, end), *((a, b) for a in range(first + _LEEWAY) for b in range(max(end - _LEEWAY, a + 1), days + 1))]
    starts, stops = np.array(ends).T[:, :, None]
    inside, way = (np.arange(days) >= starts) & (np.arange(days) < stops), (np.arange(days) - starts) / (stops - starts)
    long, step = (stops - starts)[:, 0] > 2, 1 / (stops - starts)
    ramps = [(inside * height**power)[long] for height in (way + step, 1 - way) for power in (1, 2)]
    shapes = np.vstack([inside, *ramps])
    return shapes, np.arange(len(shapes)) < len(inside)
