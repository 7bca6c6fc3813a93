"""The random numbers of one sweep. One call for them all compiles several times as fast as a call for each."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxnv.demand.estimation.state import FACTORS, TAILS, State


class Noise(NamedTuple):
    """Standard normals, each named for what it draws."""

    momentum: Array
    chances: Array  # for the length of the steps, and for the acceptance
    coupled_momentum: Array
    coupled_chances: Array
    tails: Array
    tail_weight: Array
    factors: Array
    noise: Array
    own: Array
    common: Array
    variances: Array
    unlisted: Array

    @classmethod
    def drawn(cls, key: Array, state: State) -> "Noise":
        stores, periods = state.tail_weight.shape
        shapes = [state.unknowns.shape, (2, stores, periods), state.information.shape, (2,), (len(TAILS),)]
        shapes += [state.tail_weight.shape, (stores, FACTORS, periods), state.noise.shape, state.coefficients.shape]
        shapes += [(2, len(state.common)), state.variances.shape, state.unknowns.shape]
        ends = list(itertools.accumulate(map(math.prod, shapes)))
        parts = jnp.split(jax.random.normal(key, (ends[-1],), state.unknowns.dtype), ends[:-1])
        return cls._make(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
