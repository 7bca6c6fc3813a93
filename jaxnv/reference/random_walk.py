"""Ma et al.'s random walk (section IV.D), for the orders of one assortment."""

from collections.abc import Callable

import numpy as np

from jaxnv.demand.scenarios import quantiles
from jaxnv.reference.newsvendor import critical_ratios
from jaxnv.reference.optimality import residuals
from jaxnv.reference.season import Shelf

# The paper gives the threshold. It leaves open the walk's lengths, here in units of the products' typical
# spread, and how often step 4 may start again.
THRESHOLD = 0.1
FIRST_LENGTH = 0.5
LAST_LENGTH = 0.005
WALKS = 5


def random_walk(shelf: Shelf, acceptance: str, rng: np.random.Generator) -> np.ndarray:
    """From the newsvendor orders, move to the best of n random points at a distance that halves when none is better.

    A point is better if it has more profit or, with `acceptance = "residual"`, a smaller Σ |equation 14|.
    """
    if not shelf.stocked.any():
        return np.zeros(0)
    blocks = list(shelf.arrivals())
    certain, weights = np.hstack([block.certain for block in blocks]), shelf.season.scenarios.weights
    ratios = critical_ratios(shelf.season)[shelf.stocked]
    start = np.array([quantiles(row, weights, ratio) for row, ratio in zip(certain, ratios, strict=True)]) * (
        ratios > 0
    )
    unit = np.maximum(certain.std(axis=1), 0.1 * certain.mean(axis=1)).mean()

    def residual(orders: np.ndarray) -> float:
        return float(np.abs(residuals(shelf, orders, LAST_LENGTH * unit, blocks)).sum())

    def score(orders: np.ndarray) -> float:
        return shelf.profit(orders, blocks) if acceptance == "profit" else -residual(orders)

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
