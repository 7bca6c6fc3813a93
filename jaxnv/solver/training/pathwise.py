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
    """With `recomputes`, each period is worked out again on the way back, which saves memory."""

    recomputes: bool = False

    def __call__(
        self, system: System, parameters: Parameters, states: States, draws: Array, counted: Array, blur: Array
    ) -> Gradient:
        def profit(parameters: Parameters, probes: Any) -> tuple[Array, tuple[States, Any]]:
            def one_period(states: States, now: tuple[Array, Array]) -> tuple[States, tuple[Array, Any]]:
                period, drawn = now
                proposed = system.propose(parameters, states, period)
                transition = system.advance(parameters, states, proposed, period, drawn, probes, blur)
                return transition.states, (transition.profit, transition.tally)

            body: Any = jax.checkpoint(one_period) if self.recomputes else one_period
            scanned: Any = jax.lax.scan(body, states, (jnp.arange(len(draws)), draws))
            last, (profits, tallies) = scanned
            tally = jax.tree.map(lambda each: jnp.tensordot(counted, each, 1), tallies)
            return counted @ profits.mean(axis=1), (last, tally)

        (mean, (last, tally)), (slopes, worth) = jax.value_and_grad(profit, (0, 1), has_aux=True)(
            parameters, system.probes
        )
        return Gradient(slopes, last, mean, (worth, tally))
