"""What the Markov chain believes beforehand, where it stands, and the demand and customers that this implies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxnv.demand.estimation.density import Cells, Customers, Law, Observed, PerSeries, Shares
from jaxnv.matrices import Matrix

FACTORS = 3
TAILS = (4.0, 6.0, 10.0, 20.0, 50.0, 200.0)  # Student's degrees of freedom
# Prior standard deviations of the logit of walk_away: for the part that all the products share, and for each
# product's own part. The latter has two values, as products may be alike or quite different, and the data say which.
COMMON_SPREAD = 1.2
OWN_SPREADS = (0.25, 0.8)
_DESTINATION_SPREAD = 0.8  # of the log of each entry of a matrix, about its prior
_CURVATURE_SPREAD = 1.3  # of its logit, about its prior
_FEW_PRODUCTS = 10
PRIOR_COUNT = 2.0  # the observations that a variance's prior is worth


class Prior(NamedTuple):
    walk_away: Float[Array, " products"]
    share: PerSeries | None  # as the user gave it; else it follows demand
    destinations: Float[Array, "products products"] | None
    peers: Matrix | None  # This and the next are as in `Shares`.
    affordable: Matrix | None
    noise: PerSeries  # a guess at the spread of each series' own error
    curvature_logit: PerSeries
    block: Int[Array, " columns"]  # of the design's columns, then of the factors'
    spreads: Float[Array, "2 blocks"]  # of a series' departures and of the common part: where their priors lean
    learnt: Float[Array, " blocks"]  # 0 for a block whose spreads stand
    coupled: Int[Array, " coupled"]  # the columns whose coefficients can stand in for substitution; the factors' last


class Coupled(NamedTuple):
    """The rates, and the parameters of demand that can explain the same sales. Each may be any real number."""

    rates: Array
    # The prior ties the rates together, so a large set of them moves only slowly. This shift is added to them all,
    # and has a step of its own. It is empty if they are few.
    shift: Array
    coefficients: Float[Array, "series coupled"]
    common: Float[Array, " coupled"]
    curvature_logit: PerSeries
    log_noise: PerSeries

    def shifted_rates(self, prior: Prior) -> Array:
        return self.rates + self.shift.sum() * (jnp.arange(len(self.rates)) < len(prior.walk_away))


class State(NamedTuple):
    unknowns: Cells
    rates: Array  # the logit of walk_away less its prior's; for a matrix, then the logs of its entries over theirs
    share: PerSeries
    curvature_logit: PerSeries
    coefficients: Float[Array, "series columns"]
    common: Float[Array, " columns"]
    variances: Float[Array, "2 blocks"]
    noise: PerSeries  # a variance
    tail_weight: Float[Array, "stores periods"]
    steps: Float[Array, "stores periods"]
    coupled_step: Array
    information: Array  # the curvature of the log posterior along each number in `Coupled`


def no_shift(prior: Prior) -> np.ndarray:
    return np.zeros(int(len(prior.walk_away) > _FEW_PRODUCTS), np.float32)


def start(observed: Observed, prior: Prior) -> State:
    """Made in NumPy, so that nothing is compiled for it."""
    series, products, columns = len(observed.sales), len(prior.walk_away), len(prior.block)
    rates = np.zeros(products * (1 if prior.destinations is None else products + 1))
    unknowns = np.where(observed.sold_out, np.maximum(1.15 * observed.sales, observed.sales == 0), observed.sales)
    coefficients = np.zeros((series, columns))
    coefficients[:, -FACTORS] = prior.noise[:, 0] / 2
    periods = np.sum(observed.learn, axis=1, keepdims=True)[observed.store] + 1
    # These are rough guesses, in the order of `Coupled`, and the tuning soon replaces them.
    information = (
        rates + 15,
        no_shift(prior) + 5 * products,
        periods / prior.noise**2 / 3 * np.ones(len(prior.coupled)),
        np.ones(len(prior.coupled)),
        periods / 100,
        periods / 2,
    )
    state = {
        "unknowns": np.where(observed.listed, unknowns, 1),
        "rates": rates,
        "share": observed.unit if prior.share is None else prior.share,
        "curvature_logit": prior.curvature_logit,
        "coefficients": coefficients,
        "common": np.zeros(columns),
        "variances": (prior.spreads * (1 + 2 * prior.learnt)) ** 2,
        "noise": prior.noise**2,
        "tail_weight": np.ones(observed.learn.shape),
        "steps": np.full(observed.learn.shape, 0.2),
        "coupled_step": np.array(0.3 * min(10 / series, 1) ** 0.25),  # A leap's error grows with the series.
        "information": np.concatenate([np.ravel(each) for each in information]),
    }
    return State(**jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), state))


def customers_of(rates: Array, shares: Shares, prior: Prior) -> Customers:
    products = len(prior.walk_away)
    # This is the logistic of the prior's logit plus the rate, in a form that leaves a given 0 or 1 exact.
    odds = prior.walk_away * jnp.exp(rates[:products])
    staying = (1 - prior.walk_away) / (odds + 1 - prior.walk_away)
    if prior.destinations is None:
        return Customers(staying, shares)
    weights = prior.destinations * jnp.exp(rates[products:].reshape(products, products))
    return Customers(staying, weights / jnp.maximum(weights.sum(axis=1, keepdims=True), 1e-20))


def law_of(state: State, observed: Observed) -> Law:
    mean = (observed.design * state.coefficients[:, None, :-FACTORS]).sum(axis=2)
    return law_about(
        mean, state.coefficients[:, -FACTORS:], state.noise, state.curvature_logit, state.tail_weight, observed
    )


def law_about(
    mean: Cells, loadings: Array, noise: PerSeries, curvature_logit: PerSeries, tail_weight: Array, observed: Observed
) -> Law:
    # By Woodbury's identity, with the factors' posterior precision as C Cᵀ, `common` is diag(precision) Λ C⁻ᵀ.
    precision = 1 / noise
    weighted = loadings * precision
    root = jnp.linalg.cholesky(jnp.eye(FACTORS) + observed.by_store(weighted[:, :, None] * loadings[:, None, :]))
    inverse = solve_triangular(root, jnp.broadcast_to(jnp.eye(FACTORS), root.shape), lower=True)
    common = (observed.by_series(inverse) * weighted[:, None, :]).sum(axis=2)
    return Law(mean, 0.02 + 0.98 * jax.nn.sigmoid(curvature_logit), precision, common, inverse, tail_weight)


def least_information(at: Coupled, variances: Array, prior: Prior) -> Coupled:
    """What the prior alone gives. For the regression it follows the variances, which change too fast to be tuned to."""
    own, shared = 1 / variances[:, prior.block[prior.coupled]]
    ones = jax.tree.map(jnp.ones_like, at)
    return ones._replace(coefficients=own * ones.coefficients, common=len(at.coefficients) * own + shared)


def log_prior(at: Coupled, variances: Array, prior: Prior) -> Array:
    """Up to a constant, given the variances of the regression's blocks."""
    products, own_variances = len(prior.walk_away), jnp.array(OWN_SPREADS) ** 2
    own, entries = at.shifted_rates(prior)[:products], at.rates[products:]
    together = own_variances + products * COMMON_SPREAD**2
    apart = ((own - own.mean()) ** 2).sum() / own_variances + (products - 1) * jnp.log(own_variances)
    either = apart + products * own.mean() ** 2 / together + jnp.log(together)
    of_departures, of_common = variances[:, prior.block[prior.coupled]]
    squares = (
        (entries**2).sum() / _DESTINATION_SPREAD**2
        + ((at.coefficients - at.common) ** 2 / of_departures).sum()
        + (at.common**2 / of_common).sum()
        + ((at.curvature_logit - prior.curvature_logit) ** 2).sum() / _CURVATURE_SPREAD**2
    )
    inverse_gamma = -PRIOR_COUNT * (at.log_noise + prior.noise**2 * jnp.exp(-at.log_noise)).sum()
    return jax.nn.logsumexp(-either / 2) - squares / 2 + inverse_gamma
