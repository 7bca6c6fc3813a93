"""When each product was on sale: from its launch until it was withdrawn."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxnv.demand.dates import DAY
from jaxnv.demand.periods import Periods
from jaxnv.errors import counted

_BY_CHANCE = 1e-4  # a run of periods without sales that is less likely than this has a cause
_BUNCHED = 1e-3  # and its sales must be this unlikely to fall so close together, or less if they are very few
_LEAST_RUN = 5
_LEAST_FOR_A_SEASON = 3  # periods with a sale
_NAMED = 5  # the most products that a note lists by name
_NAMED_TO_REORDER = 20  # The note on out-of-stock products lists more, as the user may have to reorder them.
_EMPTY_BY_CHANCE = 0.05  # An empty shelf is itself evidence, so a much likelier run without sales is put down to it.
_LONGEST_STOCK_OUT = 84 * DAY  # A shop that still wanted a product would have restocked it within twelve weeks.
_SHORT_STOCK_OUT = 28 * DAY  # Up to four weeks, a stock-out is not compared with how long the product had sold.
_YEAR = 364 * DAY


class Shelf(NamedTuple):
    """What today's stock says of each product."""

    empty: np.ndarray
    on_order: np.ndarray


def since_launches(periods: Periods, names: Sequence[str], choice: str | None, trading: np.ndarray) -> Periods:
    """Before its first record a product is unknown. Typed zeros are demand, unless `late_launch` says otherwise."""
    if choice == "zero":
        return periods
    if choice == "trim":
        return _trimmed(periods, names)
    unrecorded, unsold = _leading_runs(periods.demand, trading)
    starts = np.maximum(unrecorded, unsold) if choice == "own" else unrecorded
    if (kept := (unsold > 0) & (starts == 0)).any():
        periods = periods.noting(
            f"sold only later: {_named(names, kept, unsold, periods, 'from')}. The earlier zeros were kept; if that "
            'was a launch, set [demand] late_launch = "own" to plan it on its own periods, or late_launch = "trim"'
        )
    if not starts.any():
        return periods
    remedy = '; to count the earlier ones as no demand, set [demand] late_launch = "zero"' * (choice is None)
    late = _named(names, starts > 0, starts, periods, "from")
    note = f"launched late: {late}. Each is planned on its own periods{remedy}"
    assumed = {} if kept.any() else {"late_launch": "own"}
    return _not_on_sale(periods, np.arange(len(periods)) < starts[:, None]).noting(note, **assumed)


def until_withdrawals(
    periods: Periods,
    names: Sequence[str],
    choice: str | None,
    trading: np.ndarray,
    for_next_period: bool,
    sell_outs_known: bool,
    shelf: Shelf | None = None,
) -> Periods:
    """The same as for launches, from the other end. The `shelf` tells a stock-out from a withdrawal."""
    if choice == "zero":
        return periods
    unrecorded, unsold = _leading_runs(periods.demand[:, ::-1], trading[::-1])
    unsold *= not sell_outs_known or choice is not None  # or the history itself says whether its zeros were demand
    stopped = (unrecorded > 0) | (unsold > 0)
    last_sales = len(periods) - 1 - (periods.demand[:, ::-1] > 0).argmax(axis=1)
    since_last_sale = np.arange(len(periods)) > last_sales[:, None]
    if shelf is not None and choice != "drop":
        # If every shelf is empty, a period without sales is no sign that the shop was closed.
        watched = (trading | shelf.empty.all()) & (not sell_outs_known)
        gone = ~shelf.on_order & _has_left_the_range(periods, last_sales)
        out = shelf.empty & ~gone & (stopped | _has_paused(periods.demand, watched, _LEAST_RUN))
        if choice is None:  # A forecast never quite reaches 0, so it would restock what sells only in its season.
            stopped |= shelf.empty & gone & _has_paused(periods.demand, watched, _LEAST_FOR_A_SEASON)
        if out.any():
            # The longer a product has been gone, the likelier it is that nobody wants it back.
            named = _named(names, out, last_sales, periods, "last sold", _NAMED_TO_REORDER, latest_first=False)
            periods = replace(_not_on_sale(periods, since_last_sale & out[:, None]), out_of_stock=out).noting(
                f"out of stock: {named}. The periods since are not "
                "taken as demand, and each is ordered again; if one is withdrawn, give it a max_order of 0, or set "
                '[demand] discontinued = "drop" for all that have stopped selling'
            )
        stopped, unrecorded, unsold = stopped & ~out, unrecorded * ~out, unsold * ~out
    if not stopped.any():
        return periods
    note = f"no longer selling: {_named(names, stopped, last_sales, periods, 'last sold')}. "
    if choice == "drop":
        demand = np.where(stopped[:, None], 0, periods.demand)
        unknown = None if periods.unknown is None else periods.unknown & ~stopped[:, None]
        return replace(periods, demand=demand, unknown=unknown, dropped=stopped).noting(
            f"{note}None of them is ordered"
        )
    if shelf is not None and choice is None:
        # Their customers already buy other products, so any demand that was left to them would be counted twice.
        demand = np.where(since_last_sale & stopped[:, None], 0, periods.demand)
        return replace(periods, demand=demand, dropped=stopped).noting(
            f"{note}None of them is ordered, as each is in stock, out of season or long gone; to plan them from their "
            'own periods, set [demand] discontinued = "keep"'
        )
    runs = np.maximum(unrecorded, unsold) if choice == "keep" else unrecorded
    absent = np.arange(len(periods))[::-1] < runs[:, None]
    if for_next_period and choice is None:  # an average period may have had it, but the next one will not
        how = "None of them is ordered" if runs[stopped].all() else "Each is ordered only as far as its zeros allow"
        note += f'{how}; to plan them from their own periods, set [demand] discontinued = "keep"'
        return replace(_not_on_sale(periods, absent), dropped=runs > 0).noting(note)
    how = "on its own periods" if runs[stopped].all() else "with any zeros since as its demand"
    note += f'Each is still planned, {how}; to leave such products out, set [demand] discontinued = "drop"'
    assumed = {"discontinued": "keep"} if runs[stopped].all() else {}
    return _not_on_sale(periods, absent).noting(note, **assumed)


def _has_paused(demand: np.ndarray, trading: np.ndarray, least_sales: int) -> np.ndarray:
    """Whether each product has gone unsold for longer than it usually does, even if only for a period or two."""
    sold = demand[:, trading] > 0
    if not sold.any():
        return np.zeros(len(demand), bool)
    run = sold[:, ::-1].argmax(axis=1)
    life = sold.shape[1] - run - sold.argmax(axis=1)
    count = sold.sum(axis=1)
    return (count >= least_sales) & ((1 - count / (life + 0.5)) ** run < _EMPTY_BY_CHANCE)


def _has_left_the_range(periods: Periods, last_sales: np.ndarray) -> np.ndarray:
    """Whether each product's absence is too long for a stock-out, or is one that it also had a year ago."""
    sold = periods.demand > 0
    first_sales, days = sold.argmax(axis=1), periods.days
    if days is None:
        return len(periods) - 1 - last_sales > last_sales - first_sales + 1
    absence, life = days[-1] - days[last_sales], days[last_sales] - days[first_sales]
    # The year-old window covers the later half of the absence, and the four weeks that an order would serve.
    then = days[-1] - _YEAR
    window = (days > then - absence[:, None] // 2) & (days <= then + _SHORT_STOCK_OUT)
    seasonal = (days[first_sales] < then - absence // 2) & window.any(axis=1) & ~(sold & window).any(axis=1)
    return seasonal | (absence > _LONGEST_STOCK_OUT) | (absence > np.maximum(life, _SHORT_STOCK_OUT))


def _not_on_sale(periods: Periods, absent: np.ndarray) -> Periods:
    if not absent.any():
        return periods
    return replace(periods, unknown=absent if periods.unknown is None else periods.unknown | absent)


def _named(
    names: Sequence[str],
    which: np.ndarray,
    at: np.ndarray,
    periods: Periods,
    word: str,
    most: int = _NAMED,
    latest_first: bool = True,
) -> str:
    """The latest have the least history, or were the last to go."""
    products = np.flatnonzero(which)[np.argsort(-at[which] if latest_first else at[which], kind="stable")]
    named = ", ".join(f"{names[product]!r} {word} {periods.labels[at[product]]}" for product in products[:most])
    return named + f" and {len(products) - most} more" * (len(products) > most)


def _leading_runs(demand: np.ndarray, trading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each product, the periods before its first record and before its first sale, if too many to be chance."""
    if not trading.any():
        return np.zeros(len(demand), int), np.zeros(len(demand), int)
    traded, runs = demand[:, trading], []
    units, least = np.nansum(traded, axis=1), np.where(traded > 0, traded, np.inf).min(axis=1)
    for seen, shortest in ((~np.isnan(traded), 2), (traded > 0, _LEAST_RUN)):
        count, run = seen.sum(axis=1), seen.argmax(axis=1)
        later, life = seen.shape[1] - run, seen.shape[1] - seen[:, ::-1].argmax(axis=1) - run
        # A product that came and went is judged by its rate while it lasted, if it has sales enough to show one.
        life = np.where(count >= _LEAST_RUN, life, later)
        # Placed at random, `count` sales all miss the run with a chance of C(life, count) / C(life + run, count).
        bunched = np.exp(
            special.betaln(life + run - count + 1, count + 1) - special.betaln(life - count + 1, count + 1)
        )
        bunched *= (life + run + 1) / (life + 1)
        # Where every product has a row in every period of its life, units are evidence too.
        if count.sum() >= 0.98 * life[count > 0].sum():
            bunched = np.minimum(bunched, np.where(count == life, (life / (life + run)) ** np.minimum(units, 1e3), 1))
        steady = (count == later) & (least >= _LEAST_RUN) & (np.minimum(run, later) >= max(shortest, 3)) & (units > 0)
        late = (
            _is_unlikely(run, life, count, shortest)
            & (bunched < np.where(count < 2 * _LEAST_RUN, _BY_CHANCE, _BUNCHED))
        ) | steady
        runs.append(np.where(late, np.flatnonzero(trading)[run], 0))
    return runs[0], np.where(runs[1] > runs[0], runs[1], 0)


def _is_unlikely(run: np.ndarray, later: np.ndarray, count: np.ndarray, shortest: int | np.ndarray) -> np.ndarray:
    """Whether a product that is seen in `count` of its `later` periods would hardly go unseen for such a `run`."""
    long_enough = (run >= shortest) & ((run >= _LEAST_RUN) | (later >= _LEAST_RUN))
    return long_enough & ((1 - count / (later + 0.5)) ** run < _BY_CHANCE)


def _trimmed(periods: Periods, names: Sequence[str]) -> Periods:
    """Only the periods since the last launch, for every product."""
    trading = (periods.demand > 0).any(axis=0)
    if not trading.any():
        return periods
    traded = periods.demand[:, trading]
    run = (traded > 0).argmax(axis=1)
    unrecorded = (~np.isnan(traded)).argmax(axis=1) == run
    late = _is_unlikely(run, trading.sum() - run, (traded > 0).sum(axis=1), np.where(unrecorded, 2, _LEAST_RUN))
    if not late.any():
        return periods
    starts = np.flatnonzero(trading)[run] * late
    note = f"launched late: {_named(names, late, starts, periods, 'from')}. "
    note += f"Left out: the {counted(starts.max(), 'period')} before"
    return periods[starts.max() :].noting(note)
