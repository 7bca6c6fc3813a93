"""Draws from the joint posterior of demand and substitution, by data augmentation (Tanner and Wong, 1987).

Each sweep takes turns. It moves every period's unknowns; then the rates, with all that is coupled to them; and then,
given demand, it draws the law of demand afresh.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnv.arrays import XLA_OPTIONS
from jaxnv.demand.estimation import density
from jaxnv.demand.estimation.conjugate import redraw_law
from jaxnv.demand.estimation.density import Cells, Evidence, Observed, Shares
from jaxnv.demand.estimation.hamiltonian import Given, move_coupled, move_unknowns
from jaxnv.demand.estimation.noise import Noise
from jaxnv.demand.estimation.state import Prior, State, customers_of, law_of

SWEEPS = 40  # in one compiled call


class Trace(NamedTuple):
    """A row for each sweep."""

    corrections: Float[Array, "sweeps series"]  # the total of demand less sales
    walk_away: Float[Array, "sweeps products"]
    matrix: Float[Array, "sweeps products products"] | None


@functools.partial(jax.jit, static_argnames="learns_rates", compiler_options=XLA_OPTIONS)
def sweep(
    state: State, observed: Observed, prior: Prior, key: Array, tuning: Array, learns_rates: bool
) -> tuple[State, Trace, Cells]:
    """The state after some sweeps, their trace, and the last one's demand. Step sizes adapt while `tuning` is 1."""

    def once(carry: tuple[State, Cells], key: Array) -> tuple[tuple[State, Cells], Trace]:
        state, _ = carry
        noise, law = Noise.drawn(key, state), law_of(state, observed)
        spread = density.spread_of(law, observed)
        shares = Shares.of(state.share, prior.peers, prior.affordable, len(prior.walk_away), observed)
        given = Given(observed, prior, shares, Evidence.of(spread, observed))
        state = move_unknowns(state, law, spread, given, noise, tuning)
        state = move_coupled(state, law, given, noise, tuning, learns_rates)
        customers = customers_of(state.rates, shares, prior)
        sent = density.arriving(state.unknowns, customers, observed)
        demand = density.demand_of(state.unknowns, sent, observed)
        recorded, counts = _as_recorded(demand, sent, observed), observed.listed * observed.by_series(observed.learn)
        state = redraw_law(state, law_of(state, observed), demand, observed, prior, noise)
        if prior.share is None:
            means = (recorded * counts).sum(axis=1, keepdims=True) / jnp.maximum(counts.sum(axis=1, keepdims=True), 1)
            state = state._replace(share=means * observed.unit)
        going = customers.destinations
        matrix = None if isinstance(going, Shares) else customers.staying[:, None] * going
        corrections = ((recorded - observed.sales) * counts).sum(axis=1) * observed.unit[:, 0]
        return (state, recorded), Trace(corrections, 1 - customers.staying, matrix)

    (state, demand), trace = jax.lax.scan(once, (state, observed.sales), jax.random.split(key, SWEEPS))
    return state, trace, demand


def _as_recorded(demand: Cells, sent: Cells, observed: Observed) -> Cells:
    """As a till would have shown it with no sell-outs: whole if sales are, and just the sales where nothing hid it."""
    sales = observed.sales
    demand = jnp.where(observed.measured & (observed.counted == 0), sales - sent, demand)
    demand = jnp.where(observed.sold_out, jnp.maximum(demand, sales - sent), jnp.minimum(demand, sales))
    demand = jnp.where(observed.counted > 0, jnp.round(demand * observed.unit) / observed.unit, demand)
    return jnp.where(observed.listed & (observed.sold_out | (sent > 1e-6)), jnp.maximum(demand, 0), sales)
