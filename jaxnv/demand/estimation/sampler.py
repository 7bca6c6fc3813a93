"""Draws from the joint posterior of demand and substitution, by data augmentation (Tanner and Wong, 1987).

Each sweep takes turns. Hamiltonian Monte Carlo (Neal, 2011) moves every period's unknowns at once, with the factors
integrated out, and accepts or rejects each period alone. It then moves the customers' rates. Given demand, the
regression, its factors and its variances are conjugate. The regression's common part is drawn both with the series'
departures held and with their coefficients held, as either alone can stick (Yu and Meng, 2011).
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Array, Float, Int

from jaxnv.demand.estimation import density
from jaxnv.demand.estimation.density import Cells, Customers, Law, Observed, PerSeries
from jaxnv.matrices import Matrix
from jaxnv.smooth.arrays import dot

FACTORS = 3
SWEEPS = 50  # in one compiled call
# Of the logit of walk_away about its prior: for all the products alike, and for one. A shop's products may be much
# the same or quite different, and the data say which.
COMMON_SPREAD, OWN_SPREADS = 1.2, (0.25, 0.8)
_DESTINATION_SPREAD = 0.8  # of the log of each entry of a matrix, about its prior
_LEAPS, _RATE_LEAPS = 8, 5
_ACCEPTANCE = 0.72
_TAILS = (4.0, 6.0, 10.0, 20.0, 50.0, 200.0)  # Student's degrees of freedom
_CURVATURE_SPREAD = 1.3  # of its logit, about its prior
_PRIOR_COUNT = 2.0  # the observations that a variance's prior is worth


class Prior(NamedTuple):
    walk_away: Float[Array, " products"]
    share: PerSeries | None  # as the user gave it; else it follows demand
    destinations: Float[Array, "products products"] | None
    peers: Matrix | None  # This and the next are as in `Customers`.
    affordable: Matrix | None
    noise: PerSeries  # a guess at the spread of each series' own error
    curvature_logit: PerSeries
    block: Int[Array, " columns"]  # of the design's columns, then of the factors'
    spreads: Float[Array, "2 blocks"]  # of a series' departures and of the common part: where their priors lean
    learnt: Float[Array, " blocks"]  # 0 for a block whose spreads stand


class State(NamedTuple):
    unknowns: Cells
    rates: Array  # the logit of walk_away less its prior's; for a matrix, then the logs of its entries over theirs
    share: PerSeries
    curvature_logit: PerSeries
    coefficients: Float[Array, "series columns"]
    common: Float[Array, " columns"]
    variances: Float[Array, "2 blocks"]
    noise: PerSeries  # a variance
    calm: Float[Array, "stores periods"]
    steps: Float[Array, "stores periods"]
    rate_step: Array
    rate_information: Array


class Trace(NamedTuple):
    """A row for each sweep."""

    corrections: Float[Array, "sweeps series"]  # the total of demand less sales
    walk_away: Float[Array, "sweeps products"]
    matrix: Float[Array, "sweeps products products"] | None


def start(observed: Observed, prior: Prior) -> State:
    """Made in NumPy, so that nothing is compiled for it."""
    series, products, columns = len(observed.sales), len(prior.walk_away), len(prior.block)
    rates = np.zeros(products * (1 if prior.destinations is None else products + 1))
    unknowns = np.where(observed.sold_out, np.maximum(1.15 * observed.sales, observed.sales == 0), observed.sales)
    coefficients = np.zeros((series, columns))
    coefficients[:, -FACTORS] = prior.noise[:, 0] / 2
    state = {
        "unknowns": np.where(observed.listed, unknowns, 1),
        "rates": rates,
        "share": observed.unit if prior.share is None else prior.share,
        "curvature_logit": prior.curvature_logit,
        "coefficients": coefficients,
        "common": np.zeros(columns),
        "variances": (prior.spreads * (1 + 2 * prior.learnt)) ** 2,
        "noise": prior.noise**2,
        "calm": np.ones(observed.learn.shape),
        "steps": np.full(observed.learn.shape, 0.1),
        "rate_step": np.array(0.2),
        "rate_information": rates + 30,
    }
    return State(**jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), state))


@functools.partial(jax.jit, static_argnames="learns_rates")
def sweep(
    state: State, observed: Observed, prior: Prior, key: Array, tuning: Array, learns_rates: bool
) -> tuple[State, Trace, Cells]:
    """The state after some sweeps, their trace, and the last one's demand. Step sizes adapt while `tuning` is 1."""

    def once(carry: tuple[State, Cells], key: Array) -> tuple[tuple[State, Cells], Trace]:
        state, _ = carry
        keys = jax.random.split(key, 4)
        law = _law(state, observed)
        spread = density.spread_of(law, observed)
        state = _move_unknowns(state, law, spread, observed, prior, keys[0], tuning)
        if learns_rates:
            state = _move_rates(state, law, spread, observed, prior, keys[1], tuning)
        customers = _customers(state.rates, state.share, prior)
        sent = density.arriving(state.unknowns, customers, observed)
        demand = density.demand_of(state.unknowns, sent, observed)
        recorded, counts = _as_recorded(demand, sent, observed), observed.listed * observed.by_series(observed.learn)
        state = _redraw_law(state, law, demand, observed, prior, keys[2])
        if prior.share is None:
            means = (recorded * counts).sum(axis=1, keepdims=True) / jnp.maximum(counts.sum(axis=1, keepdims=True), 1)
            state = state._replace(share=means * observed.unit)
        matrix = None if customers.destinations is None else customers.staying[:, None] * customers.destinations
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


def _customers(rates: Array, share: PerSeries, prior: Prior) -> Customers:
    products = len(prior.walk_away)
    # This is the logistic of the prior's logit plus the rate, in a form that leaves a given 0 or 1 exact.
    odds = prior.walk_away * jnp.exp(rates[:products])
    staying = (1 - prior.walk_away) / (odds + 1 - prior.walk_away)
    if prior.destinations is None:
        return Customers(staying, share, None, prior.peers, prior.affordable)
    weights = prior.destinations * jnp.exp(rates[products:].reshape(products, products))
    return Customers(staying, share, weights / jnp.maximum(weights.sum(axis=1, keepdims=True), 1e-20))


def _law(state: State, observed: Observed) -> Law:
    precision, loadings = 1 / state.noise, state.coefficients[:, -FACTORS:]
    # By Woodbury's identity, with the factors' posterior precision as R Rᵀ, `common` is diag(precision) Λ R⁻ᵀ.
    root = _factor_root(loadings, precision, observed)
    common = solve_triangular(root[observed.store], (loadings * precision)[:, :, None], lower=True)[:, :, 0]
    mean = (observed.design * state.coefficients[:, None, :-FACTORS]).sum(axis=2)
    return Law(mean, _curvature(state.curvature_logit), precision, common, state.calm)


def _curvature(logit: PerSeries) -> PerSeries:
    return 0.02 + 0.98 * jax.nn.sigmoid(logit)


def _factor_root(loadings: Array, precision: PerSeries, observed: Observed) -> Array:
    outer = (loadings * precision)[:, :, None] * loadings[:, None, :]
    return jnp.linalg.cholesky(jnp.eye(FACTORS) + observed.by_store(outer))


def _leapfrog(
    value_and_slope: Callable[[Array], tuple[Array, Array]], at: Array, momentum: Array, step: Array, leaps: int
) -> tuple[Array, Array, Array, Array]:
    """Where it ends and with what momentum, the change in the value, and the slope where it began."""

    def leap(number: Array, carry: Any) -> Any:
        at, momentum, _, first_value, first_slope = carry
        value, slope = value_and_slope(at)
        momentum = momentum + step * slope * jnp.where((number == 0) | (number == leaps), 0.5, 1)
        first_value, first_slope = (
            jnp.where(number == 0, *pair) for pair in ((value, first_value), (slope, first_slope))
        )
        return at + step * momentum * (number < leaps), momentum, value, first_value, first_slope

    blank = jnp.zeros_like(jax.eval_shape(value_and_slope, at)[0])
    at, momentum, value, first_value, first_slope = jax.lax.fori_loop(
        0, leaps + 1, leap, (at, momentum, blank, blank, at)
    )
    return at, momentum, value - first_value, first_slope


def _accepted(change: Array, step: Array, key: Array, tuning: Array) -> tuple[Array, Array]:
    """And the step size, nudged toward the aimed rate of acceptance."""
    chance = jnp.exp(jnp.minimum(jnp.nan_to_num(change, nan=-jnp.inf), 0))
    step = jnp.clip(step * jnp.exp(0.15 * tuning * (chance - _ACCEPTANCE)), 1e-3, 1.0)
    return jax.random.uniform(key, chance.shape, chance.dtype) < chance, step


def _move_unknowns(
    state: State, law: Law, spread: Cells, observed: Observed, prior: Prior, key: Array, tuning: Array
) -> State:
    customers, keys = _customers(state.rates, state.share, prior), jax.random.split(key, 3)

    def value_and_slope(unknowns: Cells) -> tuple[Array, Cells]:
        values, back = jax.vjp(lambda at: density.log_density(at, customers, law, spread, observed), unknowns)
        return values, back(jnp.ones_like(values))[0]

    scale = jax.lax.rsqrt(spread**-2 + density.reading_precision(spread, observed))
    steps = state.steps * jax.random.uniform(keys[0], state.steps.shape, spread.dtype, 0.6, 1.2)
    momentum = jax.random.normal(keys[1], spread.shape, spread.dtype)
    end, last, change, _ = _leapfrog(
        value_and_slope, state.unknowns, momentum, observed.by_series(steps) * scale, _LEAPS
    )
    taken, steps = _accepted(change + observed.by_store(momentum**2 - last**2) / 2, state.steps, keys[2], tuning)
    return state._replace(unknowns=jnp.where(observed.by_series(taken), end, state.unknowns), steps=steps)


def _move_rates(
    state: State, law: Law, spread: Cells, observed: Observed, prior: Prior, key: Array, tuning: Array
) -> State:
    products, keys = len(prior.walk_away), jax.random.split(key, 3)
    variances = jnp.array(OWN_SPREADS) ** 2
    together = variances + products * COMMON_SPREAD**2

    def log_posterior(rates: Array) -> Array:
        own, entries = rates[:products], rates[products:]
        apart = ((own - own.mean()) ** 2).sum() / variances + (products - 1) * jnp.log(variances)
        either = apart + products * own.mean() ** 2 / together + jnp.log(together)
        belief = -2 * jax.nn.logsumexp(-either / 2) + (entries**2).sum() / _DESTINATION_SPREAD**2
        cells = density.log_density(state.unknowns, _customers(rates, state.share, prior), law, spread, observed)
        return (jnp.where(observed.learn > 0, cells, 0)).sum() - belief / 2

    # At equilibrium, the mean of a squared slope is the curvature, which sets the size of each rate's steps.
    step = (
        state.rate_step
        * jax.random.uniform(keys[0], (), spread.dtype, 0.6, 1.2)
        * jax.lax.rsqrt(state.rate_information)
    )
    momentum = jax.random.normal(keys[1], state.rates.shape, spread.dtype)
    end, last, change, slope = _leapfrog(jax.value_and_grad(log_posterior), state.rates, momentum, step, _RATE_LEAPS)
    taken, step = _accepted(change + (momentum @ momentum - last @ last) / 2, state.rate_step, keys[2], tuning)
    information = state.rate_information + 0.04 * tuning * (
        jnp.clip(slope**2, 1, 20 * state.rate_information) - state.rate_information
    )
    return state._replace(rates=jnp.where(taken, end, state.rates), rate_step=step, rate_information=information)


def _chi_squared(freedom: Array, normal: Array) -> Array:
    """Wilson and Hilferty's cube of a normal, which is close from four degrees of freedom and needs no rejection."""
    return freedom * jnp.maximum(1 - 2 / (9 * freedom) + normal * jnp.sqrt(2 / (9 * freedom)), 0.1) ** 3


def _normal_draw(precision: Array, shift: Array, normal: Array) -> Array:
    """From the normal with this precision matrix, and a mean of its inverse times `shift`."""
    root = jnp.linalg.cholesky(precision)
    half = solve_triangular(root, shift[..., None], lower=True) + normal[..., None]
    return solve_triangular(root, half, lower=True, trans=1)[..., 0]


class _Noise(NamedTuple):
    """The standard normals that one redrawing needs. One call for them all compiles several times as fast."""

    tails: Array
    calm: Array
    factors: Array
    series: Array
    own: Array
    common: Array
    variances: Array
    unlisted: Array

    @classmethod
    def drawn(cls, key: Array, observed: Observed, prior: Prior) -> "_Noise":
        (series, periods), stores, columns = observed.sales.shape, len(observed.learn), len(prior.block)
        shapes = [(len(_TAILS),), (stores, periods), (stores, FACTORS, periods), (3, series, 1), (series, columns)]
        shapes += [(2, columns), prior.spreads.shape, (series, periods)]
        ends = list(itertools.accumulate(map(math.prod, shapes)))
        parts = jnp.split(jax.random.normal(key, (ends[-1],), observed.sales.dtype), ends[:-1])
        return cls._make(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))


def _redraw_law(state: State, law: Law, demand: Cells, observed: Observed, prior: Prior, key: Array) -> State:
    """Everything that describes demand, given demand."""
    noise, scores = _Noise.drawn(key, observed, prior), density.transformed(demand, law.curvature)[0]
    calm, factors = _calm_and_factors(scores - law.mean, state, law, observed, noise)
    design = jnp.concatenate([observed.design, factors.transpose(0, 2, 1)[observed.store]], axis=2)
    counts = observed.listed * observed.by_series(observed.learn)
    weights = counts * observed.by_series(calm)

    # The transform's curvature takes one step of a random walk.
    fitted = (design * state.coefficients[:, None, :]).sum(axis=2)

    def log_posterior(logit: PerSeries) -> Cells:
        scores, log_slope = density.transformed(demand, _curvature(logit))
        belief = ((logit - prior.curvature_logit) / _CURVATURE_SPREAD) ** 2 / demand.shape[1]
        return counts * log_slope - (weights * law.precision * (scores - fitted) ** 2 + belief) / 2

    trial = state.curvature_logit + 0.25 * noise.series[0]
    gain = (log_posterior(trial) - log_posterior(state.curvature_logit)).sum(axis=1, keepdims=True)
    logit = jnp.where(log_ndtr(noise.series[1]) < gain, trial, state.curvature_logit)
    scores = density.transformed(demand, _curvature(logit))[0]

    state = _redraw_regression(state, design, scores, weights * law.precision, prior, noise)
    fitted = (design * state.coefficients[:, None, :]).sum(axis=2)
    squares = (weights * (scores - fitted) ** 2).sum(axis=1, keepdims=True) + 2 * _PRIOR_COUNT * prior.noise**2
    variance = squares / _chi_squared(counts.sum(axis=1, keepdims=True) + 2 * _PRIOR_COUNT, noise.series[2])
    # The regression ignored the cells that were not listed, so they are drawn afresh from it.
    fresh = fitted + noise.unlisted * jnp.sqrt(variance / observed.by_series(calm))
    unknowns = jnp.where(observed.listed, state.unknowns, density.untransformed(fresh, _curvature(logit)))
    return state._replace(unknowns=unknowns, curvature_logit=logit, noise=variance, calm=calm)


def _calm_and_factors(errors: Cells, state: State, law: Law, observed: Observed, noise: _Noise) -> tuple[Array, Array]:
    """Student's t is a normal whose precision in each period is gamma. Its degrees of freedom are drawn from a grid."""
    sizes, tails = observed.by_store(jnp.ones((len(errors), 1))), jnp.array(_TAILS)[:, None, None]
    squares = jnp.maximum(density.squared_errors(errors, law, observed), 0)
    fit = gammaln((tails + sizes) / 2) - gammaln(tails / 2) - sizes / 2 * jnp.log(tails)
    fit = fit - (tails + sizes) / 2 * jnp.log1p(squares / tails)
    gumbel = -jnp.log(-log_ndtr(noise.tails))
    tail = tails[jnp.argmax(jnp.where(observed.learn > 0, fit, 0).sum(axis=(1, 2)) + gumbel)]
    calm = _chi_squared(tail + sizes, noise.calm) / (tail + squares)
    along = (
        observed.by_store(law.common[:, :, None] * errors[:, None, :]) + noise.factors * jax.lax.rsqrt(calm)[:, None]
    )
    root = _factor_root(state.coefficients[:, -FACTORS:], law.precision, observed)
    return calm, solve_triangular(root, along, lower=True, trans=1)


def _redraw_regression(
    state: State, design: Array, scores: Cells, weights: Cells, prior: Prior, noise: _Noise
) -> State:
    weighted, series = (design * weights[:, :, None]).transpose(0, 2, 1), len(design)
    information, score = dot(weighted, design), (weighted * scores[:, None, :]).sum(axis=2)
    own, shared = 1 / state.variances[:, prior.block]
    coefficients = _normal_draw(information + jnp.diag(own), score + own * state.common, noise.own)
    precision = series * own + shared
    departures = coefficients - (own * coefficients.sum(axis=0) + noise.common[0] * jnp.sqrt(precision)) / precision
    unexplained = (score - (information * departures[:, None, :]).sum(axis=2)).sum(axis=0)
    common = _normal_draw(information.sum(axis=0) + jnp.diag(shared), unexplained, noise.common[1])

    members = (prior.block == jnp.arange(len(prior.learnt))[:, None]).astype(scores.dtype)
    squares = dot(jnp.stack([(departures**2).sum(axis=0), common**2]), members.T) + _PRIOR_COUNT * prior.spreads**2
    freedom = jnp.array([[series], [1]]) * members.sum(axis=1) + _PRIOR_COUNT
    drawn = jnp.minimum(squares / _chi_squared(freedom, noise.variances), 4)
    variances = jnp.where(prior.learnt > 0, drawn, prior.spreads**2)
    return state._replace(coefficients=common + departures, common=common, variances=variances)
