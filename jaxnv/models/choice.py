"""Which model a problem has."""

import copy

from jaxnv.models.base import Model
from jaxnv.models.customer.model import CustomerModel
from jaxnv.models.review.model import ReviewModel
from jaxnv.models.seller.model import SellerModel
from jaxnv.problem.instance import Instance
from jaxnv.problem.problem import Problem, check_problem

_CUSTOMER, _SELLER, _REVIEW = CustomerModel(), SellerModel(), ReviewModel()


def checked(problem: Problem, again: bool = False) -> Problem:
    """The problem, with any model of the user's checked and pinned to what its code computes now.

    Each public call does this once. A problem that has been through it, and any change of that, passes at no cost.
    """
    check_problem(problem)
    if problem.model is None or (getattr(problem.model, "_signature", None) is not None and not again):
        return problem
    from jaxnv.models.custom import pinned_for

    problem = copy.copy(problem)
    problem.model = pinned_for(problem)
    return problem


def model_of(problem: Problem) -> Model:
    own = checked(problem).model
    if isinstance(own, Model):
        return own
    return _REVIEW if problem.review else _SELLER if problem.given_customers.seller else _CUSTOMER


def instance_of(problem: Problem) -> Instance:
    return Instance.of(problem, model_of(problem))
