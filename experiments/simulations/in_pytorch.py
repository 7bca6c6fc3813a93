"""The peer: a lost-sales rule trained by gradients through a simulation, written plainly in PyTorch.

It has jaxnv's network, scaling and schedule, and is told the scales that jaxnv must find.
"""

from typing import Any

import numpy as np
import torch

from experiments.simulations.judges import Rule

_WIDTH, _COUNTED = 16, 12


class _Network(torch.nn.Module):
    def __init__(self, lead_time: int, mean: float, std: float) -> None:
        super().__init__()
        layers = torch.nn.Linear(lead_time, _WIDTH), torch.nn.Linear(_WIDTH, _WIDTH), torch.nn.Linear(_WIDTH, 1)
        self.hidden = torch.nn.Sequential(layers[0], torch.nn.Tanh(), layers[1], torch.nn.Tanh(), layers[2])
        self.line, self.mean, self.std = torch.nn.Linear(lead_time, 1), mean, std
        torch.nn.init.zeros_(layers[2].weight)
        torch.nn.init.constant_(self.line.weight, -0.5)

    def forward(self, state: torch.Tensor) -> torch.Tensor:
        scaled = (state - self.mean) / self.std
        return self.mean + self.std * (self.line(scaled) + self.hidden(scaled))


def trained(law: Any, lead_time: int, penalty: float, steps: int, runs: int, rate: float = 0.02) -> Rule:
    """Orders are whole. Values are exact, and the rounding and the empty shelf have smooth slopes."""
    torch.manual_seed(0)
    torch.set_num_threads(1)  # A second thread only slows arrays this small.
    pool = torch.tensor(law.ppf((np.arange(2**14) + 0.5) / 2**14), dtype=torch.float32)
    network = _Network(lead_time, float(law.mean()), float(law.std()))
    adam = torch.optim.Adam(network.parameters(), rate, betas=(0.9, 0.95), fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps, rate / 50)
    state, uncounted = torch.full((runs, lead_time), float(law.mean())), 2 * lead_time
    for _ in range(steps):
        state, cost = state.detach(), 0
        for period, demand in enumerate(pool[torch.randint(len(pool), (uncounted + _COUNTED, runs, 1))]):
            order = network(state).relu()
            order = order + (order.round() - order).detach()
            excess = state[:, :1] - demand
            smooth = torch.nn.functional.softplus(excess, beta=1 / (0.08 * network.std))
            left = smooth + (excess.relu() - smooth).detach()
            if period >= uncounted:
                cost = cost + ((1 + penalty) * left - penalty * excess).mean()
            due = torch.cat([state[:, 1:], order], dim=1)
            state = torch.cat([left + due[:, :1], due[:, 1:]], dim=1)
        adam.zero_grad()
        cost.backward()
        adam.step()
        schedule.step()

    def rule(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        with torch.no_grad():
            flat = torch.tensor(np.hstack([state["shelf"], state["due"][..., 0]]), dtype=torch.float32)
            return {"order": network(flat).relu().round().double().numpy()}

    return rule
