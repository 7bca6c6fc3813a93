"""The Markov chain's conjugate draws: given demand, the regression, its factors and its variances.

The regression's common part is drawn both with the series' departures held and with their coefficients held, as either
alone can stick (Yu and Meng, 2011).
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Array

from jaxnv.arrays import dot
from jaxnv.demand.estimation import density
from jaxnv.demand.estimation.density import Cells, Law, Observed
from jaxnv.demand.estimation.noise import Noise
from jaxnv.demand.estimation.state import PRIOR_COUNT, TAILS, Prior, State


def _chi_squared(freedom: Array, normal: Array) -> Array:
    """Wilson and Hilferty's cube of a normal, which is close from four degrees of freedom and needs no rejection."""
    return freedom * jnp.maximum(1 - 2 / (9 * freedom) + normal * jnp.sqrt(2 / (9 * freedom)), 0.1) ** 3


def _normal_draw(precision: Array, shift: Array, normal: Array) -> Array:
    """From the normal with this precision matrix, and a mean of its inverse times `shift`."""
    root = jnp.linalg.cholesky(precision)
    half = solve_triangular(root, shift[..., None], lower=True) + normal[..., None]
    return solve_triangular(root, half, lower=True, trans=1)[..., 0]


def redraw_law(state: State, law: Law, demand: Cells, observed: Observed, prior: Prior, noise: Noise) -> State:
    """Everything that describes demand, given demand."""
    scores = density.transformed(demand, law.curvature)[0]
    tail_weight, factors = _tail_weight_and_factors(scores - law.mean, law, observed, noise)
    design = jnp.concatenate([observed.design, factors.transpose(0, 2, 1)[observed.store]], axis=2)
    counts = observed.listed * observed.by_series(observed.learn)
    weights = counts * observed.by_series(tail_weight)

    state = _redraw_regression(state, design, scores, weights * law.precision, prior, noise)
    fitted = (design * state.coefficients[:, None, :]).sum(axis=2)
    squares = (weights * (scores - fitted) ** 2).sum(axis=1, keepdims=True) + 2 * PRIOR_COUNT * prior.noise**2
    variance = squares / _chi_squared(counts.sum(axis=1, keepdims=True) + 2 * PRIOR_COUNT, noise.noise)
    # The regression ignored the cells that were not listed, so they are drawn afresh from it.
    fresh = fitted + noise.unlisted * jnp.sqrt(variance / observed.by_series(tail_weight))
    unknowns = jnp.where(observed.listed, state.unknowns, density.untransformed(fresh, law.curvature))
    return state._replace(unknowns=unknowns, noise=variance, tail_weight=tail_weight)


def _tail_weight_and_factors(errors: Cells, law: Law, observed: Observed, noise: Noise) -> tuple[Array, Array]:
    """Student's t is a normal whose precision in each period is gamma. Its degrees of freedom are drawn from a grid."""
    sizes, tails = observed.by_store(jnp.ones((len(errors), 1))), jnp.array(TAILS)[:, None, None]
    squares = jnp.maximum(density.squared_errors(errors, law, observed), 0)
    # The periods are summed first. Otherwise the compiler works out the gamma functions again for every one of them.
    each = gammaln((tails + sizes) / 2) - gammaln(tails / 2) - sizes / 2 * jnp.log(tails)
    misfit = jnp.where(observed.learn > 0, jnp.log1p(squares / tails), 0).sum(axis=2, keepdims=True)
    fit = each * observed.learn.sum(axis=1, keepdims=True) - (tails + sizes) / 2 * misfit
    tail = jnp.array(TAILS)[jnp.argmax(fit.sum(axis=(1, 2)) - jnp.log(-jnp.log(ndtr(noise.tails))))]
    tail_weight = _chi_squared(tail + sizes, noise.tail_weight) / (tail + squares)
    along = (
        observed.by_store(law.common[:, :, None] * errors[:, None, :])
        + noise.factors * jax.lax.rsqrt(tail_weight)[:, None]
    )
    return tail_weight, dot(law.factor_root.transpose(0, 2, 1), along)


def _redraw_regression(state: State, design: Array, scores: Cells, weights: Cells, prior: Prior, noise: Noise) -> State:
    weighted, series = (design * weights[:, :, None]).transpose(0, 2, 1), len(design)
    information, score = dot(weighted, design), (weighted * scores[:, None, :]).sum(axis=2)
    own, shared = 1 / state.variances[:, prior.block]
    coefficients = _normal_draw(information + jnp.diag(own), score + own * state.common, noise.own)
    precision = series * own + shared
    departures = coefficients - (own * coefficients.sum(axis=0) + noise.common[0] * jnp.sqrt(precision)) / precision
    unexplained = (score - (information * departures[:, None, :]).sum(axis=2)).sum(axis=0)
    common = _normal_draw(information.sum(axis=0) + jnp.diag(shared), unexplained, noise.common[1])

    members = (prior.block == jnp.arange(len(prior.learnt))[:, None]).astype(scores.dtype)
    squares = dot(jnp.stack([(departures**2).sum(axis=0), common**2]), members.T) + PRIOR_COUNT * prior.spreads**2
    freedom = jnp.array([[series], [1]]) * members.sum(axis=1) + PRIOR_COUNT
    drawn = jnp.minimum(squares / _chi_squared(freedom, noise.variances), 4)
    variances = jnp.where(prior.learnt > 0, drawn, prior.spreads**2)
    return state._replace(coefficients=common + departures, common=common, variances=variances)
