"""Where the local search starts: feasible local optima of the fluid model, from assortments of every size."""

import numpy as np

from jaxnv.solver.candidates import Candidates
from jaxnv.solver.choices import Choices
from jaxnv.solver.engine import Engine
from jaxnv.solver.fluid import Fluid
from jaxnv.solver.moves import flippable
from jaxnv.solver.race import distinct

_PRICE_HALVINGS = 7


def fluid_starts(engine: Engine, choices: Choices, count: int, rng: np.random.Generator) -> Candidates:
    """Most promising first."""
    varied, products = flippable(choices, engine.fluid), len(choices.free)
    density = np.geomspace(1, 1 / products, count)[:, None]
    served = np.where(varied, rng.random((count, products)) < density, choices.pinned)
    fluid, brackets = _at_clearing_prices(engine, choices, served[:1])
    served = np.vstack([_climbed(engine, fluid, varied, served), *brackets])
    served = _trimmed(engine, fluid, choices, served)
    served = served[np.argsort(-fluid.value(served), kind="stable")]
    return distinct(engine, engine.fluid.starts(served, served | choices.pinned))


def _climbed(engine: Engine, fluid: Fluid, varied: np.ndarray, served: np.ndarray) -> np.ndarray:
    served, climbing, floor = served.copy(), np.arange(len(served)), 1e-9 * np.abs(fluid.alone.worth).max()
    for _ in range(4 * len(varied)):
        gains = np.where(varied, fluid.flip_gains(served[climbing]), -np.inf)
        rising = gains.max(axis=1) > floor
        climbing = climbing[rising]
        if not len(climbing) or engine.clock.expired():
            break
        served[climbing, gains[rising].argmax(axis=1)] ^= True
    return served


def _at_clearing_prices(engine: Engine, choices: Choices, served: np.ndarray) -> tuple[Fluid, list[np.ndarray]]:
    """The fluid model at prices where its best plan about uses up the resources, and the plans met on the way."""
    fluid, feasible = engine.fluid, engine.feasible
    met: list[np.ndarray] = []
    if fluid.rationing is None or not feasible.has_resources:
        return fluid, met
    varied = flippable(choices, fluid)
    served = _trimmed(engine, fluid, choices, _climbed(engine, fluid, varied, served))
    low, high = np.zeros(2), fluid.rationing.highest_prices(fluid.orders(served))[0]
    for _ in range(_PRICE_HALVINGS if high.any() else 0):
        middle = (low + high) / 2
        fluid = engine.fluid.at(middle)
        served = _trimmed(engine, fluid, choices, _climbed(engine, fluid, varied, served))
        low, high = (low, middle) if feasible.fits(fluid.orders(served))[0] else (middle, high)
        met.append(served)
    return fluid, met[-3:]


def _trimmed(engine: Engine, fluid: Fluid, choices: Choices, served: np.ndarray) -> np.ndarray:
    """Drop the least missed products until the constraints allow the rest, or give up on that row."""
    feasible, served = engine.feasible, served.copy()
    rows = np.arange(len(served))
    while len(rows := rows[~feasible.allows(served[rows] | choices.pinned, roughly=True)]):
        hopeless = ~(served[rows] & choices.free).any(axis=1)
        served[rows[hopeless]], rows = choices.fallback, rows[~hopeless]
        droppable, stocked = served[rows] & choices.free, served[rows] | choices.pinned
        gains, floors = (
            np.where(droppable, fluid.flip_gains(served[rows]), -np.inf),
            feasible.floors(stocked, roughly=True),
        )
        gains[droppable & (floors > feasible.ceilings)] = np.inf
        # Far from feasible, drop several at once.
        many = np.maximum((stocked.sum(axis=1) - feasible.most_products) // 4, droppable.sum(axis=1) // 64).clip(1)
        served[rows] &= ~(droppable & (np.argsort(np.argsort(-gains, axis=1), axis=1) < many[:, None]))
    return served
