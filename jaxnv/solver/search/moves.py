"""The changes that the local search tries. A move is a row that holds one action for each product."""

from typing import NamedTuple

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.core.feasible import Feasible
from jaxnv.matrices import ratio
from jaxnv.solver import tuning
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.surrogate import Surrogate

KEEP, DROP, UNDERSTOCK, SERVE = range(4)  # The last two stock a product, from no order or from a full one.


class _Chains(NamedTuple):
    """A row for each chain."""

    flipped: np.ndarray
    gain: np.ndarray  # an optimistic estimate
    synergy: np.ndarray  # the part of that which its flips owe to one another

    def extended(self, steps: np.ndarray, synergy: np.ndarray, branches: int) -> "_Chains":
        """Each chain with each of its best few next flips. A step of minus infinity is not taken."""
        following = np.argsort(-steps, axis=1)[:, :branches]
        rows, products = np.repeat(np.arange(len(steps)), following.shape[1]), following.ravel()
        possible = np.isfinite(steps[rows, products])
        rows, products = rows[possible], products[possible]
        flipped = self.flipped[rows]
        flipped[np.arange(len(rows)), products] = True
        return _Chains(flipped, self.gain[rows] + steps[rows, products], self.synergy[rows] + synergy[rows, products])


class Neighbourhood:
    """The plans a few actions away from one plan. If `paired`, each row of moves has a plan of its own."""

    def __init__(
        self, plan: Candidates, choices: Choices, surrogate: Surrogate, feasible: Feasible, paired: bool = False
    ) -> None:
        rows = slice(None) if paired else 0
        self._stocked, self._orders, self._multipliers = plan.stocked[rows], plan.orders[rows], plan.multipliers[rows]
        self._problem = at = plan.problem
        choices, surrogate, feasible = choices.of(at), surrogate.of(at), feasible.of(at)
        self._uncharged, surrogate = surrogate, surrogate.at(self._multipliers)
        self._choices, self._surrogate, self._feasible = choices, surrogate, feasible
        self.flippable, self.is_large = flippable(choices, surrogate), self._stocked.sum() > tuning.LARGE_ASSORTMENT
        self.served = self._stocked & ~(self.flippable & (self._orders <= tuning.UNDERSTOCKED * surrogate.alone.orders))
        self._flip = np.where(self.served, np.where(choices.free, DROP, UNDERSTOCK), SERVE).astype(np.int8)

    def served_after(self, moves: np.ndarray) -> np.ndarray:
        return np.where(moves == KEEP, self.served, moves == SERVE)

    def after(self, moves: np.ndarray) -> Candidates:
        """Warm starts: the orders so far, shifted by the demand that each move sends to them or takes away."""
        stocked = self._stocked_after(moves)
        full = self._surrogate.orders(self.served_after(moves), stocked)
        shifted = np.maximum(self._orders + full - self._surrogate.orders(self.served, self._stocked), 0)
        return Candidates.unevaluated(stocked, np.where(moves == KEEP, shifted, full), self._multipliers, self._problem)

    def _stocked_after(self, moves: np.ndarray) -> np.ndarray:
        return np.where(moves == KEEP, self._stocked, moves != DROP)

    def allows(self, moves: np.ndarray) -> np.ndarray:
        return self._feasible.allows(self._stocked_after(moves), roughly=True)

    def worth_flipping(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The products whose flips are to be evaluated, and the gain that stands in for each of the others' flips.

        Every move is a row as long as the range. So in a large assortment only the `most` flips that the surrogate
        puts nearest to paying are evaluated, which keeps a round's work in proportion to the range.
        """
        products, surrogate = np.flatnonzero(self.flippable), self._surrogate
        if len(products) <= most or not self.is_large or surrogate.is_measured:
            return products, np.zeros(len(self.served))
        gains = surrogate.flip_gains(self.served)
        nearness = ratio(gains, surrogate.unit_profit * surrogate.alone.demand_scale)[products]
        return np.sort(products[np.argsort(-nearness, kind="stable")[:most]]), np.minimum(gains, 0) * self.flippable

    def flips(self, products: np.ndarray) -> np.ndarray:
        """For each of these products, the move that serves it if it is not served, and stops if it is."""
        return self.flipping(np.arange(len(self.served)) == products[:, None])

    def flipping(self, flipped: np.ndarray) -> np.ndarray:
        return flipped * self._flip

    def restarts(self, with_pinned: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Moves into another local optimum of the orders, which flips alone do not reach, and the plan of each."""
        free, may_understock = self._choices.free, self._surrogate.may_understock
        worth_refilling = self._orders < tuning.WORTH_REFILLING * self._surrogate.orders(self.served, self._stocked)
        actions = np.array(
            [
                DROP * (free & self._stocked & ~self.served),
                SERVE * (self.served & may_understock & worth_refilling),
                UNDERSTOCK
                * (free & (self._stocked & may_understock | ~self._stocked & self._surrogate.empty_shelf_may_pay)),
                self._flip * (self.flippable & ~free & with_pinned),
            ]
        ).reshape(4, -1, free.shape[-1])
        kinds, plans, products = np.nonzero(actions)
        return (np.arange(free.shape[-1]) == products[:, None]) * actions[kinds, plans, products, None].astype(
            np.int8
        ), plans

    def swaps(self, gains: np.ndarray, flipped: Candidates | None = None) -> np.ndarray:
        """Replacements of one product that chains do not find. `gains` are those of single flips.

        In a very small assortment that is all of them, as the surrogate judges those poorly. Under constraints it is
        the most promising ones, which need no customers in common. If the surrogate was only measured, it is also
        those that the single flips point to, whose ascended plans are `flipped`.
        """
        leaving, coming = (np.flatnonzero(self._choices.free & side) for side in (self._stocked, ~self._stocked))
        wanted = self._feasible.constrains or self._surrogate.is_measured
        most = tuning.MOST_SWAPS if len(leaving) <= tuning.VERY_SMALL_ASSORTMENT else tuning.SWAPS * wanted
        if most == 0:
            return np.zeros((0, len(gains)), np.int8)
        if len(leaving) > tuning.MOST_FLIPS and not self._surrogate.is_measured:
            leaving = np.sort(leaving[np.argsort(-gains[leaving], kind="stable")[: tuning.MOST_FLIPS]])
        if self._surrogate.is_measured and flipped is not None:
            inherited = self._inherited_as_seen(leaving, coming, flipped)
        else:
            inherited = self._inherited(leaving, coming)
        leaving, coming = np.repeat(leaving, len(coming)), np.tile(coming, len(leaving))
        estimates = gains[leaving] + gains[coming] + inherited.ravel() + self._crowding(leaving, coming, gains)
        if self.is_large and not self._surrogate.is_measured:
            most = min(most, max(tuning.SWAPS // 8, int((estimates > 0).sum())))
        best = np.argsort(-estimates, kind="stable")[:most]
        leaving, coming = leaving[best], coming[best]
        moves, rows = np.zeros((len(leaving), len(self.served)), np.int8), np.arange(len(leaving))
        moves[rows, leaving], moves[rows, coming] = DROP, np.where(self.served[leaving], SERVE, UNDERSTOCK)
        return moves

    def _inherited(self, leaving: np.ndarray, coming: np.ndarray) -> np.ndarray:
        """What each coming product gains from each leaving one's customers. Charges for resources cancel in a swap."""
        without = self.served ^ (np.arange(len(self.served)) == leaving[:, None])
        return (self._uncharged.flip_gains(without) - self._uncharged.flip_gains(self.served))[:, coming]

    def _inherited_as_seen(self, leaving: np.ndarray, coming: np.ndarray, flipped: Candidates) -> np.ndarray:
        """The same, from how far each order fell when the other product was added: they share those customers."""
        rows = (np.cumsum(self.flippable) - 1)[coming]
        taken = np.maximum(self._orders - flipped.orders[rows], 0)[:, leaving].T
        return taken * self._uncharged.margin[leaving, None]

    def _crowding(self, leaving: np.ndarray, coming: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """What each swap wins back from its two flips' effect on the multipliers.

        A flip alone moves the multipliers against itself, which shows as a gain below the surrogate's. Two flips
        that free and take resources alike leave the multipliers where they were.
        """
        if not self._multipliers.any():
            return np.zeros(len(leaving))
        lost = np.maximum(self._surrogate.flip_gains(self.served) - gains, 0)
        amounts = np.where(self._stocked, self._orders, self._surrogate.alone.orders)
        spent = self._multipliers @ self._feasible.usage * amounts
        alike = 2 * spent[leaving] * spent[coming] / (spent[leaving] ** 2 + spent[coming] ** 2 + 1e-300)
        return alike * (lost[leaving] + lost[coming])

    def chains(self, gains: np.ndarray, seeds: np.ndarray, least: int, most: int) -> np.ndarray:
        """Swaps and longer exchanges, most promising first: those that may well gain, or `least` of them.

        They are ejection chains, as in Lin and Kernighan's search: each starts with a seed's flip, and goes on with
        the flip that it has made most attractive. `gains` are those of single flips, as the scenarios found them.
        The surrogate supplies only the *synergy*, which is what flips add to one another.
        """
        if not len(seeds):
            return np.zeros((0, len(gains)), np.int8)
        alone, negligible = self._surrogate.flip_gains(self.served), 1e-3 * np.abs(gains[self.flippable]).mean()
        leeway = tuning.LEEWAY * self._surrogate.unit_profit * self._surrogate.alone.demand_scale
        chains = _Chains(np.arange(len(gains)) == seeds[:, None], gains[seeds], np.zeros(len(seeds)))
        found, estimates = [], []
        for depth in range(tuning.CHAIN_DEPTH - 1):
            synergy = self._surrogate.flip_gains(self.served ^ chains.flipped) - alone
            # A flip that pays by itself is found by itself, so only its synergy counts here.
            steps = np.minimum(gains, 0) + synergy
            steps[chains.flipped | ~self.flippable | (synergy <= negligible)] = -np.inf
            chains = chains.extended(steps, synergy, branches=tuning.CHAIN_BRANCHES if depth == 0 else 1)
            # Flips that hardly touch one another are no better together than the single flips already tried.
            benefit_of_doubt = np.minimum((chains.flipped * leeway).max(axis=1), chains.synergy)
            found.append(chains.flipped)
            estimates.append(chains.gain - depth * negligible + benefit_of_doubt)
        flipped, optimistic = np.vstack(found), np.concatenate(estimates)
        unique: dict[bytes, int] = {}
        for row in np.argsort(-optimistic, kind="stable"):
            if len(unique) >= (most if optimistic[row] > 0 else least):
                break
            unique.setdefault(flipped[row].tobytes(), row)
        return self.flipping(flipped[list(unique.values())])

    def combined(self, moves: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The best of the gaining moves made together: two of them, four, and so on up to all that still gain."""
        base = self._surrogate.value(self.served)
        together, together_value, made = np.zeros(len(self.served), np.int8), base, []
        for at in np.argsort(-gains, kind="stable")[: (gains > 0).sum()]:
            if (together[moves[at] != KEEP] != KEEP).any():
                continue
            alone_value, both_value = self._surrogate.value(
                self.served_after(np.array([moves[at], together + moves[at]]))
            )
            interaction = both_value - together_value - (alone_value - base)
            if gains[at] + interaction > 0 and self.allows((together + moves[at])[None])[0]:
                together, together_value = together + moves[at], both_value
                made.append(together)
        sizes = {len(made) >> halvings for halvings in range(4)} - {0, 1}
        return np.array([made[size - 1] for size in sorted(sizes, reverse=True)], np.int8).reshape(-1, len(together))


def flippable(choices: Choices, surrogate: Surrogate) -> np.ndarray:
    """Free products, and pinned ones that it may pay to under-stock."""
    return choices.free | choices.pinned & surrogate.may_understock
