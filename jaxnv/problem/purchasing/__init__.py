"""Read what purchasing needs: the suppliers, the orders that were placed, and the lines that the planner has fixed."""
