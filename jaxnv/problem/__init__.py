"""A user's problem: checking it, turning it into an instance for the solver, and making plans from the result."""
