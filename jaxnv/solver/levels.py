"""The whole-numbered levels of periodic review."""

import numpy as np

from jaxnv.errors import InfeasibleError, listing
from jaxnv.reference import chain
from jaxnv.reference.feasible import RESOURCES
from jaxnv.reference.streams import Streams
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.choices import Choices
from jaxnv.solver.engine import Engine
from jaxnv.solver.judge import meets_fill_rates, objectives
from jaxnv.solver.packs import Packed, PackSearch
from jaxnv.solver.race import FAIR

_WORK = 1e8  # operations on a state, for one assortment
_ALL_WORK = 4e8
_ERROR = 0.01  # of the stake: how far below its optimum an unrounded plan from the race may be


def whole_levels(engine: Engine, choices: Choices, field: Candidates, rng: np.random.Generator, effort: int) -> Packed:
    """The best of all levels where the Markov chain can price them, and else the best nearby on simulated periods."""
    if exact := _best_by_chain(engine, field):
        return Packed(np.nan, exact[1], exact[0], True)
    return _meeting_fill_rates(engine, choices, PackSearch(engine, rng, effort).best(field), rng, effort)


def _meeting_fill_rates(
    engine: Engine, choices: Choices, packed: Packed, rng: np.random.Generator, effort: int
) -> Packed:
    """Only the search can tell that an assortment's fill rates are out of reach."""
    products, limits = engine.season.products, engine.feasible.constraints
    while products["min_fill_rate"].any():
        stocked = packed.relaxed.stocked[0]
        short = ~meets_fill_rates(engine, stocked, packed.orders)
        if not short.any():
            break
        if not (stocked & choices.free).any():
            limit = next((name for name in RESOURCES if getattr(limits, name) is not None), None)
            names = listing(name for name, fails in zip(products.names, short, strict=True) if fails)
            within = f"the {limit} of {getattr(limits, limit):.10g}" if limit else "max_order"
            cause = f"no levels were found within {within} that meet the min_fill_rate of {names}, "
            cause += "as other products' customers take their stock too; raise it, or ask less"
            raise InfeasibleError(cause, place=f"[constraints] {limit}" if limit else "max_order")
        optional = stocked & choices.free
        dropped = np.flatnonzero(optional & short if (optional & short).any() else optional)
        fewer = stocked & (np.arange(len(stocked)) != dropped[:, None])
        field = engine.run(engine.fluid.starts(fewer, fewer), FAIR.schedule, "Rounding to packs", finishing=True)
        packed = PackSearch(engine, rng, effort).best(field)
    return packed


def _best_by_chain(engine: Engine, field: Candidates) -> tuple[Candidates, np.ndarray] | None:
    """The unrounded plan whose assortment has the best levels, and those levels. None if that is too much work."""
    season, feasible = engine.season, engine.feasible
    stakes = (field.stocked * engine.fluid.spread(field.stocked, field.orders)) @ engine.fluid.unit_stake
    best, value, spent, hopes = None, -np.inf, 0.0, None
    for turn in range(len(field)):
        row = 0 if hopes is None else int(np.argsort(-hopes[1:], kind="stable")[turn - 1]) + 1
        if hopes is not None and (hopes[row] <= value or engine.clock.expired()):
            break
        streams, floors = Streams(season, field.stocked[row]), feasible.floors(field.stocked[[row]])[0]
        most = streams.first + streams.first @ streams.alpha
        top = np.ceil(
            np.maximum(most + 3.5 * np.sqrt(most), np.maximum(field.orders[row], floors)) + 2 * feasible.packs
        )
        top = streams.stocked * np.minimum(top, feasible.ceilings)
        filled = np.flatnonzero(streams.stocked & (streams.first > 0) & (season.products["min_fill_rate"] > 0))
        work = np.exp(np.log1p(top).sum().clip(max=99)) * chain.work_of_each_state(streams, top) * (1 + len(filled))
        if work > _WORK or (spent := spent + work) > _ALL_WORK:
            return None
        profit, levels = _best_up_to(engine, streams, floors, top, filled)
        if profit > value:
            best, value = (field[[row]], levels), profit
        if hopes is None:
            hopes = objectives(engine, field.stocked, field.orders) + _ERROR * stakes
    return best


def _best_up_to(
    engine: Engine, streams: Streams, floors: np.ndarray, top: np.ndarray, filled: np.ndarray
) -> tuple[float, np.ndarray]:
    feasible, states = engine.feasible, chain.Chain(streams, top)
    profits = states.profits()
    for product in filled:
        profits = np.where(states.fill_rates(product) >= streams.products["min_fill_rate"][product], profits, -np.inf)
    levels = np.zeros((profits.size, len(top)))
    for product, stock in zip(np.flatnonzero(top), states.stock, strict=True):
        levels[:, product] = np.broadcast_to(stock, profits.shape).ravel()
    allowed = ((levels >= floors) & (levels % feasible.packs == 0)).all(axis=1) & feasible.fits(levels)
    profits = np.where(allowed, profits.ravel(), -np.inf)
    # If stock costs nothing to hold, there is no best level. Take the least that all but reaches the limit.
    near = np.flatnonzero(profits >= profits.max() - 1e-9 * abs(profits.max())) if profits.max() > -np.inf else [0]
    best = near[levels[near].sum(axis=1).argmin()]
    return float(profits[best]), levels[best]
