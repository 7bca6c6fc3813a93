"""A sales history, from the table as a shop exports it to periods that are each one scenario."""

from jaxnv.demand.history.keys import History
from jaxnv.demand.history.lifetimes import Shelf
from jaxnv.demand.history.read import ForForecast, periods_of, read_each
from jaxnv.demand.history.sales import Sales, open_sales

__all__ = ["ForForecast", "History", "Sales", "Shelf", "open_sales", "periods_of", "read_each"]
