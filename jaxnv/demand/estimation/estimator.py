"""From histories of sales to histories of demand, with the rates at which customers substitute."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxnv import limits
from jaxnv.demand.estimation.effective_size import effective_size
from jaxnv.demand.estimation.stacked import Rates, Stacked
from jaxnv.demand.forecast.keys import Forecast
from jaxnv.demand.forecast.panel import store_totals
from jaxnv.demand.periods import Periods, start_of
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import listing, warn

Progress = Callable[[str, int, int], None]

_ALWAYS = 0.95  # of its periods
_LEAST_EVIDENCE = 5  # periods in which a product sold out while a rival did not
_SURE_ENOUGH = 0.9  # of the prior's interval: a wider one means that the data said next to nothing
_UNMOVED = 0.1  # unless it moved the rate by more than this
_MOSTLY_PRIOR = 0.5  # of the prior's variance: where more is left, the prior weighs more than the data
_LEVELS = (0.025, 0.5, 0.975)


@dataclass(frozen=True, eq=False)
class Findings:
    """For one store, or for all the outlets that were summed into it. Amounts are means for a period."""

    periods: Periods  # of demand, with the rates if they were learnt
    sales: np.ndarray
    sold_out_share: np.ndarray
    demand: np.ndarray  # its interval's low end, the estimate, and the high end; each a row
    walk_away: np.ndarray  # likewise
    matrix: np.ndarray | None  # likewise
    effective_sizes: np.ndarray  # of the draws of demand and of walk_away, each a row; NaN for what was not drawn
    turned_away: np.ndarray  # first-choice customers
    substitute_sales: np.ndarray

    @cached_property
    def scenarios(self) -> Scenarios:
        return self.periods.scenarios()


class Estimator:
    """It checks its input at once, and fits when demand is first asked for. The stores share their rates."""

    def __init__(
        self,
        stores: Mapping[str, Periods],
        names: tuple[str, ...],
        rates: Rates,
        forecast: Forecast | None,
        device: str,
    ) -> None:
        self.stores, self.names, self.rates, self.device = dict(stores), names, rates, device
        self._outlets = [(store, outlet) for store, periods in stores.items() for outlet in periods.outlets]
        self._stacked = stacked = Stacked.of([outlet for _, outlet in self._outlets], forecast)
        self._findings: dict[str, Findings] | None = None
        self.notes = self._notes_on_the_data()
        self._without_gaps = None if forecast is None else self._leaving_out_the_gaps()
        if stacked.sold_out.any():
            limits.check_estimate_size(stacked.sales.size, len(names) * rates.by_matrix)

    def _leaving_out_the_gaps(self) -> dict[str, Periods] | None:
        """A period in which a product was not on sale at all says nothing of its demand, and a forecast can skip it.

        If those are the only sell-outs and nobody substitutes, every other period's sales are its demand.
        """
        stacked, rates, stores = self._stacked, self.rates, dict(self.stores)
        hidden = stacked.sold_out & ((stacked.sales > 0) | (stacked.part > 0))
        if hidden.any() or rates.learnt or (rates.walk_away < 1).any():
            return None
        for at, ((store, outlet), columns) in enumerate(zip(self._outlets, stacked.columns, strict=True)):
            periods, series = stores[store], stacked.store == at
            if len(periods.outlets) != 1 or not np.array_equal(outlet.labels, periods.labels):
                return None  # The gap is only a part of a sum.
            unknown = ~periods.known
            unknown[stacked.product[series]] |= stacked.sold_out[series][:, columns]
            stores[store] = replace(periods, unknown=unknown, sales=periods.demand, outlets=())
        return stores

    def _notes_on_the_data(self) -> list[str]:
        stacked, notes = self._stacked, []
        always = stacked.sold_out.sum(axis=1) >= _ALWAYS * stacked.listed.sum(axis=1)
        if always.any():
            notes.append(
                f"{self._named(stacked.product[always])} sold out in nearly every period, so the sales cannot tell "
                "how far demand goes, and its estimate is mostly a guess; to find out, stock 30% more for ten "
                "periods, and 30% more again if it still sells out in most of them"
            )
        if (
            self.rates.learnt
            and (unknown := np.flatnonzero(~self._has_evidence(np.ones(stacked.sales.shape[1], bool)))).size
        ):
            notes.append(
                f"the sales cannot tell where the customers of {self._named(unknown)} go, as that needs periods in "
                "which a product sold out and another did not; the rates stay at their prior"
            )
        return notes

    def _named(self, products: np.ndarray) -> str:
        return listing((self.names[at] for at in np.unique(products)), 5)

    def _has_evidence(self, learn: np.ndarray) -> np.ndarray:
        stacked = self._stacked
        # Rivals are the series of one store and one group, and `store_totals` needs those side by side.
        rivals = stacked.store * len(self.names) + self.rates.groups[stacked.product]
        order, in_stock = np.argsort(rivals, kind="stable"), stacked.listed & ~stacked.sold_out
        numbers = np.unique(rivals[order], return_inverse=True)[1]
        rival_had_stock = (store_totals(1.0 * in_stock[order], numbers) > 0)[np.argsort(order)]
        telling = (stacked.sold_out & rival_had_stock & learn).sum(axis=1)
        return np.bincount(stacked.product, telling, len(self.names)) >= _LEAST_EVIDENCE

    def findings(self, progress: Progress | None = None) -> dict[str, Findings]:
        if self._findings is None:
            self._findings, notes = self._fit(np.ones(self._stacked.sales.shape[1], bool), progress)
            self.notes += notes
            for note in notes:
                warn(note)
        return self._findings

    def demand(self, progress: Progress | None = None) -> dict[str, Periods]:
        return self._without_gaps or {store: each.periods for store, each in self.findings(progress).items()}

    def demand_as_known(self, first: Mapping[str, int], last: Mapping[str, int]) -> dict[str, Periods]:
        """Learnt only from these periods of the stores, for a backtest. A later one is filled in from itself alone."""
        if self._without_gaps:
            return self._without_gaps
        learn = np.zeros(self._stacked.sales.shape[1], bool)
        for (store, outlet), columns in zip(self._outlets, self._stacked.columns, strict=True):
            if store in first:
                place = _places(outlet, self.stores[store])
                learn[columns[(place >= first[store]) & (place <= last[store])]] = True
        findings, notes = self._fit(learn, None)
        for note in notes:
            if "converge" in note:
                warn(note)
        return {store: each.periods for store, each in findings.items()}

    def _fit(self, learn: np.ndarray, progress: Progress | None) -> tuple[dict[str, Findings], list[str]]:
        # JAX is imported only when there is something to fit.
        from jaxnv.demand.estimation.posterior import posterior
        from jaxnv.demand.estimation.prepare import arrays
        from jaxnv.devices import on_device

        stacked, notes = self._stacked, []
        walk_away, matrix = self._prior(learn)
        corrections: np.ndarray = np.zeros((1, len(stacked.sales)))
        draws, rate_sizes = stacked.sales[None], np.full(len(self.names), np.nan)
        if (stacked.sold_out & learn).any():
            observed, prior = arrays(stacked, self.rates, learn)
            evidence, report = self._has_evidence(learn) & self.rates.learnt, progress or (lambda *_: None)
            with on_device(self.device):
                found = posterior(
                    observed, prior, bool(evidence.any()), lambda *done: report("Estimating demand", *done)
                )
            corrections = np.asarray(found.trace.corrections)
            draws = _in_units(found.draws, np.asarray(observed.unit), np.asarray(observed.counted), stacked.sales)
            learnt = np.quantile(found.trace.walk_away, _LEVELS, axis=0)
            as_wide = learnt[2] - learnt[0] > _SURE_ENOUGH * (walk_away[2] - walk_away[0])
            vague = evidence & as_wide & (np.abs(learnt[1] - walk_away[1]) < _UNMOVED)
            walk_away = np.where(evidence & ~vague, learnt, walk_away)
            rate_sizes = np.where(evidence & ~vague, effective_size(np.asarray(found.trace.walk_away)), np.nan)
            if matrix is not None and found.trace.matrix is not None:
                entries, mean = np.quantile(found.trace.matrix, _LEVELS, axis=0), found.trace.matrix.mean(axis=0)
                entries[1] = mean * ((1 - walk_away[1]) / np.maximum(mean.sum(axis=1), 1e-300))[:, None]
                matrix = np.where((evidence & ~vague)[:, None], entries, matrix)
            if vague.any():
                named = self._named(np.flatnonzero(vague))
                notes.append(f"the sales say next to nothing of the rates of {named}, which stay at their prior")
            if (weak := evidence & ~vague & self._mostly_prior(np.asarray(found.trace.walk_away))).any():
                notes.append(
                    f"the walk_away of {self._named(np.flatnonzero(weak))} is mostly its prior, as the sales narrow it "
                    "little; give your own best guess as walk_away, or add periods in which a product was not on sale"
                )
            if found.unsettled.any():
                notes.append(
                    f"the estimate did not converge for {self._named(stacked.product[found.unsettled])}: its effective "
                    "sample size is low, so its figures and their intervals are rough; more periods without a "
                    "sell-out would settle it"
                )
        fitted = (draws, corrections, walk_away, rate_sizes, matrix)
        return {store: self._for_store(store, *fitted) for store in self.stores}, notes

    def _mostly_prior(self, drawn: np.ndarray) -> np.ndarray:
        """For normal laws, the part of the prior's variance that is left is the prior's weight in the estimate.

        A rate near 0 or 1 has a narrow prior, which the data may widen as they pull the rate away from it.
        """
        prior = self._prior_quantiles(np.linspace(0.005, 0.995, 100))
        near = np.abs(drawn.mean(axis=0) - prior.mean(axis=0)) < prior.std(axis=0)
        return near & (drawn.var(axis=0) > _MOSTLY_PRIOR * prior.var(axis=0))

    def _prior_quantiles(self, levels: ArrayLike) -> np.ndarray:
        """Of each product's walk_away, with a row for each level."""
        from jaxnv.demand.estimation.state import COMMON_SPREAD, OWN_SPREADS

        rates = self.rates
        reach = special.ndtri(levels)[:, None] * np.hypot(np.mean(OWN_SPREADS), COMMON_SPREAD) * rates.learnt
        return np.where(reach == 0, rates.walk_away, special.expit(special.logit(rates.walk_away) + reach))

    def _prior(self, learn: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The rates with their intervals, before any data. Rates that were given as known have none."""
        from jaxnv.demand.estimation.prepare import destinations

        stacked, rates, walk_away = self._stacked, self.rates, self._prior_quantiles(_LEVELS)
        sold = np.bincount(stacked.product, (stacked.sales * learn).sum(axis=1), len(self.names))
        going = destinations(rates, sold if rates.share is None else rates.share)
        return walk_away, None if going is None else (1 - walk_away[::-1, :, None]) * going

    def _for_store(
        self,
        store: str,
        draws: np.ndarray,
        corrections: np.ndarray,
        walk_away: np.ndarray,
        rate_sizes: np.ndarray,
        matrix: np.ndarray | None,
    ) -> Findings:
        """Each outlet's corrections are added to the store's periods, which may be weeks or sums of outlets."""
        stacked, periods, products = self._stacked, self.stores[store], len(self.names)
        demand = np.repeat(periods.demand[None], len(draws), axis=0)
        totals, (sold_out, listed, turned_away, substituted) = (
            np.zeros((len(corrections), products)),
            np.zeros((4, products)),
        )
        for at, ((own_store, outlet), columns) in enumerate(zip(self._outlets, stacked.columns, strict=True)):
            if own_store == store:
                series, place = np.flatnonzero(stacked.store == at), _places(outlet, periods)
                product, columns, place = stacked.product[series], columns[place >= 0], place[place >= 0]
                change = (draws[:, series] - stacked.sales[series])[:, :, columns]
                np.add.at(demand, np.ix_(np.arange(len(draws)), product, place), change)
                totals[:, product] += corrections[:, series]
                sold_out[product] += stacked.sold_out[series].sum(axis=1)
                listed[product] += stacked.listed[series].sum(axis=1)
                turned_away[product] += np.maximum(change, 0).mean(axis=0).sum(axis=1)
                substituted[product] += np.maximum(-change, 0).mean(axis=0).sum(axis=1)
        demand = np.maximum(demand, 0) * periods.known
        counts = np.maximum(periods.known.sum(axis=1), 1)
        sales, mean = periods.demand.sum(axis=1) / counts, demand.mean(axis=0).sum(axis=1) / counts
        # The interval is for the mean that such periods have, so it allows for their being a sample as well.
        sampling = (((demand - mean[:, None]) * periods.known) ** 2).mean(axis=0).sum(axis=1) / counts**2
        below, above = np.abs(np.quantile(totals, _LEVELS[::2], axis=0) - totals.mean(axis=0)) / counts
        low, high = (np.sqrt(side**2 + special.ndtri(_LEVELS[2]) ** 2 * sampling) for side in (below, above))
        rates = (walk_away[1], None if matrix is None else matrix[1]) if self.rates.learnt else None
        corrected = replace(
            periods,
            demand=demand[0],
            draws=demand if len(draws) > 1 else None,
            sales=periods.demand,
            rates=rates,
            outlets=(),
        )
        interval = np.array([np.maximum(mean - low, 0), mean, mean + high])
        return Findings(
            corrected,
            sales,
            sold_out / np.maximum(listed, 1),
            interval,
            walk_away,
            matrix,
            np.array([effective_size(totals), rate_sizes]),
            turned_away / counts,
            substituted / counts,
        )


def _in_units(draws: np.ndarray, unit: np.ndarray, counted: np.ndarray, sales: np.ndarray) -> np.ndarray:
    """Without the sampler's padding, or the rounding of its 32 bits."""
    draws = draws[:, :, : sales.shape[1]] * unit
    return np.where(np.isclose(draws, sales, rtol=1e-5, atol=0), sales, np.where(counted, np.round(draws), draws))


def _places(outlet: Periods, periods: Periods) -> np.ndarray:
    """Which of the store's periods each of the outlet's is part of, or −1."""
    if len(outlet) == len(periods) and (outlet.labels == periods.labels).all():
        return np.arange(len(periods))
    if outlet.days is None or periods.days is None:
        keys, own = periods.labels, outlet.labels
    else:
        keys, own = periods.days, start_of(outlet.days, periods.group or "day")
    place = {key: at for at, key in enumerate(keys.tolist())}
    return np.array([place.get(key, -1) for key in own.tolist()])
