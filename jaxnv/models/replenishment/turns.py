"""Where one pack takes much of a budget or a shelf, search for a rule that funds the products in turn.

The trained rule shares a resource out smoothly, and a share that is less than a pack buys nothing. Funding whole packs
in order of their margin for the money is then often better. That greedy rule is the start of a search over each
product's priority, level and extra, by the cross-entropy method (Rubinstein, 1999), on the independent simulation.
"""

from dataclasses import replace

import numpy as np

from jaxnv.core.runtime import Clock
from jaxnv.models.replenishment.funding import Turns
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.polish import scores
from jaxnv.models.replenishment.runs import long_run, long_run_demand
from jaxnv.models.replenishment.shop import Shop

_LARGE_LOT = 0.1  # of a resource
_TIGHT = 0.5  # A resource is tight if the mean demand would use more than this part of it.
_GENERATIONS, _CANDIDATES, _ELITE = 24, 48, 12
_SMOOTHING = 0.3  # the part of the old spread that each generation keeps
_FIRST_SPREAD = np.array([0.4, 0.8, 1.0])[:, None, None]  # of the priority's logarithm, and of the level and the extra
_CELLS, _LEAST_PERIODS, _MOST_PERIODS = 2**12, 128, 1024  # products × periods in a trial, and limits on the periods
_FINAL = 32  # The last comparison has this many times the periods.


def with_turns_if_better(rule: OrderingRule, whole: Shop, clock: Clock) -> OrderingRule:
    """`whole` carries every product that may be."""
    if not _is_lumpy(whole) or clock.expired():
        return rule
    rng, products, customers = np.random.default_rng([whole.seed, 8]), whole.instance.products, whole.instance.customers
    periods = int(np.clip(_CELLS // len(products), _LEAST_PERIODS, _MOST_PERIODS))
    # A product may have been left out only because sharing starved it. Under market-share, customers notice the range.
    ranges = [rule.carried | (whole.carried & (products["fixed_cost"] == 0)), whole.carried]
    is_noticed = customers.matrix is None and not customers.never_substitute
    ranges += [rule.carried] * bool(is_noticed or ranges[0].sum() > whole.feasible.most_products)
    allowed = {each.tobytes(): each for each in ranges if each.any() and each.sum() <= whole.feasible.most_products}
    if not allowed:
        return rule
    greedy = _best([_greedy(replace(whole, carried=each), rule) for each in allowed.values()], 4 * periods, rng)
    return _best([rule, greedy, _searched(greedy, periods, rng, clock)], _FINAL * periods, rng)


def _is_lumpy(shop: Shop) -> bool:
    feasible, every = shop.feasible, shop.timetable.between_orders
    lots, demand = shop.lot * shop.carried, shop.details.paths.mean.mean(axis=0) * shop.carried
    needs = np.where(feasible.counts_stock[:, None], demand * (shop.lead + shop.order_cycle + 1) + lots, demand * every)
    is_tight = (feasible.usage * np.maximum(needs, lots)).sum(axis=1) > _TIGHT * feasible.caps
    return bool((is_tight & ((feasible.usage * lots).max(axis=1, initial=0) > _LARGE_LOT * feasible.caps)).any())


def _greedy(shop: Shop, trained: OrderingRule) -> OrderingRule:
    """A newsvendor's levels, in order of the margin for what a unit uses of all the resources."""
    used = (shop.feasible.usage / np.maximum(shop.feasible.caps[:, None], 1e-300)).sum(axis=0)
    priority = np.log(np.maximum(shop.underage, 1e-9 * shop.overage) / np.maximum(used, 1e-12))[:, None]
    return replace(trained, shop=shop, weights=shop.first_weights(), turns=Turns(priority, 0 * priority))


def _searched(greedy: OrderingRule, periods: int, rng: np.random.Generator, clock: Clock) -> OrderingRule:
    assert greedy.turns is not None
    shop = greedy.shop
    # Fitting minimums into the resources makes a period several times as slow.
    generations = _GENERATIONS * shop.instance.settings.effort // (2 if shop.has_thresholds else 1)
    level_unit = shop.expected.level_unit.mean(axis=0)
    stride = np.maximum(level_unit, shop.lot[:, None] / shop.unit / 2)

    def rule_at(moves: np.ndarray) -> OrderingRule:
        assert greedy.turns is not None
        turns = Turns(greedy.turns.priority + moves[0], np.maximum(moves[2], 0) * stride)
        return replace(greedy, weights=greedy.weights.raised_by(moves[1] * stride / level_unit), turns=turns)

    mean, spread = np.zeros((3, *stride.shape)), _FIRST_SPREAD * np.ones(stride.shape)
    for generation in range(generations):
        clock.report("Polishing", generation, generations)
        if clock.expired():
            break
        draws = rng.standard_normal((*mean.shape[:2], _CANDIDATES // 2))
        moves, (demand, counts) = (
            mean + spread * np.concatenate([draws, -draws], axis=2),
            long_run_demand(greedy, periods, rng),
        )
        earned = _earned(rule_at(moves.repeat(demand.shape[2], axis=2)), demand, counts, _CANDIDATES)
        elite = moves[..., np.argsort(-earned, kind="stable")[:_ELITE]]
        # The spread is taken about the old mean, so that it does not shrink while the mean is still on its way.
        spread = _SMOOTHING * spread + (1 - _SMOOTHING) * np.sqrt(((elite - mean) ** 2).mean(axis=2, keepdims=True))
        mean = elite.mean(axis=2, keepdims=True)
    return rule_at(mean)


def _best(rules: list[OrderingRule], periods: int, rng: np.random.Generator) -> OrderingRule:
    demand, counts = long_run_demand(rules[-1], periods, rng)
    return max(rules, key=lambda rule: _earned(rule, demand, counts, 1)[0])


def _earned(rule: OrderingRule, demand: np.ndarray, counts: np.ndarray, copies: int) -> np.ndarray:
    """A period's profit, in each copy of the runs."""
    earned = scores(rule.uncharged, long_run(rule, demand, copies), counts / counts.sum())
    return (
        earned.sum(axis=0).reshape(copies, -1).mean(axis=1) - rule.shop.instance.products["fixed_cost"] @ rule.carried
    )
