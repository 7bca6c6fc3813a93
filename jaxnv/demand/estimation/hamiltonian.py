"""The Markov chain's two moves by Hamiltonian Monte Carlo (Neal, 2011), both with the factors integrated out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr
from jaxtyping import Array

from jaxnv.demand.estimation import density
from jaxnv.demand.estimation.density import Cells, Customers, Evidence, Law, Observed, Shares
from jaxnv.demand.estimation.noise import Noise
from jaxnv.demand.estimation.state import (
    FACTORS,
    Coupled,
    Prior,
    State,
    customers_of,
    law_about,
    least_information,
    log_prior,
    no_shift,
)

_LEAPS = 7  # leapfrog steps in an update of the unknown demand
_COUPLED_LEAPS = 12  # leapfrog steps in the coupled update, when it also learns the substitution rates
_LEAPS_WITHOUT_RATES = 3  # leapfrog steps in the coupled update, when the rates are given
_ACCEPTANCE = 0.78
# Of the change in the customers sent to a product, the part that its own demand gives up. It is less than all, as a
# product whose demand falls sends fewer customers itself. Any value leaves the posterior the same.
_GIVEN_UP = 0.8


class Given(NamedTuple):
    """What neither move changes."""

    observed: Observed
    prior: Prior
    shares: Shares
    evidence: Evidence


class _Path(NamedTuple):
    end: Array
    carried: Any
    momentum: Array
    change: Array  # in the log density
    squared_slope: Array  # its mean along the way


def _leapfrog(
    value_and_slope: Callable[[Array, Any], tuple[Array, Array]],
    at: Array,
    momentum: Array,
    step: Array,
    leaps: int,
    shape: tuple[int, ...],
    carried: Any = None,
    carry: Callable[[Any, Array, Array], Any] = lambda *_: None,
) -> _Path:
    """The value has this `shape`. What is `carried` has no momentum, and follows each leap as `carry` says."""

    def leap(number: Array, so_far: tuple[_Path, Array]) -> tuple[_Path, Array]:
        (at, carried, momentum, _, squares), first = so_far
        value, slope = value_and_slope(at, carried)
        momentum = momentum + step * slope * jnp.where((number == 0) | (number == leaps), 0.5, 1)
        to, first = at + step * momentum * (number < leaps), jnp.where(number == 0, value, first)
        return _Path(to, carry(carried, at, to), momentum, value - first, squares + slope**2 / (leaps + 1)), first

    blank = jnp.zeros(shape, at.dtype)
    return jax.lax.fori_loop(0, leaps + 1, leap, (_Path(at, carried, momentum, blank, jnp.zeros_like(at)), blank))[0]


def _jittered(step: Array, normal: Array) -> Array:
    """A path of one fixed length could end where it began every time."""
    return step * (0.6 + 0.6 * ndtr(normal))


def _accepted(change: Array, step: Array, normal: Array, tuning: Array) -> tuple[Array, Array]:
    """And the step size, nudged toward the aimed rate of acceptance."""
    chance = jnp.exp(jnp.minimum(jnp.nan_to_num(change, nan=-jnp.inf), 0))
    step = jnp.clip(step * jnp.exp(0.15 * tuning * (chance - _ACCEPTANCE)), 1e-3, 1.0)
    return ndtr(normal) < chance, step


def move_unknowns(state: State, law: Law, spread: Cells, given: Given, noise: Noise, tuning: Array) -> State:
    """All the periods move at once, and each is accepted or rejected alone."""
    observed, prior, shares, evidence = given
    customers = customers_of(state.rates, shares, prior)

    def value_and_slope(unknowns: Cells, _: None) -> tuple[Array, Cells]:
        values, back = jax.vjp(lambda at: density.log_density(at, customers, law, evidence, observed), unknowns)
        return values, back(jnp.ones_like(values))[0]

    scale = jax.lax.rsqrt(spread**-2 + evidence.precision)
    steps, momentum = _jittered(state.steps, noise.chances[0]), noise.momentum
    path = _leapfrog(value_and_slope, state.unknowns, momentum, observed.by_series(steps) * scale, _LEAPS, steps.shape)
    change = path.change + observed.by_store(momentum**2 - path.momentum**2) / 2
    taken, steps = _accepted(change, state.steps, noise.chances[1], tuning)
    return state._replace(unknowns=jnp.where(observed.by_series(taken), path.end, state.unknowns), steps=steps)


def move_coupled(state: State, law: Law, given: Given, noise: Noise, tuning: Array, learns_rates: bool) -> State:
    """Move the rates together with all that would otherwise hold them in place.

    More substitution explains the same sales as a higher and more correlated demand does, so those parameters move
    with the rates. The hidden demand holds them tighter still: a product that sold out only because of the customers
    sent to it forbids a rate that sends fewer. So the unknowns u are carried along, and keep the number who wanted each
    product nearly the same. With θ for the parameters, p for their momentum and J = ∂sent/∂θ at u, the motion is

        θ′ = p,   u′ = −c J p,   p′ = ∂L/∂θ − c Jᵀ ∂L/∂u,

    where L is the log posterior, and c is a constant for each cell. Then L′ = p·p′, so the energy is conserved. No
    product sends customers to itself, so u′ has no divergence, and volume is conserved too. Negating p retraces the
    path. The usual test of the energy therefore leaves the posterior invariant, with no Jacobian. The midpoint rule
    carries u. Its error in volume is of the third order in one leap's change of the rates, and is ignored.
    """
    observed, prior, shares, evidence = given
    columns, momentum = prior.coupled, noise.coupled_momentum
    first = Coupled(
        state.rates,
        jnp.asarray(no_shift(prior)),
        state.coefficients[:, columns],
        state.common[columns],
        state.curvature_logit,
        jnp.log(state.noise),
    )
    start, unravel = ravel_pytree(first)
    design = jnp.moveaxis(observed.design[:, :, columns[:-FACTORS]], 2, 0)
    # Only a bound holds the rates back, and a product that was not on sale at all has none.
    given_up = _GIVEN_UP * (evidence.sharpness != 0) * observed.by_series(observed.learn)

    def customers(at: Array) -> Customers:
        return customers_of(unravel(at).shifted_rates(prior), shares, prior)

    def log_posterior(at: Array, unknowns: Cells) -> Array:
        now = unravel(at)
        changes = now.coefficients - first.coefficients
        mean = law.mean + sum(values * changes[:, number, None] for number, values in enumerate(design))
        loadings, variance = now.coefficients[:, -FACTORS:], jnp.exp(now.log_noise)
        trial = law_about(mean, loadings, variance, now.curvature_logit, law.tail_weight, observed)
        periods = density.log_density(unknowns, customers(at), trial, evidence, observed)
        periods += density.log_normaliser(trial, observed)
        return jnp.where(observed.learn > 0, periods, 0).sum() + log_prior(now, state.variances, prior)

    def value_and_slope(at: Array, unknowns: Cells) -> tuple[Array, Array]:
        value, (slope, pull) = jax.value_and_grad(log_posterior, (0, 1))(at, unknowns)
        if learns_rates:
            _, back = jax.vjp(lambda at: density.arriving(unknowns, customers(at), observed), at)
            slope -= back(given_up * pull)[0]
        return value, slope

    def carry(unknowns: Cells, at: Array, to: Array) -> Cells:
        if not learns_rates:
            return unknowns
        more = customers(to).less(customers(at))
        halfway = unknowns - given_up * density.arriving(unknowns, more, observed) / 2
        return unknowns - given_up * density.arriving(halfway, more, observed)

    free = learns_rates | (jnp.arange(len(start)) >= len(first.rates) + len(first.shift))
    information = jnp.maximum(state.information, ravel_pytree(least_information(first, state.variances, prior))[0])
    step = _jittered(state.coupled_step, noise.coupled_chances[0]) * free * jax.lax.rsqrt(information)
    leaps = _COUPLED_LEAPS if learns_rates else _LEAPS_WITHOUT_RATES
    path = _leapfrog(value_and_slope, start, momentum, step, leaps, (), state.unknowns, carry)
    change = path.change + (momentum**2 - path.momentum**2).sum() / 2
    taken, step = _accepted(change, state.coupled_step, noise.coupled_chances[1], tuning)
    # At equilibrium, the mean of a squared slope is the curvature. A path that was rejected may have run wild.
    measured = jnp.where(taken, jnp.clip(path.squared_slope, 1, 20 * information), state.information)
    last = unravel(jnp.where(taken, path.end, start))
    return state._replace(
        unknowns=jnp.where(taken, path.carried, state.unknowns),
        rates=last.shifted_rates(prior),
        coefficients=state.coefficients.at[:, columns].set(last.coefficients),
        common=state.common.at[columns].set(last.common),
        curvature_logit=last.curvature_logit,
        noise=jnp.exp(last.log_noise),
        coupled_step=step,
        information=state.information + 0.05 * tuning * (measured - state.information),
    )
