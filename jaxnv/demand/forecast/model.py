"""A forecast, fitted in three steps: the patterns; then for each horizon, the level's next move; then the errors."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxnv.demand.forecast.errors import Errors
from jaxnv.demand.forecast.levels import Levels
from jaxnv.demand.forecast.panel import Panel
from jaxnv.demand.forecast.patterns import LEVEL, WEEKDAY, YEAR, days_not_sold, pattern_blocks
from jaxnv.demand.forecast.peaks import find_peaks
from jaxnv.demand.forecast.promotions import RIVALS
from jaxnv.demand.forecast.regression import Block, Regression, regress
from jaxnv.demand.forecast.windows import Windows
from jaxnv.demand.occasions import HOLIDAYS, occasions_of

RECENT, OCCASION, BIAS = "recent sales", "earlier years", "its past errors"

_MEMORY_YEARS = 2.0  # the half-life of a period's weight
_DISTRUST_OF_OFFERS = 1.5  # A period counts in the level for its offers' multiple to minus this power.
_MANY_PEAKS = 0.05  # of the periods
_LARGE_JUMP = 0.25  # on the log scale
_LONGEST_MEMORY = 1100  # periods, for the moves and the errors
_HORIZONS = np.array([*range(1, 9), 10, 14, 21, 28, 42, 60, 90, 130, 180, 270, 400])  # others take the next one's fit


class Outlook(NamedTuple):
    scenarios: np.ndarray  # periods × series × scenarios
    usual: np.ndarray  # periods × series: the level, before anything moved it
    effects: dict[str, np.ndarray]  # periods × series: the multiple that each cause made of it
    past_errors: list[np.ndarray]  # for each period, `Errors.past` of forecasts so far ahead


class Model:
    """Fitted on the periods before `cut`. A forecast from a later origin uses the sales since then for its levels."""

    def __init__(self, panel: Panel, cut: int) -> None:
        is_past = np.arange(len(panel.days)) < cut
        self._not_sold = days_not_sold(panel, np.where(is_past, panel.demand, np.nan)) & (panel.given is None)
        panel = replace(panel, demand=np.where(self._not_sold, np.nan, panel.demand))
        self._panel, self._cut = panel, cut
        self._fits: dict[int, tuple[Regression, Errors]] = {}
        self._observed = observed = np.where(is_past, panel.demand, np.nan)
        seen = ~np.isnan(observed)
        self._whole = (np.nan_to_num(observed) % 1 > 0).sum(axis=1) <= 0.05 * seen.sum(axis=1)
        self._emphasis = 0.5 ** (np.maximum(cut - np.arange(len(panel.days)), 0) / panel.per_year / _MEMORY_YEARS)
        self._effects: dict[str, np.ndarray] = {}
        self._freedom, self._weekdays = np.zeros(len(seen)), np.zeros((len(panel.days), 0))
        self._ordinary = np.ones(seen.shape, bool)  # where there is no peak, whose errors are those of its own fit
        if panel.given is None:
            self._fit_patterns(seen)
        self._pattern = np.exp(np.clip(sum(self._effects.values(), np.zeros(seen.shape)), -12, 12))
        # Sales at a cut price are large and erratic, so the level rests more on the other periods.
        on_offer = sum((self._effects.get(name, 0) for name in (*panel.features, RIVALS)), np.zeros(seen.shape))
        weight = np.exp(-_DISTRUST_OF_OFFERS * np.clip(on_offer, -1, 5)) if panel.price else 1.0
        self._levels = Levels.of(replace(panel, demand=panel.demand * weight), self._pattern * weight, self._whole)

    def _fit_patterns(self, seen: np.ndarray) -> None:
        blocks, store = pattern_blocks(self._panel, seen), self._panel.store
        mean = np.nansum(self._observed, axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
        offset, panel = np.broadcast_to(mean, seen.shape), self._panel
        fitted = partial(regress, offset=offset, blocks=blocks, store=store, emphasis=self._emphasis)
        windows = Windows(panel, occasions_of(panel.days, panel.holidays, panel.events))
        fit = fitted(self._observed, rounds=3)
        found = find_peaks(windows, store, self._observed, offset * fit.factor(blocks), self._whole)
        # The first fit has bent toward the peaks, so it is finished without them, and they are then measured again.
        # A long holiday that moves has widened its priors to let it bend, so it then starts afresh.
        afresh = (seen & ~found.ordinary & (found.effects.get(HOLIDAYS, 0) != 0)).sum() > _MANY_PEAKS * seen.sum()
        ordinary = np.where(found.ordinary, self._observed, np.nan)
        fit = fitted(ordinary, rounds=4) if afresh else fitted(ordinary, rounds=2, start=fit)
        if found.effects:
            found = find_peaks(windows, store, self._observed, offset * fit.factor(blocks), self._whole, found.has_own)
            self._effects, self._ordinary = found.effects, found.ordinary
        for block, effect, spent in zip(blocks, fit.effects(blocks), fit.freedom, strict=True):
            if block.name != LEVEL:  # the level is smoothed from both sides, and only served to clear the others
                self._effects[block.name] = self._effects.get(block.name, 0) + effect
                self._freedom += spent
            if block.name == WEEKDAY:
                self._weekdays = block.columns

    def outlook(self, targets: np.ndarray, origins: np.ndarray) -> Outlook:
        """For each of these periods, as it looked at the end of its origin."""
        ahead = targets - origins
        # A short history has too few errors so far ahead, so they are taken from a nearer horizon and widened.
        reach = _HORIZONS[max(self._cut // 4, 1) >= _HORIZONS][-1] if self._panel.given is None else 1
        fitted = np.minimum(_HORIZONS[np.minimum(np.searchsorted(_HORIZONS, ahead), len(_HORIZONS) - 1)], reach)
        widening = np.maximum(ahead / fitted, 1) ** (0.1 * (self._panel.given is None))
        parts = [
            (at, self._outlook(int(horizon), targets[at], origins[at], widening[at]))
            for horizon in np.unique(fitted)
            for at in [np.flatnonzero(fitted == horizon)]
        ]
        order = np.argsort(np.concatenate([at for at, _ in parts]))
        scenarios, usual = (np.concatenate([part[field] for _, part in parts])[order] for field in (0, 1))
        effects = {
            name: np.concatenate([part.effects[name] for _, part in parts])[order] for name in parts[0][1].effects
        }
        return Outlook(scenarios, usual, effects, [self._fits[int(horizon)][1].past for horizon in fitted])

    def _outlook(self, horizon: int, targets: np.ndarray, origins: np.ndarray, widening: np.ndarray) -> Outlook:
        if horizon not in self._fits:
            self._fits[horizon] = self._fit(horizon)
        (move, errors), (usual, blocks) = self._fits[horizon], self._signals(targets, origins)
        effects, factor = {name: effect[:, targets] for name, effect in self._effects.items()}, move.factor(blocks)
        for block, effect in zip(blocks, move.effects(blocks), strict=True):
            effects[block.name] = effects.get(block.name, 0) + effect
        if self._panel.unit == "day" and RECENT in effects:
            # The days just after a large jump teach that levels lag behind it, which is no reason to overshoot it.
            jump, latest = self._levels.jump[:, origins], self._levels.recent[:, origins, 0]
            onward = np.sign(jump) * effects[RECENT] - np.maximum(np.sign(jump) * latest, 0)
            excess = np.sign(jump) * np.maximum(onward, 0) * (np.abs(jump) > _LARGE_JUMP)
            effects[RECENT], factor = effects[RECENT] - excess, factor * np.exp(-excess)
        not_sold = self._not_sold[:, targets]
        if self._not_sold.any():
            effects[WEEKDAY] = np.where(not_sold, -np.inf, effects.get(WEEKDAY, 0))
        mean = usual * self._pattern[:, targets] * factor * ~not_sold
        scenarios = errors.scenarios(mean, self._signs_of_doubt(targets, origins, factor), widening)
        return Outlook(scenarios, usual.T, {name: np.exp(effect.T) for name, effect in effects.items()}, [])

    def _fit(self, horizon: int) -> tuple[Regression, Errors]:
        first = max(horizon * (self._panel.given is None), self._cut - _LONGEST_MEMORY)
        targets, store = np.arange(first, self._cut), self._panel.store
        origins, observed = np.maximum(targets - horizon, 0), self._observed[:, targets]
        usual, blocks = self._signals(targets, origins)
        count = self._levels.count[:, origins]
        emphasis = self._emphasis[targets] * (count / (count + 5) if self._panel.given is None else 1)
        offset = usual * self._pattern[:, targets]
        move = regress(observed, offset, blocks, store, rounds=2, emphasis=emphasis * self._ordinary[:, targets])
        factor, freedom = move.factor(blocks), self._freedom + sum(move.freedom)
        doubts, level = self._signs_of_doubt(targets, origins, factor), self._levels.base[:, self._cut - 1]
        return move, Errors.of(observed, offset * factor, doubts, store, self._whole, emphasis, freedom, level)

    def _signals(self, targets: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, list[Block]]:
        """The level at each origin, and what suggests that the target's will differ."""
        levels, constant = self._levels, np.ones((len(targets), 1))
        if self._panel.given is not None:
            # A forecast of nothing can be wrong too, and errors are measured from a mean above zero.
            least = 0.01 * levels.base[:, [self._cut - 1]]
            return np.nan_to_num(np.maximum(self._panel.given[:, targets], least)), [
                Block(BIAS, constant, 0.3, 0.2, False)
            ]
        blocks = [
            Block(RECENT, constant, 0.03, 0.02),
            Block(RECENT, levels.recent[:, origins], 0.25, 0.06, learnt=False),
            Block(OCCASION, levels.yearly[:, targets] * self._ordinary[:, targets, None], 0.2, 0.04, learnt=False),
        ]
        if levels.by_weekday.size:
            last_such_day = targets - 7 * -(-(targets - origins) // 7)
            signals = levels.by_weekday[:, np.maximum(last_such_day, 0)] * (last_such_day >= 0)[:, None]
            blocks.append(Block(WEEKDAY, signals, 0.2, 0.04, learnt=False))
        # A jump is taken to last, until the history shows that its jumps do not.
        blocks.append(Block(RECENT, levels.jump[:, origins, None], 0.5, 0.1, learnt=False))
        return levels.base[:, origins] * np.exp(levels.jump[:, origins]), blocks

    def _signs_of_doubt(self, targets: np.ndarray, origins: np.ndarray, move: np.ndarray) -> list[Block]:
        """What may make a period harder to forecast than most."""
        if self._panel.given is not None:
            return []
        levels, special = self._levels, [each for name, each in self._effects.items() if name not in (WEEKDAY, YEAR)]
        signs = (
            levels.unrest[:, origins],
            np.abs(levels.yearly[:, targets, 1]),
            np.minimum(sum((np.abs(effect[:, targets]) for effect in special), 0 * move), 1),
            np.abs(np.log(move)),
            1 / np.maximum(levels.count[:, origins], 1),
        )
        by_weekday = [Block("", self._weekdays[targets], 0.15, 0.08)] * bool(self._weekdays.size)
        return [Block("", np.stack(signs, axis=2), 0.5, 0.1, learnt=False), *by_weekday]
