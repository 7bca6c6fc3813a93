"""Ma et al.'s random walk (section IV.D), run on every assortment."""

from collections.abc import Callable

import numpy as np

from jaxnv import limits
from jaxnv.core.choices import Choices, subsets
from jaxnv.core.evaluator import BLUR, Surroundings
from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance
from jaxnv.core.newsvendor import critical_ratios, newsvendors
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Clock
from jaxnv.core.settings import Settings
from jaxnv.demand.scenarios import quantiles
from jaxnv.errors import InputError
from jaxnv.models.customer.assortment import Assortment
from jaxnv.models.customer.optimality import residuals

# The paper gives the threshold. It leaves open the walk's lengths, here in units of the products' typical
# spread, and how often step 4 may start again.
THRESHOLD = 0.1
FIRST_LENGTH = 0.5
LAST_LENGTH = 0.005
WALKS = 5


def walk_every_assortment(
    instance: Instance, feasible: Feasible, choices: Choices, settings: Settings, clock: Clock
) -> Found:
    if feasible.constrains or instance.risk is not None:
        cause = 'the random walk knows neither constraints nor risk; use method = "gradient"'
        raise InputError(cause, place="[solver] method")
    choices.check_enumerable(limits.RANDOM_WALK_PRODUCTS, "method", 'use method = "gradient"')
    rng = np.random.default_rng(settings.seed)
    every = subsets(choices.free, choices.pinned)[::-1]
    best, stocked, orders = -np.inf, every[0], np.zeros(len(choices.free))
    for done, row in enumerate(every):
        if done and clock.expired():
            break
        clock.report("Walking", done, len(every))
        assortment = Assortment(instance, row)
        walked = random_walk(assortment, settings.acceptance, rng)
        if (profit := assortment.profit(walked)) >= best:
            best, stocked, orders = profit, row, np.zeros(len(row))
            orders[stocked] = walked
    floors, blur = feasible.floors(stocked[None])[0], BLUR * newsvendors(instance).demand_scale
    around = Surroundings(floors, feasible.ceilings, charge=0 * floors, blur=blur, unit_profits=0 * floors)
    converged = instance.evaluator(stocked).is_stationary(orders, around)
    return Found(stocked, np.maximum(orders, floors), feasible.no_multipliers(), converged, "exhaustive")


def random_walk(assortment: Assortment, acceptance: str, rng: np.random.Generator) -> np.ndarray:
    """From the newsvendor orders, move to the best of n random points at a distance that halves when none is better.

    A point is better if it has more profit or, with `acceptance = "residual"`, a smaller Σ |equation 14|.
    """
    if not assortment.stocked.any():
        return np.zeros(0)
    blocks = list(assortment.arrivals())
    certain, weights = np.hstack([block.certain for block in blocks]), assortment.instance.scenarios.weights
    ratios = critical_ratios(assortment.instance)[assortment.stocked]
    start = np.array([quantiles(row, weights, ratio) for row, ratio in zip(certain, ratios, strict=True)]) * (
        ratios > 0
    )
    unit = np.maximum(certain.std(axis=1), 0.1 * certain.mean(axis=1)).mean()

    def residual(orders: np.ndarray) -> float:
        return float(np.abs(residuals(assortment, orders, LAST_LENGTH * unit, blocks)).sum())

    def score(orders: np.ndarray) -> float:
        return assortment.profit(orders, blocks) if acceptance == "profit" else -residual(orders)

    ends = []
    for _ in range(WALKS):
        ends.append(_walk(start, score, unit, rng))
        if residual(ends[-1][1]) < THRESHOLD:
            break
    return max(ends, key=lambda end: end[0])[1]


def _walk(
    orders: np.ndarray, score: Callable[[np.ndarray], float], unit: float, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    best, length = score(orders), FIRST_LENGTH
    while length > LAST_LENGTH:
        directions = rng.standard_normal((len(orders), len(orders)))
        if len(orders) == 1:
            directions = np.array([[1.0], [-1.0]])  # a single random point would face the wrong way half the time
        points = np.maximum(orders + length * unit * directions / np.linalg.norm(directions, axis=1)[:, None], 0)
        scores = [score(point) for point in points]
        if max(scores) > best:
            best, orders = max(scores), points[np.argmax(scores)]
        else:
            length /= 2
    return best, orders
