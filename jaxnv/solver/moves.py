"""The changes that the local search tries. A move is a row that holds one action for each product."""

import numpy as np

from jaxnv.reference.feasible import Feasible
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.choices import Choices
from jaxnv.solver.fluid import Fluid

KEEP, DROP, STARVE, FEED = range(4)  # starve: stock it, starting from an order of zero; feed: from a full order

_STARVED = 0.25  # of its full order
_VERY_SMALL, _LARGE = 4, 16  # products stocked
_SWAPS = 64
_DISCOUNT = 0.8
_CHAIN_DEPTH = 6
_CHAIN_BRANCHES = 3
_LEEWAY = 0.05  # of a product's stake: how wrong the gain of its flip may be
_DOUBT = 0.3  # how wrong the fluid model may be about what flips gain from one another


class Neighbourhood:
    """The plans a few actions away from one plan."""

    def __init__(self, plan: Candidates, choices: Choices, fluid: Fluid, feasible: Feasible) -> None:
        self._stocked, self._orders, self._prices = plan.stocked[0], plan.orders[0], plan.prices[0]
        # A product that just fails to pay at these prices would be fed nothing, and never show its worth.
        self._eager = fluid.at(_DISCOUNT * self._prices)
        self._unpriced, fluid = fluid, fluid.at(self._prices)
        self._choices, self._fluid, self._feasible = choices, fluid, feasible
        self.flippable, self.is_large = flippable(choices, fluid), self._stocked.sum() > _LARGE
        self.served = self._stocked & ~(self.flippable & (self._orders <= _STARVED * fluid.alone.orders))
        self._flip = np.where(self.served, np.where(choices.free, DROP, STARVE), FEED).astype(np.int8)

    def served_after(self, moves: np.ndarray) -> np.ndarray:
        return np.where(moves == KEEP, self.served, moves == FEED)

    def after(self, moves: np.ndarray) -> Candidates:
        """Warm starts: the orders so far, shifted by the demand that each move sends to them or takes away."""
        stocked = self._stocked_after(moves)
        full = self._fluid.orders(self.served_after(moves), stocked)
        shifted = np.maximum(self._orders + full - self._fluid.orders(self.served, self._stocked), 0)
        if self._prices.any():
            full = self._eager.orders(self.served_after(moves), stocked)
        return Candidates.unpriced(stocked, np.where(moves == KEEP, shifted, full), self._prices)

    def _stocked_after(self, moves: np.ndarray) -> np.ndarray:
        return np.where(moves == KEEP, self._stocked, moves != DROP)

    def allows(self, moves: np.ndarray) -> np.ndarray:
        return self._feasible.allows(self._stocked_after(moves), roughly=True)

    def flips(self, products: np.ndarray) -> np.ndarray:
        """For each of these products, the move that serves it if it is not served, and stops if it is."""
        return self.flipping(np.arange(len(self.served)) == products[:, None])

    def flipping(self, flipped: np.ndarray) -> np.ndarray:
        return flipped * self._flip

    def restarts(self) -> np.ndarray:
        """Moves into another local optimum of the orders, which flips alone do not reach."""
        free, starvable = self._choices.free, self._fluid.starvable
        actions = (
            (DROP, free & self._stocked & ~self.served),
            (FEED, self.served & starvable & (self._orders < 0.8 * self._fluid.orders(self.served, self._stocked))),
            (STARVE, free & (self._stocked & starvable | ~self._stocked & self._fluid.empty_shelf_may_pay)),
        )
        one_each = np.eye(len(free), dtype=np.int8)
        return np.vstack([action * one_each[products] for action, products in actions])

    def swaps(self, gains: np.ndarray) -> np.ndarray:
        """Replacements of one product that chains do not find. `gains` are those of single flips.

        In a very small assortment that is all of them, as the fluid model judges those poorly. Under constraints
        it is the most promising ones, which need no customers in common.
        """
        leaving, coming = (np.flatnonzero(self._choices.free & side) for side in (self._stocked, ~self._stocked))
        most = None if len(leaving) <= _VERY_SMALL else _SWAPS * self._feasible.constrains
        if most == 0:
            return np.zeros((0, len(gains)), np.int8)
        # Resource prices cancel in a swap, so the customers whom one product inherits are valued without them.
        without = self.served ^ (np.arange(len(gains)) == leaving[:, None])
        inherited = (self._unpriced.flip_gains(without) - self._unpriced.flip_gains(self.served))[:, coming].ravel()
        leaving, coming = np.repeat(leaving, len(coming)), np.tile(coming, len(leaving))
        # Either flip alone moves those prices against itself, which shows as a gain below the fluid model's.
        # Two that free and take alike leave the prices be, and win that back.
        crowding = np.maximum(self._fluid.flip_gains(self.served) - gains, 0)
        spent = self._prices @ self._feasible.usage * np.where(self._stocked, self._orders, self._eager.alone.orders)
        alike = 2 * spent[leaving] * spent[coming] / (spent[leaving] ** 2 + spent[coming] ** 2 + 1e-300)
        hope = gains[leaving] + gains[coming] + inherited + alike * (crowding[leaving] + crowding[coming])
        if self.is_large and most:
            most = min(most, max(_SWAPS // 8, int((hope > 0).sum())))
        best = np.argsort(-hope, kind="stable")[:most]
        leaving, coming = leaving[best], coming[best]
        moves, rows = np.zeros((len(leaving), len(self.served)), np.int8), np.arange(len(leaving))
        moves[rows, leaving], moves[rows, coming] = DROP, np.where(self.served[leaving], FEED, STARVE)
        return moves

    def chains(self, gains: np.ndarray, seeds: np.ndarray, least: int, most: int) -> np.ndarray:
        """Swaps and longer exchanges, most promising first: those that may well gain, or `least` of them.

        Each starts with a seed's flip and goes on with the flip that it has made most attractive. `gains` are
        those of single flips; the fluid model supplies only what the flips add to one another.
        """
        if not len(seeds):
            return np.zeros((0, len(gains)), np.int8)
        fluid_gains = self._fluid.flip_gains(self.served)
        negligible = 1e-3 * np.abs(gains[self.flippable]).mean()
        flipped = np.arange(len(gains)) == seeds[:, None]
        hope, shared = gains[seeds], np.zeros(len(seeds))
        leeway, found, hopes = _LEEWAY * self._fluid.unit_stake * self._fluid.alone.spread, [], []
        for depth in range(_CHAIN_DEPTH - 1):
            synergy = self._fluid.flip_gains(self.served ^ flipped) - fluid_gains
            # A flip that pays by itself is found by itself, so only its synergy counts here.
            step = np.minimum(gains, 0) + (1 + _DOUBT) * synergy
            step[flipped | ~self.flippable | (synergy <= negligible)] = -np.inf
            following = np.argsort(-step, axis=1)[:, : _CHAIN_BRANCHES if depth == 0 else 1]
            rows, products = np.repeat(np.arange(len(step)), following.shape[1]), following.ravel()
            possible = np.isfinite(step[rows, products])
            rows, products = rows[possible], products[possible]
            flipped, hope = flipped[rows], hope[rows] + step[rows, products]
            shared = shared[rows] + synergy[rows, products]
            flipped[np.arange(len(rows)), products] = True
            found.append(flipped)
            # Flips that hardly touch one another are no better together than the single flips already tried.
            hopes.append(hope - depth * negligible + np.minimum((flipped * leeway).max(axis=1), shared))
        flipped, hope = np.vstack(found), np.concatenate(hopes)
        unique: dict[bytes, int] = {}
        for row in np.argsort(-hope, kind="stable"):
            if len(unique) >= (most if hope[row] > 0 else least):
                break
            unique.setdefault(flipped[row].tobytes(), row)
        return self.flipping(flipped[list(unique.values())])

    def combined(self, moves: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The best of the gaining moves made together: two of them, four, and so on up to all that still gain."""
        base = self._fluid.value(self.served)
        together, together_value, made = np.zeros(len(self.served), np.int8), base, []
        for at in np.argsort(-gains, kind="stable")[: (gains > 0).sum()]:
            if (together[moves[at] != KEEP] != KEEP).any():
                continue
            alone_value, both_value = self._fluid.value(self.served_after(np.array([moves[at], together + moves[at]])))
            interaction = both_value - together_value - (alone_value - base)
            if gains[at] + interaction > 0 and self.allows((together + moves[at])[None])[0]:
                together, together_value = together + moves[at], both_value
                made.append(together)
        sizes = {len(made) >> halvings for halvings in range(4)} - {0, 1}
        return np.array([made[size - 1] for size in sorted(sizes, reverse=True)], np.int8).reshape(-1, len(together))


def flippable(choices: Choices, fluid: Fluid) -> np.ndarray:
    """Free products, and pinned ones that it may pay to starve."""
    return choices.free | choices.pinned & fluid.starvable
