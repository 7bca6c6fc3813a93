"""Take each mechanism of the search out in turn, and measure what the plans and the time lose.

python -m experiments.ablation [--seed S] [--times N] [NAME ...]

A tuning constant is taken out by giving it the value at which it does nothing. Sizes of batches, budgets of work and
numbers of steps have no such value, so they are taken out with the mechanism that they belong to.
"""

import argparse
import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxnv
from experiments import cases, own_models, review_cases
from jaxnv.solver import at_stake, tuning
from jaxnv.solver.search import assortments, finish, halving, local, moves, starts, surrogate

NOTICEABLE = 1e-4  # of a plan's objective


def varied(seed: int, count: int, scenarios: int = 512) -> jaxnv.Problem:
    return cases.varied_problem(seed, count, own_models.RULES[seed % 2], scenarios)


def constrained(seed: int, count: int, scenarios: int = 512) -> jaxnv.Problem:
    return cases.constrained_problem(seed, count, own_models.RULES[seed % 2], scenarios)


def on_a_budget(problem: jaxnv.Problem, seed: int) -> jaxnv.Problem:
    usual = float(problem.products["cost"] @ problem.scenarios.mean)
    return problem.changed({"constraints.budget": usual * (0.3 + 0.07 * (seed % 10))})


def own(seed: int, count: int, scenarios: int = 512) -> jaxnv.Problem:
    return own_models.both_ways(cases.varied_problem(seed, count, "market-share", scenarios))[1]


def with_discount(orders, stocked, demand, products, plus):
    """An order of at least `bulk` units costs 15% less for every unit."""
    cost = products["cost"] * jnp.where(orders >= products["bulk"], 0.85, 1)
    return (products["price"] * (orders - plus(orders - demand)) - cost * orders).sum()


def discounted(seed: int) -> jaxnv.Problem:
    rng = np.random.default_rng(seed)
    mean = rng.uniform(20, 100, 4)
    products = {"name": list("abcd"), "price": rng.uniform(7, 12, 4), "cost": 5, "mean": mean, "std": 0.3 * mean}
    products["bulk"] = np.round(mean * rng.uniform(1, 1.6, 4))
    return on_a_budget(jaxnv.Problem(products, jaxnv.Distribution("gamma", scenarios=512), model=with_discount), seed)


# Each family has a number of problems, and makes one from a seed.
FAMILIES: dict[str, tuple[int, Callable[[int], jaxnv.Problem]]] = {
    "10 products": (100, lambda seed: varied(seed, 10)),
    "24 scenarios": (60, lambda seed: varied(seed, 6, 24)),
    "budget, 10": (40, lambda seed: on_a_budget(varied(seed, 10), seed)),
    "packs, 6": (60, lambda seed: constrained(seed, 6, 24)),
    "20 products": (80, lambda seed: varied(seed, 20)),
    "40 products": (30, lambda seed: varied(seed, 40)),
    "budget, 40": (16, lambda seed: on_a_budget(varied(seed, 40), seed)),
    "packs, 40": (10, lambda seed: constrained(seed, 40)),
    "100 products": (16, lambda seed: varied(seed, 100)),
    "200 products": (6, lambda seed: cases.random_problem(seed, 200, own_models.RULES[seed % 2], 1024)),
    "tight limits": (3, cases.tight_problem),
    "at stake": (20, lambda seed: cases.mixed_range(seed, 6, 24, walk_away=0.2, most=0.01)),
    "review": (6, lambda seed: review_cases.review_problem(seed, 4, "market-share", 60)),
    "own, 24 scenarios": (12, lambda seed: own(seed, 6, 24)),
    "own, 20": (10, lambda seed: own(seed, 20)),
    "discounts": (12, discounted),
}
SMALL, LOCAL = ("10 products", "24 scenarios"), ("20 products", "40 products", "budget, 40")


def constant(**values: object) -> contextlib.AbstractContextManager:
    return mock.patch.multiple(tuning, **values)


def replaced(owner: object, name: str, value: object) -> contextlib.AbstractContextManager:
    return mock.patch.object(owner, name, value)


def plain_margin(instance, _) -> np.ndarray:
    return np.maximum(instance.products["price"] - instance.products["cost"], 0)


# Each mechanism has the change that takes it out, and the families in which it runs.
MECHANISMS: dict[str, tuple[contextlib.AbstractContextManager, tuple[str, ...]]] = {
    "pruning between rounds": (replaced(halving, "_not_behind", lambda run, *_: run.ranked()), ("10 products",)),
    "first look": (replaced(assortments, "FIRST_LOOK", tuning.FIRST_LOOK._replace(slack=np.inf)), ("24 scenarios",)),
    "screen by surrogate": (constant(LEAST_SCREENED=2**20), ("10 products",)),
    "restarts": (replaced(assortments, "_improved", lambda _, leaders: leaders), SMALL),
    "restarts' slack": (constant(RESTART_SLACK=0), SMALL),
    "refilling": (constant(WORTH_REFILLING=0), (*SMALL, "20 products")),
    "under-stocked starts": (replaced(surrogate.Surrogate, "worth_serving", lambda _, stocked: stocked), SMALL),
    "overflow's spread": (constant(SPILL=0), (*SMALL, "20 products")),
    "overflow's yield": (constant(STOCK_OUT_YIELD=1), ("10 products", "20 products", "40 products")),
    "risk of displaced demand": (
        replaced(surrogate, "_margin_on_displaced_demand", plain_margin),
        ("10 products", "20 products", "40 products"),
    ),
    "ridges": (constant(RIDGE_SLOPE=np.inf), ("10 products", "20 products")),
    "perturbation": (constant(MOST_PERTURBATION_ROUNDS=0), ("24 scenarios",)),
    "extra steps among kinks": (constant(MOST_EXTRA_STEPS_AMONG_KINKS=1), ("24 scenarios", "packs, 6")),
    "moves onto kinks": (replaced(finish, "onto_kinks", lambda _, __, orders, *___: orders), ("24 scenarios",)),
    "second descent": (constant(DESCENTS=1), LOCAL),
    "same basin": (constant(SAME_BASIN=0), ("40 products", "200 products")),
    "hopeless starts": (constant(HOPELESS_START=np.inf), ("40 products", "own, 20")),
    "chains": (constant(CHAINS=1), LOCAL),
    "chains' branches": (constant(CHAIN_BRANCHES=1), (*LOCAL, "100 products")),
    "chains' leeway": (constant(LEEWAY=0), LOCAL),
    "swaps": (constant(SWAPS=0), ("budget, 40", "packs, 40")),
    "every swap of a very small assortment": (constant(VERY_SMALL_ASSORTMENT=0), LOCAL),
    "crowding": (replaced(moves.Neighbourhood, "_crowding", lambda *_: 0), ("budget, 40", "packs, 40")),
    "clearing multipliers": (
        replaced(starts, "_at_clearing_multipliers", lambda engine, *_: (engine.surrogate, [])),
        ("budget, 40", "packs, 40"),
    ),
    "screen of moves": (constant(LARGE_ASSORTMENT=10**6), ("40 products",)),
    "screen's slack": (constant(SCREEN_SLACK=0), ("40 products", "budget, 40")),
    "trial's error": (constant(TRIAL_ERROR=0), ("40 products", "budget, 40")),
    "lost in rounding": (constant(LOST_IN_ROUNDING=0), ("packs, 40",)),
    "patches": (replaced(local, "has_patches", lambda _: False), ("200 products",)),
    "patches' error": (constant(NEGLECTED=0), ("100 products", "200 products")),
    "flips made together": (constant(ONE_IN_A_CLIMB=10**9), ("200 products",)),
    "pairs of pack moves": (constant(PAIRED_MOVES=1), ("packs, 6",)),
    "pack restarts": (constant(PACK_RESTARTS=0), ("packs, 6",)),
    "relaxation's error": (constant(RELAXATION_ERROR=0), ("packs, 6", "packs, 40")),
    "exchanges": (constant(EXCHANGE_WORK=0), ("tight limits",)),
    "searches at smaller rates": (constant(SEARCHES_AT_SMALLER_RATES=0), ("at stake",)),
    "walks to the stake": (replaced(at_stake.Stake, "_walks", lambda *_: []), ("at stake",)),
    "safe moves": (constant(SAFE_MOVE_WORK=0), ("at stake",)),
    "fewer leaders if pairwise": (constant(LEADERS_IF_PAIRWISE=48), ("review",)),
    "compass search": (constant(COMPASS_CELLS=0), ("own, 24 scenarios",)),
    "approach": (constant(MOST_APPROACHES=0), ("own, 24 scenarios", "own, 20")),
    "slack of measured scales": (constant(MEASURED_SLACK=1), ("own, 24 scenarios", "own, 20")),
    "more descents if measured": (constant(MEASURED_DESCENTS=2), ("own, 20",)),
    "scan for peaks": (constant(SCAN_ROUNDS=0), ("discounts",)),
    "sets of jumps": (constant(EDGE_SETS=0), ("discounts",)),
}


@functools.cache
def problems_of(family: str, first_seed: int, times: int) -> list[jaxnv.Problem]:
    """The feasible ones. Each is solved once here, so that no timing has compilation in it."""
    count, make = FAMILIES[family]
    problems = []
    for seed in range(first_seed, first_seed + times * count):
        with contextlib.suppress(jaxnv.InputError):
            jaxnv.solve(problem := make(seed))
            problems.append(problem)
    return problems


def solved(problems: list[jaxnv.Problem]) -> tuple[np.ndarray, float]:
    """Their objectives, and the processor time of all the solves."""
    began = time.process_time()
    return np.array([jaxnv.solve(problem).objective for problem in problems]), time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--times", type=int, default=1, help="a multiple of each family's number of problems")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    in_full = functools.cache(lambda family: solved(problems_of(family, arguments.seed, arguments.times)))
    print(f"jax {jax.__version__}\n\n| without | problems | worse | better | worst | time |\n|---|---|---|---|---|---|")
    for name in arguments.names or MECHANISMS:
        removal, families = MECHANISMS[name]
        before = [in_full(family) for family in families]
        with removal:
            after = [solved(problems_of(family, arguments.seed, arguments.times)) for family in families]
        then, now = (np.concatenate([objectives for objectives, _ in runs]) for runs in (before, after))
        change = (now - then) / np.where(then != 0, np.abs(then), 1)
        slower = sum(seconds for _, seconds in after) / sum(seconds for _, seconds in before)
        counts = f"{len(change)} | {(change < -NOTICEABLE).sum()} | {(change > NOTICEABLE).sum()}"
        print(f"| {name} | {counts} | {change.min():+z.3%} | {slower:.2f}× |", flush=True)


if __name__ == "__main__":
    main()
