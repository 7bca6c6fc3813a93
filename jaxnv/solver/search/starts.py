"""Where the local search starts: feasible local optima of the surrogate, from assortments of every size."""

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.solver import tuning
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.halving import distinct
from jaxnv.solver.search.moves import flippable
from jaxnv.solver.search.surrogate import Surrogate


def surrogate_starts(engine: Engine, choices: Choices, count: int, rng: np.random.Generator) -> Candidates:
    """Most promising first."""
    varied, products = flippable(choices, engine.surrogate), len(choices.free)
    density = np.geomspace(1, 1 / products, count)[:, None]
    served = np.where(varied, rng.random((count, products)) < density, choices.pinned)
    surrogate, brackets = _at_clearing_multipliers(engine, choices, served[:1])
    climbed = _climbed(engine, surrogate, varied, served)
    if surrogate.is_measured:  # Knowing nothing of substitution, every climb ends alike.
        climbed = np.vstack([climbed[:1], served, np.where(varied, _plain_guesses(surrogate, density), choices.pinned)])
    served = np.vstack([climbed, *brackets])
    served = _trimmed(engine, surrogate, choices, served)
    served = served[np.argsort(-surrogate.value(served), kind="stable")]
    return distinct(engine, engine.starts(served, served | choices.pinned, "Choosing starts"))


def _plain_guesses(surrogate: Surrogate, density: np.ndarray) -> np.ndarray:
    """Each product alone, and these parts of the range: the best by what they earn, and the best by margin."""
    products = len(surrogate.margin)
    earnings = surrogate.flip_gains(np.zeros(products, bool)) / surrogate.alone.demand_scale
    ranks = [np.argsort(np.argsort(-merit)) for merit in (earnings, surrogate.margin)]
    return np.vstack([np.eye(products, dtype=bool), *(rank < density * products for rank in ranks)])


def _climbed(engine: Engine, surrogate: Surrogate, varied: np.ndarray, served: np.ndarray) -> np.ndarray:
    served, climbing, floor = served.copy(), np.arange(len(served)), 1e-9 * np.abs(surrogate.alone.worth).max()
    for _ in range(4 * len(varied)):
        gains = np.where(varied, surrogate.flip_gains(served[climbing]), -np.inf)
        rising = gains.max(axis=1) > floor
        climbing, gains = climbing[rising], gains[rising]
        if not len(climbing) or engine.clock.expired():
            break
        # A few flips among many hardly touch one another, so a large range makes them together.
        many = np.minimum((gains > floor).sum(axis=1), served[climbing].sum(axis=1)) // tuning.ONE_IN_A_CLIMB
        if len(varied) >= tuning.PATCHES_FROM and many.max() > 1:
            served[climbing] ^= np.argsort(np.argsort(-gains, axis=1), axis=1) < np.maximum(many, 1)[:, None]
        else:
            served[climbing, gains.argmax(axis=1)] ^= True
    return served


def _at_clearing_multipliers(
    engine: Engine, choices: Choices, served: np.ndarray
) -> tuple[Surrogate, list[np.ndarray]]:
    """The surrogate at multipliers where its best plan about uses up the resources, and the plans met on the way."""
    surrogate, feasible = engine.surrogate, engine.feasible
    met: list[np.ndarray] = []
    if surrogate.rationing is None or not feasible.has_resources:
        return surrogate, met
    varied = flippable(choices, surrogate)
    served = _trimmed(engine, surrogate, choices, _climbed(engine, surrogate, varied, served))
    low, high = feasible.no_multipliers(), surrogate.rationing.highest_multipliers(surrogate.orders(served))[0]
    for _ in range(tuning.MULTIPLIER_HALVINGS if high.any() else 0):
        middle = (low + high) / 2
        surrogate = engine.surrogate.at(middle)
        served = _trimmed(engine, surrogate, choices, _climbed(engine, surrogate, varied, served))
        low, high = (low, middle) if feasible.fits(surrogate.orders(served))[0] else (middle, high)
        met.append(served)
    return surrogate, met[-3:]


def _trimmed(engine: Engine, surrogate: Surrogate, choices: Choices, served: np.ndarray) -> np.ndarray:
    """Drop the least missed products until the constraints allow the rest, or give up on that row."""
    feasible, served = engine.feasible, served.copy()
    rows = np.arange(len(served))
    while len(rows := rows[~feasible.allows(served[rows] | choices.pinned, roughly=True)]):
        hopeless = ~(served[rows] & choices.free).any(axis=1)
        served[rows[hopeless]], rows = choices.fallback, rows[~hopeless]
        droppable, stocked = served[rows] & choices.free, served[rows] | choices.pinned
        gains, floors = (
            np.where(droppable, surrogate.flip_gains(served[rows]), -np.inf),
            feasible.floors(stocked, roughly=True),
        )
        gains[droppable & (floors > feasible.ceilings)] = np.inf
        # Far from feasible, drop several at once.
        many = np.maximum((stocked.sum(axis=1) - feasible.most_products) // 4, droppable.sum(axis=1) // 64).clip(1)
        served[rows] &= ~(droppable & (np.argsort(np.argsort(-gains, axis=1), axis=1) < many[:, None]))
    return served
