"""Run the sampler until its figures have settled."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxnv.demand.estimation.density import Observed
from jaxnv.demand.estimation.effective_size import effective_size
from jaxnv.demand.estimation.sampler import Trace, sweep
from jaxnv.demand.estimation.state import Prior, start

DRAWS = 8  # of every period's demand
_TUNING = 3  # The first calls of the sampler tune its step sizes, and their draws are discarded.
_USUAL = 8  # calls after tuning, before the first check of convergence
_LONGEST = 20  # the most calls after tuning
_ENOUGH = 50  # Sampling stops once nine series in ten have this effective sample size.
_TOO_FEW = 12  # A series with a smaller effective sample size is reported as not converged.
_REMEMBERED = 8

_lock = threading.Lock()
_remembered: OrderedDict[bytes, "Posterior"] = OrderedDict()


class Posterior(NamedTuple):
    trace: Trace
    draws: np.ndarray  # draws × series × periods
    unsettled: np.ndarray  # the series whose demand, or whose product's rate, has too small an effective sample size


def posterior(observed: Observed, prior: Prior, learns_rates: bool, report: Callable[[int, int], None]) -> Posterior:
    """The latest few are remembered, so that the variations of one problem fit once."""
    digest = hashlib.sha256(repr((learns_rates, jax.tree.map(np.shape, (observed, prior)))).encode())
    for leaf in jax.tree.leaves((observed, prior)):
        digest.update(np.ascontiguousarray(leaf).data)
    with _lock:
        if (key := digest.digest()) not in _remembered:
            _remembered[key] = _sampled(observed, prior, learns_rates, report)
        _remembered.move_to_end(key)
        if len(_remembered) > _REMEMBERED:
            _remembered.popitem(last=False)
        return _remembered[key]


def _sampled(observed: Observed, prior: Prior, learns_rates: bool, report: Callable[[int, int], None]) -> Posterior:
    state, product, traces, draws = start(observed, prior), np.asarray(observed.product), [], []
    # A drift far smaller than the figure's sampling error does not matter.
    negligible = 0.05 * np.sqrt(np.sum(observed.listed, axis=1)) * (observed.unit * prior.noise)[:, 0]
    with jax.enable_x64(False):
        observed, prior = jax.device_put((observed, prior))
        for call in range(_TUNING + _LONGEST):
            report(call, _TUNING + (_USUAL if call < _TUNING + _USUAL else _LONGEST))
            key = np.array([0, call], np.uint32)
            state, part, demand = sweep(state, observed, prior, key, np.float32(call < _TUNING), learns_rates)
            traces.append(jax.device_get(part))
            draws.append(np.asarray(demand))
            if (kept := call + 1 - _TUNING) >= _USUAL and kept % 4 == 0:
                # A chain that needed longer was probably still on its way at first.
                first = _TUNING + (kept - _USUAL) // 4
                trace = jax.tree.map(lambda *parts: np.concatenate(parts).astype(float), *traces[first:])
                sizes = np.minimum(_worth(trace.corrections, negligible), _worth(trace.walk_away, 0.005)[product])
                if np.quantile(sizes, 0.1) >= _ENOUGH:
                    break
    chosen = np.linspace(first, len(draws) - 1, DRAWS).round().astype(int)
    return Posterior(trace, np.array([draws[at] for at in chosen], float), ~(sizes >= _TOO_FEW))


def _worth(trace: np.ndarray, negligible: np.ndarray | float) -> np.ndarray:
    """Each column's effective sample size, raised where the column varies too little to matter."""
    variance = trace.var(axis=0)
    return np.where(variance < 1e-30, np.inf, effective_size(trace) * (1 + negligible**2 / np.maximum(variance, 1e-30)))
