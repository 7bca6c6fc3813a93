"""Describe a history: its shape, and the role of each column, from their names and their values together."""

from jaxnv.demand.history.layout.describe import describe
from jaxnv.demand.history.layout.draft import Layout

__all__ = ["Layout", "describe"]
