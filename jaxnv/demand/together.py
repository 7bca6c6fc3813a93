"""Draw the scenarios of many distributions on the device, from the uniform numbers that they share.

The host works out only a few numbers for each product. The device turns them into quantiles and deals those out, in
float64, so the scenarios are the ones that each `Sampler` would draw by itself, apart from rounding.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnv.arrays import XLA_OPTIONS
from jaxnv.demand.distribution import Regime
from jaxnv.demand.marginals import CountTables, Marginals, Series
from jaxnv.demand.matching import TOO_FAR, Dealing, matched, ranks_of
from jaxnv.demand.sampler import Sampler

_FEWEST = 8  # Fewer distributions do not repay the compilation.
_WIDEST, _CELLS = 32, 2**22  # the most distributions in one call, and the most products × scenarios


def draw_together(samplers: Sequence[Sampler], platform: str) -> None:
    """Give each its scenarios. Those that are like too few of the others are left to draw their own."""
    alike: dict[Hashable, list[Sampler]] = {}
    for sampler in samplers:
        kinds = tuple((regime.marginals.family, regime.copula.factor is None) for regime in sampler.regimes)
        alike.setdefault((kinds, sampler.distribution.scenarios, sampler.distribution.seed), []).append(sampler)
    for group in (group for group in alike.values() if len(group) >= _FEWEST):
        by_state = []
        for number, regimes in enumerate(zip(*(sampler.regimes for sampler in group), strict=True)):
            independent = group[0].independent(number)[: len(regimes[0].copula.wanted)]
            width = int(np.clip(_CELLS // independent.size, 1, _WIDEST))
            calls = (regimes[first : first + width] for first in range(0, len(regimes), width))
            by_state.append([each for some in calls for each in _demands(independent, some, width, platform)])
        for sampler, *demands in zip(group, *by_state, strict=True):
            sampler.scenarios = sampler.with_demand(demands)


def _demands(independent: np.ndarray, regimes: Sequence[Regime], width: int, platform: str) -> list[np.ndarray]:
    padded, dealing = [*regimes, *[regimes[-1]] * (width - len(regimes))], Dealing.of(independent, regimes[0])
    first = regimes[0].marginals
    rows = {name: np.concatenate([each.marginals.parameters[name] for each in padded]) for name in first.parameters}
    form = Marginals(first.family, rows).compactly(dealing.levels)
    if form is None:
        return [matched(independent, regime)[1] for regime in regimes]
    ranks, factors = dealing.ranks, None
    if regimes[0].copula.factor is not None:
        factors = np.array([each.copula.factor for each in padded])
        if platform == "cpu":  # NumPy sorts several times as fast as XLA does there.
            ranks, factors = np.array([ranks_of(factor @ dealing.normals) for factor in factors]), None
    wanted = np.array([each.copula.wanted for each in padded]) if dealing.is_tuned else None
    mixing = None if factors is None else (factors, dealing.normals)
    with jax.enable_x64(True):
        demands, misses = jax.device_get(_drawn(width, form, dealing.levels, ranks, mixing, wanted))
    # A sample whose correlations are off is paired again, which takes a number of rounds that only the host can tell.
    return [
        matched(independent, regime)[1] if miss > TOO_FAR else demand
        for regime, demand, miss in zip(regimes, demands, misses, strict=False)
    ]


@partial(jax.jit, static_argnums=0, compiler_options=XLA_OPTIONS)
def _drawn(
    width: int, form: Series | CountTables, levels: Array, ranks: Any, mixing: Any, wanted: Array | None
) -> tuple[Array, Array]:
    """Each distribution's demand, and the most by which one of its correlations misses the one `wanted`."""
    if isinstance(form, Series):
        coefficients = form.coefficients.reshape(width, -1, len(form.terms))
        sums = jnp.einsum("dpt,tps->dps" if levels.ndim > 1 else "dpt,ts->dps", coefficients, form.terms)
        demand = jax.lax.cond(form.is_logarithm, jnp.exp, partial(jnp.maximum, 0.0), sums)
    else:
        # The levels rise, so the demand steps up to the next count at the first level beyond each chance.
        places, rows = jnp.searchsorted(levels, form.chances[:, :-1], "right"), jnp.arange(len(form.counts))[:, None]
        steps = jnp.zeros((len(rows), len(levels))).at[rows, places].add(jnp.diff(form.counts), mode="drop")
        demand = (form.counts[:, :1] + steps.cumsum(axis=1)).reshape(width, -1, len(levels))
    if mixing is not None:
        ranks = jnp.argsort(jnp.argsort(jnp.matmul(*mixing), axis=2), axis=2)
    if ranks is not None:
        demand = jnp.take_along_axis(demand, jnp.broadcast_to(ranks, demand.shape), 2, mode="promise_in_bounds")
    if wanted is None:
        return demand, jnp.zeros(width)
    centred = demand - demand.mean(axis=2, keepdims=True)
    covariance, varies = centred @ centred.mT, jnp.ptp(demand, axis=2) > 0
    spread = jnp.sqrt(jnp.where(varies, jnp.diagonal(covariance, axis1=1, axis2=2), 1))
    miss = jnp.abs(wanted - covariance / spread[:, :, None] / spread[:, None]) * varies[:, :, None] * varies[:, None]
    return demand, miss.max(axis=(1, 2))
