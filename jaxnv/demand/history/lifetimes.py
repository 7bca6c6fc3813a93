"""When each product was on sale: from its launch until it was withdrawn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from jaxnv.demand.periods import Periods
from jaxnv.errors import counted

_BY_CHANCE = 1e-4  # a run of periods without sales that is less likely than this has a cause
_BUNCHED = 1e-3  # and its sales must be this unlikely to fall so close together, or less if they are very few
_LEAST_RUN = 5
_NAMED = 5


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
) -> Periods:
    """The same as for launches, from the other end."""
    if choice == "zero":
        return periods
    unrecorded, unsold = _leading_runs(periods.demand[:, ::-1], trading[::-1])
    unsold *= not sell_outs_known or choice is not None  # or the history itself says whether its zeros were demand
    stopped = (unrecorded > 0) | (unsold > 0)
    if not stopped.any():
        return periods
    last_sales = len(periods) - 1 - (periods.demand[:, ::-1] > 0).argmax(axis=1)
    note = f"no longer selling: {_named(names, stopped, last_sales, periods, 'last sold')}. "
    if choice == "drop":
        demand = np.where(stopped[:, None], 0, periods.demand)
        unknown = None if periods.unknown is None else periods.unknown & ~stopped[:, None]
        return replace(periods, demand=demand, unknown=unknown, dropped=stopped).noting(
            f"{note}None of them is ordered"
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


def _not_on_sale(periods: Periods, absent: np.ndarray) -> Periods:
    if not absent.any():
        return periods
    return replace(periods, unknown=absent if periods.unknown is None else periods.unknown | absent)


def _named(names: Sequence[str], which: np.ndarray, at: np.ndarray, periods: Periods, word: str) -> str:
    """The latest first, as those have the least history or were the last to go."""
    products = np.flatnonzero(which)[np.argsort(-at[which], kind="stable")]
    named = ", ".join(f"{names[product]!r} {word} {periods.labels[at[product]]}" for product in products[:_NAMED])
    return named + f" and {len(products) - _NAMED} more" * (len(products) > _NAMED)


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
        # So many sales, placed at random, all miss the run with a chance of C(life, count) / C(life + run, count).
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
