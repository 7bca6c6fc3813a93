"""A sales history, from the table as a shop exports it to periods that are each one scenario."""

from jaxnv.demand.history.keys import History
from jaxnv.demand.history.read import read_each, read_history

__all__ = ["History", "read_each", "read_history"]
