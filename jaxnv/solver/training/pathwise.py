"""The gradient of long-run profit, by differentiating through a simulation (Alvo, Russo and Kanoria, 2023).

The first periods of a simulation are not counted, though the rule acts in them. So each period that does count is
differentiated back through all the actions that made it what it is, and no order is charged whose sales are cut off.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxnv.solver.training.ascent import Gradient
from jaxnv.solver.training.system import Parameters, States, System


@dataclass(frozen=True)
class Pathwise:
    """With `recomputes`, each period is worked out again on the way back, which saves memory.

    With `perturbs`, the parameters have a field `switches`, as rows × the system's parts × 1, whose effects are jumps
    that a derivative cannot see. The runs are then played in pairs on the same demand, with each switch moved by the
    blur one way in the first and the other way in the second. The difference in a part's credits gives the slopes of
    its switches by simultaneous perturbation, from the same runs that give the other slopes.
    """

    recomputes: bool = False
    perturbs: bool = False

    def __call__(
        self, system: System, parameters: Parameters, states: States, draws: Array, counted: Array, blur: Array
    ) -> Gradient:
        if self.perturbs:
            half, key = draws.shape[1] // 2, jax.random.key(draws[0, 0] * system.scenarios + draws[-1, -1])
            signs = jax.random.rademacher(key, (*parameters.switches.shape[:-1], half), parameters.switches.dtype)
            signs = jnp.concatenate([signs, -signs], axis=-1)
            # Each pair starts from one of the last pair's two ends.
            is_first = jnp.arange(half) % 2 == 0
            states = jax.tree.map(lambda each: jnp.where(is_first, each[..., :half], each[..., half:]), states)
            states, draws = jax.tree.map(lambda each: jnp.concatenate([each[..., :half]] * 2, axis=-1), (states, draws))

        def profit(parameters: Parameters, probes: Any) -> tuple[Array, tuple[States, Any, Any]]:
            if self.perturbs:
                parameters = parameters._replace(switches=jax.lax.stop_gradient(parameters.switches) + blur * signs)

            def one_period(states: States, now: tuple[Array, Array]) -> tuple[States, tuple[Array, Any]]:
                period, drawn = now
                proposed = system.propose(parameters, states, period)
                transition = system.advance(parameters, states, proposed, period, drawn, probes, blur)
                credits = jax.lax.stop_gradient(transition.credits) if self.perturbs else None
                return transition.states, (transition.profit, (transition.tally, credits))

            body: Any = jax.checkpoint(one_period) if self.recomputes else one_period
            scanned: Any = jax.lax.scan(body, states, (jnp.arange(len(draws)), draws))
            last, (profits, others) = scanned
            tally, credits = jax.tree.map(lambda each: jnp.tensordot(counted, each, 1), others)
            return counted @ profits.mean(axis=1), (last, tally, credits)

        (mean, (last, tally, credits)), (slopes, worth) = jax.value_and_grad(profit, (0, 1), has_aux=True)(
            parameters, system.probes
        )
        if self.perturbs:
            gains = credits[:, :half] - credits[:, half:]
            slopes = slopes._replace(switches=(signs[..., :half] * gains).mean(axis=-1, keepdims=True) / (2 * blur))
        return Gradient(slopes, last, mean, (worth, tally))
