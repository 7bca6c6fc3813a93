"""Refuse or warn of the parts of a problem that do not suit one another."""

from collections.abc import Mapping

import numpy as np

from jaxnv import limits
from jaxnv.core.constraints import check_constraints
from jaxnv.demand.correlation import is_uncorrelated
from jaxnv.demand.distribution import Distribution
from jaxnv.demand.forecast.errors import SCENARIOS
from jaxnv.errors import InputError, listing, warn
from jaxnv.models.replenishment.keys import check_products
from jaxnv.models.review.keys import REVIEW_COLUMNS
from jaxnv.problem.keys import Keys
from jaxnv.problem.sources import Sources
from jaxnv.tables.products import REPLENISHMENT_COLUMNS


def check_limits(keys: Keys) -> None:
    check_constraints(keys.constraints, keys.products)
    if len(keys.products) > limits.PRODUCTS:
        _check_whole_shop(keys)
    if keys.replenishment is not None:
        for clash, what in ((keys.review, "[review]"), (keys.model, "a model of your own")):
            if clash is not None:
                raise InputError(f"it chooses a model, and so does {what}; keep one", place="[replenishment]")
        check_products(keys.products, keys.replenishment)
    elif keys.suppliers:
        raise InputError(
            "need stock that keeps; add a [replenishment] table, even an empty one", keys.suppliers.source, "suppliers"
        )
    if keys.simulation is not None:
        _check_simulation(keys)
    for table, given in (("decisions", keys.decisions), ("random", keys.random)):
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise InputError(f"should be a dict by name, not {given!r}", place=table)
        if given and keys.model is None:
            raise InputError("only a model of your own reads it; give model=, or --model", place=f"[{table}]")


def _check_whole_shop(keys: Keys) -> None:
    """So many products can be solved only a category at a time."""
    substitution, count = keys.substitution, len(keys.products)
    past = f"{count:,} products is past the limit of {limits.PRODUCTS:,}"
    if not substitution.within:
        remedy = "use fewer, or name their categories with [substitution] within, which allows"
        raise InputError(
            f"{past}; {remedy} {limits.PRODUCTS_IN_CATEGORIES:,} in one season", keys.products.source, "products"
        )
    states = [keys.demand, *keys.demand.states] if isinstance(keys.demand, Distribution) else []
    has_fill_rates = substitution.rule == "market-share" and keys.products["min_fill_rate"].any()
    for is_given, what in (
        (keys.model is not None, "a model of your own"),
        (keys.replenishment is not None, "[replenishment]"),
        (keys.review is not None, "[review]"),
        (keys.forecast is not None, "[forecast]"),
        (keys.risk is not None, "[risk]"),
        (keys.constraints.max_products is not None, "max_products"),
        (substitution.rule == "matrix", 'rule = "matrix"'),
        (substitution.estimate, "estimate = true"),
        (keys.solver.method != "gradient", "the random walk"),
        (has_fill_rates, "min_fill_rate under the market-share rule"),
        (any(not is_uncorrelated(each.correlation) for each in states), "correlated demand"),
    ):
        if is_given:
            raise InputError(f"{past} with {what}; use fewer, or leave that out", place="products")
    if states and count > limits.INDEPENDENT_DISTRIBUTIONS:
        cause = f"{count:,} products is past the limit of {limits.INDEPENDENT_DISTRIBUTIONS:,} for a distribution"
        raise InputError(f"{cause}; use fewer, or give a history", place="[demand]")
    if (
        largest := np.bincount(keys.products.groups(substitution.within, "[substitution] within")).max()
    ) > limits.PRODUCTS:
        cause = f"a category of {largest:,} products is past the limit of {limits.PRODUCTS:,}; split it"
        raise InputError(cause, place="[substitution] within")


def _check_simulation(keys: Keys) -> None:
    for is_given, table, remedy in (
        (
            keys.constraints.shared or keys.constraints.integer or keys.constraints.max_products is not None,
            "constraints",
            "bound its actions, or hold them to a limit in its step",
        ),
        (keys.decisions, "decisions", "make them actions"),
        (keys.risk, "risk", "its objective is the mean, so put any aversion into its step's profit"),
        (keys.forecast, "forecast", "its periods are drawn alike, so put a season into its state or its period"),
    ):
        if is_given:
            raise InputError(f"does not apply to a Simulation; {remedy}", place=f"[{table}]")


def warn_of_unused(keys: Keys) -> None:
    if keys.model is not None:  # It may read any column.
        if keys.substitution.most_at_stake is not None:
            warn("[substitution] most_at_stake is not used, as your own model says what customers do")
        return
    if keys.constraints.limit_of("space") is None and keys.products.has("space"):
        warn("the products' space is not used, as [constraints] gives no space to limit it to")
    idle = [] if keys.review else [name for name in REVIEW_COLUMNS if (keys.products[name] > 0).any()]
    if unused := [name for name in idle if name != "holding_cost" or keys.replenishment is None]:
        also = ", or for holding_cost a [replenishment] table" * ("holding_cost" in unused)
        warn(f"{listing(unused)} apply only to periodic review, and there is no [review] table{also}")
    if keys.replenishment is None and (unused := list(filter(keys.products.mentions, REPLENISHMENT_COLUMNS))):
        warn(f"{listing(unused)} apply only to stock that keeps, and there is no [replenishment] table")
    if keys.review is not None and keys.products["on_hand"].any():
        warn("on_hand is not used, as periodic review gives the levels to order up to")
    if keys.replenishment is not None:
        free = np.isinf(keys.products["shelf_life"]) & (keys.products["holding_cost"] == 0)
        if names := [name for name, is_free in zip(keys.names, free, strict=True) if is_free]:
            cause = "costs nothing to keep, so it is stocked to almost never run out"
            warn(f"{listing(names)}: {cause}; give a holding_cost or a shelf_life")
        has_rates = keys.substitution.matrix is not None or (keys.products["walk_away"] < 1).any()
        if keys.replenishment.customers_wait and keys.substitution.rule != "none" and has_rates:
            warn('[substitution] is not used, as customers wait for their choice with unmet = "backordered"')


def check_together(keys: Keys, sources: Sources) -> None:
    """Refuse parts that are each valid, but make no sense with one another."""
    review, seller, walks = (
        keys.review is not None,
        sources.given_customers.seller,
        keys.solver.method == "random-walk",
    )
    own, keeps = keys.model is not None, keys.replenishment is not None
    for clash, place, cause in (
        (own and review, "[review]", "it chooses a built-in model, and you have given your own"),
        (own and seller, "[substitution] directed_by", "it chooses a built-in model, and you have given your own"),
        (own and keys.substitution.transfer == "scaled", "[substitution] transfer", "your own model cannot see it"),
        (own and walks, "[solver] method", "the random walk does not apply to a model of your own"),
        (review and seller, "[substitution] directed_by", "under periodic review each customer chooses"),
        (
            review and sources.given_customers.scaled,
            "[substitution] transfer",
            "under periodic review customers move singly",
        ),
        (review and keys.risk, "[risk]", "under periodic review periods repeat, and the objective is their mean"),
        (review and walks, "[solver] method", "the random walk does not apply to periodic review"),
        (keeps and seller, "[substitution] directed_by", "with [replenishment] each customer chooses"),
        (keeps and keys.risk, "[risk]", "with [replenishment] periods repeat, and the objective is their mean"),
        (keeps and walks, "[solver] method", "the random walk does not apply to [replenishment]"),
        (seller and walks, "[solver] method", 'the random walk does not apply to directed_by = "seller"'),
    ):
        if clash:
            raise InputError(f"{cause}; remove it", place=place)
    if keeps and sources.sampler is not None:
        varies = np.any([regime.marginals.spread > 0 for regime in sources.sampler.regimes], axis=0)
        has_no_top = any(regime.marginals.family not in ("uniform", "fuzzy") for regime in sources.sampler.regimes)
        cause = "a min_fill_rate of 1 cannot be reached, as its demand has no upper bound; promise less, such as 0.999"
        keys.products.forbid((keys.products["min_fill_rate"] == 1) & varies & has_no_top, "min_fill_rate", cause)
    if seller:
        cause = 'min_fill_rate has no meaning with directed_by = "seller", who may withhold stock; use min_order'
        keys.products.forbid(keys.products["min_fill_rate"] > 0, "min_fill_rate", cause)
        if sources.sampler or sources.forecaster:
            count = sources.sampler.distribution.scenarios if sources.sampler else SCENARIOS
        else:
            count = len(sources.scenarios)
        limits.check_seller_size(len(keys.products), count)
