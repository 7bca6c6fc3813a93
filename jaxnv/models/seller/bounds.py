"""The seller's bound: the whole two-stage program, if HiGHS can take it."""

from jaxnv.core.instance import Instance
from jaxnv.core.model import Bound, Solved
from jaxnv.models.customer.bounds import PROGRAM_SECONDS, is_badly_scaled, program_method, with_foresight
from jaxnv.models.customer.network import Network
from jaxnv.models.customer.program import solve_program

_MOST_VARIABLES = 150_000  # products² × scenarios


def seller_bound(instance: Instance, solved: Solved) -> Bound:
    network = Network.of(instance)
    wide, seconds = with_foresight(instance, instance.scenarios.mean), min(PROGRAM_SECONDS, solved.clock.remaining)
    if len(instance.products) * network.first.size > _MOST_VARIABLES or seconds <= 0 or is_badly_scaled(network):
        return wide
    solved.clock.report("Proving a bound", 0, 1)
    solution = solve_program(network, seconds)
    return Bound(solution.bound, program_method(solution), solution.orders) if solution.bound < wide.value else wide
