"""The whole-numbered levels of periodic review."""

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.errors import InfeasibleError, listing
from jaxnv.models.review import chain
from jaxnv.models.review.streams import Streams
from jaxnv.solver.schedule import Schedule
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.judge import appraised, objectives
from jaxnv.solver.search.packs import Packed, PackSearch
from jaxnv.solver.tuning import FAIR

_WORK = 1e8  # the most operations on the Markov chain's states, for one assortment
_ALL_WORK = 4e8  # the same limit, for all the assortments together
_ERROR = 0.01  # An unrounded plan from successive halving may be this fraction of the profit scale below its optimum.
# The best levels can lie far along a ridge from where successive halving leaves them.
_ALONG_A_RIDGE = Schedule(
    steps=48,
    chunks_per_step=4,
    first_step=0.5,
    last_step=0.005,
    first_temperature=0.2,
    last_temperature=0.02,
    delay=1.5,
)


def whole_levels(search: PackSearch, choices: Choices, candidates: Candidates) -> Packed:
    """The best of all levels where the Markov chain can evaluate them, or else the best nearby in a simulation."""
    # Each trial of whole levels is slow, so they start from the best unrounded levels.
    top = search.engine.run(candidates[:1], _ALONG_A_RIDGE, "Polishing")
    candidates = Candidates.joined(top, candidates).one_for_each_assortment()
    if exact := _best_by_chain(search.engine, candidates):
        return Packed(np.nan, exact[1], exact[0], True)
    return _meeting_fill_rates(search, choices, search.best(candidates))


def _meeting_fill_rates(search: PackSearch, choices: Choices, packed: Packed) -> Packed:
    """Only the search can tell that an assortment's fill rates are out of reach."""
    engine = search.engine
    products, resources = engine.instance.products, engine.feasible.resources
    while products["min_fill_rate"].any():
        stocked = packed.relaxed.stocked[0]
        short = appraised(engine, stocked[None], packed.orders[None]).shortfall[0] > 0
        if not short.any():
            break
        if not (stocked & choices.free).any():
            names = listing(name for name, fails in zip(products.names, short, strict=True) if fails)
            within = " and ".join(f"the {each.name} of {each.limit:.10g}" for each in resources) or "max_order"
            cause = f"no levels were found within {within} that meet the min_fill_rate of {names}, "
            cause += "as other products' customers take their stock too; raise it, or ask less"
            raise InfeasibleError(cause, place=f"[constraints] {resources[0].key}" if resources else "max_order")
        optional = stocked & choices.free
        dropped = np.flatnonzero(optional & short if (optional & short).any() else optional)
        fewer = stocked & (np.arange(len(stocked)) != dropped[:, None])
        candidates = engine.run(
            engine.starts(fewer, fewer, "Rounding to packs"), FAIR.schedule, "Rounding to packs", finishing=True
        )
        packed = search.afresh().best(candidates)
    return packed


def _best_by_chain(engine: Engine, candidates: Candidates) -> tuple[Candidates, np.ndarray] | None:
    """The unrounded plan whose assortment has the best levels, and those levels. None if that is too much work."""
    instance, feasible = engine.instance, engine.feasible
    profit_scales = engine.surrogate.profit_scale(candidates.stocked, candidates.orders)
    best, value, spent, optimistic_values = None, -np.inf, 0.0, None
    for turn in range(len(candidates)):
        row = 0 if optimistic_values is None else int(np.argsort(-optimistic_values[1:], kind="stable")[turn - 1]) + 1
        if optimistic_values is not None and (optimistic_values[row] <= value or engine.clock.expired()):
            break
        streams, floors = Streams(instance, candidates.stocked[row]), feasible.floors(candidates.stocked[[row]])[0]
        most = streams.first + streams.first @ streams.alpha
        top = np.ceil(
            np.maximum(most + 3.5 * np.sqrt(most), np.maximum(candidates.orders[row], floors)) + 2 * feasible.packs
        )
        top = streams.stocked * np.minimum(top, feasible.ceilings)
        filled = np.flatnonzero(streams.stocked & (streams.first > 0) & (instance.products["min_fill_rate"] > 0))
        work = np.exp(np.log1p(top).sum().clip(max=99)) * chain.work_of_each_state(streams, top) * (1 + len(filled))
        if work > _WORK or (spent := spent + work) > _ALL_WORK:
            return None
        profit, levels = _best_up_to(engine, streams, floors, top, filled)
        if profit > value:
            best, value = (candidates[[row]], levels), profit
        if optimistic_values is None:
            optimistic_values = objectives(engine, candidates.stocked, candidates.orders) + _ERROR * profit_scales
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
