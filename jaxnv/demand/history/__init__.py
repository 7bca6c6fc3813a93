"""A sales history, from the table as a shop exports it to periods that are each one scenario."""

from jaxnv.demand.history.keys import History
from jaxnv.demand.history.read import ForForecast, read_each, read_history

__all__ = ["ForForecast", "History", "read_each", "read_history"]
