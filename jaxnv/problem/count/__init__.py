"""A stock count, from the table as a shop's system exports it to lots of the products that are planned."""

from jaxnv.problem.count.known import Known
from jaxnv.problem.count.lots import Count
from jaxnv.problem.count.read import read_count

__all__ = ["Count", "Known", "read_count"]
